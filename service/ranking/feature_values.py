"""Reads the candidates' values of the features that `max_repeats` limits."""

from collections.abc import Collection, Iterator, Sequence

from mirec.features.values import as_categories
from mirec.logs.records import decode_features

# Features up to this size in all are read only when a rule asks for them, which is seldom more than a few
# dozen.
_LAZY_BYTES = 100_000


class FeatureValues:
    """Serves as `Candidates.values_of`, and decodes each candidate's features at most once."""

    def __init__(self, names: Collection[str], features: Sequence[bytes]) -> None:
        """features: [candidates] as JSON."""
        self._names = names
        self._features = features
        self._values: dict[int, dict[str, frozenset[str]]] = {}

    def __call__(self, name: str, candidate: int) -> frozenset[str]:
        return (self._values.get(candidate) or self._read(candidate))[name]

    def read_ahead(self) -> Iterator[object]:
        """Read a large request's values one candidate at a time, since filling the page cannot pause."""
        is_large = sum(map(len, self._features)) > _LAZY_BYTES
        return map(self._read, range(len(self._features) if is_large else 0))

    def _read(self, candidate: int) -> dict[str, frozenset[str]]:
        features = decode_features(self._features[candidate])
        values = self._values[candidate] = {name: as_categories(features.get(name)) for name in self._names}
        return values
