"""Trading days and their hours. A day is a proleptic ordinal; an instant is seconds since the epoch."""

import datetime as dt
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from stream_risk.errors import InputError, shown
from stream_risk.settings import InstrumentSettings
from stream_risk.settings.section import suggestion

EPOCH_DAY = dt.date(1970, 1, 1).toordinal()
FIRST_YEAR, LAST_YEAR = 1900, 2200
_DECADE = 10
_NOTICE = dt.timedelta(60)


class Session(NamedTuple):
    """One trading day. A tick belongs to it when opens <= ts <= closes."""

    day: int
    opens: float
    closes: float


class Calendar:
    """Round-the-clock trading: each day runs from one `close_time` (midnight by default) to the next."""

    def __init__(self, zone: dt.tzinfo, close_time: dt.time | None = None, weekends: bool = False) -> None:
        self.zone = zone
        self._close_time = close_time if close_time != dt.time() else None
        self._weekends = weekends
        self.session = cache(self._session)

    def trades_on(self, day: int) -> bool:
        return self._weekends or (day - 1) % 7 < 5

    def next_day(self, day: int) -> int:
        day += 1
        while not self.trades_on(day):
            day += 1
        return day

    def day_number(self, day: int) -> int:
        """A count that rises by one each day of the trading week, holidays included."""
        weeks, weekday = divmod(day - 1, 7)
        return day if self._weekends else 5 * weeks + min(weekday, 4)

    def trading_since(self, session: Session, now: float) -> float:
        """When trading last began, at the open or after lunch. During the break that is still to come."""
        return session.opens

    def warning(self, today: dt.date) -> str | None:
        """What to tell an operator when the holidays that it knows are running out."""
        return None

    def session_at(self, ts: float) -> Session | None:
        """The session that is open at `ts`, if any."""
        today = EPOCH_DAY + int(ts // 86_400)
        for day in (today, today - 1, today + 1, today + 2):
            if self.trades_on(day) and (session := self.session(day)).opens <= ts <= session.closes:
                return session
        return None

    def _session(self, day: int) -> Session:
        def end_of(day: int) -> float:
            date = dt.date.fromordinal(day if self._close_time else day + 1)
            return dt.datetime.combine(date, self._close_time or dt.time(), self.zone).timestamp()

        # The bell itself belongs to the day it ends; midnight belongs to the day it starts.
        if self._close_time:
            return Session(day, end_of(day - 1) + 1e-6, end_of(day))
        return Session(day, end_of(day - 1), end_of(day) - 1e-6)


class ExchangeCalendar(Calendar):
    """An exchange's own days and hours, read a decade at a time. `auction` seconds are added to each day's end.

    Beyond the years that exchange_calendars knows for it, it trades on its usual days, at its usual hours.
    """

    def __init__(self, name: str, auction: float) -> None:
        import exchange_calendars

        names = exchange_calendars.get_calendar_names(include_aliases=True)
        if name not in names:
            remedy = suggestion(name.upper(), [*names, "weekdays"])
            raise InputError(f"calendar {shown(name)} is unknown; {remedy}")
        self._usual = exchange_calendars.get_calendar(name)
        super().__init__(ZoneInfo(str(self._usual.tz)))
        self._auction = auction
        self._breaks: dict[int, tuple[float, float]] = {}
        self._decade = cache(self._read_decade)

    def trades_on(self, day: int) -> bool:
        known, sessions = self._decade(dt.date.fromordinal(day).year // _DECADE)
        return day in sessions if day in known else self._usual.weekmask[(day - 1) % 7] == "1"

    def trading_since(self, session: Session, now: float) -> float:
        starts, ends = self._breaks.get(session.day, (now, session.opens))
        return ends if now >= starts else session.opens

    def warning(self, today: dt.date) -> str | None:
        last = self._usual.bound_max()
        if last is None or today + _NOTICE < last.date():
            return None
        return (
            f"calendar {self._usual.name} knows no holidays after {last.date()}, so forecasts will go stale on each; "
            "upgrade exchange_calendars, and restart"
        )

    def _session(self, day: int) -> Session:
        date = dt.date.fromordinal(day)
        if session := self._decade(date.year // _DECADE)[1].get(day):
            return session._replace(closes=session.closes + self._auction)
        usual = self._usual
        opens = dt.datetime.combine(
            date + dt.timedelta(usual.open_offset), usual.open_times[-1][1], self.zone
        )
        closes = dt.datetime.combine(
            date + dt.timedelta(usual.close_offset), usual.close_times[-1][1], self.zone
        )
        return Session(day, opens.timestamp(), closes.timestamp() + self._auction)

    def _read_decade(self, decade: int) -> tuple[range, dict[int, Session]]:
        import pandas as pd

        kind = type(self._usual)
        start, end = (
            pd.Timestamp(decade * _DECADE, 1, 1),
            pd.Timestamp(decade * _DECADE + _DECADE - 1, 12, 31),
        )
        start, end = max(start, kind.bound_min() or start), min(end, kind.bound_max() or end)
        if start >= end:
            return range(0), {}
        schedule = kind(start=start, end=end).schedule
        for date, starts, ends in schedule[["break_start", "break_end"]].dropna().itertuples():
            self._breaks[date.toordinal()] = starts.timestamp(), ends.timestamp()
        sessions = {
            date.toordinal(): Session(date.toordinal(), opens.timestamp(), closes.timestamp())
            for date, opens, closes in zip(schedule.index, schedule["open"], schedule["close"], strict=True)
        }
        return range(start.toordinal(), end.toordinal() + 1), sessions


def zone_named(name: str) -> dt.tzinfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"timezone {shown(name)} is unknown; write a name such as America/New_York"
        ) from None


@cache
def calendar_named(
    name: str, timezone: str | None = None, close_time: dt.time | None = None, auction: float = 0.0
) -> Calendar:
    if name in ("weekdays", "24/7"):
        return Calendar(zone_named(timezone) if timezone else dt.UTC, close_time, weekends=name == "24/7")
    if timezone or close_time:
        raise InputError(f"calendar {shown(name)} has its own hours; drop timezone and close_time")
    return ExchangeCalendar(name, auction)


def calendar_of(settings: InstrumentSettings) -> Calendar:
    return calendar_named(settings.calendar, settings.timezone, settings.close_time, settings.auction)
