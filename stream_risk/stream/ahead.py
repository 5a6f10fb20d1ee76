"""Symbols that are ahead of their partition's offset, and must not hear their events twice.

A restore can leave a symbol ahead by any events, and a hurried commit by ticks. Each notes beside the offset how far
it went, and each symbol's `seen` says how far it got itself.
"""

from collections.abc import Collection, Mapping
from operator import attrgetter

from stream_risk.events import Position, Tick
from stream_risk.monitor.state import Instrument
from stream_risk.store.database import hurry_field, replay_field
from stream_risk.stream.inbox import Inbox

_symbol_of = attrgetter("symbol")


def fields_of(source: str) -> tuple[str, str]:
    return replay_field(source), hurry_field(source)


def furthest(source: str, offsets: Mapping[str, int]) -> int:
    return max(offsets.get(field, 0) for field in fields_of(source))


def symbols_of(inbox: Inbox) -> set[str]:
    return set(map(_symbol_of, inbox.events)) - {None}


def may_hurry(inbox: Inbox, instruments: Mapping[str, Instrument], offsets: Mapping[str, int]) -> bool:
    """Not while a symbol has a `seen` from before Kafka lost the partition's end, which would then be believed."""
    limit = max(inbox.since, furthest(inbox.source, offsets))
    return all(
        symbol in instruments and instruments[symbol].seen.get(inbox.source, 0) <= limit
        for symbol in symbols_of(inbox)
    )


def unseen(
    part: Inbox, instruments: Mapping[str, Instrument], offsets: Mapping[str, int]
) -> tuple[Inbox, Collection[str]]:
    """What is left to apply, and the symbols that say they have had some of it."""
    limit, restored = furthest(part.source, offsets), offsets.get(replay_field(part.source), 0)
    if part.since >= limit:
        return part, ()
    seen = {
        symbol: offset
        for symbol in symbols_of(part)
        if symbol in instruments
        and part.since < (offset := instruments[symbol].seen.get(part.source, 0)) <= limit
    }
    fresh = [
        at
        for at, (offset, event) in enumerate(zip(part.offsets, part.events, strict=True))
        if offset >= seen.get(event.symbol or "", 0)
        or isinstance(event, Position)  # which is the portfolio's
        or not (offset < restored or isinstance(event, Tick))
    ]
    return part.only(fresh), seen
