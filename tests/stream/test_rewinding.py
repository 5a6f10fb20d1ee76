"""Restores beside running workers, and after Kafka has lost a partition's end: each event still counts once."""

import pytest

from stream_risk.store.rebuild import Rebuild
from stream_risk.stream.checkpoint import Checkpoint
from stream_risk.stream.gaps import Gap
from tests.stream.test_hurrying import OPEN, START, SYMBOLS, drain, seeded
from tests.stream.test_pipeline import MONDAY, Process
from tests.support.market import close, tick


class Partition:
    """`events` stand in Kafka, and a worker reads them from wherever Redis says."""

    def __init__(self, redis_server, toml=""):
        self.events, self.worker = [], Process(redis_server, toml)
        self.database = self.worker.pipeline.database
        self.send(*seeded())

    def send(self, *events):
        self.events += events
        for _ in range(2):  # a rewind may show only when the first commit is refused
            self.worker.offer("t:0", 0, self.events)
            drain(self.worker)
            self.worker.pipeline.sync()

    def lose_end(self, count):
        del self.events[-count:]
        pipeline, end = self.worker.pipeline, len(self.events)
        assert pipeline.skip("t:0", pipeline.offsets, Gap(end, end, None))

    def snapshots(self, symbols):
        return Checkpoint(self.worker.pipeline.monitor.settings, self.database, None)._snapshots(
            list(symbols), True
        )

    def put_back(self, snapshots):
        rebuild = Rebuild(self.database, list(snapshots), False)
        rebuild.states(snapshots)
        rebuild.finish({})


@pytest.mark.parametrize("finished", [True, False])
def test_a_symbol_that_is_put_back_hears_what_it_missed_before_any_later_event(redis_server, finished):
    partition = Partition(redis_server)
    saved = partition.snapshots("X")
    partition.send(tick(OPEN + 1, 100.01))
    partition.database.client.set("risk:state:X", b"damaged")
    worker = partition.worker = Process(redis_server).claim()
    partition.send(close(MONDAY, 90))
    assert [refusal.code for refusal in worker.refused] == ["set_aside"]

    rebuild = Rebuild(partition.database, ["X"], False)
    rebuild.states(saved)
    worker.claim()
    partition.send(tick(OPEN + 86_400, 90.1))
    if finished:
        rebuild.finish({})
        partition.send()
    assert (worker.published("X")["as_of"], worker.published("X")["price"]) == (MONDAY, 90)


def test_a_rewind_sets_no_position_again(redis_server):
    partition = Partition(redis_server, "[portfolios.P]\nquantities = {X = 10, Y = 10}")
    saved = partition.snapshots("W")
    position = {"type": "position", "portfolio": "P", "symbol": "X"}
    partition.send(position | {"quantity": 1000}, position | {"quantity": 10})
    partition.put_back(saved)
    assert partition.database.offsets()["t:0"] == START
    partition.send(position | {"quantity": 20})
    assert partition.worker.board.events["position"] == 3


def test_a_rewind_after_a_lost_end_repeats_nothing_and_hides_nothing(redis_server):
    partition = Partition(redis_server)
    worker, saved = partition.worker, partition.snapshots("X")
    partition.send(close(MONDAY, 90, "Y"), close(MONDAY, 100.2, "Y"), *[tick(OPEN + 86_400, 100.3, "Y")] * 5)
    partition.lose_end(5)
    alerts, closes = worker.stream(), worker.board.events["close"]
    partition.put_back(saved)
    partition.send(close(MONDAY, 100.1, "Y"))
    assert (worker.stream(), worker.board.events["close"]) == (alerts, closes + 1)
    assert worker.published("Y")["price"] == 100.1


def test_a_restore_after_a_lost_end_hides_no_close(redis_server):
    partition = Partition(redis_server)
    partition.send(*[tick(OPEN + 1, 100.05, "Y")] * 5)
    partition.lose_end(5)
    saved, offsets = partition.snapshots(SYMBOLS), partition.database.offsets()
    partition.database.client.flushall()
    rebuild = Rebuild(partition.database, [], True)
    rebuild.states(saved)
    rebuild.finish(offsets)
    partition.worker = Process(redis_server)
    partition.send(close(MONDAY, 90, "Y"))
    assert partition.worker.published("Y")["as_of"] == MONDAY
