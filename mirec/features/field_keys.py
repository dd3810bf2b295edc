"""Keys by which an item's fields are compared with those of other items, and with the viewer's."""

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.features.schema import Field
from mirec.features.tokens import NO_TOKEN, Tokenizer, Tokens

# The most keys that an item has. The limit keeps its cached row small.
_MAX_KEYS = 48
# Keys are integers that a float32 holds exactly, so they can be stored in that row.
KEY_BUCKETS = 1 << 24
# Two vectors count as the same if this many of their first components have the same signs.
_VECTOR_SIGNS = 4


class FieldKeys:
    """Gives items their keys. Two items share a field as often as their keys for it match.

    A category has one key, and a list or text one for each value. A number's key is its nearest knot. As many
    fields as fit are compared, narrowest first, and the channel is one more, the last.
    """

    def __init__(self, tokenizer: Tokenizer, *, is_used: bool = True) -> None:
        self._absent = tokenizer.absent.hashes[0]
        self.fields: list[Field] = []
        self._slot_starts: list[int] = []
        self.width = 0
        starts = zip(tokenizer.fields, tokenizer.starts[1:], strict=True) if is_used else ()
        for field, start in sorted(starts, key=lambda pair: _key_count(pair[0])):
            if self.width + _key_count(field) <= _MAX_KEYS:
                self.fields.append(field)
                self._slot_starts.append(start)
                self.width += _key_count(field)
        # Where the keys of each field start, then where the channel's does, and then where that ends.
        self.starts = np.cumsum([0, *map(_key_count, self.fields), 1])

    def __call__(self, items: Tokens) -> Floats:
        """The keys of every field but the channel, with NO_TOKEN for an absent value. [items, width]."""
        keys = np.empty((len(items.hashes), self.width), np.float32)
        for field, start, first in zip(self.fields, self._slot_starts, self.starts, strict=False):
            hashes = items.hashes[:, start : start + field.slots]
            weights = items.weights[:, start : start + field.slots]
            is_present = hashes[:, :1] != self._absent[start]
            if field.kind == "number":
                hashes = np.where(weights[:, :1] >= 0.5, hashes[:, :1], hashes[:, 1:2])
            elif field.kind == "vector":
                hashes = 1 + np.packbits(weights[:, :_VECTOR_SIGNS] > 0, axis=1).astype(np.uint32)
            keys[:, first : first + hashes.shape[1]] = hashes % KEY_BUCKETS * is_present
        return keys

    def shared(self, keys: Floats, other_keys: Floats) -> Ints:
        """How many keys of each field and the channel match, in each pair of items. [pairs, fields + 1].

        keys, other_keys: [pairs, width + 1], from `with_channel_key`.
        """
        counts = np.empty((len(keys), len(self.fields) + 1), np.uint8)
        for field, span in enumerate(map(slice, self.starts, self.starts[1:])):
            matches = (keys[:, span, None] == other_keys[:, None, span]).any(axis=2)
            counts[:, field] = (matches & (keys[:, span] != NO_TOKEN)).sum(axis=1)
        return counts


def with_channel_key(keys: Floats, channel_rows: Ints) -> Floats:
    """Append each item's channel row to its keys. The row of unknown channels is 0, so it matches nothing."""
    return np.concatenate([keys, channel_rows[:, None]], axis=1, dtype=np.float32, casting="unsafe")


def _key_count(field: Field) -> int:
    return field.slots if field.kind in ("list", "text") else 1
