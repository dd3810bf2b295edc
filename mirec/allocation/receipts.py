"""Receipts: the record of a served page that lets the controller match events to its slots."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from itertools import repeat
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from mirec.allocation.usage import UsageFormat
from mirec.arrays import Floats
from mirec.experiments.assignment import Assignment

# A position in a partition's event stream: an entry id's milliseconds and sequence number.
EntryId = tuple[int, int]

_EMPTY_HASH = blake2b(digest_size=8)


@dataclass(slots=True, eq=False)
class ServedPage:
    """A page that a worker has served, and how it counts towards the caps. Lists go by slot."""

    request_id: str
    served_at: float
    item_ids: Sequence[str]
    channels: Sequence[int]
    # The slots that are charged to their channels' caps. A retry is not charged for an item a second time.
    charged_slots: Sequence[int]
    # False for a retry, which earns no room under any cap.
    earns: bool
    # [slots, the constraints after the channels], as `Candidates.usage`.
    usage: Floats | None = None
    # Set when the page is counted. [constraints]: what the charged slots use if all of them are seen. And
    # `usage` as `ServedCounts` has weighted it, by tracked slot.
    used: Sequence[float] = ()
    weighted_usage: Floats | None = None
    # The partition and the stream entry that hold the page's receipt, once Redis has it.
    stored_in: tuple[int, EntryId] | None = None
    user_id: str | None = None
    # What live learning needs of the page, packed. Empty if it is not to be learned from.
    live_record: bytes = b""
    # The same page as an arm of an experiment counts it, if that has its own prices.
    in_arm: "ServedPage | None" = None
    assignment: Assignment | None = None
    # The `hashed_id` of the user, if the page is in their record of views. Otherwise empty.
    viewer: bytes = b""


class Receipts(Struct, array_like=True, omit_defaults=True):
    """The receipts of some pages, by column, so that the controller reads them without a loop over slots."""

    channels: list[str]
    # For each page: when it was served, in epoch milliseconds, and how many slots it has.
    served_ms: list[Annotated[int, Meta(ge=0, le=10**13)]]
    sizes: list[Annotated[int, Meta(ge=0)]]
    # For each slot of each page: its item's hash, with the first byte replaced by an index into `channels`.
    slots: bytes
    # For each page: whether its request id had been served before.
    retries: list[bool]
    # For each slot: its usage as it was when the page was served, as `UsageFormat` packs it under these keys.
    usage_keys: list[str] = []
    usage: bytes = b""
    # For each page, its `viewer`. Empty if no page has one.
    viewers: list[bytes] = []


def item_hashes(request_ids: Iterable[str], item_ids: Iterable[str]) -> bytes:
    """Return eight bytes that identify each item on its page, joined. They are stored, so never change them.

        hash = BLAKE2b("<length of the request id>:<request id><item id>")

    The items of a page usually come together, and copying a hash's state is faster than starting anew.
    """
    digests = []
    last_request = None
    prefix = _EMPTY_HASH
    for request_id, item_id in zip(request_ids, item_ids, strict=False):
        if request_id != last_request:
            last_request = request_id
            prefix = _EMPTY_HASH.copy()
            prefix.update(f"{len(request_id)}:{request_id}".encode())
        item = prefix.copy()
        item.update(item_id.encode())
        digests.append(item.digest())
    return b"".join(digests)


def receipts_of(pages: Sequence[ServedPage], channels: list[str], usage_keys: Sequence[str] = ()) -> Receipts:
    slots = bytearray().join([item_hashes(repeat(page.request_id), page.item_ids) for page in pages])
    slots[::8] = [channel for page in pages for channel in page.channels]
    usage = [page.usage for page in pages if page.usage is not None]
    viewers = [page.viewer for page in pages]
    return Receipts(
        channels,
        [int(page.served_at * 1000) for page in pages],
        [len(page.channels) for page in pages],
        bytes(slots),
        [not page.earns for page in pages],
        list(usage_keys),
        UsageFormat(usage_keys).pack(np.concatenate(usage)).tobytes() if usage_keys else b"",
        viewers if any(viewers) else [],
    )
