"""Checks the features that requests send for their items, without decoding the same ones each time."""

from collections.abc import Mapping
from itertools import compress

import numpy as np

from mirec.logs.records import NO_FEATURES_JSON
from mirec.settings import Limits
from mirec.wire.validation import checked_raw_features

# What an item without features may have in their place.
NO_INLINE_FEATURES = (b"", b"null", NO_FEATURES_JSON)
_REMEMBERED_HASHES = 2**19


class ValidFeatures:
    """The hashes of the features that a worker has found good, since callers send them again and again.

    A hash has one place in the table, and replaces the one that was there.
    """

    def __init__(self) -> None:
        self._hashes = np.zeros(_REMEMBERED_HASHES, np.int64)

    def unknown(self, sent: Mapping[int, bytes]) -> list[int]:
        """Return the keys of the features that are not known to be good."""
        if not sent:
            return []
        hashes = np.fromiter(map(hash, sent.values()), np.int64, len(sent))
        is_unknown = self._hashes.take(hashes % _REMEMBERED_HASHES) != hashes
        return list(compress(sent, is_unknown.tolist()))

    def add(self, sent: bytes) -> None:
        self._hashes[hash(sent) % _REMEMBERED_HASHES] = hash(sent)


class InlineFeatures:
    """Checks one request's inline features. They stay as they were sent, which the item cache keys by."""

    def __init__(self, valid: ValidFeatures, limits: Limits) -> None:
        self.valid = valid
        self._limits = limits
        self._canonical: dict[bytes, bytes] = {}

    def check(self, sent: bytes, field: str) -> None:
        """Raise `InvalidInputError` if the features are bad. `field` is their path in the request."""
        self._canonical[sent] = checked_raw_features(sent, self._limits, field)
        self.valid.add(sent)

    def canonical(self, sent: bytes) -> bytes:
        """Return good features as canonical JSON."""
        return self._canonical.get(sent) or checked_raw_features(sent, self._limits, "features")
