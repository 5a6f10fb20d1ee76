"""When to commit ticks that are no news.

A commit costs far more for each symbol in it than for each tick, and an alert waits behind whatever is being committed.
So quiet ticks gather for a moment, one partition is committed at a time, and anything but a tick goes at once.
This decides only when a batch is committed, never what comes of it.
"""

import time
from collections.abc import Collection

LONGEST = 0.2
"""Seconds that a quiet tick may wait."""

_REST = 5.0  # quiet ticks get about a fifth of the time


class Pacer:
    def __init__(self) -> None:
        self.urgent: set[str] = set()
        self._due: dict[str, float] = {}

    def choose(self, waiting: Collection[str]) -> list[str]:
        """The partitions to commit now."""
        self.urgent.intersection_update(waiting)
        now, due = time.monotonic(), {source: self._due.get(source, 0.0) for source in waiting}
        if self.urgent:
            # A long run of news, such as the day's closes, must not keep the other prices from moving.
            return [source for source in waiting if source in self.urgent or due[source] < now - LONGEST]
        return [source for source in sorted(due, key=due.__getitem__)[:1] if due[source] <= now]

    def pause(self, waiting: Collection[str]) -> float:
        """Seconds until one of them is due."""
        due = min(0.0 if source in self.urgent else self._due.get(source, 0.0) for source in waiting)
        return max(0.0, due - time.monotonic())

    def committed(self, sources: Collection[str], seconds: float, partitions: int) -> None:
        rest = min(LONGEST, _REST * partitions * seconds / len(sources))
        self._due |= dict.fromkeys(sources, time.monotonic() + rest)
