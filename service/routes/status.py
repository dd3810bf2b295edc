"""Read-only status routes: the list of feeds, shares against bounds, closed windows, and service health.

The overview's figures for the rankers are aggregated here from each worker's heartbeat.
"""

import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from operator import attrgetter
from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import StreamingResponse

from mirec.settings import FeedSettings
from mirec.store.drift import read_drift
from mirec.store.experiments.reports import read_current_report
from mirec.store.rankers import BUDGET_MS, LATENCY_EDGES_MS, RankerStatus, read_ranker_statuses
from mirec.store.retraining import read_retraining
from mirec.store.status import KEPT_WINDOWS, SeriesSpan, read_series, read_status, read_windows
from mirec.wire.completeness import ClosedWindows, Completeness
from mirec.wire.feeds import FeedList, FeedSummary
from mirec.wire.status import Latency, Overview, Rankers, Series
from service.http import examples
from service.http.auth import require_admin_role, require_viewer_role
from service.http.bodies import JsonReply
from service.http.openapi import openapi_args
from service.http.problems import Problem
from service.resources import FeedResources
from service.routes.dependencies import FeedName, StoredFeed
from service.routes.windows_csv import COLUMNS, csv_chunks, csv_rows
from service.state import worker_state

router = APIRouter(prefix="/v1/feeds", tags=["completeness"], dependencies=[Depends(require_viewer_role)])

_CSV_EXAMPLE = ",".join(COLUMNS) + "\r\n" + csv_rows(examples.WINDOWS.windows[0])

WindowCount = Annotated[int, Query(ge=1, le=KEPT_WINDOWS, description="How many of the newest to give.")]


@router.get("", **openapi_args(reply=FeedList, reply_example=examples.FEEDS))
async def list_feeds(request: Request) -> Response:
    """List the feeds and their channels. This works without Redis."""
    worker = worker_state(request)
    feeds = [_feed_summary(feed, worker.configs[name].settings) for name, feed in worker.feeds.items()]
    return JsonReply(FeedList(feeds, await _is_admin(request)))


@router.get("/{feed}/completeness", **openapi_args(reply=Completeness, reply_example=examples.COMPLETENESS))
async def get_completeness(request: Request, feed: FeedName) -> Response:
    """Get each channel's and group's share and total in the open window, together with its bounds."""
    stored_feed = StoredFeed.from_request(request, feed)
    settings, _ = await stored_feed.read_settings_and_bounds()
    return JsonReply((await read_status(stored_feed.store, settings, now=time.time())).completeness)


@router.get("/{feed}/windows", **openapi_args(reply=ClosedWindows, reply_example=examples.WINDOWS))
async def get_windows(request: Request, feed: FeedName, limit: WindowCount = KEPT_WINDOWS) -> Response:
    """List the closed windows, newest first. Events that arrive late can still change their counts."""
    return JsonReply(
        ClosedWindows(await read_windows(StoredFeed.from_request(request, feed).store, limit=limit))
    )


@router.get(
    "/{feed}/windows.csv",
    responses={200: {"content": {"text/csv": {"schema": {"type": "string"}, "example": _CSV_EXAMPLE}}}},
    **openapi_args(),
)
async def download_windows(request: Request, feed: FeedName, limit: WindowCount = KEPT_WINDOWS) -> Response:
    """Download the closed windows as CSV, with one row for each window and channel or group."""
    windows = await read_windows(StoredFeed.from_request(request, feed).store, limit=limit)
    headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(feed, safe='')}-windows.csv"}
    return StreamingResponse(csv_chunks(windows), headers=headers, media_type="text/csv")


@router.get("/{feed}/overview", **openapi_args(reply=Overview, reply_example=examples.OVERVIEW))
async def get_overview(request: Request, feed: FeedName) -> Response:
    """Get completeness, bounds, the models, and the health of the controller and the rankers."""
    stored_feed = StoredFeed.from_request(request, feed)
    now = time.time()
    settings, bounds = await stored_feed.read_settings_and_bounds()
    status = await read_status(stored_feed.store, settings, now=now)
    workers = await read_ranker_statuses(stored_feed.store)
    drift = await read_drift(stored_feed.store, workers)
    retraining = await read_retraining(stored_feed.store, settings)
    models = await worker_state(request).get_feed(feed).model_history.read()
    experiment = await read_current_report(stored_feed.store, settings)
    rankers = aggregate_rankers(workers)
    return JsonReply(Overview(now, status, bounds, rankers, drift, models, retraining, experiment))


@router.get("/{feed}/series", **openapi_args(reply=Series, reply_example=examples.SERIES))
async def get_series(request: Request, feed: FeedName, span: SeriesSpan = "recent") -> Response:
    """Get shares and prices over the last five minutes (`recent`), or over the horizon (`window`)."""
    return JsonReply(Series(await read_series(StoredFeed.from_request(request, feed).store, span)))


def _feed_summary(feed: FeedResources, settings: FeedSettings) -> FeedSummary:
    return FeedSummary(
        name=feed.name,
        channels=list(settings.channels),
        page_size=settings.page_size,
        horizon_seconds=settings.horizon,
        timezone=settings.timezone,
        count=settings.count,
        model=feed.model().id,
        experiment=settings.experiment,
        groups=list(settings.groups),
    )


async def _is_admin(request: Request) -> bool:
    try:
        await require_admin_role(request)
    except Problem:
        return False
    return True


def aggregate_rankers(workers: Sequence[RankerStatus]) -> Rankers:
    """Combine the workers' heartbeats into totals for the feed."""
    pages = sum(worker.pages for worker in workers)
    degraded = sum((Counter(worker.degraded) for worker in workers), Counter[str]())
    return Rankers(
        workers=len(workers),
        # Divide by at least a second, or one page on a worker that has just started would be a huge rate.
        pages_per_second=sum(worker.pages / max(worker.seconds, 1) for worker in workers),
        shed_per_second=sum(worker.shed / max(worker.seconds, 1) for worker in workers),
        latency=_aggregate_latency(workers) if pages else None,
        degraded={reason: count / pages for reason, count in degraded.items()},
        models=list(dict.fromkeys(worker.model for worker in workers)),
        model_errors=sorted({worker.model_error for worker in workers if worker.model_error}),
        light=sum(worker.light for worker in workers) / max(pages, 1),
        live=max((worker.live for worker in workers if worker.live), key=attrgetter("events"), default=None),
    )


def _aggregate_latency(workers: Sequence[RankerStatus]) -> Latency:
    """Sum the workers' latency histograms and read the percentiles from the result.

    A percentile is the upper edge of its bucket, or None if it falls beyond the last edge.
    """
    buckets = zip(*(worker.latency_counts for worker in workers), strict=False)
    cumulative_counts = list(accumulate(map(sum, buckets)))
    edges: list[float | None] = [*LATENCY_EDGES_MS, None]
    p50, p99 = (
        edges[bisect_left(cumulative_counts, cumulative_counts[-1] * percent / 100)] for percent in (50, 99)
    )
    return Latency(
        BUDGET_MS, p50, p99, cumulative_counts[LATENCY_EDGES_MS.index(BUDGET_MS)] / cumulative_counts[-1]
    )
