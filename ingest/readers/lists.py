"""Reads lists that are written in one cell, in brackets or between separators."""

import ast
import json
import re
from collections import Counter
from collections.abc import Collection
from typing import Any

from ingest.readers.cells import as_text, is_empty

# The separators of a list, in the order in which they are tried.
SEPARATORS = "|;,"
# NumPy prints an array with spaces between its members, and Python prints NaN in lower case.
_QUOTED_MEMBER = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_SPACED_TEXTS = re.compile(rf"(?:{_QUOTED_MEMBER.pattern})(?:\s+(?:{_QUOTED_MEMBER.pattern}))+")
_NUMBER = re.compile(r"-?(?:0|[1-9]\d{0,17})(\.\d*)?([eE][-+]?\d+)?|(nan)")


def parse_list_literal(text: str) -> list[Any] | None:
    """Parse `["a", "b"]`, `['a', 'b']` or `[1. 2.]`, as data frames save a list. Otherwise return None."""
    if not is_bracketed(text):
        return None
    inner = text[1:-1].strip()
    # Python would join NumPy's ['a' 'b'] into one string, and subtract in [1 -2].
    if _SPACED_TEXTS.fullmatch(inner):
        text = f"[{','.join(_QUOTED_MEMBER.findall(inner))}]"
    for parse in (json.loads, _parse_numbers, ast.literal_eval):
        try:
            members = parse(text)
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            continue
        return members if isinstance(members, list) else None
    return None


def is_bracketed(text: str) -> bool:
    return text.startswith("[") and text.endswith("]")


def _parse_numbers(text: str) -> list[float]:
    matches = [_NUMBER.fullmatch(word) for word in text[1:-1].replace(",", " ").split()]
    if not all(matches):
        raise ValueError(text)
    return [float(match[0]) if match.lastindex else int(match[0]) for match in matches if match]


def split_list(text: str, separator: str = "") -> list[str]:
    """Split text on `separator`, or else on the first of SEPARATORS that it has, dropping empty members."""
    separator = separator or next((char for char in SEPARATORS if char in text), ",")
    return [as_text(member.strip()) for member in text.split(separator) if member.strip()]


def list_members(cell: object, separator: str = "") -> list[Any]:
    """Return the members of a cell that lists ids or outcomes, which white space may also separate.

    A single value is a list of one. Blank members are kept, so that parallel lists stay in step.
    """
    if isinstance(cell, list):
        return cell
    if is_empty(cell):
        return []
    if not isinstance(cell, str):
        return [cell]
    if (literal := parse_list_literal(cell)) is not None:
        return literal
    text = cell[1:-1] if cell[0] + cell[-1] in ("[]", "{}") else cell
    sign = separator.strip(" ") if separator else next((char for char in SEPARATORS if char in text), "")
    return [member.strip() for member in text.split(sign or None)]


def spaces_separate(texts: Collection[str]) -> bool:
    """Return whether distinct `texts` look like lists of words: most words recur in other combinations.

    That tells `Action Comedy`, beside `Action` and `Comedy Drama`, from `Science Fiction`.
    """
    counts = Counter(word for text in texts for word in set(text.split()))
    words = [word for text in texts if " " in text for word in text.split()]
    return sum(counts[word] > 1 for word in words) > len(words) / 2
