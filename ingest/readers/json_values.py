"""Streams the values of a JSON file, whether they are one to a line, pretty-printed or in one array."""

import json
import re
from collections.abc import Iterator
from typing import Any, TextIO

from ingest.readers.bad_rows import BadRows
from ingest.readers.limits import MAX_CELL, MAX_ROW, check_row, over_limit

_BLOCK_CHARACTERS = 2**20
# What is skipped between values: white space, comments, code fences, commas and square brackets. Skipping the
# last two lets an array be read like JSON Lines.
_SEPARATORS = re.compile(r"(?:[\s,\[\]\ufeff\x1a\x1e]+|(?:#|//|```)[^\n]*\n)*")
# The start of an object whose first value is a list of objects, such as the body of PUT /v1/items.
_WRAPPER = re.compile(r'\{\s*"\w+"\s*:\s*\[\s*(?=\{\s*")')
_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")
_decoder = json.JSONDecoder(parse_constant=lambda _: None)


def looks_like_json(file: TextIO) -> bool:
    """Return whether a file starts with a JSON object or an array of objects."""
    start = file.read(_BLOCK_CHARACTERS)
    return re.match(r'(?:[\s\ufeff\x1e]|(?:#|//|```)[^\n]*\n)*+(?:\[\s*)?\{\s*["}\'/]', start) is not None


def json_values(file: TextIO, bad_rows: BadRows) -> Iterator[tuple[int, Any]]:
    """Yield each value with its line number. A wrapped list that is too long to hold gives its members.

    NaN and Infinity are read as null. Invalid JSON is a bad row, and reading resumes on the next line.
    """
    where = bad_rows.summary.where
    wrapper_line = None
    text = ""
    offset = 0
    line = 1
    at_eof = False
    while True:
        start = _SEPARATORS.match(text, offset).end()  # type: ignore[union-attr]  # It always matches.
        line += text.count("\n", offset, start)
        offset = start
        if at_eof and offset == len(text):
            return
        if wrapper_line and text[offset : offset + 1] not in "{":
            if text[offset] != "}":
                raise over_limit(where(wrapper_line), "a cell", MAX_CELL)
            offset += 1
            wrapper_line = None
            continue
        value = problem = None
        try:
            value, end = _decoder.raw_decode(text, offset)
        except (ValueError, RecursionError) as error:
            end = len(text) if _may_be_cut_off(error, text) else offset
            problem = _reason(error)
        if end - offset > MAX_CELL and not wrapper_line and (wrapper := _WRAPPER.match(text, offset)):
            wrapper_line = line
            line += wrapper[0].count("\n")
            offset = wrapper.end()
            continue
        if end - offset > MAX_ROW:
            raise over_limit(where(line), "the row", MAX_ROW)
        if problem and end == len(text) and not at_eof:
            block = file.read(_BLOCK_CHARACTERS)
            text = text[offset:] + block
            offset = 0
            at_eof = not block
            continue
        if problem:
            bad_rows.add(line, None, f"is not JSON: {problem}")
            offset = newline if (newline := text.find("\n", offset)) >= 0 else len(text)
            continue
        if end - offset > MAX_CELL and isinstance(value, dict):
            check_row((len(str(cell)) for cell in value.values()), where(line))
        yield line, _replace_lone_surrogates(value) if _SURROGATE_ESCAPE.search(text, offset, end) else value
        line += text.count("\n", offset, end)
        offset = end


def _may_be_cut_off(error: Exception, text: str) -> bool:
    """Return whether the error could be due to the buffer ending in the middle of a value."""
    if not isinstance(error, json.JSONDecodeError):
        return False
    return error.msg.startswith("Unterminated") or text.find("\n", error.pos) < 0


def _reason(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return error.msg[0].lower() + error.msg[1:].removesuffix(" starting at")
    return "nested too deeply" if isinstance(error, RecursionError) else "a number is too long"


def _replace_lone_surrogates(value: Any) -> Any:
    """Replace unpaired surrogates, as in text cut in the middle of an emoji. UTF-8 cannot encode them."""
    text = json.dumps(value, ensure_ascii=False)
    return _decoder.decode(text.encode("utf-16", "surrogatepass").decode("utf-16", "replace"))
