"""Which of its fields a candidate shares with each of its neighbours, the last few items above it."""

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.features.schema import Field
from mirec.features.tokens import NO_TOKEN, Tokenizer, Tokens

# The most keys that are compared. The limit keeps an item's cached row small.
_MAX_KEYS = 48
# Keys are integers that a float32 holds exactly, so they can be stored in that row.
_BUCKETS = 1 << 24
# Two vectors count as the same if this many of their first components have the same signs.
_VECTOR_SIGNS = 4


class Neighbours:
    """Gives items their keys. Two items share a field as often as their keys for it match.

    A category has one key, and a list or text one for each value. A number's key is its nearest knot. As many
    fields as fit are compared, narrowest first, and the channel is one more, the last.
    """

    def __init__(self, tokenizer: Tokenizer, distances: int) -> None:
        self.distances = distances
        self._absent = tokenizer.absent.hashes[0]
        self._fields: list[tuple[Field, int]] = []
        widths: list[int] = []
        starts = zip(tokenizer.fields, tokenizer.starts[1:], strict=True) if distances else ()
        for field, start in sorted(starts, key=lambda pair: _key_count(pair[0])):
            if sum(widths) + _key_count(field) <= _MAX_KEYS:
                self._fields.append((field, start))
                widths.append(_key_count(field))
        self.names = [*(field.name for field, _ in self._fields), "channel"]
        self.key_width = sum(widths)
        # [fields + 1]: where each field's keys start, and then where the last one's end.
        self.key_starts = np.cumsum([0, *widths, 1])

    def keys(self, items: Tokens) -> Floats:
        """The keys of every field but the channel, with NO_TOKEN for an absent value. [items, key_width]."""
        keys = np.empty((len(items.hashes), self.key_width), np.float32)
        for (field, start), first in zip(self._fields, self.key_starts, strict=False):
            hashes = items.hashes[:, start : start + field.slots]
            weights = items.weights[:, start : start + field.slots]
            is_present = hashes[:, :1] != self._absent[start]
            if field.kind == "number":
                hashes = np.where(weights[:, :1] >= 0.5, hashes[:, :1], hashes[:, 1:2])
            elif field.kind == "vector":
                hashes = 1 + np.packbits(weights[:, :_VECTOR_SIGNS] > 0, axis=1).astype(np.uint32)
            keys[:, first : first + hashes.shape[1]] = hashes % _BUCKETS * is_present
        return keys

    def shared(self, keys: Floats, other_keys: Floats) -> Ints:
        """How many keys of each field match, in each pair of items. [pairs, fields].

        keys, other_keys: [pairs, key_width + 1], from `with_channel_key`.
        """
        counts = np.empty((len(keys), len(self.names)), np.uint8)
        for field, span in enumerate(map(slice, self.key_starts, self.key_starts[1:])):
            matches = (keys[:, span, None] == other_keys[:, None, span]).any(axis=2)
            counts[:, field] = (matches & (keys[:, span] != NO_TOKEN)).sum(axis=1)
        return counts


def with_channel_key(keys: Floats, channel_rows: Ints) -> Floats:
    """Append each item's channel row to its keys. The row of unknown channels is 0, so it matches nothing."""
    return np.concatenate([keys, channel_rows[:, None]], axis=1, dtype=np.float32, casting="unsafe")


def _key_count(field: Field) -> int:
    return field.slots if field.kind in ("list", "text") else 1
