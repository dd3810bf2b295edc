"""Blocks, which keep an item off every page of a feed, and their audit."""

from typing import Literal

from msgspec import Struct

from mirec.wire.times import Timestamp


class BlockRequest(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """`until`: when the block ends, in ISO 8601, epoch seconds or epoch milliseconds. By default, never."""

    until: Timestamp | None = None


class Block(Struct):
    """A blocked item. `until` is in ISO 8601, or null if the block lasts until it is lifted."""

    item: str
    until: str | None


class Blocks(Struct):
    """The blocks in force, newest first."""

    blocks: list[Block]


class BlockAuditEntry(Struct):
    """The record of one block that was set or lifted. `at` and `who` are as for a change of bounds."""

    at: str
    who: str
    action: Literal["block", "lift"]
    item: str
    until: str | None = None
