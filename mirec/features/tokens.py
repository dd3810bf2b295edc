"""Represents an item or a viewer (a user and the request's context) as a fixed number of weighted tokens.

A token is a 32-bit hash of a field and a value. Vocabularies are therefore compact arrays, and a bundle holds
no id in plain text. In this module a slot is a position in an entity's row of tokens, not on a page.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple
from zlib import crc32

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.features.schema import Field
from mirec.features.values import as_category, as_list, as_number, as_time, as_vector, as_words

NO_TOKEN = 0
# The name of the viewer feature that holds the hour of the day, in UTC.
HOUR = "hour"
# A number's salt is XORed with each knot's number, counted from 1, and with this for the quantile's token.
_QUANTILE_TOKEN = 255
# Limits a vector's components, in standard deviations, so that outliers never reach the network.
_MAX_COMPONENT = 5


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
    match field.kind:
        case "number":
            return as_number(value)
        case "time":
            return age(value, timestamp)
        case "vector":
            is_readable = as_vector(value, len(field.center)) is not None
        case "category" | "list" | "text":
            is_readable = bool(text_values(field, value))
    return is_readable or None


def text_values(field: Field, value: object) -> list[str]:
    """The category, the list's values or the words that a field of one of those kinds reads in a value."""
    if field.kind == "category":
        return [] if (category := as_category(value)) is None else [category]
    return _SPLITTERS[field.kind](value, field.longest)


def age(value: object, timestamp: float) -> float | None:
    """How many seconds before `timestamp` a time is, or None if the value is no time."""
    time = as_time(value)
    return None if time is None else timestamp - time


def number_tokens(field: Field, numbers: Floats) -> Tokens:
    """The field's tokens for many numbers at once, as `_write_number` gives them. NaN is absent."""
    salt = field_salt(field)
    spans = len(field.knots) - 1
    is_absent = np.isnan(numbers)
    position = np.interp(np.where(is_absent, 0, numbers), field.knots, np.arange(spans + 1.0))
    lower = np.minimum(position.astype(np.uint32), spans - 1)
    hashes = np.empty((len(numbers), 3), np.uint32)
    hashes[:, 0] = lower + 1
    hashes[:, 1] = lower + 2
    hashes[:, 2] = _QUANTILE_TOKEN
    hashes ^= salt
    weights = np.empty((len(numbers), 3), np.float32)
    weights[:, 1] = position - lower
    weights[:, 0] = 1 - weights[:, 1]
    weights[:, 2] = position * (3 / spans) - 1.5
    hashes[is_absent] = salt, NO_TOKEN, NO_TOKEN
    weights[is_absent] = 1, 0, 0
    return Tokens(hashes, weights)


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
            field.name: (field, start, field_salt(field), _writer(field))
            for field, start in zip(fields, self.starts[1:], strict=True)
        }
        self._absent_hashes = [NO_TOKEN] * sum(widths)
        self._absent_weights = [0.0] * sum(widths)
        self._absent_weights[0] = 1.0
        # A field's salt equals the token of its empty value, so it is used to mean that the field is absent.
        for _, start, salt, _ in self._layout.values():
            self._absent_hashes[start] = salt
            self._absent_weights[start] = 1.0
        self._times = [field.name for field in fields if field.kind == "time"]
        self.absent = self([None], [{}], [0])

    def __call__(
        self,
        ids: Sequence[str | None],
        features: Sequence[Mapping[str, object]],
        timestamps: Sequence[float] = (),
    ) -> Tokens:
        """`timestamps` are those of the entities' requests. They are needed only if a field is a time."""
        if self._times:
            features = [
                {**values, **{name: age(values.get(name), timestamp) for name in self._times}}
                for values, timestamp in zip(features, timestamps, strict=True)
            ]
        hashes = self._absent_hashes * len(ids)
        weights = self._absent_weights * len(ids)
        slots = len(self._absent_hashes)
        for row_start, entity_id, values in zip(range(0, len(hashes), slots), ids, features, strict=True):
            if entity_id is not None:
                hashes[row_start] = token(entity_id)
            for name, value in values.items():
                if name in self._layout:
                    field, start, salt, write = self._layout[name]
                    write(field, value, salt, row_start + start, hashes, weights)
        return Tokens(
            np.array(hashes, np.uint32).reshape(-1, slots), np.array(weights, np.float32).reshape(-1, slots)
        )


def field_salt(field: Field) -> int:
    """What the hashes of a field's values start from, so that they differ from another field's."""
    return token(field.name + "=")


def _writer(field: Field) -> Callable[[Field, object, int, int, list[int], list[float]], None]:
    """The function that writes a value's tokens into an entity's row."""
    if field.kind == "vector":
        return partial(_write_vector, np.array(field.center), np.array(field.projection))
    return _WRITERS[field.kind]


def _write_category(
    field: Field, value: object, salt: int, offset: int, hashes: list[int], weights: list[float]
) -> None:
    if (category := as_category(value)) is not None:
        hashes[offset] = token(category, salt)


def _write_list(
    field: Field, value: object, salt: int, offset: int, hashes: list[int], weights: list[float]
) -> None:
    if categories := _SPLITTERS[field.kind](value, field.longest):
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
    hashes[offset : offset + 3] = salt ^ upper, salt ^ (upper + 1), salt ^ _QUANTILE_TOKEN
    # The quantile is rescaled from [0, 1] to [−1.5, 1.5].
    weights[offset : offset + 3] = 1 - fraction, fraction, 3 * (upper - 1 + fraction) / (len(knots) - 1) - 1.5


def _write_vector(
    center: Floats,
    projection: Floats,
    field: Field,
    value: object,
    salt: int,
    offset: int,
    hashes: list[int],
    weights: list[float],
) -> None:
    """Encode a vector as one token for each component, weighted so that a typical vector has length 1."""
    if (vector := as_vector(value, len(center))) is None:
        return
    count = field.longest
    # The first limit keeps the sums finite.
    centred = vector.clip(-1e100, 1e100) - center
    components = centred * projection[0] if len(projection) == 1 else centred @ projection
    hashes[offset : offset + count] = [salt ^ number for number in range(1, count + 1)]
    weights[offset : offset + count] = (
        components.clip(-_MAX_COMPONENT, _MAX_COMPONENT) / count**0.5
    ).tolist()


_SPLITTERS = {"list": as_list, "text": as_words}
_WRITERS = {
    "category": _write_category,
    "list": _write_list,
    "text": _write_list,
    "number": _write_number,
    "time": _write_number,
}
