"""Live floors and caps that override the settings file, and the record of who changed them."""

import time
from collections.abc import Mapping

from mirec.errors import SettingsError
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Script, call
from mirec.settings import BoundsOverride, FeedSettings
from mirec.store.feed import FeedStore
from mirec.wire.decoding import clipped
from mirec.wire.feeds import AuditEntry, Bounds
from mirec.wire.times import iso

AUDIT_ENTRIES = 1000

Overrides = dict[str, BoundsOverride]
# None gives a channel back to the settings file.
Changes = Mapping[str, BoundsOverride | None]

_OVERRIDES = VersionedCodec("the live bounds in Redis", Overrides)
_AUDIT = VersionedCodec("the audit of live bounds", AuditEntry)

_REPLACE = Script("""#!lua
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2])
for i = 4, #ARGV do redis.call('LPUSH', KEYS[2], ARGV[i]) end
redis.call('LTRIM', KEYS[2], 0, ARGV[3] - 1)
return 1
""")


async def read_overrides(store: FeedStore) -> Overrides:
    stored = await call(store.redis, "GET", store.key("bounds"))
    return _OVERRIDES.unpack(stored) if stored else {}


def feed_in_force(file_feed: FeedSettings, overrides: Overrides) -> tuple[FeedSettings, str | None]:
    """The feed under its live bounds; or, if an edit of the file made them impossible, as filed, and why."""
    try:
        return (file_feed.with_bounds(overrides) if overrides else file_feed), None
    except SettingsError as error:
        return file_feed, str(error)


def changed_overrides(file_feed: FeedSettings, overrides: Overrides, changes: Changes) -> Overrides:
    """The overrides after `changes`. Raises SettingsError unless all the bounds can hold together."""
    changed = {name: override for name, override in overrides.items() if name in file_feed.channels}
    for name, change in changes.items():
        if name not in file_feed.channels:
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
    """Check, store and audit `changes` as one step, and give the overrides now in force."""
    stored_at = [store.key("bounds"), store.key("audit")]
    # Two changes that are each possible may not be together, so the loser of a race checks again.
    while True:
        stored = await call(store.redis, "GET", stored_at[0]) or b""
        before = _OVERRIDES.unpack(stored) if stored else {}
        after = changed_overrides(file_feed, before, changes)
        audit = [_AUDIT.pack(entry) for entry in _audit(file_feed, before, after, who)]
        if await _REPLACE(store.redis, stored_at, stored, _OVERRIDES.pack(after), AUDIT_ENTRIES, *audit):
            return after


async def read_audit(store: FeedStore, *, limit: int = 100) -> list[AuditEntry]:
    """Newest first."""
    stored = await call(store.redis, "LRANGE", store.key("audit"), 0, limit - 1)
    return [_AUDIT.unpack(entry) for entry in stored]


def _audit(file_feed: FeedSettings, before: Overrides, after: Overrides, who: str) -> list[AuditEntry]:
    old, new = (feed_in_force(file_feed, overrides)[0].channels for overrides in (before, after))
    return [
        AuditEntry(
            at=iso(time.time()),
            who=who,
            action="change" if name in after else "revert",
            channel=name,
            before=Bounds(old[name].min_share, old[name].max_share),
            after=Bounds(new[name].min_share, new[name].max_share),
        )
        for name in file_feed.channels
        if before.get(name) != after.get(name) or old[name] != new[name]
    ]
