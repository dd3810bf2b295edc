"""Reads the candidates' values of the features that `max_repeats` limits."""

from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache

from mirec.features.values import as_categories
from mirec.logs.records import decode_features

Values = dict[str, frozenset[str]]

# The same few items lead many requests. Their values are kept, if their features are no larger than this.
_KEPT_ITEMS = 4096
_KEPT_BYTES = 1000
# Features up to this size in all are read only when a rule asks for them, which is seldom more than a few
# dozen.
_LAZY_BYTES = 100_000


class FeatureValues:
    """Serves as `Candidates.values_of`, and decodes each candidate's features at most once."""

    def __init__(self, names: Collection[str], features: Sequence[bytes]) -> None:
        """features: [candidates] as JSON."""
        self._names = tuple(names)
        self._features = features
        self._values: dict[int, Values] = {}

    def __call__(self, name: str, candidate: int) -> frozenset[str]:
        return (self._values.get(candidate) or self._read(candidate))[name]

    def read_ahead(self) -> Iterator[object]:
        """Read a large request's values one candidate at a time, since filling the page cannot pause."""
        is_large = sum(map(len, self._features)) > _LAZY_BYTES
        return map(self._read, range(len(self._features) if is_large else 0))

    def _read(self, candidate: int) -> Values:
        features = self._features[candidate]
        read = _kept_values if len(features) <= _KEPT_BYTES else _values
        values = self._values[candidate] = read(features, self._names)
        return values


def _values(features: bytes, names: tuple[str, ...]) -> Values:
    decoded = decode_features(features)
    return {name: as_categories(decoded.get(name)) for name in names}


_kept_values = lru_cache(_KEPT_ITEMS)(_values)
