"""The status that each archiver reports about a feed's logs, for operators."""

from mirec.redis.codec import VersionedCodec
from mirec.redis.heartbeats import read_heartbeats, write_heartbeat
from mirec.store.feed import FeedStore
from mirec.wire.status import ArchiveStatus

_STATUS = VersionedCodec("an archiver's status in Redis", ArchiveStatus)


async def write_archive_status(store: FeedStore, name: str, status: ArchiveStatus, *, seconds: int) -> None:
    """Store the status of the archive with this name. It is removed if it is not renewed within `seconds`."""
    await write_heartbeat(store.redis, store.key("archivers"), name, _STATUS.pack(status), seconds=seconds)


async def read_archive_status(store: FeedStore) -> ArchiveStatus | None:
    """Return the status of the archiver that is worst off, or None if none is running."""
    statuses = map(_STATUS.unpack, await read_heartbeats(store.redis, store.key("archivers")))
    return min(statuses, key=lambda status: (status.error is None, status.logged), default=None)
