"""Live bounds: floors, caps and totals that override the settings file, and the audit of their changes."""

import time
from collections.abc import Mapping

from mirec.errors import SettingsError
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call
from mirec.settings import BoundsOverride, FeedSettings
from mirec.store.audit import replace_audited
from mirec.store.feed import FeedStore
from mirec.wire.decoding import clipped
from mirec.wire.feeds import AuditEntry, Bounds
from mirec.wire.times import iso

# The live bounds, by the name of a channel or group.
Overrides = dict[str, BoundsOverride]
# Changes to the live bounds, by name. None reverts a channel or group to the settings file.
Changes = Mapping[str, BoundsOverride | None]

_OVERRIDES = VersionedCodec("the live bounds in Redis", Overrides)
_AUDIT = VersionedCodec("the audit of live bounds", AuditEntry)


async def read_overrides(store: FeedStore) -> Overrides:
    return decode_overrides(await call(store.redis, "GET", overrides_key(store)))


def overrides_key(store: FeedStore) -> str:
    return store.key("bounds")


def decode_overrides(stored: bytes | None) -> Overrides:
    return _OVERRIDES.unpack(stored) if stored else {}


def feed_in_force(file_feed: FeedSettings, overrides: Overrides) -> tuple[FeedSettings, str | None]:
    """Return the feed's settings with the live bounds applied, and None.

    If an edit of the settings file has made the live bounds infeasible, return the file's settings and the
    reason instead.
    """
    try:
        return (file_feed.with_bounds(overrides) if overrides else file_feed), None
    except SettingsError as error:
        return file_feed, str(error)


def changed_overrides(file_feed: FeedSettings, overrides: Overrides, changes: Changes) -> Overrides:
    """Return the overrides after `changes`. Raises SettingsError unless all the bounds can hold together."""
    changed = {name: override for name, override in overrides.items() if name in file_feed.bounded}
    for name, change in changes.items():
        if name not in file_feed.bounded:
            raise SettingsError(f"unknown channel {clipped(name)!r}", field="channel")
        if change is None:
            changed.pop(name, None)
        elif change:
            changed[name] = {**changed.get(name, {}), **change}
    file_feed.with_bounds(changed)
    return changed


async def change_bounds(
    store: FeedStore, file_feed: FeedSettings, changes: Changes, *, who: str
) -> Overrides:
    """Validate, store and audit `changes` atomically, and return the new overrides."""
    key = overrides_key(store)
    # Two changes may each be feasible alone but not together, so the loser of a race validates again.
    while True:
        stored = await call(store.redis, "GET", key) or b""
        before = _OVERRIDES.unpack(stored) if stored else {}
        after = changed_overrides(file_feed, before, changes)
        audit = [_AUDIT.pack(entry) for entry in _audit_entries(file_feed, before, after, who)]
        value = _OVERRIDES.pack(after)
        if await replace_audited(
            store.redis, key, store.key("audit"), read=stored, value=value, entries=audit
        ):
            return after


async def read_audit(store: FeedStore, *, limit: int = 100) -> list[AuditEntry]:
    """Return the latest audit entries, newest first."""
    stored = await call(store.redis, "LRANGE", store.key("audit"), 0, limit - 1)
    return [_AUDIT.unpack(entry) for entry in stored]


def _audit_entries(
    file_feed: FeedSettings, before: Overrides, after: Overrides, who: str
) -> list[AuditEntry]:
    old, new = (feed_in_force(file_feed, overrides)[0].bounded for overrides in (before, after))
    return [
        AuditEntry(
            at=iso(time.time()),
            who=who,
            action="change" if name in after else "revert",
            channel=name,
            before=Bounds.of(old[name]),
            after=Bounds.of(new[name]),
            is_group=name in file_feed.groups,
        )
        for name in file_feed.bounded
        if before.get(name) != after.get(name) or old[name] != new[name]
    ]
