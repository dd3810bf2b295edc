"""Routes that read and change floors, caps and totals while the service runs."""

import logging
from typing import Annotated

import msgspec
from fastapi import APIRouter, Depends, Path, Query, Request, Response

from mirec.errors import InvalidInputError
from mirec.store.audit import AUDIT_ENTRIES
from mirec.store.blocks import read_block_audit
from mirec.store.bounds import change_bounds, read_audit
from mirec.store.experiments.controls import read_experiment_audit
from mirec.wire.decoding import decode
from mirec.wire.feeds import Audit, BoundsChange, BoundsUpdate, ChannelBounds, FeedBounds
from service.http import examples
from service.http.auth import require_viewer_role
from service.http.bodies import JsonReply, read_body
from service.http.openapi import openapi_args
from service.routes.dependencies import AdminName, FeedName, StoredFeed, read_update

router = APIRouter(prefix="/v1/feeds/{feed}", tags=["bounds"])
logger = logging.getLogger(__name__)

ChannelName = Annotated[str, Path(examples=["ads"])]
GroupName = Annotated[str, Path(examples=["newcomers"])]

_change_decoder = msgspec.json.Decoder(BoundsChange)


@router.get(
    "/bounds",
    dependencies=[Depends(require_viewer_role)],
    **openapi_args(None, FeedBounds, 200, None, examples.BOUNDS),
)
async def get_bounds(request: Request, feed: FeedName) -> Response:
    """Get each channel's and group's current bounds, together with those in the settings file."""
    _, bounds = await StoredFeed.from_request(request, feed).read_settings_and_bounds()
    return JsonReply(bounds)


@router.patch("/bounds", **openapi_args(BoundsUpdate, FeedBounds, 200, examples.UPDATE, examples.BOUNDS))
async def change_channels(request: Request, feed: FeedName, who: AdminName) -> Response:
    """Change or revert the bounds of several channels and groups. Either all changes apply or none does."""
    stored_feed = StoredFeed.from_request(request, feed)
    return JsonReply(await _apply(stored_feed, await read_update(request), who))


@router.patch(
    "/channels/{channel:path}",
    **openapi_args(BoundsChange, ChannelBounds, 200, examples.CHANGE, examples.BOUNDS.channels["ads"]),
)
async def change_channel(request: Request, feed: FeedName, channel: ChannelName, who: AdminName) -> Response:
    """Change one channel's bounds. The change overrides the settings file until it is reverted."""
    stored_feed = StoredFeed.from_request(request, feed)
    update = BoundsUpdate({channel: await _read_change(request)})
    return JsonReply((await _apply(stored_feed, update, who)).channels[channel])


@router.patch(
    "/groups/{group:path}",
    **openapi_args(BoundsChange, ChannelBounds, 200, examples.CHANGE, examples.BOUNDS.channels["ads"]),
)
async def change_group(request: Request, feed: FeedName, group: GroupName, who: AdminName) -> Response:
    """Change one group's bounds. The change overrides the settings file until it is reverted."""
    stored_feed = StoredFeed.from_request(request, feed)
    update = BoundsUpdate(groups={group: await _read_change(request)})
    return JsonReply((await _apply(stored_feed, update, who)).groups[group])


@router.delete("/bounds/{channel:path}", **openapi_args(reply=ChannelBounds, reply_example=examples.REVERTED))
async def revert_channel(request: Request, feed: FeedName, channel: ChannelName, who: AdminName) -> Response:
    """Remove a channel's or group's overrides, so that its bounds come from the settings file again."""
    bounds = await _apply(StoredFeed.from_request(request, feed), BoundsUpdate(revert=[channel]), who)
    return JsonReply((bounds.channels | bounds.groups)[channel])


@router.get(
    "/audit",
    dependencies=[Depends(require_viewer_role)],
    **openapi_args(reply=Audit, reply_example=examples.AUDIT),
)
async def get_audit(
    request: Request, feed: FeedName, limit: Annotated[int, Query(ge=1, le=AUDIT_ENTRIES)] = 100
) -> Response:
    """List the changes to bounds, experiments and blocks, newest first, with who made each one and when."""
    store = StoredFeed.from_request(request, feed).store
    return JsonReply(
        Audit(
            await read_audit(store, limit=limit),
            await read_experiment_audit(store, limit=limit),
            await read_block_audit(store, limit=limit),
        )
    )


async def _read_change(request: Request) -> BoundsChange:
    change = decode(_change_decoder, await read_body(request))
    if not change.as_override():
        raise InvalidInputError("give min_share, max_share, min_total or max_total", field="body")
    return change


async def _apply(stored_feed: StoredFeed, update: BoundsUpdate, who: str) -> FeedBounds:
    changes = stored_feed.changes_in(update)
    overrides = await change_bounds(stored_feed.store, stored_feed.file_settings, changes, who=who)
    logger.info("bounds changed", extra={"feed": stored_feed.store.name, "who": who, "changes": changes})
    return stored_feed.settings_and_bounds(overrides)[1]
