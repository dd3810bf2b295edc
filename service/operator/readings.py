"""How each feed's promises stand, now and in the past."""

import time
from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import StreamingResponse

from mirec.store import status as store
from mirec.store.rankers import read_rankers
from mirec.wire.completeness import ClosedWindows, Completeness
from mirec.wire.feeds import FeedList, FeedSummary
from mirec.wire.status import Overview, Series
from service.access import may_administer, may_read
from service.bodies import json_reply
from service.operator import examples
from service.operator.live_feed import FeedName, StoredFeed
from service.operator.rankers import summed
from service.operator.windows_csv import csv_chunks
from service.problems import Problem
from service.runtime import FeedRuntime, runtime_of
from service.schema import documented

router = APIRouter(prefix="/v1/feeds", tags=["completeness"], dependencies=[Depends(may_read)])

WindowCount = Annotated[
    int, Query(ge=1, le=store.KEPT_WINDOWS, description="How many of the newest to give.")
]


@router.get("", **documented(reply=FeedList, reply_example=examples.FEEDS))
async def list_feeds(request: Request) -> Response:
    """The feeds and their channels. This works without Redis."""
    feeds = [_summary(feed) for feed in runtime_of(request).feeds.values()]
    return json_reply(FeedList(feeds, await _may_change(request)))


@router.get("/{feed}/completeness", **documented(reply=Completeness, reply_example=examples.COMPLETENESS))
async def get_completeness(request: Request, feed: FeedName) -> Response:
    """Each channel's share of the open window, beside its floor and cap."""
    stored = StoredFeed.of(request, feed)
    settings, _ = await stored.in_force()
    return json_reply((await store.read_status(*stored.place, settings, now=time.time())).completeness)


@router.get("/{feed}/windows", **documented(reply=ClosedWindows, reply_example=examples.WINDOWS))
async def get_windows(request: Request, feed: FeedName, limit: WindowCount = store.KEPT_WINDOWS) -> Response:
    """Closed windows, newest first. Late events amend them."""
    return json_reply(
        ClosedWindows(await store.read_windows(*StoredFeed.of(request, feed).place, limit=limit))
    )


@router.get(
    "/{feed}/windows.csv",
    responses={
        200: {"content": {"text/csv": {"schema": {"type": "string"}, "example": examples.WINDOWS_CSV}}}
    },
    **documented(),
)
async def download_windows(
    request: Request, feed: FeedName, limit: WindowCount = store.KEPT_WINDOWS
) -> Response:
    """The closed windows for a spreadsheet, a row for each window and channel."""
    windows = await store.read_windows(*StoredFeed.of(request, feed).place, limit=limit)
    headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(feed, safe='')}-windows.csv"}
    return StreamingResponse(csv_chunks(windows), headers=headers, media_type="text/csv")


@router.get("/{feed}/overview", **documented(reply=Overview, reply_example=examples.OVERVIEW))
async def get_overview(request: Request, feed: FeedName) -> Response:
    """Completeness, bounds, and the health of the controller and the rankers, in one reply."""
    stored, now = StoredFeed.of(request, feed), time.time()
    settings, bounds = await stored.in_force()
    status = await store.read_status(*stored.place, settings, now=now)
    return json_reply(Overview(now, status, bounds, summed(await read_rankers(*stored.place))))


@router.get("/{feed}/series", **documented(reply=Series, reply_example=examples.SERIES))
async def get_series(request: Request, feed: FeedName, span: store.Series = "recent") -> Response:
    """Shares and prices over the last five minutes (`recent`), or over the horizon (`window`)."""
    return json_reply(Series(await store.read_series(*StoredFeed.of(request, feed).place, span)))


def _summary(feed: FeedRuntime) -> FeedSummary:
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
