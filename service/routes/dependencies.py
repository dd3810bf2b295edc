"""Helpers shared by the routes that read or change a feed."""

from dataclasses import dataclass
from typing import Annotated, Self

import msgspec
from fastapi import Depends, Path, Request

from mirec.errors import InvalidInputError, SettingsError
from mirec.settings import FeedSettings
from mirec.store.bounds import Changes, Overrides, feed_in_force, read_overrides
from mirec.store.feed import FeedStore
from mirec.wire.decoding import clipped, decode
from mirec.wire.feeds import Bounds, BoundsUpdate, ChannelBounds, FeedBounds
from service.http.auth import require_admin_role
from service.http.bodies import read_body
from service.state import worker_state

FeedName = Annotated[str, Path(examples=["home"])]
# Requires the admin role, and gives the caller's name for the audit log.
AdminName = Annotated[str, Depends(require_admin_role)]

_update_decoder = msgspec.json.Decoder(BoundsUpdate)


@dataclass(frozen=True, slots=True)
class StoredFeed:
    """A feed's Redis store and its settings from the file.

    Routes use it to read the current bounds from Redis, because the worker's own copy can lag behind a
    change.
    """

    store: FeedStore
    file_settings: FeedSettings

    @classmethod
    def from_request(cls, request: Request, name: str) -> Self:
        worker = worker_state(request)
        file_settings = worker.settings.feeds[worker.get_feed(name).name]
        return cls(FeedStore(worker.redis, worker.keys, name), file_settings)

    async def read_settings_and_bounds(self) -> tuple[FeedSettings, FeedBounds]:
        """Read the live overrides from Redis, and return the resulting settings and bounds."""
        return self.settings_and_bounds(await read_overrides(self.store))

    def settings_and_bounds(self, overrides: Overrides) -> tuple[FeedSettings, FeedBounds]:
        """Return the file's settings with `overrides` applied, and their bounds as the API reports them."""
        feed, conflict = feed_in_force(self.file_settings, overrides)

        def in_force(name: str) -> ChannelBounds:
            now = Bounds.of(feed.bounded[name])
            file = Bounds.of(self.file_settings.bounded[name])
            overridden = [bound for bound in Bounds.__struct_fields__ if bound in overrides.get(name, ())]
            return ChannelBounds(now.min_share, now.max_share, file, overridden, now.min_total, now.max_total)

        channels, groups = (
            {name: in_force(name) for name in table} for table in (feed.channels, feed.groups)
        )
        return feed, FeedBounds(channels, conflict, groups)

    def changes_in(self, update: BoundsUpdate) -> Changes:
        """Return an override for each channel or group that is changed, and None for each reverted one."""
        feed = self.file_settings
        changed = {}
        for kind, changes, known in (
            ("channel", update.channels, feed.channels),
            ("group", update.groups, feed.groups),
        ):
            for name, change in (changes or {}).items():
                if change and name not in known:
                    raise SettingsError(f"unknown {kind} {clipped(name)!r}", field=kind)
                if change:
                    changed[name] = change.as_override()
        for name in update.revert or ():
            if changed.get(name):
                table = "groups" if name in feed.groups else "channels"
                raise InvalidInputError(f"{clipped(name)!r} is changed in `{table}` too", field="revert")
        return changed | dict.fromkeys(update.revert or ())


async def read_update(request: Request) -> BoundsUpdate:
    return decode(_update_decoder, await read_body(request))
