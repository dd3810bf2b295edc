"""Routes that estimate the utility cost of floors and caps, by forwarding a query to the controller."""

from fastapi import APIRouter, Depends, Request, Response

from mirec.store.bounds import Changes, changed_overrides, read_overrides
from mirec.store.cost_queries import request_cost_estimate
from mirec.wire.costs import CostEstimate
from mirec.wire.feeds import BoundsUpdate
from service.http import examples
from service.http.auth import require_viewer_role
from service.http.bodies import JsonReply
from service.http.openapi import openapi_args
from service.routes.dependencies import FeedName, StoredFeed, read_update

router = APIRouter(prefix="/v1/feeds/{feed}", tags=["bounds"], dependencies=[Depends(require_viewer_role)])


@router.get("/costs", **openapi_args(reply=CostEstimate, reply_example=examples.PRESENT_COSTS))
async def present_costs(request: Request, feed: FeedName) -> Response:
    """Estimate how much utility each current floor and cap costs, from recent requests."""
    return JsonReply(await _estimate(StoredFeed.from_request(request, feed), {}))


@router.post("/costs", **openapi_args(BoundsUpdate, CostEstimate, 200, examples.UPDATE, examples.ESTIMATE))
async def estimate_change(request: Request, feed: FeedName) -> Response:
    """Estimate how a change of bounds would affect utility and each channel's share. Nothing is saved."""
    stored_feed = StoredFeed.from_request(request, feed)
    return JsonReply(await _estimate(stored_feed, stored_feed.changes_in(await read_update(request))))


async def _estimate(stored_feed: StoredFeed, changes: Changes) -> CostEstimate:
    overrides = await read_overrides(stored_feed.store)
    if changes:
        overrides = changed_overrides(stored_feed.file_settings, overrides, changes)
    return await request_cost_estimate(stored_feed.store, overrides)
