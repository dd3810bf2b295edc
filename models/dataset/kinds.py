"""Infers a feature's kind from most of its values, so that a few odd ones change nothing."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple, TypeVar

from mirec.arrays import Floats
from mirec.features.schema import Kind
from mirec.features.values import as_category, as_list, as_number, as_time, as_vector, as_words, has_words

MAX_LIST_LENGTH = 12
MAX_WORDS = 32

# Matches names such as "id", "author_id" and "shopId", but not "paid".
_NAMED_AS_ID = re.compile(r"(^|[\W_])(?i:id)$|[a-z](Id|ID)$")
# Text with a leading zero, such as a postcode, is not a number.
_LEADING_ZERO = re.compile(r"0\d")
# The tests that parse values look at no more than this many.
_MAX_PARSED = 2000
# Less than this share of the values is a few odd ones.
_ODD_SHARE = 0.05
# An integer feature with at most this many distinct values is a category.
_MAX_CODES = 16
# A feature is also numeric if this share of its distinct values are numbers, however common "unknown" is.
_MIN_NUMERIC_SHARE = 0.9
# A feature is ignored as unique to each entity if it has at least this many distinct values, and they make up
# at least this share of its distinct pairs of entity and value.
_MIN_UNIQUE_COUNT = 50
_MIN_UNIQUE_SHARE = 0.98
# Values of several words are text, and not categories such as names, if they are this many and this varied,
# and either have this many words on average or are unique.
_MIN_TEXT_COUNT = 20
_MIN_TEXT_SHARE = 0.2
_MIN_TEXT_WORDS = 3
# Whole numbers make a vector only if there are this many in each value.
_MIN_WHOLE_VECTOR = 4
_YEAR = 365.25 * 86_400
# A number is an epoch time if it is at most this much before the request, or this much after it.
_MAX_NUMBER_AGE = 25 * _YEAR
_MAX_NUMBER_LEAD = 2 * _YEAR
# Times can be categories only if this many items or users have each, on average.
_MIN_SHARING = 20

_Value = TypeVar("_Value")


class Column(NamedTuple):
    """One feature's values in a sample, and for each, a time in Unix seconds at which it was logged."""

    values: list[object]
    timestamps: list[float]
    # The ids of the items or users that have them.
    ids: list[str | None]


class Ignored(NamedTuple):
    """Stands for a feature that the model is not to use."""

    reason: str


def infer_kind(name: str, column: Column, entities: int) -> Kind | Ignored:
    """`entities` is the size of the sample, including those that lack the feature."""
    values = column.values
    if vector_length(values):
        return "vector"
    if _are_lists(values):
        return "list"
    counts = Counter(filter(None, map(as_category, values)))
    if not counts:
        return Ignored("no readable value")
    if len(counts) == 1 and len(values) == entities:
        return Ignored("never changes")
    if _are_times(name, column):
        return "category" if _are_launch_dates(column, counts) else "time"
    if _are_joined_lists(counts):
        return "list"
    if _are_quantities(name, counts):
        return "number"
    # An entity is in the sample again whenever any of its features changed.
    owners = len(set(zip(column.ids, map(as_category, values), strict=True)))
    is_unique = len(counts) >= max(_MIN_UNIQUE_COUNT, _MIN_UNIQUE_SHARE * owners)
    if len(counts) >= max(_MIN_TEXT_COUNT, _MIN_TEXT_SHARE * owners) and _are_text(counts, is_unique):
        return "text"
    # A feature that is unique to each entity, such as a URL, adds nothing to the id. A user's, such as an
    # email address, would also keep their effects where erasure cannot find them.
    return Ignored("a different value every time") if is_unique else "category"


def vector_length(values: Sequence[object], *, any_numbers: bool = False) -> int:
    """The length of the vectors that most values are, or 0.

    Whole numbers, unless `any_numbers`, count only if some are negative or repeat, as ids do not.
    """
    sample = _thinned(values)
    vectors = [vector for value in sample if (vector := as_vector(value)) is not None and len(vector) > 1]
    if not vectors:
        return 0
    length, count = Counter(map(len, vectors)).most_common(1)[0]
    if any_numbers:
        return length
    telling = sum(_cannot_be_ids(vector) for vector in vectors if len(vector) == length)
    return length if 2 * count > len(sample) and 2 * telling > count else 0


