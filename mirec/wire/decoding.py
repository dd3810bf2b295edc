"""Decodes JSON into the wire types, with errors that name the field and never echo the input's values."""

import codecs
import re
from collections.abc import Iterator
from itertools import islice
from typing import TypeVar

import msgspec

from mirec.errors import InvalidInputError

T = TypeVar("T")

# An integer id means the same as its decimal string.
Id = str | int
# What is accepted in place of an id: some JSON libraries write every number as a float.
SentId = str | int | float
Scalar = bool | int | float | str
Features = dict[str, Scalar | list[Scalar | None] | None]

# msgspec gives the path of an error as steps: `.field`, `[index]`, or `[...]` for any key of a mapping.
_ANY_KEY = "[...]"
_STEP = re.compile(r"\.\w+|\[\d+\]|\[\.\.\.\]")
_PATH = re.compile(f"(?:{_STEP.pattern})*`")
# How many paths `_resolve_mapping_keys` tries before it gives up.
_MAX_BRANCHES = 2000
_FIELD_PROBLEM = re.compile(
    r"Object (?P<problem>missing required|contains unknown) field `(?P<name>.*)`", re.DOTALL
)
# The most characters of a caller's text that an error quotes.
_MAX_QUOTED_LENGTH = 80
# NaN or Infinity as the value of a field. They are not JSON, but Python's and Java's libraries write them.
# Each pattern starts with the word and then looks behind it, which is many times quicker on a large body.
_NOT_FINITE = [
    re.compile(rb'%b(?:(?<=\w":%b)|(?<=\w":[ -]%b)|(?<=\w": -%b))' % ((word,) * 4))
    for word in (b"NaN", b"Infinity")
]


class MalformedJsonError(InvalidInputError):
    """The bytes are not valid JSON."""


def as_utf8(body: bytes) -> bytes:
    """Remove a byte-order mark, and convert the body to UTF-8 if the mark says that it is UTF-16."""
    if body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        try:
            return body.decode("utf-16").encode()
        except UnicodeError:
            raise MalformedJsonError("the body is marked as UTF-16 but is not") from None
    return body.removeprefix(codecs.BOM_UTF8)


def without_nan(body: bytes) -> bytes:
    """Replace NaN and Infinity by a number that is out of range, so that they spoil only their own field."""
    for pattern in _NOT_FINITE:
        body = pattern.sub(b"1e999", body)
    return body


def decode(decoder: msgspec.json.Decoder[T], body: bytes | msgspec.Raw, *, base_path: str = "") -> T:
    """Decode `body`, or raise an InvalidInputError that names the bad field.

    If `body` is part of a larger document, `base_path` is its path there.
    """
    try:
        return decoder.decode(body)
    except msgspec.ValidationError as error:
        raise _field_error(decoder, body, str(error), base_path) from None
    except msgspec.DecodeError as error:
        raise MalformedJsonError(
            _describe_malformed(str(error), bytes(body)), field=base_path or None
        ) from None
    except UnicodeDecodeError:
        raise MalformedJsonError("text is not valid UTF-8", field=base_path or None) from None
    except RecursionError:
        raise InvalidInputError("JSON is nested too deeply", field=base_path or None) from None


def clipped(text: str) -> str:
    """Shorten a name that a caller sent, so that it can be quoted in an error."""
    return text if len(text) <= _MAX_QUOTED_LENGTH else text[:_MAX_QUOTED_LENGTH] + "…"


def _field_error(
    decoder: msgspec.json.Decoder[T], body: bytes | msgspec.Raw, description: str, base_path: str
) -> InvalidInputError:
    """Convert msgspec's description of a validation error to an error that names the field."""
    message, path = _split_description(description)
    if _ANY_KEY in path:
        path = _resolve_mapping_keys(decoder, body, message, path)
    if match := _FIELD_PROBLEM.fullmatch(message):
        path += "." + clipped(match["name"])
        message = "is required" if match["problem"] == "missing required" else "unknown field"
    message = message[0].lower() + message[1:200].replace("`", "")
    return InvalidInputError(message, field=(base_path + path).lstrip(".") or None)


def _split_description(description: str) -> tuple[str, str]:
    """Split msgspec's description of an error into its message and its path, which may be empty."""
    message, marker, path = description.rpartition(" - at `$")
    return (message, path.removesuffix("`")) if marker and _PATH.fullmatch(path) else (description, "")


def _resolve_mapping_keys(
    decoder: msgspec.json.Decoder[T], body: bytes | msgspec.Raw, message: str, path: str
) -> str:
    """Fill in the mapping keys that msgspec leaves out of an error's path.

    Each branch of the body that fits the path is decoded alone, until one fails with the same error.
    """
    try:
        for full_path, branch in islice(_branches(msgspec.Raw(body), _STEP.findall(path)), _MAX_BRANCHES):
            try:
                decoder.decode(msgspec.json.encode(branch))
            except msgspec.ValidationError as error:
                if _split_description(str(error)) == (message, re.sub(r"\[\d+\]", "[0]", path)):
                    return full_path
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        pass  # The body is also malformed further on, so fall back to the path without keys.
    return path


def _branches(value: msgspec.Raw, steps: list[str]) -> Iterator[tuple[str, object]]:
    """Yield each full path that `steps` can match, with a document that holds only that branch."""
    if not steps:
        yield "", value
        return
    step = steps[0]
    first_byte = bytes(value).lstrip()[:1]
    if step[1:-1].isdigit() and step[0] == "[":
        index = int(step[1:-1])
        elements = msgspec.json.decode(value, type=list[msgspec.Raw]) if first_byte == b"[" else []
        for element in elements[index : index + 1]:
            yield from ((step + rest, [branch]) for rest, branch in _branches(element, steps[1:]))
    elif first_byte == b"{":
        for key, member in msgspec.json.decode(value, type=dict[str, msgspec.Raw]).items():
            if step in (_ANY_KEY, f".{key}"):
                for rest, branch in _branches(member, steps[1:]):
                    yield f".{clipped(key)}{rest}", {key: branch}


def _describe_malformed(description: str, body: bytes) -> str:
    """Describe a JSON syntax error, with specific advice if the cause is NaN or Infinity."""
    offset = re.search(r"\(byte (\d+)\)", description)
    if offset:
        start = int(offset[1])
        if number := re.match(rb"-?(NaN|Infinity)", body[start : start + 9]):
            key = re.search(rb'"([^"]{1,80})"\s*:\s*-?$', body[max(0, start - 100) : start])
            where = f" for {key[1].decode(errors='replace')}" if key else ""
            return f"JSON has no {number[1].decode()}: send a finite number or null{where} (byte {start})"
    return description if description.startswith("JSON") else f"JSON is malformed: {description.lower()}"
