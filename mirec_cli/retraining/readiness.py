"""Chooses the range of a feed's logs to train on, and tells whether it holds enough."""

from pathlib import Path

import polars as pl

from mirec.bundle.runs import Run
from mirec.logs.folder import MANIFEST, day_folders, live_parts, read_manifest
from mirec.logs.reading import TimeRange, count_pages
from mirec.logs.tables import OUTCOMES, scan, translate_read_errors
from mirec.settings import FeedSettings
from mirec.wire.events import EXPOSURE

# The newest pages are left out, because their clicks have yet to come.
_MAX_SETTLING_SECONDS = 60
# After a run that judged the logs, the next needs this part of `retrain_min_pages` to be new.
_NEW_PAGES_SHARE = 0.1


def training_range(feed: FeedSettings, now: float) -> TimeRange:
    """The range is in whole seconds, as `mirec train` will be given it."""
    assert feed.retrain is not None
    until = int(now - min(_MAX_SETTLING_SECONDS, feed.retrain / 10))
    return TimeRange(max(int(until - feed.retrain_window), 0) * 1000, until * 1000)


def shortfall(logs: Path, feed: FeedSettings, span: TimeRange, latest: Run | None) -> str | None:
    """Say what the logs still lack, if anything. Raises FileGoneError if a file is merged meanwhile."""
    pages = count_pages(logs, span) if (logs / MANIFEST).is_file() else 0
    if pages < feed.retrain_min_pages:
        return f"the logs have {pages:,} of the {feed.retrain_min_pages:,} pages needed"
    if (actions := _count_actions(logs, span, feed.retrain_min_actions)) < feed.retrain_min_actions:
        return f"the logs have {actions:,} of the {feed.retrain_min_actions:,} clicks or other actions needed"
    if latest is not None and latest.outcome != "failed":
        needed = max(round(_NEW_PAGES_SHARE * feed.retrain_min_pages), 1)
        if (new := count_pages(logs, span._replace(since_ms=latest.ended_ms))) < needed:
            return f"the logs have {new:,} of the {needed:,} pages needed since the last run"
    return None


def _count_actions(logs: Path, span: TimeRange, enough: int) -> int:
    """Count the events other than exposures, from the newest day back, and stop once there are `enough`."""
    committed = read_manifest(logs).batch
    is_counted = pl.col("timestamp_ms").is_between(*span, closed="left") & (pl.col("type") != EXPOSURE)
    count = 0
    for day in reversed(day_folders(logs)):
        for part in live_parts(day, OUTCOMES, committed):
            with translate_read_errors(part):
                count += int(scan([part]).filter(is_counted).select(pl.len()).collect().item())
            if count >= enough:
                return count
    return count
