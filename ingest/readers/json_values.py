"""Streams the values of a JSON file: one a line, spread over lines, or in one array."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any, TextIO

_BLOCK_CHARACTERS = 2**20
# Brackets and commas between values are skipped, which reads an array like a run of lines.
_BETWEEN = re.compile(r"(?:[\s,\[\]\ufeff\x1a\x1e]+|(?:#|//|```)[^\n]*\n)*")
_HALF_PAIR = re.compile(r"\\u[dD][89a-fA-F]")
_decoder = json.JSONDecoder(parse_constant=lambda _: None)


def looks_like_json(start: str) -> bool:
    return re.match(r'(?:[\s\ufeff\x1e]|(?:#|//|```)[^\n]*\n)*(?:\[\s*)?\{\s*["}\'/]', start) is not None


def json_values(file: TextIO, on_error: Callable[[int, str], None]) -> Iterator[tuple[int, Any]]:
    """Each value with its line. NaN reads as null. If `on_error` returns, reading goes on a line later."""
    text, at, line, ended = "", 0, 1, False
    while True:
        start = _BETWEEN.match(text, at).end()  # type: ignore[union-attr]  # The pattern can be empty.
        line, at = line + text.count("\n", at, start), start
        if ended and at == len(text):
            return
        try:
            value, end = _decoder.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            if not ended and _may_be_cut_off(error, text):
                block = file.read(max(_BLOCK_CHARACTERS, len(text) - at))
                text, at, ended = text[at:] + block, 0, not block
                continue
            on_error(line, f"is not JSON: {_reason(error)}")
            at = newline if (newline := text.find("\n", at)) >= 0 else len(text)
            continue
        yield line, _whole_characters(value) if _HALF_PAIR.search(text, at, end) else value
        line, at = line + text.count("\n", at, end), end


def _may_be_cut_off(error: Exception, text: str) -> bool:
    if not isinstance(error, json.JSONDecodeError):
        return False
    return error.msg.startswith("Unterminated") or text.find("\n", error.pos) < 0


def _reason(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return error.msg[0].lower() + error.msg[1:].removesuffix(" starting at")
    return "nested too deeply" if isinstance(error, RecursionError) else "a number is too long"


def _whole_characters(value: Any) -> Any:
    """Text that was cut in the middle of an emoji cannot be stored as UTF-8."""
    text = json.dumps(value, ensure_ascii=False)
    return _decoder.decode(text.encode("utf-16", "surrogatepass").decode("utf-16", "replace"))
