"""POST /v1/feeds/{feed}/rank"""

from fastapi import APIRouter, Request, Response
from starlette.requests import ClientDisconnect

from mirec.errors import InvalidInputError
from mirec.wire.rank import Candidate, RankedItem, RankReply, RankRequest, User
from service.http.admission import OverloadedError
from service.http.auth import may_serve
from service.http.bodies import json_reply, read_body
from service.http.openapi import documented
from service.http.problems import Problem
from service.metrics.worker import Stopwatch
from service.ranking.pipeline import rank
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
    "/v1/feeds/{feed}/rank", **documented(RankRequest, RankReply, 200, _EXAMPLE_REQUEST, _EXAMPLE_REPLY)
)
async def rank_page(request: Request, feed: str) -> Response:
    """Blend the channels' candidates into one page."""
    watch = Stopwatch()
    await may_serve(request)
    worker = worker_state(request)
    ranked_feed = worker.feed(feed)
    try:
        body = await read_body(request)
        with worker.admission.admitted():
            reply = await rank(worker, ranked_feed, body, watch)
    except Exception as error:
        ranked_feed.metrics.refused(_outcome(error))
        raise
    response = json_reply(reply)
    watch.lap("reply")
    response.raw_headers.append((b"server-timing", watch.server_timing().encode()))
    ranked_feed.metrics.answered(watch, reply.degraded)
    return response


def _outcome(error: Exception) -> str:
    if isinstance(error, OverloadedError):
        return "shed"
    return "invalid" if isinstance(error, InvalidInputError | Problem | ClientDisconnect) else "error"
