"""Finds the viewer fields and item fields that hold the same kind of values, such as topics."""

from collections.abc import Iterable, Sequence
from itertools import product

from mirec.features.schema import Field
from mirec.features.tokens import text_values
from models.dataset.fields import EntitySample

_MAX_LINKS = 8
# Two fields are linked if they have at least this many values in common, and those are at least this share of
# the values of the field that has fewer.
_MIN_COMMON_VALUES = 3
_MIN_COMMON_SHARE = 0.5
# Numbers of up to this many digits are left out, since unrelated codes have them in common by chance.
_MAX_CODE_DIGITS = 4


def infer_links(
    viewers: EntitySample, viewer_fields: Sequence[Field], items: EntitySample, item_fields: Sequence[Field]
) -> tuple[tuple[str, str], ...]:
    """The names of the linked (viewer field, item field) pairs, with the most alike first."""
    shares = {}
    for (viewer, viewer_values), (item, item_values) in product(
        _distinct_values(viewers, viewer_fields), _distinct_values(items, item_fields)
    ):
        common = len(viewer_values & item_values)
        if common >= _MIN_COMMON_VALUES:
            shares[viewer, item] = common / min(len(viewer_values), len(item_values))
    linked = [pair for pair, share in shares.items() if share >= _MIN_COMMON_SHARE]
    return tuple(sorted(linked, key=lambda pair: -shares[pair])[:_MAX_LINKS])


def _distinct_values(sample: EntitySample, fields: Sequence[Field]) -> Iterable[tuple[str, set[str]]]:
    for field in fields:
        if field.kind in ("category", "list", "text"):
            values = {value for each in sample.features for value in text_values(field, each.get(field.name))}
            yield field.name, {value for value in values if not _is_code(value)}


def _is_code(value: str) -> bool:
    digits = value.removeprefix("-")
    return digits.isdigit() and len(digits) <= _MAX_CODE_DIGITS
