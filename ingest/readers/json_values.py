"""Streams the values of a JSON file, whether they are one to a line, pretty-printed or in one array."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any, TextIO

# How much of the start of a file to pass to `looks_like_json`.
SNIFF_CHARACTERS = 65_536
_BLOCK_CHARACTERS = 2**20
# What is skipped between values: white space, comments, code fences, commas and square brackets. Skipping the
# last two lets an array be read like JSON Lines.
_SEPARATORS = re.compile(r"(?:[\s,\[\]\ufeff\x1a\x1e]+|(?:#|//|```)[^\n]*\n)*")
_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")
_decoder = json.JSONDecoder(parse_constant=lambda _: None)


def looks_like_json(start: str) -> bool:
    """Return whether the start of a file is a JSON object or an array of objects."""
    return re.match(r'(?:[\s\ufeff\x1e]|(?:#|//|```)[^\n]*\n)*(?:\[\s*)?\{\s*["}\'/]', start) is not None


def json_values(file: TextIO, on_error: Callable[[int, str], None]) -> Iterator[tuple[int, Any]]:
    """Yield each value with its line number.

    NaN and Infinity are read as null. Invalid JSON is passed to `on_error(line, problem)`. If that returns,
    reading resumes on the next line.
    """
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
        try:
            value, end = _decoder.raw_decode(text, offset)
        except (ValueError, RecursionError) as error:
            if not at_eof and _may_be_cut_off(error, text):
                block = file.read(max(_BLOCK_CHARACTERS, len(text) - offset))
                text = text[offset:] + block
                offset = 0
                at_eof = not block
                continue
            on_error(line, f"is not JSON: {_reason(error)}")
            offset = newline if (newline := text.find("\n", offset)) >= 0 else len(text)
            continue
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
