"""Represents an item or a viewer (a user and the request's context) as a fixed number of weighted tokens.

A token is a 32-bit hash of a field and a value. Vocabularies are therefore compact arrays, and a bundle holds
no id in plain text. In this module a slot is a position in an entity's row of tokens, not on a page.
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
# The name of the viewer feature that holds the hour of the day, in UTC.
HOUR = "hour"


class Tokens(NamedTuple):
    """The tokens of some entities. Both arrays are [entities, slots], and slot 0 holds the id."""

    hashes: Ints
    weights: Floats


def token(text: str, salt: int = 0) -> int:
    return crc32(text.encode("utf-8", "surrogatepass"), salt)


def viewer_features(
    user: Mapping[str, object], context: Mapping[str, object], timestamp: float
) -> dict[str, object]:
    """Merge a user's features, the context and the hour into one mapping. `timestamp` is in Unix seconds."""
    features: dict[str, object] = {f"user.{name}": value for name, value in user.items()}
    features.update({f"context.{name}": value for name, value in context.items()})
    features[HOUR] = int(timestamp // 3600 % 24)
    return features


def read_value(field: Field, value: object, timestamp: float) -> float | bool | None:
    """How the model reads a value in a request made at `timestamp`, in Unix seconds.

    None if it cannot be read. Otherwise a number on the scale of the field's knots, or True if it has none.
    """
    if field.kind == "number":
        return as_number(value)
    return bool(as_list(value, field.longest) if field.kind == "list" else as_category(value)) or None


def find(sorted_tokens: Ints, hashes: Ints) -> Ints:
    """Each hash's index in `sorted_tokens`. A missing hash gets 0, which is always the index of NO_TOKEN."""
    indices = sorted_tokens.searchsorted(hashes)
    indices[sorted_tokens.take(indices, mode="clip") != hashes] = 0
    return indices


class Tokenizer:
    """Turns ids and feature mappings into `Tokens`. Field 0 is the id, and the schema's fields follow."""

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
        # A field's salt equals the token of its empty value, so it is used to mean that the field is absent.
        for _, start, salt in self._layout.values():
            self._absent_hashes[start] = salt
            self._absent_weights[start] = 1.0
        self.absent = self([None], [{}])

    def __call__(self, ids: Sequence[str | None], features: Sequence[Mapping[str, object]]) -> Tokens:
        hashes = self._absent_hashes * len(ids)
        weights = self._absent_weights * len(ids)
        slots = len(self._absent_hashes)
        for row_start, entity_id, values in zip(range(0, len(hashes), slots), ids, features, strict=True):
            if entity_id is not None:
                hashes[row_start] = token(entity_id)
            for name, value in values.items():
                if name in self._layout:
                    field, start, salt = self._layout[name]
                    _WRITERS[field.kind](field, value, salt, row_start + start, hashes, weights)
        return Tokens(
            np.array(hashes, np.uint32).reshape(-1, slots), np.array(weights, np.float32).reshape(-1, slots)
        )


def _write_category(
    field: Field, value: object, salt: int, offset: int, hashes: list[int], weights: list[float]
) -> None:
    if (category := as_category(value)) is not None:
        hashes[offset] = token(category, salt)


def _write_list(
    field: Field, value: object, salt: int, offset: int, hashes: list[int], weights: list[float]
) -> None:
    if categories := as_list(value, field.longest):
        count = len(categories)
        hashes[offset : offset + count] = [token(category, salt) for category in categories]
        weights[offset : offset + count] = [1 / math.sqrt(count)] * count


def _write_number(
    field: Field, value: object, salt: int, offset: int, hashes: list[int], weights: list[float]
) -> None:
    """Encode a number as weights on the two knots around it, and a third token weighted by its quantile.

    The encoding is linear between knots and constant beyond them, so outliers never reach the network.
    """
    if (number := as_number(value)) is None:
        return
    knots = field.knots
    upper = bisect_right(knots, number, 1, len(knots) - 1)
    fraction = (number - knots[upper - 1]) / (knots[upper] - knots[upper - 1])
    fraction = 1.0 if fraction > 1 else fraction if fraction > 0 else 0.0
    # The salt is XORed with each knot's number, counted from 1, and with 255 for the quantile's token.
    hashes[offset : offset + 3] = salt ^ upper, salt ^ (upper + 1), salt ^ 255
    # The quantile is rescaled from [0, 1] to [−1.5, 1.5].
    weights[offset : offset + 3] = 1 - fraction, fraction, 3 * (upper - 1 + fraction) / (len(knots) - 1) - 1.5


_WRITERS = {"category": _write_category, "list": _write_list, "number": _write_number}
