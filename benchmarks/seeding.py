"""Ten years of closes for 1,000 instruments, by `stream-risk replay`: python -m benchmarks.seeding [COUNT]"""

import datetime as dt
import sys
import time

import numpy as np

from benchmarks import rig
from stream_risk.files.output import write_csv
from tests.support.services import Kafka

DAYS = 2520


def measure(kafka: Kafka, symbols: list[str], *flags: str) -> None:
    closes = np.array([rig.prices(number, DAYS) for number in range(len(symbols))]).T.round(4)
    with rig.deployed(kafka) as desk:
        file = desk.folder / "closes.csv"
        rows = ([str(rig.TODAY - dt.timedelta(DAYS - day)), *row] for day, row in enumerate(closes.tolist()))
        write_csv(str(file), ["date", *symbols], rows)
        worker, started, stolen = desk.worker(), time.monotonic(), rig.Stolen()
        pids = {
            "worker": worker.process.pid,
            "Redis": desk.redis.info()["process_id"],
            "Kafka": kafka.process.pid,
        }
        before = {name: rig.processor_seconds(pid) for name, pid in pids.items()}
        with rig.scraped(worker):
            desk.command("replay", file, *flags)
            desk.settle(3600)
        took = time.monotonic() - started
        used = {name: rig.processor_seconds(pid) - before[name] for name, pid in pids.items()}
        shares = ", ".join(f"{name} {seconds / closes.size * 1e6:.0f}" for name, seconds in used.items())
        assert worker.metric("events_total", type="close") == closes.size
        print(
            f"replay {' '.join(flags):<6} {took:4.0f} s, {took / closes.size * 1e6:3.0f} µs a close, "
            f"{worker.metric('forecasts_total'):,.0f} forecasts; worker's peak {rig.megabytes(worker, 'VmHWM'):,.0f} MB, "
            f"Redis {desk.redis.info('memory')['used_memory'] / 1e6:,.0f} MB\n"
            f"  processor time in µs a close: {shares}; {stolen}",
            flush=True,
        )


def main() -> None:
    symbols = rig.names(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
    print(f"{len(symbols) * DAYS:,} closes of {len(symbols):,} instruments (target for 1,000: 300 s)")
    with rig.broker() as kafka:
        measure(kafka, symbols, "--bulk")
        measure(kafka, symbols)


if __name__ == "__main__":
    main()
