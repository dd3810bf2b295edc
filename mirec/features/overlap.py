"""Counts what a candidate shares with the user's history: the same item, author, tags and so on."""

import numpy as np

from mirec.arrays import Floats
from mirec.features.tokens import NO_TOKEN, Tokenizer, Tokens

# The most token slots and fields that are compared. Both limits keep an item's cached row small.
_MAX_SLOTS = 32
_MAX_FIELDS = 12
_KINDS = ("category", "list", "text")
# Tokens are compared by hash bucket. A full history fills about 1% of them, so chance matches are rare.
_BUCKETS = 1 << 17


class Overlap:
    """Computes the overlap features, on the id and as many non-numeric fields as fit, narrowest first."""

    def __init__(self, tokenizer: Tokenizer) -> None:
        chosen = [0]
        slots = 1
        for index, field in sorted(enumerate(tokenizer.fields, 1), key=lambda pair: pair[1].slots):
            if field.kind in _KINDS and slots + field.slots <= _MAX_SLOTS and len(chosen) < _MAX_FIELDS:
                chosen.append(index)
                slots += field.slots
        self._slots = np.flatnonzero(np.isin(tokenizer.field_of_slot, chosen))
        self._absent = tokenizer.absent.hashes[:, self._slots]
        self._field_sums = np.equal.outer(tokenizer.field_of_slot[self._slots], chosen).astype(np.float32)
        # [key_width]: the index of each key's field among the compared ones.
        self.field_of_key = self._field_sums.argmax(axis=1)
        self.key_width = slots
        self.width = 2 * len(chosen)

    def keys(self, items: Tokens) -> Floats:
        """The hash bucket of each compared token, or NO_TOKEN for an absent value. [items, key_width].

        Buckets are integers that a float32 holds exactly, so they can be stored in an item's cached row.
        """
        hashes = items.hashes[:, self._slots]
        return np.where(hashes == self._absent, NO_TOKEN, hashes % _BUCKETS).astype(np.float32)

    def __call__(self, candidate_keys: Floats, history_keys: Floats) -> Floats:
        """For each field, log(1 + matches); then for each field, log(1 + 2 × matches / history length).

        candidate_keys, history_keys: [items, key_width], from `keys`. Result: [candidates, width].
        """
        if not len(history_keys):
            return np.zeros((len(candidate_keys), self.width), np.float32)
        counts = np.zeros(_BUCKETS, np.uint8)
        np.add.at(counts, history_keys.astype(np.intp).ravel(), np.uint8(1))
        counts[NO_TOKEN] = 0
        matches = counts.take(candidate_keys.astype(np.intp)).astype(np.float32).dot(self._field_sums)
        features: Floats = np.concatenate([matches, matches * (2 / len(history_keys))], axis=1)
        return np.log1p(features)
