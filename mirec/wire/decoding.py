"""JSON bytes into wire types, with errors that name the field and never echo the input."""

import codecs
import re
from typing import TypeVar

import msgspec

from mirec.errors import InvalidInputError

T = TypeVar("T")

# An integer id means the same as its decimal string.
Id = str | int
Scalar = bool | int | float | str
Features = dict[str, Scalar | list[Scalar | None] | None]

_LOCATED = re.compile(r"(?P<message>.*?)(?: - at (?:`key` in )?`\$(?P<path>[^`]*)`)?", re.DOTALL)
_ABOUT_FIELD = re.compile(
    r"Object (?P<problem>missing required|contains unknown) field `(?P<name>.*)`", re.DOTALL
)
_LONGEST_ECHO = 80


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
        raise _located(str(error), at) from None
    except msgspec.DecodeError as error:
        raise MalformedJsonError(_malformed(str(error), bytes(body)), field=at or None) from None
    except UnicodeDecodeError:
        raise MalformedJsonError("text is not valid UTF-8", field=at or None) from None
    except RecursionError:
        raise InvalidInputError("JSON is nested too deeply", field=at or None) from None


def clipped(text: str) -> str:
    """A caller's name for something, cut short enough to quote in an error."""
    return text if len(text) <= _LONGEST_ECHO else text[:_LONGEST_ECHO] + "…"


def _located(description: str, at: str) -> InvalidInputError:
    located = _LOCATED.fullmatch(description)
    message, path = (located["message"], at + (located["path"] or "")) if located else (description, at)
    if about := _ABOUT_FIELD.fullmatch(message):
        path += "." + clipped(about["name"])
        message = "is required" if about["problem"] == "missing required" else "unknown field"
    return InvalidInputError(
        message[0].lower() + message[1:200].replace("`", ""), field=path.lstrip(".") or None
    )


def _malformed(description: str, body: bytes) -> str:
    offset = re.search(r"\(byte (\d+)\)", description)
    if offset:
        start = int(offset[1])
        if number := re.match(rb"-?(NaN|Infinity)", body[start : start + 9]):
            key = re.search(rb'"([^"]{1,80})"\s*:\s*-?$', body[max(0, start - 100) : start])
            where = f" for {key[1].decode(errors='replace')}" if key else ""
            return f"JSON has no {number[1].decode()}: send a finite number or null{where} (byte {start})"
    return description if description.startswith("JSON") else f"JSON is malformed: {description.lower()}"
