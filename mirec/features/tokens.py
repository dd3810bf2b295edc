"""An item or a viewer as a fixed number of weighted tokens.

A token is a 32-bit hash of a field and a value. Vocabularies are therefore compact arrays, and a bundle
holds nobody's id in the clear.
"""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple
from zlib import crc32

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.features.schema import Field
from mirec.features.values import as_category, as_list, as_number

NO_TOKEN = 0
HOUR = "hour"


class Tokens(NamedTuple):
    """[entities, slots]. Slot 0 is the id."""

    hashes: Ints
    weights: Floats


def token(text: str, salt: int = 0) -> int:
    return crc32(text.encode("utf-8", "surrogatepass"), salt)


def viewer_features(
    user: Mapping[str, object], context: Mapping[str, object], timestamp: float
) -> dict[str, object]:
    features: dict[str, object] = {f"user.{name}": value for name, value in user.items()}
    features.update({f"context.{name}": value for name, value in context.items()})
    features[HOUR] = int(timestamp // 3600 % 24)
    return features


def find(sorted_tokens: Ints, hashes: Ints) -> Ints:
    """Each hash's index in `sorted_tokens`, or 0, where every such array keeps NO_TOKEN."""
    found = sorted_tokens.searchsorted(hashes)
    found[sorted_tokens.take(found, mode="clip") != hashes] = 0
    return found


class Tokenizer:
    """Field 0 is the id, and the schema's fields follow."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self.fields = fields
        widths = [1, *(field.slots for field in fields)]
        self.starts = [0, *accumulate(widths)][:-1]
        self.field_of_slot = np.repeat(np.arange(len(widths)), widths)
        self._layout = {
            field.name: (field, start, token(field.name + "="))
            for field, start in zip(fields, self.starts[1:], strict=True)
        }
        self._absent_hashes = [NO_TOKEN] * sum(widths)
        self._absent_weights = [0.0] * sum(widths)
        self._absent_weights[0] = 1.0
        # The salt is also the token of an empty value, which stands for a field that is absent.
        for _, start, salt in self._layout.values():
            self._absent_hashes[start], self._absent_weights[start] = salt, 1.0
        self.absent = self([None], [{}])

    def __call__(self, ids: Sequence[str | None], features: Sequence[Mapping[str, object]]) -> Tokens:
        hashes, weights = self._absent_hashes * len(ids), self._absent_weights * len(ids)
        slots = len(self._absent_hashes)
        for first, entity_id, values in zip(range(0, len(hashes), slots), ids, features, strict=True):
            if entity_id is not None:
                hashes[first] = token(entity_id)
            for name, value in values.items():
                if name in self._layout:
                    field, start, salt = self._layout[name]
                    _WRITERS[field.kind](field, value, salt, first + start, hashes, weights)
        return Tokens(
            np.array(hashes, np.uint32).reshape(-1, slots), np.array(weights, np.float32).reshape(-1, slots)
        )


def _write_category(
    field: Field, value: object, salt: int, at: int, hashes: list[int], weights: list[float]
) -> None:
    if (category := as_category(value)) is not None:
        hashes[at] = token(category, salt)


def _write_list(
    field: Field, value: object, salt: int, at: int, hashes: list[int], weights: list[float]
) -> None:
    if categories := as_list(value, field.longest):
        count = len(categories)
        hashes[at : at + count] = [token(category, salt) for category in categories]
        weights[at : at + count] = [1 / math.sqrt(count)] * count


def _write_number(
    field: Field, value: object, salt: int, at: int, hashes: list[int], weights: list[float]
) -> None:
    """Piecewise linear between the knots and flat beyond them, so no outlier reaches the network."""
    if (number := as_number(value)) is None:
        return
    knots = field.knots
    upper = bisect_right(knots, number, 1, len(knots) - 1)
    part = (number - knots[upper - 1]) / (knots[upper] - knots[upper - 1])
    part = 1.0 if part > 1 else part if part > 0 else 0.0
    hashes[at : at + 3] = salt ^ upper, salt ^ (upper + 1), salt ^ 255
    weights[at : at + 3] = 1 - part, part, 3 * (upper - 1 + part) / (len(knots) - 1) - 1.5


_WRITERS = {"category": _write_category, "list": _write_list, "number": _write_number}
