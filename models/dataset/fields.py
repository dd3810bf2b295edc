"""Builds the fields, and chooses which tokens get an embedding, from a sample of items or viewers."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from msgspec.structs import replace

from mirec.arrays import Floats, Ints
from mirec.features.schema import Field, Kind
from mirec.features.tokens import NO_TOKEN, Tokenizer, age, read_value
from mirec.features.values import as_list, as_number, as_vector, as_words
from models.dataset.kinds import MAX_LIST_LENGTH, MAX_WORDS, Column, Ignored, infer_kind, vector_length

# A kind to force on a feature, or "ignore" to leave the feature out.
Override = Kind | Literal["ignore"]

_MAX_FIELDS = 100
_KNOT_COUNT = 13
# A list or text is given enough token slots for this quantile of its lengths.
_LIST_LENGTH_QUANTILE = 0.99
# A longer vector is reduced to this many principal components, found from at most this many vectors.
_MAX_COMPONENTS = 64
_MAX_VECTORS = 10_000
# Numbers beyond this quantile, and its opposite, do not count towards a vector's centre and scale.
_OUTLIER_QUANTILE = 0.005
# To get an embedding, a feature value or an id must be shown this often, and a value must belong to this many
# entities. With less data an embedding memorises its few examples. Rarer tokens still have their effects.
_MIN_VALUE_TIMES_SHOWN = 100
_MIN_ID_TIMES_SHOWN = 300
_MIN_ENTITIES = 5
_MAX_VOCABULARY = 50_000


class EntitySample(NamedTuple):
    """Distinct items or viewers from the logs, with the number of shown items that each accounts for."""

    ids: Sequence[str | None]
    features: Sequence[Mapping[str, object]]
    times_shown: Ints
    # The time of one of those showings, in Unix seconds.
    timestamps: Sequence[float]


def infer_fields(
    sample: EntitySample, overrides: Mapping[str, Override]
) -> tuple[tuple[Field, ...], dict[str, str]]:
    """The sample's fields, sorted by name, and the reason for ignoring each of its other features.

    If there are too many, overridden and common ones are kept.
    """
    holders: dict[str, list[int]] = defaultdict(list)
    for index, features in enumerate(sample.features):
        for name, value in features.items():
            indices = holders[name]
            if value is not None and value != "" and value != []:
                indices.append(index)
    fields: list[Field] = []
    ignored = {}
    for name in sorted(holders, key=lambda name: (name not in overrides, -len(holders[name]), name)):
        field = (
            _infer_field(name, overrides.get(name), sample, holders[name])
            if len(fields) < _MAX_FIELDS
            else Ignored(f"beyond the {_MAX_FIELDS} most common")
        )
        if isinstance(field, Ignored):
            ignored[name] = field.reason
        else:
            fields.append(field)
    return tuple(sorted(fields, key=lambda field: field.name)), dict(sorted(ignored.items()))


def quantile_knots(numbers: Floats | Sequence[float], count: int = _KNOT_COUNT) -> tuple[float, ...]:
    """Up to `count` distinct, evenly spaced quantiles. Empty if there are fewer than two distinct numbers."""
    if not len(numbers):
        return ()
    knots = np.unique(np.quantile(numbers, np.linspace(0, 1, count), method="nearest"))
    return tuple(knots.tolist()) if len(knots) > 1 else ()


def choose_vocabulary(sample: EntitySample, fields: Sequence[Field]) -> Ints:
    """The tokens common enough to get an embedding, sorted and starting with NO_TOKEN."""
    hashes = Tokenizer(fields)(sample.ids, sample.features, sample.timestamps).hashes
    ids, id_times_shown, _ = _count_tokens(hashes[:, :1], sample.times_shown)
    values, times_shown, entities = _count_tokens(hashes[:, 1:], sample.times_shown)
    common_ids = id_times_shown >= _MIN_ID_TIMES_SHOWN
    common_values = (times_shown >= _MIN_VALUE_TIMES_SHOWN) & (entities >= _MIN_ENTITIES)
    tokens = np.concatenate([ids[common_ids], values[common_values]])
    order = np.argsort(
        -np.concatenate([id_times_shown[common_ids], times_shown[common_values]]), kind="stable"
    )
    return np.union1d(tokens[order[:_MAX_VOCABULARY]], [NO_TOKEN]).astype(np.uint32)


def _count_tokens(hashes: Ints, times_shown: Ints) -> tuple[Ints, Ints, Ints]:
    """The distinct tokens, how often each was shown, and how many entities have each."""
    tokens, inverse, entities = np.unique(hashes.ravel(), return_inverse=True, return_counts=True)
    return tokens, np.bincount(inverse, times_shown.repeat(hashes.shape[1])), entities


def _infer_field(
    name: str, override: Override | None, sample: EntitySample, holders: Sequence[int]
) -> Field | Ignored:
    """`holders` are the indices of the entities that have the feature."""
    if override == "ignore":
        return Ignored("as asked")
    if not holders:
        return Ignored("always empty")
    column = Column(
        [sample.features[index][name] for index in holders],
        [sample.timestamps[index] for index in holders],
        [sample.ids[index] for index in holders],
    )
    kind = override or infer_kind(name, column, len(sample.ids))
    field = kind if isinstance(kind, Ignored) else _make_field(name, kind, column)
    if isinstance(field, Ignored):
        return field
    is_readable = [read_value(field, value, 0) is not None for value in column.values]
    presence = sample.times_shown[holders][is_readable].sum() / sample.times_shown.sum()
    return replace(field, presence=round(float(presence), 4))


def _make_field(name: str, kind: Kind, column: Column) -> Field | Ignored:
    """Build the field. A numeric feature with too few distinct values for knots becomes a category."""
    if kind == "vector":
        return _vector_field(name, column.values)
    if kind == "time":
        ages = [n for n in map(age, column.values, column.timestamps) if n is not None]
        knots = quantile_knots(ages)
        return Field(name, kind, knots) if knots else Ignored("always the same age" if ages else "not times")
    if kind in ("list", "text"):
        split, limit = (as_list, MAX_LIST_LENGTH) if kind == "list" else (as_words, MAX_WORDS)
        lengths = [len(split(value, limit)) for value in column.values]
        return Field(
            name, kind, longest=max(1, int(np.quantile(lengths, _LIST_LENGTH_QUANTILE, method="higher")))
        )
    numbers = [n for n in map(as_number, column.values) if n is not None] if kind == "number" else []
    knots = quantile_knots(numbers)
    return Field(name, "number", knots) if knots else Field(name, "category")


def _vector_field(name: str, values: Sequence[object]) -> Field | Ignored:
    """A field whose components have a mean of 0 and, on average, a variance of 1."""
    length = vector_length(values, any_numbers=True)
    thinned = (as_vector(value, length) for value in values[:: 1 + len(values) // _MAX_VECTORS])
    vectors = np.array([vector for vector in thinned if vector is not None])
    if not (length and len(vectors)):
        return Ignored("not vectors")
    low, high = np.quantile(vectors, [_OUTLIER_QUANTILE, 1 - _OUTLIER_QUANTILE], axis=0, method="nearest")
    # In a sparse vector the rare numbers are the whole signal, and the quantiles would both be zero.
    vectors = np.where(low < high, vectors.clip(low, high), vectors.clip(-1e100, 1e100))
    if not np.ptp(vectors, axis=0).any():
        return Ignored("never changes")
    center = vectors.mean(axis=0)
    vectors -= center
    if length <= _MAX_COMPONENTS:
        deviations = np.where(np.ptp(vectors, axis=0) > 0, vectors.std(axis=0), np.inf)
        projection = 1 / deviations[None]
    else:
        _, singular_values, directions = np.linalg.svd(vectors, full_matrices=False)
        typical = np.sqrt(np.mean(singular_values[:_MAX_COMPONENTS] ** 2) / len(vectors))
        projection = directions[:_MAX_COMPONENTS].T / typical
    # Rounded, since they are stored as text.
    rows = tuple(tuple(float(f"{number:.5g}") for number in row) for row in projection)
    return Field(name, "vector", longest=len(rows[0]), center=tuple(center.tolist()), projection=rows)
