"""Reads a feature's value as one of the kinds of field, however it was spelled.

These functions never raise: a value that makes no sense for its field is treated as absent.
"""

import math
import re
import unicodedata

import numpy as np

from mirec.arrays import Floats
from mirec.parsing.numbers import lone_number
from mirec.parsing.times import LATEST_MS, is_compact
from mirec.parsing.timestamps import lone_time_ms

_BOOLEAN_DIGITS = {"true": "1", "True": "1", "TRUE": "1", "false": "0", "False": "0", "FALSE": "0"}
# Thai, Lao, kana and Chinese characters: scripts that put no space between words.
_UNSPACED = "\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff"
_UNSPACED_RUN = re.compile(f"[{_UNSPACED}]{{2,}}")
# Letters and digits, with the accents and the Indic vowel signs that `\w` leaves out.
_WORD = re.compile(r"[\w\u0300-\u036f\u0900-\u0963\u0966-\u0dff]+")
_WORD_BREAK = re.compile(f"\\w\\W*\\s\\W*\\w|[{_UNSPACED}]{{3}}")
_SEPARATORS_AS_SPACES = str.maketrans(",|", "  ")
# Only the start of a text is read, so its length cannot slow a request down.
_MAX_TEXT_CHARS = 600
# A written time has a year of four digits, or is like 3/25/26. Otherwise "May 5", "2 h" or the version
# "10.2.15" would be read as some time too.
_DATE_DIGITS = re.compile(r"(?:1[89]|2[01])\d\d|\d[/-]\d\d?[/-]\d\d")
# Parsing a written time is slow, and no time needs more characters than this.
_MAX_TIME_CHARS = 80
# About the year 1800. A birthday or a release date can be before 1970.
_EARLIEST_MS = -170 * 365 * 86_400_000


def as_number(value: object) -> float | None:
    """The value as a finite float, or None. Booleans count as 0 and 1, and a list as its first element."""
    if isinstance(value, list):
        value = value[0] if value else None
    if isinstance(value, str):
        number = lone_number(_BOOLEAN_DIGITS.get(value, value))
        return None if number is None else float(number)
    if not isinstance(value, (int, float)):
        return None
    try:
        number = float(value)
    except OverflowError:
        return None
    return number if math.isfinite(number) else None


def as_category(value: object) -> str | None:
    """The value as canonical text, or None.

    39, 39.0, "39" and "39.0" are the same category, as are true, "true" and 1. "039" is a different one.
    """
    if isinstance(value, str):
        text = value.strip()
        if text.endswith(".0") and text[:-2].lstrip("-").isdigit():
            return text[:-2]
        return _BOOLEAN_DIGITS.get(text, text) or None
    if isinstance(value, int):
        return str(int(value))
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    if isinstance(value, list) and value:
        return as_category(value[0])
    return None


def as_categories(value: object) -> frozenset[str]:
    """The categories of a value. Only a JSON list has several: "Smith, J." is one author."""
    return frozenset(filter(None, map(as_category, value if isinstance(value, list) else [value])))


def as_list(value: object, limit: int) -> list[str]:
    """The distinct categories among the first `limit` elements of a list or of comma-separated text."""
    if isinstance(value, str):
        value = value.split(",", limit)
    elements = value[:limit] if isinstance(value, list) else [value]
    return list(dict.fromkeys(filter(None, map(as_category, elements))))


def as_words(value: object, limit: int) -> list[str]:
    """The first `limit` distinct words of a text, or of a list of texts, without case.

    In a script without spaces, each pair of neighbouring characters stands for a word.
    """
    parts = value[:limit] if isinstance(value, list) else [value]
    text = " ".join(filter(None, map(as_category, parts)))[:_MAX_TEXT_CHARS]
    pairs = []
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        pairs = [run[n : n + 2] for run in _UNSPACED_RUN.findall(text) for n in range(len(run) - 1)]
        text = _UNSPACED_RUN.sub(" ", text)
    return list(dict.fromkeys(_WORD.findall(text.casefold()) + pairs))[:limit]


def has_words(text: str) -> bool:
    """Whether a text has more than one word. A URL or a code has not."""
    return _WORD_BREAK.search(text[:_MAX_TEXT_CHARS]) is not None


def as_vector(value: object, length: int | None = None) -> Floats | None:
    """A list of finite numbers, or text such as "[0.1, 0.2]" or "0.1 0.2", as an array. Otherwise None.

    Any other `length` is None too, and is not converted, so a huge value cannot slow a request down.
    """
    if isinstance(value, str):
        value = value.strip("[](){} \n").translate(_SEPARATORS_AS_SPACES).split(maxsplit=length or -1)
    if not isinstance(value, list) or length not in (None, len(value)):
        return None
    try:
        vector = np.array(value, float)
    except (ValueError, TypeError, OverflowError):
        return None
    return vector if vector.ndim == 1 and np.isfinite(vector).all() else None


def as_time(value: object) -> float | None:
    """The value in Unix seconds, or None. It may be spelled as a request's timestamp, or be a date alone."""
    if isinstance(value, list):
        value = value[0] if value else None
    if isinstance(value, bool) or not isinstance(value, (str, int, float)):
        return None
    if isinstance(value, str) and len(value) > _MAX_TIME_CHARS:
        return None
    number = as_number(value)
    if number is None and not (isinstance(value, str) and _DATE_DIGITS.search(value)):
        return None
    if number is not None and 1e7 < number < 1e8 and is_compact(str(int(number))):
        # YYYYMMDD becomes YYYYMMDDHHMM.
        number = int(number) * 10**4
    try:
        milliseconds = lone_time_ms(value if number is None else number)
    except (ValueError, ArithmeticError):
        return None
    return milliseconds / 1000 if _EARLIEST_MS <= milliseconds <= LATEST_MS else None
