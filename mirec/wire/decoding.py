"""JSON bytes into wire types, with errors that name the field and never echo the input."""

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
Scalar = bool | int | float | str
Features = dict[str, Scalar | list[Scalar | None] | None]

_ANY_KEY = "[...]"
_STEP = re.compile(r"\.\w+|\[\d+\]|\[\.\.\.\]")
_PATH = re.compile(f"(?:{_STEP.pattern})*`")
_MAX_BRANCHES = 2000
_ABOUT_FIELD = re.compile(
    r"Object (?P<problem>missing required|contains unknown) field `(?P<name>.*)`", re.DOTALL
)
_MAX_ECHO = 80


class MalformedJsonError(InvalidInputError):
    """The bytes are not JSON at all."""


def as_utf8(body: bytes) -> bytes:
    """Drop a byte-order mark, converting from UTF-16 if that is what it marks."""
    if body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        try:
            return body.decode("utf-16").encode()
        except UnicodeError:
            raise MalformedJsonError("the body is marked as UTF-16 but is not") from None
    return body.removeprefix(codecs.BOM_UTF8)


def decode(decoder: msgspec.json.Decoder[T], body: bytes | msgspec.Raw, *, at: str = "") -> T:
    """`at` is the path of `body` within a larger document."""
    try:
        return decoder.decode(body)
    except msgspec.ValidationError as error:
        raise _located(decoder, body, str(error), at) from None
    except msgspec.DecodeError as error:
        raise MalformedJsonError(_malformed(str(error), bytes(body)), field=at or None) from None
    except UnicodeDecodeError:
        raise MalformedJsonError("text is not valid UTF-8", field=at or None) from None
    except RecursionError:
        raise InvalidInputError("JSON is nested too deeply", field=at or None) from None


def clipped(text: str) -> str:
    """A caller's name for something, cut short enough to quote in an error."""
    return text if len(text) <= _MAX_ECHO else text[:_MAX_ECHO] + "…"


def _located(
    decoder: msgspec.json.Decoder[T], body: bytes | msgspec.Raw, description: str, at: str
) -> InvalidInputError:
    message, path = _split(description)
    if _ANY_KEY in path:
        path = _with_keys(decoder, body, message, path)
    if about := _ABOUT_FIELD.fullmatch(message):
        path += "." + clipped(about["name"])
        message = "is required" if about["problem"] == "missing required" else "unknown field"
    message = message[0].lower() + message[1:200].replace("`", "")
    return InvalidInputError(message, field=(at + path).lstrip(".") or None)


def _split(description: str) -> tuple[str, str]:
    message, marker, path = description.rpartition(" - at `$")
    return (message, path.removesuffix("`")) if marker and _PATH.fullmatch(path) else (description, "")


def _with_keys(decoder: msgspec.json.Decoder[T], body: bytes | msgspec.Raw, message: str, path: str) -> str:
    """msgspec leaves a mapping's keys out of a path. Find the branch that fails the same way alone."""
    try:
        for spelled, branch in islice(_branches(msgspec.Raw(body), _STEP.findall(path)), _MAX_BRANCHES):
            try:
                decoder.decode(msgspec.json.encode(branch))
            except msgspec.ValidationError as error:
                if _split(str(error)) == (message, re.sub(r"\[\d+\]", "[0]", path)):
                    return spelled
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        pass  # The body is also broken further on, and the path without keys has to do.
    return path


def _branches(value: msgspec.Raw, steps: list[str]) -> Iterator[tuple[str, object]]:
    """Each path that `steps` may stand for, with a document that holds nothing else."""
    if not steps:
        yield "", value
        return
    step, opening = steps[0], bytes(value).lstrip()[:1]
    if step[1:-1].isdigit() and step[0] == "[":
        index = int(step[1:-1])
        elements = msgspec.json.decode(value, type=list[msgspec.Raw]) if opening == b"[" else []
        for element in elements[index : index + 1]:
            yield from ((step + rest, [branch]) for rest, branch in _branches(element, steps[1:]))
    elif opening == b"{":
        for key, member in msgspec.json.decode(value, type=dict[str, msgspec.Raw]).items():
            if step in (_ANY_KEY, f".{key}"):
                for rest, branch in _branches(member, steps[1:]):
                    yield f".{clipped(key)}{rest}", {key: branch}


def _malformed(description: str, body: bytes) -> str:
    offset = re.search(r"\(byte (\d+)\)", description)
    if offset:
        start = int(offset[1])
        if number := re.match(rb"-?(NaN|Infinity)", body[start : start + 9]):
            key = re.search(rb'"([^"]{1,80})"\s*:\s*-?$', body[max(0, start - 100) : start])
            where = f" for {key[1].decode(errors='replace')}" if key else ""
            return f"JSON has no {number[1].decode()}: send a finite number or null{where} (byte {start})"
    return description if description.startswith("JSON") else f"JSON is malformed: {description.lower()}"
