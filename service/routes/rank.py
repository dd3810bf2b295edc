"""The route that ranks a page: POST /v1/feeds/{feed}/rank."""

from functools import partial

from fastapi import APIRouter, Request, Response
from starlette.requests import ClientDisconnect

from mirec.errors import InvalidInputError
from mirec.wire.rank import Candidate, RankedItem, RankReply, RankRequest, User
from service.http.admission import OverloadedError
from service.http.auth import require_api_role
from service.http.bodies import JsonReply, read_body
from service.http.openapi import openapi_args
from service.http.problems import Problem
from service.metrics.worker import Stopwatch
from service.ranking.pipeline import RankedPage, rank
from service.resources import FeedResources
from service.routes.dependencies import FeedName
from service.state import worker_state

router = APIRouter(tags=["feeds"])

_EXAMPLE_REQUEST = RankRequest(
    request_id="r-1",
    session_id="s-1",
    user=User(id="u1", features={"age": 31}),
    context={"tab": 1},
    channels={
        "products": [Candidate("p1", 0.04, {"price": 12.5, "tags": ["shoes"]}), Candidate("p2", 0.03)],
        "videos": [Candidate("v1", 0.06)],
    },
    page_size=2,
)
_EXAMPLE_REPLY = RankReply(
    "r-1", "3f9a1c2e", [], [RankedItem("v1", "videos", 0, 0.061), RankedItem("p1", "products", 1, 0.043)]
)


@router.post(
    "/v1/feeds/{feed}/rank", **openapi_args(RankRequest, RankReply, 200, _EXAMPLE_REQUEST, _EXAMPLE_REPLY)
)
async def rank_page(request: Request, feed: FeedName) -> Response:
    """Blend the channels' candidates into one page."""
    stopwatch = Stopwatch()
    await require_api_role(request)
    worker = worker_state(request)
    resources = worker.get_feed(feed)
    try:
        body = await read_body(request)
        with worker.admission:
            page = await rank(worker, resources, body, stopwatch)
    except Exception as error:
        resources.metrics.record_failure(_failure_outcome(error))
        raise
    response = JsonReply(page.reply)
    stopwatch.lap("reply")
    response.raw_headers.append((b"server-timing", stopwatch.server_timing()))
    resources.metrics.record_success(stopwatch, page.reply)
    response.background = partial(_after_reply, resources, page, stopwatch)
    return response


async def _after_reply(feed: FeedResources, page: RankedPage, stopwatch: Stopwatch) -> None:
    feed.metrics.record_stages(stopwatch)
    if page.record:
        page.record()


def _failure_outcome(error: Exception) -> str:
    """The `outcome` label under which a failed request is counted."""
    if isinstance(error, OverloadedError):
        return "shed"
    return "invalid" if isinstance(error, InvalidInputError | Problem | ClientDisconnect) else "error"
