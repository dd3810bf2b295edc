"""What a bound costs. The controller does the estimating; a ranker only passes on the question."""

from fastapi import APIRouter, Depends, Request, Response

from mirec.store.bounds import Changes, changed_overrides, read_overrides
from mirec.store.cost_queries import request_cost_estimate
from mirec.wire.costs import CostEstimate
from mirec.wire.feeds import BoundsUpdate
from service.http import examples
from service.http.auth import may_read
from service.http.bodies import json_reply
from service.http.openapi import documented
from service.routes.dependencies import FeedName, StoredFeed, read_changes

router = APIRouter(prefix="/v1/feeds/{feed}", tags=["bounds"], dependencies=[Depends(may_read)])


@router.get("/costs", **documented(reply=CostEstimate, reply_example=examples.PRESENT_COSTS))
async def present_costs(request: Request, feed: FeedName) -> Response:
    """The utility that each floor and cap in force costs, estimated from recent requests."""
    return json_reply(await _estimate(StoredFeed.from_request(request, feed), {}))


@router.post("/costs", **documented(BoundsUpdate, CostEstimate, 200, examples.UPDATE, examples.ESTIMATE))
async def estimate_change(request: Request, feed: FeedName) -> Response:
    """What a change of bounds would do to utility and to each channel's share. Nothing is saved."""
    stored = StoredFeed.from_request(request, feed)
    return json_reply(await _estimate(stored, await read_changes(request)))


async def _estimate(stored: StoredFeed, changes: Changes) -> CostEstimate:
    overrides = await read_overrides(stored.store)
    if changes:
        overrides = changed_overrides(stored.from_file, overrides, changes)
    return await request_cost_estimate(stored.store, overrides)
