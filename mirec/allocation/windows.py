"""The time windows that shares are measured over."""

from datetime import date, datetime, time
from typing import NamedTuple
from zoneinfo import ZoneInfo

from mirec.settings.feeds import FeedSettings
from mirec.settings.values import DAY_SECONDS


class Window(NamedTuple):
    """A window's limits in epoch seconds. `end` is the next window's start."""

    start: int
    end: int


def window_at(feed: FeedSettings, moment: float) -> Window:
    """Return the feed's window that contains `moment`, in epoch seconds.

    Windows shorter than a day start at multiples of their length. Longer ones run from midnight to midnight
    in the feed's time zone, so some days have 23 or 25 hours.
    """
    if feed.horizon < DAY_SECONDS:
        length = int(feed.horizon)
        start = int(moment // length) * length
        return Window(start, start + length)
    zone = ZoneInfo(feed.timezone)
    days = int(feed.horizon // DAY_SECONDS)
    # Day 1 of the calendar is a Monday, so weeks start on Mondays.
    first_day = (datetime.fromtimestamp(moment // 1, zone).toordinal() - 1) // days * days + 1
    # Where the clock is set back across midnight, yesterday's date returns for a while.
    if moment >= _midnight(first_day + days, zone):
        first_day += days
    return Window(_midnight(first_day, zone), _midnight(first_day + days, zone))


def _midnight(ordinal: int, zone: ZoneInfo) -> int:
    return int(datetime.combine(date.fromordinal(ordinal), time(), zone).timestamp())
