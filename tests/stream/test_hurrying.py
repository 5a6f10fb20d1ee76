"""A symbol's news is committed ahead of the quiet ticks around it, and each tick still counts once."""

import datetime as dt
import random

import pytest
import redis

from tests.stream.test_pipeline import MONDAY, Process, lines
from tests.support.bench import Bench
from tests.support.market import close, epoch, tick, walk
from tests.support.services import wait_until

OPEN = epoch(f"{MONDAY}T10:00Z")
SYMBOLS = "WXYZ"


def seeded():
    return [
        *(event for seed, symbol in enumerate(SYMBOLS) for event in walk(260, symbol, seed=seed)),
        *(tick(OPEN, 100, symbol) for symbol in SYMBOLS),
    ]


def published(process):
    client = process.redis
    alerts = sorted(entry[b"json"] for _, entry in client.xrange("risk:alerts"))
    return alerts, client.mget([f"risk:live:{symbol}" for symbol in SYMBOLS])


def drain(process):
    while process.pipeline.inboxes:
        process.pipeline.step()


def test_news_is_told_from_quiet_ticks_and_from_all_else():
    bench = Bench().send(*seeded())

    def news(*events):
        return bench.monitor.newsworthy(bench.decoder.decode_all(lines(events)))

    assert news(tick(OPEN + 1, 100.01, "X"), tick(OPEN + 1, 100.01, "Y")) == set()
    assert news(tick(OPEN + 1, 100.01, "X"), tick(OPEN + 1, 97, "Y")) == {"Y"}
    for other in (close(MONDAY, 100), tick(OPEN + 86_400, 100), tick(OPEN, 100, "NEW"), "no event"):
        assert news(tick(OPEN + 1, 97, "Y"), other) is None


@pytest.mark.parametrize("seed", range(4))
def test_hurrying_changes_nothing_that_is_published_whatever_befalls_a_commit(redis_server, seed):
    draw, start = random.Random(seed), seeded()
    # Far prices are held until borne out, so a tick that is heard twice or never shows in the result.
    prices = [*[100.0] * 12, 99.5, 99, 98.3, 97, 60, 61]
    ticks = [
        tick(OPEN + at, draw.choice(prices) + draw.random() / 10, draw.choice(SYMBOLS)) for at in range(200)
    ]
    calm = Process(redis_server).send(*start, *ticks)
    wanted = published(calm)
    calm.redis.flushall()

    workers = [Process(redis_server), Process(redis_server)]
    workers[0].offer("t:0", 0, start)
    drain(workers[0])
    workers[1].claim()
    hurried = 0
    for until in range(5, len(ticks) + 1, 5):
        process = workers[draw.random() < 0.3]
        pipeline, commit = process.pipeline, process.pipeline.database.commit
        process.offer("t:0", len(start), ticks[:until])

        def unanswered(staged, commit=commit):
            commit(staged)
            raise redis.ConnectionError

        pipeline.database.commit = unanswered if draw.random() < 0.15 else commit
        try:
            if draw.random() < 0.75:
                hurried += pipeline.hurry({"t:0": set(draw.sample(SYMBOLS, 2))})
            else:
                pipeline.step()
        except redis.ConnectionError:
            pass
        pipeline.database.commit = commit
    process.pipeline.sync()
    process.offer("t:0", len(start), ticks)
    drain(process)
    assert hurried > 5 and published(process) == wanted


def test_a_worker_that_has_not_heard_of_a_hurried_symbol_does_not_apply_its_ticks_again(redis_server):
    start, ticks = seeded(), [tick(OPEN + 1, 100.1, "Y"), tick(OPEN + 2, 97, "X"), tick(OPEN + 3, 98, "X")]
    first, second = Process(redis_server), Process(redis_server)
    first.offer("t:0", 0, start)
    drain(first)
    for process in (first, second):
        process.offer("t:0", len(start), ticks)
    assert first.pipeline.hurry({"t:0": {"X"}})
    assert [alert.symbol for alert in first.alerts if alert.kind == "intraday_breach"] == ["X"] * 3
    assert first.redis.hget("risk:offsets", "t:0") == b"%d" % len(start)
    drain(second)
    assert second.pipeline.board.events["tick"] == 1


def test_a_symbols_offset_from_before_kafka_lost_its_end_hides_no_tick(redis_server):
    start, process = seeded(), Process(redis_server)
    process.offer("t:0", 0, start)
    drain(process)
    assert process.pipeline.skip("t:0", len(start), 10, None)
    process.offer("t:0", 10, [tick(OPEN + 1, 100.1, "Y"), tick(OPEN + 2, 97, "X")])
    assert process.pipeline.hurry({"t:0": {"X"}})
    drain(process)
    assert [process.pipeline.monitor.instruments[symbol].today.price for symbol in "XY"] == [97, 100.1]


def test_a_worker_hurries_a_breach_and_counts_each_tick_once(deploy):
    desk = deploy(kafka_partitions=1, defaults_calendar="24/7")
    now = dt.datetime.now(dt.UTC)
    worker, noon = desk.worker(), now.timestamp() - now.timestamp() % 86_400 - 43_200
    for seed, symbol in enumerate("XY"):
        prices = [event["price"] for event in walk(260, seed=seed)]
        days = [str(now.date() - dt.timedelta(261 - at)) for at in range(260)]
        desk.send([*map(close, days, prices, [symbol] * 260), tick(noon, 100, symbol)])
    desk.settle()
    desk.send([tick(noon + 1, 100.1, "Y"), tick(noon + 2, 96, "X"), tick(noon + 3, 100.2, "Y")])
    desk.settle()
    ((source, end),) = desk.ends().items()
    assert desk.offsets()[f"replay {source}"] > end - 2
    assert [alert["symbol"] for alert in desk.alerts("intraday_breach")] == ["X"] * 3
    assert (desk.live("X")["price"], desk.live("Y")["price"]) == (96, 100.2)
    assert wait_until(lambda: worker.metric("events_total", type="tick")) == 5
