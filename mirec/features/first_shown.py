"""When a model's training logs first showed each item, so that live learning knows its age from the start."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mirec.arrays import Floats, Ints
from mirec.features.tokens import NO_TOKEN, find

# The names of the two arrays in bundles and checkpoints.
_TOKENS = "first_shown.tokens"
_TIMES = "first_shown.times"


class FirstShown(NamedTuple):
    """A lookup table by the token of an item's id."""

    # [items] uint32, sorted. The first is NO_TOKEN, which stands for any other item.
    tokens: Ints
    # [items] float32, in Unix seconds and so to about two minutes. The first is infinite.
    times: Floats

    @classmethod
    def from_times(cls, times: Mapping[int, float]) -> "FirstShown":
        ordered = sorted({**times, NO_TOKEN: np.inf}.items())
        return cls(
            np.array([token for token, _ in ordered], np.uint32),
            np.array([time for _, time in ordered], np.float32),
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "FirstShown":
        """The stored table, or an empty one if the model has none."""
        return cls(arrays[_TOKENS], arrays[_TIMES]) if _TOKENS in arrays else cls.from_times({})

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The arrays to store. An empty table has none."""
        return {_TOKENS: self.tokens, _TIMES: self.times} if len(self.tokens) > 1 else {}

    def of(self, tokens: Ints) -> Floats:
        return self.times.take(find(self.tokens, tokens))