def _cannot_be_ids(vector: Floats) -> bool:
    if (vector % 1).any():
        return True
    return len(vector) >= _MIN_WHOLE_VECTOR and bool(vector.min() < 0 or len({*vector}) < len(vector))


def _are_lists(values: Sequence[object]) -> bool:
    """Whether enough values are lists. Some writers leave the brackets off a list of one."""
    lists = [value for value in values if isinstance(value, list)]
    if len(lists) < _ODD_SHARE * len(values):
        return False
    # A quantity stays one, whether it is sent bare or in brackets.
    single = [value for value in values if not isinstance(value, list) or len(value) == 1]
    return not (
        2 * len(single) > len(values) and _most(single, lambda value: bool((as_number(value) or 0) % 1))
    )


def _are_times(name: str, column: Column) -> bool:
    def is_time(index: int) -> bool:
        value = column.values[index]
        if (time := as_time(value)) is None:
            return False
        if as_number(value) is None:
            return True
        age = column.timestamps[index] - time
        return time > _YEAR and -_MAX_NUMBER_LEAD < age < _MAX_NUMBER_AGE

    return not _NAMED_AS_ID.search(name) and _most(range(len(column.values)), is_time)


def _are_launch_dates(column: Column, counts: Counter[str]) -> bool:
    """Whether a few times are shared by all, came before the logs, and lie closer together than those span.

    Their age would mostly tell where in the logs a page comes, which says nothing about later pages.
    """
    if len(column.values) < _MIN_SHARING * len(counts):
        return False
    times = [time for text in counts if (time := as_time(text)) is not None]
    start = min(column.timestamps)
    return bool(times) and max(times) < start and max(times) - min(times) < max(column.timestamps) - start


def _are_joined_lists(counts: Counter[str]) -> bool:
    """Whether the texts are comma-separated lists, judged by whether their parts recur.

    True for "39", "68" and "39,68". False for ranges such as "[10,100)", and for prose.
    """
    with_comma = [text for text in counts if "," in text]
    if sum(map(counts.__getitem__, with_comma)) < _ODD_SHARE * counts.total():
        return False
    joined = [as_list(text, MAX_LIST_LENGTH) for text in with_comma]
    with_known_part = sum(not counts.keys().isdisjoint(parts) for parts in joined)
    return 2 * with_known_part > len(joined) or len(set(chain(*joined))) < len(joined)


def _are_quantities(name: str, counts: Counter[str]) -> bool:
    """Whether the texts are numbers, and not codes or ids."""
    padded = {text for text in counts if _LEADING_ZERO.match(text)}
    numbers = {text: n for text in counts if text not in padded and (n := as_number(text)) is not None}
    numeric = sum(map(counts.__getitem__, numbers))
    are_most = 2 * numeric > counts.total() or len(numbers) >= _MIN_NUMERIC_SHARE * len(counts)
    if not are_most or sum(map(counts.__getitem__, padded)) >= _ODD_SHARE * counts.total():
        return False
    fractional = sum(counts[text] for text, number in numbers.items() if not number.is_integer())
    are_codes = len(numbers) <= _MAX_CODES or _NAMED_AS_ID.search(name)
    return not (are_codes and fractional < _ODD_SHARE * numeric)


def _are_text(counts: Counter[str], is_unique: bool) -> bool:
    texts = _thinned(list(counts))
    words = sum(len(as_words(text, MAX_WORDS)) for text in texts)
    return _most(texts, has_words) and (is_unique or words >= _MIN_TEXT_WORDS * len(texts))


def _most(values: Sequence[_Value], test: Callable[[_Value], bool]) -> bool:
    sample = _thinned(values)
    return 2 * sum(map(test, sample)) > len(sample)


def _thinned(values: Sequence[_Value]) -> Sequence[_Value]:
    return values[:: 1 + len(values) // _MAX_PARSED]
