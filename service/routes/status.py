"""How each feed's promises stand, now and in the past."""

import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import StreamingResponse

from mirec.store import status as status_store
from mirec.store.rankers import BUDGET_MS, LATENCY_EDGES_MS, RankerStatus, read_rankers
from mirec.wire.completeness import ClosedWindows, Completeness
from mirec.wire.feeds import FeedList, FeedSummary
from mirec.wire.status import Latency, Overview, Rankers, Series
from service.http import examples
from service.http.auth import may_administer, may_read
from service.http.bodies import json_reply
from service.http.openapi import documented
from service.http.problems import Problem
from service.routes.dependencies import FeedName, StoredFeed
from service.routes.windows_csv import COLUMNS, csv_chunks, csv_rows
from service.state import FeedState, worker_state

router = APIRouter(prefix="/v1/feeds", tags=["completeness"], dependencies=[Depends(may_read)])

_CSV_EXAMPLE = ",".join(COLUMNS) + "\r\n" + csv_rows(examples.WINDOWS.windows[0])

WindowCount = Annotated[
    int, Query(ge=1, le=status_store.KEPT_WINDOWS, description="How many of the newest to give.")
]


@router.get("", **documented(reply=FeedList, reply_example=examples.FEEDS))
async def list_feeds(request: Request) -> Response:
    """The feeds and their channels. This works without Redis."""
    feeds = [_summary(feed) for feed in worker_state(request).feeds.values()]
    return json_reply(FeedList(feeds, await _may_change(request)))


@router.get("/{feed}/completeness", **documented(reply=Completeness, reply_example=examples.COMPLETENESS))
async def get_completeness(request: Request, feed: FeedName) -> Response:
    """Each channel's share of the open window, beside its floor and cap."""
    stored = StoredFeed.from_request(request, feed)
    settings, _ = await stored.in_force()
    return json_reply((await status_store.read_status(stored.store, settings, now=time.time())).completeness)


@router.get("/{feed}/windows", **documented(reply=ClosedWindows, reply_example=examples.WINDOWS))
async def get_windows(
    request: Request, feed: FeedName, limit: WindowCount = status_store.KEPT_WINDOWS
) -> Response:
    """Closed windows, newest first. Late events amend them."""
    return json_reply(
        ClosedWindows(
            await status_store.read_windows(StoredFeed.from_request(request, feed).store, limit=limit)
        )
    )


@router.get(
    "/{feed}/windows.csv",
    responses={200: {"content": {"text/csv": {"schema": {"type": "string"}, "example": _CSV_EXAMPLE}}}},
    **documented(),
)
async def download_windows(
    request: Request, feed: FeedName, limit: WindowCount = status_store.KEPT_WINDOWS
) -> Response:
    """The closed windows for a spreadsheet, a row for each window and channel."""
    windows = await status_store.read_windows(StoredFeed.from_request(request, feed).store, limit=limit)
    headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(feed, safe='')}-windows.csv"}
    return StreamingResponse(csv_chunks(windows), headers=headers, media_type="text/csv")


@router.get("/{feed}/overview", **documented(reply=Overview, reply_example=examples.OVERVIEW))
async def get_overview(request: Request, feed: FeedName) -> Response:
    """Completeness, bounds, and the health of the controller and the rankers, in one reply."""
    stored, now = StoredFeed.from_request(request, feed), time.time()
    settings, bounds = await stored.in_force()
    status = await status_store.read_status(stored.store, settings, now=now)
    return json_reply(Overview(now, status, bounds, summed(await read_rankers(stored.store))))


@router.get("/{feed}/series", **documented(reply=Series, reply_example=examples.SERIES))
async def get_series(request: Request, feed: FeedName, span: status_store.Series = "recent") -> Response:
    """Shares and prices over the last five minutes (`recent`), or over the horizon (`window`)."""
    return json_reply(
        Series(await status_store.read_series(StoredFeed.from_request(request, feed).store, span))
    )


def _summary(feed: FeedState) -> FeedSummary:
    settings = feed.settings
    return FeedSummary(
        name=feed.name,
        channels=list(settings.channels),
        page_size=settings.page_size,
        horizon_seconds=settings.horizon,
        timezone=settings.timezone,
        count=settings.count,
        model=feed.model_id,
    )


async def _may_change(request: Request) -> bool:
    try:
        await may_administer(request)
    except Problem:
        return False
    return True


def summed(workers: Sequence[RankerStatus]) -> Rankers:
    pages = sum(worker.pages for worker in workers)
    degraded = sum((Counter(worker.degraded) for worker in workers), Counter[str]())
    return Rankers(
        workers=len(workers),
        # A worker that has only just started would turn one page into a huge rate.
        pages_per_second=sum(worker.pages / max(worker.seconds, 1) for worker in workers),
        shed_per_second=sum(worker.shed / max(worker.seconds, 1) for worker in workers),
        latency=_latency(workers) if pages else None,
        degraded={reason: count / pages for reason, count in degraded.items()},
        models=list(dict.fromkeys(worker.model for worker in workers)),
        model_errors=sorted({worker.model_error for worker in workers if worker.model_error}),
    )


def _latency(workers: Sequence[RankerStatus]) -> Latency:
    buckets = zip(*(worker.latency_counts for worker in workers), strict=False)
    no_slower = list(accumulate(map(sum, buckets)))
    edges: list[float | None] = [*LATENCY_EDGES_MS, None]
    p50, p99 = (edges[bisect_left(no_slower, no_slower[-1] * percent / 100)] for percent in (50, 99))
    return Latency(BUDGET_MS, p50, p99, no_slower[LATENCY_EDGES_MS.index(BUDGET_MS)] / no_slower[-1])
