"""The windows that shares are measured over."""

from datetime import date, datetime, time
from typing import NamedTuple
from zoneinfo import ZoneInfo

from mirec.settings.feeds import DAY_SECONDS, FeedSettings


class Window(NamedTuple):
    """Epoch seconds; `end` is the next window's start."""

    start: int
    end: int


def window_at(feed: FeedSettings, moment: float) -> Window:
    """Days run from midnight to midnight in the feed's zone, so some have 23 or 25 hours."""
    if feed.horizon < DAY_SECONDS:
        length = int(feed.horizon)
        start = int(moment // length) * length
        return Window(start, start + length)
    zone, days = ZoneInfo(feed.timezone), int(feed.horizon // DAY_SECONDS)
    # Day 1 of the calendar is a Monday, so weeks start on Mondays.
    first = (datetime.fromtimestamp(moment // 1, zone).toordinal() - 1) // days * days + 1
    # Where the clock is set back across midnight, yesterday's date returns for a while.
    if moment >= _midnight(first + days, zone):
        first += days
    return Window(_midnight(first, zone), _midnight(first + days, zone))


def _midnight(ordinal: int, zone: ZoneInfo) -> int:
    return int(datetime.combine(date.fromordinal(ordinal), time(), zone).timestamp())
