"""Routes that keep an item off every page of a feed, and list those that are."""

import logging
import math
import time
from typing import Annotated

import msgspec
from fastapi import APIRouter, Depends, Path, Request, Response

from mirec.errors import InvalidInputError
from mirec.store.blocks import Blocklist, block_of, change_block
from mirec.wire.blocks import Block, BlockRequest, Blocks
from mirec.wire.decoding import decode
from mirec.wire.times import iso, optional_epoch_ms
from mirec.wire.validation import checked_id
from service.http.auth import require_viewer_role
from service.http.bodies import JsonReply, read_body
from service.http.openapi import openapi_args
from service.routes.dependencies import AdminName, FeedName, StoredFeed
from service.state import worker_state

router = APIRouter(prefix="/v1/feeds/{feed}/blocks", tags=["blocks"])
logger = logging.getLogger(__name__)

ItemId = Annotated[str, Path(examples=["p1"])]

_EXAMPLE = Block("p1", "2099-01-01T00:00:00Z")
_decoder = msgspec.json.Decoder(BlockRequest)


@router.get(
    "",
    dependencies=[Depends(require_viewer_role)],
    **openapi_args(reply=Blocks, reply_example=Blocks([_EXAMPLE])),
)
async def list_blocks(request: Request, feed: FeedName) -> Response:
    """List the blocked items, newest first."""
    blocklist = Blocklist()
    await blocklist.refresh(StoredFeed.from_request(request, feed).store)
    return JsonReply(Blocks(blocklist.in_force()))


@router.put("/{item:path}", **openapi_args(BlockRequest, Block, 200, BlockRequest(_EXAMPLE.until), _EXAMPLE))
async def block_item(request: Request, feed: FeedName, item: ItemId, who: AdminName) -> Response:
    """Keep an item off every page, for good or until a time. All workers follow within two seconds."""
    until_ms = optional_epoch_ms(decode(_decoder, await read_body(request) or b"{}").until, field="until")
    until = math.inf if until_ms is None else until_ms / 1000
    if until <= time.time():
        raise InvalidInputError(f"{iso(until)} is in the past", field="until")
    return JsonReply(block_of(await _change(request, feed, item, until, who), until))


@router.delete("/{item:path}", **openapi_args(status=204))
async def lift_block(request: Request, feed: FeedName, item: ItemId, who: AdminName) -> Response:
    """Lift an item's block, if it has one."""
    await _change(request, feed, item, None, who)
    return Response(status_code=204)


async def _change(request: Request, feed: str, item: str, until: float | None, who: str) -> str:
    """Store the change, apply it on this worker at once, and return the item's id as requests spell it."""
    worker = worker_state(request)
    store = StoredFeed.from_request(request, feed).store
    item_id = checked_id(item, worker.settings.limits, "item")
    await change_block(store, item_id, until, who=who)
    message = "a block was lifted" if until is None else "an item was blocked"
    logger.info(message, extra={"feed": feed, "item": item_id, "who": who})
    await worker.get_feed(feed).blocklist.refresh(store)
    return item_id
