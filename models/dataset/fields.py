"""Infers each feature's kind, and which tokens deserve an embedding, from a sample of entities."""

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

Override = Kind | Literal["ignore"]

_NAMED_AS_ID = re.compile(r"(^|[\W_])(?i:id)$|[a-z](Id|ID)$")
_LEADING_ZERO = re.compile(r"0\d")
_MAX_CODES = 16
_MAX_FIELDS = 100
_MAX_LIST = 12
_KNOTS = 13
# An embedding learned from less than this memorises its few rows. Rarer tokens still have their effects.
_MIN_SHOWINGS, _MIN_ID_SHOWINGS, _MIN_ENTITIES = 100, 300, 5
_MAX_VOCABULARY = 50_000


class Sample(NamedTuple):
    """Distinct items or viewers, and how often each was part of a showing."""

    ids: Sequence[str | None]
    features: Sequence[Mapping[str, object]]
    showings: Ints


def infer_fields(sample: Sample, overrides: Mapping[str, Override]) -> tuple[Field, ...]:
    columns: dict[str, list[object]] = defaultdict(list)
    for features in sample.features:
        for name, value in features.items():
            if value is not None and value != "" and value != []:
                columns[name].append(value)
    fields = []
    for name in sorted(columns, key=lambda name: (name not in overrides, -len(columns[name]), name)):
        kind = overrides.get(name) or _infer_kind(name, columns[name], len(sample.ids))
        if kind != "ignore":
            fields.append(_describe(name, kind, columns[name]))
    return tuple(sorted(fields[:_MAX_FIELDS], key=lambda field: field.name))


def quantile_knots(numbers: Floats | Sequence[float], count: int = _KNOTS) -> tuple[float, ...]:
    """Empty if there are no two different numbers."""
    if not len(numbers):
        return ()
    knots = np.unique(np.quantile(numbers, np.linspace(0, 1, count), method="nearest"))
    return tuple(knots.tolist()) if len(knots) > 1 else ()


def choose_vocabulary(sample: Sample, fields: Sequence[Field]) -> Ints:
    """Sorted, starting with NO_TOKEN."""
    hashes = Tokenizer(fields)(sample.ids, sample.features).hashes
    ids, id_showings, _ = _tally(hashes[:, :1], sample.showings)
    values, showings, entities = _tally(hashes[:, 1:], sample.showings)
    common_ids = id_showings >= _MIN_ID_SHOWINGS
    common_values = (showings >= _MIN_SHOWINGS) & (entities >= _MIN_ENTITIES)
    tokens = np.concatenate([ids[common_ids], values[common_values]])
    order = np.argsort(-np.concatenate([id_showings[common_ids], showings[common_values]]), kind="stable")
    return np.union1d(tokens[order[:_MAX_VOCABULARY]], [NO_TOKEN]).astype(np.uint32)


def _tally(hashes: Ints, showings: Ints) -> tuple[Ints, Ints, Ints]:
    tokens, inverse, entities = np.unique(hashes.ravel(), return_inverse=True, return_counts=True)
    return tokens, np.bincount(inverse, showings.repeat(hashes.shape[1])), entities


def _infer_kind(name: str, values: Sequence[object], entities: int) -> Override:
    if any(isinstance(value, list) for value in values):
        return "list"
    texts = set(filter(None, map(as_category, set(values))))
    if len(texts) == 1 and len(values) == entities:
        return "ignore"
    if _are_joined_lists(texts):
        return "list"
    numbers = [n for text in texts if not _LEADING_ZERO.match(text) and (n := as_number(text)) is not None]
    if len(numbers) >= 0.9 * len(texts):
        are_codes = len(numbers) <= _MAX_CODES or _NAMED_AS_ID.search(name)
        if not (are_codes and all(number.is_integer() for number in numbers)):
            return "number"
    # A title or a URL says nothing that the id does not.
    return "ignore" if len(texts) >= max(50, 0.98 * len(values)) else "category"


def _are_joined_lists(texts: set[str]) -> bool:
    """True of "39", "68" and "39,68", whose parts recur. False of ranges such as "[10,100)", and of prose."""
    joined = [as_list(text, _MAX_LIST) for text in texts if "," in text]
    standing_alone = sum(not texts.isdisjoint(parts) for parts in joined)
    return 2 * standing_alone > len(joined) or len(set(chain(*joined))) < len(joined)


def _describe(name: str, kind: Kind, values: Sequence[object]) -> Field:
    if kind == "list":
        lengths = [len(as_list(value, _MAX_LIST)) for value in values]
        return Field(name, kind, longest=max(1, int(np.quantile(lengths, 0.99, method="higher"))))
    if kind == "number" and (knots := quantile_knots([n for n in map(as_number, values) if n is not None])):
        return Field(name, kind, knots)
    return Field(name, "category")
