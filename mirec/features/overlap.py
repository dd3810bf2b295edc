"""How much a candidate shares with the user's history: the same item, author, tags and so on."""

import numpy as np

from mirec.arrays import Floats
from mirec.features.tokens import NO_TOKEN, Tokenizer, Tokens

# Both limits keep an item's cached row small.
_MAX_SLOTS = 32
_MAX_FIELDS = 12
# A full history fills about one bucket in a hundred, so chance matches are rare.
_BUCKETS = 1 << 17


class Overlap:
    def __init__(self, tokenizer: Tokenizer) -> None:
        chosen, slots = [0], 1
        for index, field in sorted(enumerate(tokenizer.fields, 1), key=lambda pair: pair[1].slots):
            if field.kind != "number" and slots + field.slots <= _MAX_SLOTS and len(chosen) < _MAX_FIELDS:
                chosen.append(index)
                slots += field.slots
        self._slots = np.flatnonzero(np.isin(tokenizer.field_of_slot, chosen))
        self._absent = tokenizer.absent.hashes[:, self._slots]
        self._fields = np.equal.outer(tokenizer.field_of_slot[self._slots], chosen).astype(np.float32)
        self.key_width = slots
        self.width = 2 * len(chosen)

    def keys(self, items: Tokens) -> Floats:
        """[items, key_width]: whole numbers that a float32 holds exactly, so they fit in an item's row."""
        hashes = items.hashes[:, self._slots]
        return np.where(hashes == self._absent, NO_TOKEN, hashes % _BUCKETS).astype(np.float32)

    def __call__(self, candidate_keys: Floats, history_keys: Floats) -> Floats:
        """[candidates, width]: for each field, the matches in all and for each item of the history."""
        if not len(history_keys):
            return np.zeros((len(candidate_keys), self.width), np.float32)
        counts = np.zeros(_BUCKETS, np.uint8)
        np.add.at(counts, history_keys.astype(np.intp).ravel(), np.uint8(1))
        counts[NO_TOKEN] = 0
        matches = counts.take(candidate_keys.astype(np.intp)).astype(np.float32).dot(self._fields)
        both: Floats = np.concatenate([matches, matches * (2 / len(history_keys))], axis=1)
        return np.log1p(both)
