"""Floors and caps, changed while the service runs."""

import logging
from typing import Annotated

import msgspec
from fastapi import APIRouter, Depends, Path, Query, Request, Response

from mirec.errors import InvalidInputError
from mirec.store.bounds import AUDIT_ENTRIES, Changes, change_bounds, read_audit
from mirec.wire.decoding import decode
from mirec.wire.feeds import Audit, BoundsChange, BoundsUpdate, ChannelBounds, FeedBounds
from service.http import examples
from service.http.auth import may_administer, may_read
from service.http.bodies import json_reply, read_body
from service.http.openapi import documented
from service.routes.dependencies import FeedName, StoredFeed, read_changes

router = APIRouter(prefix="/v1/feeds/{feed}", tags=["bounds"])
logger = logging.getLogger(__name__)

Administrator = Annotated[str, Depends(may_administer)]
ChannelName = Annotated[str, Path(examples=["ads"])]

_change_decoder = msgspec.json.Decoder(BoundsChange)


@router.get(
    "/bounds", dependencies=[Depends(may_read)], **documented(None, FeedBounds, 200, None, examples.BOUNDS)
)
async def get_bounds(request: Request, feed: FeedName) -> Response:
    """Each channel's floor and cap in force, beside those of the settings file."""
    _, bounds = await StoredFeed.from_request(request, feed).in_force()
    return json_reply(bounds)


@router.patch("/bounds", **documented(BoundsUpdate, FeedBounds, 200, examples.UPDATE, examples.BOUNDS))
async def change_channels(request: Request, feed: FeedName, who: Administrator) -> Response:
    """Change or revert several channels at once, all or nothing."""
    stored = StoredFeed.from_request(request, feed)
    return json_reply(await _apply(stored, await read_changes(request), who))


@router.patch(
    "/channels/{channel:path}",
    **documented(BoundsChange, ChannelBounds, 200, examples.CHANGE, examples.BOUNDS.channels["ads"]),
)
async def change_channel(
    request: Request, feed: FeedName, channel: ChannelName, who: Administrator
) -> Response:
    """Change one channel's floor or cap. The change overrides the settings file until it is reverted."""
    stored = StoredFeed.from_request(request, feed)
    override = decode(_change_decoder, await read_body(request)).as_override()
    if not override:
        raise InvalidInputError("give min_share, max_share or both", field="body")
    return json_reply((await _apply(stored, {channel: override}, who)).channels[channel])


@router.delete("/bounds/{channel:path}", **documented(reply=ChannelBounds, reply_example=examples.REVERTED))
async def revert_channel(
    request: Request, feed: FeedName, channel: ChannelName, who: Administrator
) -> Response:
    """Give one channel's floor and cap back to the settings file."""
    return json_reply(
        (await _apply(StoredFeed.from_request(request, feed), {channel: None}, who)).channels[channel]
    )


@router.get(
    "/audit", dependencies=[Depends(may_read)], **documented(reply=Audit, reply_example=examples.AUDIT)
)
async def get_audit(
    request: Request, feed: FeedName, limit: Annotated[int, Query(ge=1, le=AUDIT_ENTRIES)] = 100
) -> Response:
    """Who changed which bound and when, newest first."""
    return json_reply(Audit(await read_audit(StoredFeed.from_request(request, feed).store, limit=limit)))


async def _apply(stored: StoredFeed, changes: Changes, who: str) -> FeedBounds:
    overrides = await change_bounds(stored.store, stored.from_file, changes, who=who)
    logger.info("bounds changed", extra={"feed": stored.store.name, "who": who, "changes": changes})
    return stored.under(overrides)[1]
