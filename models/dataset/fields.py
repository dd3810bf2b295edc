"""Infers each feature's kind, and which tokens get an embedding, from a sample of items or viewers."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.features.schema import Field, Kind
from mirec.features.tokens import NO_TOKEN, Tokenizer
from mirec.features.values import as_category, as_list, as_number

# A kind to force on a feature, or "ignore" to leave the feature out.
Override = Kind | Literal["ignore"]

# Matches names such as "id", "author_id" and "shopId", but not "paid".
_NAMED_AS_ID = re.compile(r"(^|[\W_])(?i:id)$|[a-z](Id|ID)$")
# Text with a leading zero, such as a postcode, is not a number.
_LEADING_ZERO = re.compile(r"0\d")
# An integer feature with at most this many distinct values is a category.
_MAX_CODES = 16
_MAX_FIELDS = 100
_MAX_LIST_LENGTH = 12
_KNOT_COUNT = 13
# A feature is numeric if at least this share of its distinct values are numbers.
_MIN_NUMERIC_SHARE = 0.9
# A feature is ignored as unique to each entity if it has at least this many distinct values, and they make up
# at least this share of all its values.
_MIN_UNIQUE_COUNT = 50
_MIN_UNIQUE_SHARE = 0.98
# A list field is given enough token slots for this quantile of its lengths.
_LIST_LENGTH_QUANTILE = 0.99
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


def infer_fields(sample: EntitySample, overrides: Mapping[str, Override]) -> tuple[Field, ...]:
    """The sample's fields, sorted by name. If there are too many, overridden and common ones are kept."""
    columns: dict[str, list[object]] = defaultdict(list)
    for features in sample.features:
        for name, value in features.items():
            if value is not None and value != "" and value != []:
                columns[name].append(value)
    fields = []
    for name in sorted(columns, key=lambda name: (name not in overrides, -len(columns[name]), name)):
        kind = overrides.get(name) or _infer_kind(name, columns[name], len(sample.ids))
        if kind != "ignore":
            fields.append(_make_field(name, kind, columns[name]))
    return tuple(sorted(fields[:_MAX_FIELDS], key=lambda field: field.name))


def quantile_knots(numbers: Floats | Sequence[float], count: int = _KNOT_COUNT) -> tuple[float, ...]:
    """Up to `count` distinct, evenly spaced quantiles. Empty if there are fewer than two distinct numbers."""
    if not len(numbers):
        return ()
    knots = np.unique(np.quantile(numbers, np.linspace(0, 1, count), method="nearest"))
    return tuple(knots.tolist()) if len(knots) > 1 else ()


def choose_vocabulary(sample: EntitySample, fields: Sequence[Field]) -> Ints:
    """The tokens common enough to get an embedding, sorted and starting with NO_TOKEN."""
    hashes = Tokenizer(fields)(sample.ids, sample.features).hashes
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


def _infer_kind(name: str, values: Sequence[object], entities: int) -> Override:
    if any(isinstance(value, list) for value in values):
        return "list"
    texts = set(filter(None, map(as_category, set(values))))
    if len(texts) == 1 and len(values) == entities:
        return "ignore"
    if _are_joined_lists(texts):
        return "list"
    numbers = [n for text in texts if not _LEADING_ZERO.match(text) and (n := as_number(text)) is not None]
    if len(numbers) >= _MIN_NUMERIC_SHARE * len(texts):
        are_codes = len(numbers) <= _MAX_CODES or _NAMED_AS_ID.search(name)
        if not (are_codes and all(number.is_integer() for number in numbers)):
            return "number"
    # A feature that is unique to each entity, such as a title or a URL, adds nothing to the id.
    return "ignore" if len(texts) >= max(_MIN_UNIQUE_COUNT, _MIN_UNIQUE_SHARE * len(values)) else "category"


def _are_joined_lists(texts: set[str]) -> bool:
    """Whether the texts are comma-separated lists, judged by whether their parts recur.

    True for "39", "68" and "39,68". False for ranges such as "[10,100)", and for prose.
    """
    joined = [as_list(text, _MAX_LIST_LENGTH) for text in texts if "," in text]
    with_known_part = sum(not texts.isdisjoint(parts) for parts in joined)
    return 2 * with_known_part > len(joined) or len(set(chain(*joined))) < len(joined)


def _make_field(name: str, kind: Kind, values: Sequence[object]) -> Field:
    """Build the field. A numeric feature with too few distinct values for knots becomes a category."""
    if kind == "list":
        lengths = [len(as_list(value, _MAX_LIST_LENGTH)) for value in values]
        return Field(
            name, kind, longest=max(1, int(np.quantile(lengths, _LIST_LENGTH_QUANTILE, method="higher")))
        )
    if kind == "number" and (knots := quantile_knots([n for n in map(as_number, values) if n is not None])):
        return Field(name, kind, knots)
    return Field(name, "category")
