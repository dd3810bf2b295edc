"""A feed's bounds as Redis has them now. The worker's own copy may be a moment behind a change."""

from dataclasses import dataclass
from typing import Annotated, Self

import msgspec
from fastapi import Path, Request

from mirec.errors import InvalidInputError
from mirec.settings import FeedSettings
from mirec.store.bounds import Changes, Overrides, feed_in_force, read_overrides
from mirec.store.feed import FeedStore
from mirec.wire.decoding import clipped, decode
from mirec.wire.feeds import Bounds, BoundsUpdate, ChannelBounds, FeedBounds
from service.http.bodies import read_body
from service.state import worker_state

FeedName = Annotated[str, Path(examples=["home"])]

_update_decoder = msgspec.json.Decoder(BoundsUpdate)


@dataclass(frozen=True, slots=True)
class StoredFeed:
    store: FeedStore
    from_file: FeedSettings

    @classmethod
    def from_request(cls, request: Request, name: str) -> Self:
        worker = worker_state(request)
        from_file = worker.settings.feeds[worker.feed(name).name]
        return cls(FeedStore(worker.redis, worker.keys, name), from_file)

    async def in_force(self) -> tuple[FeedSettings, FeedBounds]:
        return self.under(await read_overrides(self.store))

    def under(self, overrides: Overrides) -> tuple[FeedSettings, FeedBounds]:
        feed, conflict = feed_in_force(self.from_file, overrides)
        channels = {
            name: ChannelBounds(
                feed.channels[name].min_share,
                feed.channels[name].max_share,
                Bounds(filed.min_share, filed.max_share),
                sorted(overrides.get(name, ()), reverse=True),
            )
            for name, filed in self.from_file.channels.items()
        }
        return feed, FeedBounds(channels, conflict)


async def read_changes(request: Request) -> Changes:
    update = decode(_update_decoder, await read_body(request))
    changed = {name: change.as_override() for name, change in (update.channels or {}).items() if change}
    for name in update.revert or ():
        if changed.get(name):
            raise InvalidInputError(f"{clipped(name)!r} is changed in `channels` too", field="revert")
    return changed | dict.fromkeys(update.revert or ())
