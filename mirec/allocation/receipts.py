"""Receipts: the one record of a served page. Every event is joined to it, and it overrules the event."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from itertools import accumulate, compress, repeat
from typing import Annotated, Any, NamedTuple

import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from mirec.allocation.usage import UsageFormat
from mirec.arrays import Floats
from mirec.experiments.assignment import Assignment

# A position in a partition's event stream: an entry id's milliseconds and sequence number.
EntryId = tuple[int, int]
# The bytes of a slot's hash.
SLOT_BYTES = 8
# In place of a packed `Unit`: the page is in no experiment's report.
NO_UNIT = -1

# A slot's channel is one byte, whose highest value stands for none.
_MAX_CHANNELS = 255
_EMPTY_HASH = blake2b(digest_size=SLOT_BYTES)
# The columns of `Receipts` that are left empty if no page needs them, each with the value of such a page.
OPTIONAL_COLUMNS = {"viewers": b"", "arms": "", "units": NO_UNIT, "predictions": b"", "seen": False}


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
    # Whether the request brought the user's history, so that the stored one was not used.
    has_own_history: bool = False
    # What the model predicted, packed by `pack_prediction`. Empty if neither learning nor drift needs it.
    prediction: bytes = b""
    # The same page as an arm of an experiment counts it, if that has its own prices.
    in_arm: "ServedPage | None" = None
    assignment: Assignment | None = None
    # The `hashed_id` of the user, if the page is in their record of views. Otherwise empty.
    viewer: bytes = b""
    _hashes: bytes = b""

    @property
    def hashes(self) -> bytes:
        """The slots' `item_hashes`."""
        self._hashes = self._hashes or item_hashes(repeat(self.request_id), self.item_ids)
        return self._hashes


class Receipt(NamedTuple):
    """One page of `Receipts`."""

    served_ms: int
    slots: bytes
    is_retry: bool
    viewer: bytes
    arm: str
    unit: int
    prediction: bytes
    is_seen: bool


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
    # For each slot: its groups and costs when it was served, as `UsageFormat` packs them under these keys.
    usage_keys: list[str] = []
    usage: bytes = b""
    # The `OPTIONAL_COLUMNS`. For each page: its `viewer`; its arm's `arm_key`; its user's packed `Unit`; its
    # `prediction`; and whether its items count as seen with no event.
    viewers: list[bytes] = []
    arms: list[str] = []
    units: list[int] = []
    predictions: list[bytes] = []
    seen: list[bool] = []
    # For each page, the CRC-32 of its request id, which gives its partition. Empty once it has reached that.
    routes: list[int] = []

    def is_whole(self) -> bool:
        """Whether the columns agree in length, and every slot has a channel and usage that can be counted."""
        pages, slots = len(self.sizes), sum(self.sizes)
        optional = self.viewers, self.arms, self.units, self.predictions, self.seen, self.routes
        return (
            len(self.slots) == SLOT_BYTES * slots
            and len(self.served_ms) == len(self.retries) == pages
            and {len(column) for column in optional} <= {0, pages}
            and max(self.slots[::SLOT_BYTES], default=-1) < len(self.channels) <= _MAX_CHANNELS
            and (self._has_sound_usage(slots) if self.usage_keys else not self.usage)
        )

    def _has_sound_usage(self, slots: int) -> bool:
        usage = UsageFormat(self.usage_keys)
        if len(self.usage) != 8 * slots * usage.words:
            return False
        amounts = usage.unpack(usage.records_in(self.usage, usage.keys, slots))
        return bool((np.isfinite(amounts) & (amounts >= 0)).all())

    def column(self, name: str) -> list[Any]:
        """One of the `OPTIONAL_COLUMNS`, with a value for every page."""
        return getattr(self, name) or [OPTIONAL_COLUMNS[name]] * len(self.sizes)

    def pages(self) -> Iterator[Receipt]:
        ends = list(accumulate(SLOT_BYTES * size for size in self.sizes))
        slots = (self.slots[start:end] for start, end in zip([0, *ends], ends, strict=False))
        columns = self.served_ms, slots, self.retries, *map(self.column, OPTIONAL_COLUMNS)
        return map(Receipt._make, zip(*columns, strict=True))

    def where(self, chosen: Sequence[bool]) -> "Receipts":
        """The receipts of the chosen pages."""
        chosen_slots = np.repeat(chosen, self.sizes)

        def of_slots(packed: bytes) -> bytes:
            return (
                packed and np.frombuffer(packed, "u1").reshape(len(chosen_slots), -1)[chosen_slots].tobytes()
            )

        names = "served_ms", "sizes", "retries", "routes", *OPTIONAL_COLUMNS
        columns = {name: list(compress(getattr(self, name), chosen)) for name in names}
        return replace(self, slots=of_slots(self.slots), usage=of_slots(self.usage), **columns)


def arm_key(experiment: str, arm: str) -> str:
    """The name under which an arm is stored. An experiment's name holds no slash."""
    return f"{experiment}/{arm}"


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


def receipts_of(
    pages: Sequence[ServedPage],
    channels: list[str],
    usage_keys: Sequence[str] = (),
    *,
    are_seen: bool = False,
) -> Receipts:
    slots = bytearray().join([page.hashes for page in pages])
    slots[::SLOT_BYTES] = [channel for page in pages for channel in page.channels]
    usage = [page.usage for page in pages if page.usage is not None]
    receipts = Receipts(
        channels,
        [int(page.served_at * 1000) for page in pages],
        [len(page.channels) for page in pages],
        bytes(slots),
        [not page.earns for page in pages],
        list(usage_keys),
        UsageFormat(usage_keys).pack(np.concatenate(usage)).tobytes() if usage_keys else b"",
        seen=[True] * len(pages) if are_seen else [],
        routes=[zlib.crc32(page.request_id.encode()) for page in pages],
    )
    if any(viewers := [page.viewer for page in pages]):
        receipts.viewers = viewers
    if any(predictions := [page.prediction for page in pages]):
        receipts.predictions = predictions
    if any(assignments := [page.assignment for page in pages]):
        receipts.arms = [arm_key(each.experiment, each.arm) if each else "" for each in assignments]
        receipts.units = [each.unit.packed if each and each.unit else NO_UNIT for each in assignments]
    return receipts
