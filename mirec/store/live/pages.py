"""Each served page's record: what the bundle predicted for it, and which of its events have been learned.

The record is part of the marker that says that its request id was served. So it costs no key or command of
its own, it is written together with the page's receipt, and a retry cannot replace it.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from mirec.errors import NewerFormatError
from mirec.live import PredictedPage
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import mget
from mirec.settings import FeedSettings
from mirec.store.compare_and_set import Replacement, replace_unchanged
from mirec.store.feed import FeedStore
from mirec.store.live.users import LiveUser
from mirec.store.receipts import marker_key, marker_with, record_in


class PageRecord(Struct, array_like=True, gc=False):
    """A `PredictedPage`, with enough about its model to learn from it without the bundle."""

    model: str
    actions: Sequence[str]
    channel_row_count: Annotated[int, Meta(lt=2**16)]
    served_ms: int
    user: LiveUser | None
    items: list[Annotated[int, Meta(ge=0, lt=2**32)]]
    channel_rows: list[Annotated[int, Meta(ge=0)]]
    # [slots, 1 + actions] float16
    values: bytes
    progress: list[Annotated[int, Meta(ge=0)]]

    def predicted(self) -> PredictedPage:
        """The page, with its own copy of the progress."""
        values = np.frombuffer(self.values, "<f2").reshape(len(self.items), -1)
        return PredictedPage(self.items, self.channel_rows, values, self.progress.copy())


_RECORD = VersionedCodec("a page's predictions in Redis", PageRecord)


class StoredPage(NamedTuple):
    """A page's record, with the key and the value that it was read from."""

    key: str
    marker: bytes
    record: PageRecord


def pack_page(
    page: PredictedPage,
    user: LiveUser | None,
    served_at: float,
    *,
    model: str,
    actions: Sequence[str],
    channel_row_count: int,
) -> bytes:
    return _RECORD.pack(
        PageRecord(
            model,
            actions,
            channel_row_count,
            int(served_at * 1000),
            user,
            page.items,
            page.channel_rows,
            page.values.astype("<f2").tobytes(),
            page.progress,
        )
    )


async def read_pages(
    store: FeedStore, feed: FeedSettings, request_ids: Collection[str]
) -> tuple[dict[str, StoredPage], list[str]]:
    """Return the pages that can be learned from, by request id, and the ids that are not marked as served."""
    keys = [marker_key(store, feed, request_id) for request_id in request_ids]
    pages = {}
    unknown = []
    for request_id, key, marker in zip(request_ids, keys, await mget(store.redis, keys), strict=True):
        if marker is None:
            unknown.append(request_id)
        elif record := decode_page(record_in(marker)):
            pages[request_id] = StoredPage(key, marker, record)
    return pages, unknown


async def replace_progress(
    store: FeedStore, read: Mapping[str, StoredPage], progress: Mapping[str, list[int]]
) -> set[str]:
    """Store pages' new progress. Return the request ids that were left, since they changed after `read`."""
    replacements = {}
    for request_id, flags in progress.items():
        key, marker, record = read[request_id]
        replacements[key] = Replacement(
            marker, marker_with(marker, _RECORD.pack(replace(record, progress=flags)))
        )
    conflicts = await replace_unchanged(store.redis, replacements)
    return {request_id for request_id in progress if read[request_id].key in conflicts}


def decode_page(packed: bytes) -> PageRecord | None:
    """None for a page with no record, or with one that is damaged or from a later release."""
    try:
        record = _RECORD.unpack(packed) if packed else None
    except (NewerFormatError, msgspec.DecodeError, UnicodeError):
        return None
    if record is None or not 0 < len(record.items) == len(record.channel_rows) == len(record.progress):
        return None
    columns = 1 + len(record.actions)
    if columns == 1 or len(record.values) != len(record.items) * columns * 2:
        return None
    if max(record.channel_rows) >= record.channel_row_count:
        return None
    # One NaN would spread to every item of its channel, and a prior precision of 0 would make one.
    values = np.frombuffer(record.values, "<f2")
    return record if np.isfinite(values).all() and values[::columns].min() > 0 else None
