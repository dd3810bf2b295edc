"""Parses formatted numbers: either decimal mark, thousands separators, and currency and percent signs."""

import math
import re
from typing import Literal

DecimalMark = Literal["point", "comma"]

# How databases write a missing value as text.
NULL_TEXTS = frozenset({"", "\\N", "NULL", "null", "(null)"})

_SPACES = " \xa0\u202f\u2009"
# Thousands separators that are accepted with either decimal mark.
_GROUP_SEPARATORS = f"'\u2019{_SPACES}"
_FORMATTED_NUMBER = re.compile(
    rf"(?P<sign>[-+−–]?)(?:[A-Z]{{0,2}}[$€£¥₹₽₩][{_SPACES}]?)?(?P<inner_sign>[-−]?)"
    rf"(?P<digits>[\d.,](?:[\d.,{_GROUP_SEPARATORS}]*[\d.,])?)(?P<exponent>[eE][-+]?\d{{1,3}})?"
    rf"[{_SPACES}]?(?:[$€£¥₹₽₩]|(?P<percent>%))?(?P<last_sign>-?)",
    re.ASCII,
)


def _digits_pattern(decimal: str, group: str) -> re.Pattern[str]:
    """Build the pattern for a number's digits, given its decimal mark and thousands separator."""
    # A leading zero means a code, not a quantity. The second alternative is Indian grouping: 12,34,567.00.
    groups = rf"[1-9]\d{{0,2}}(?:[{group}{_GROUP_SEPARATORS}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?=\.)"
    return re.compile(rf"(?P<whole>0|[1-9]\d*|{groups}|(?=.\d))(?:[{decimal}](?P<fraction>\d+))?")


_DIGITS = {"point": _digits_pattern(".", ","), "comma": _digits_pattern(",", ".")}
# Maps the full-width characters of East Asian text to ASCII.
_FROM_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}
# A longer run of digits is an id, which a float would round.
_MAX_DIGITS = 18
# No number or time is written with more characters than this.
MAX_TEXT_LENGTH = 200


def parse_number(text: str, mark: DecimalMark) -> int | float | None:
    """Parse `text` with the given decimal mark, or return None. Whole numbers are returned as int."""
    text = text if text.isascii() else text.translate(_FROM_FULL_WIDTH)
    if text.isascii() and text.isdigit():
        return int(text) if len(text) <= _MAX_DIGITS and (text[0] != "0" or text == "0") else None
    # Accountants write a negative amount in parentheses, but "(1,2)" is a pair.
    parenthesised = text.startswith("(") and text.endswith(")") and not re.fullmatch(r"\(\d+,\d+\)", text)
    formatted = _FORMATTED_NUMBER.fullmatch(text[1:-1] if parenthesised else text)
    digits = formatted and _DIGITS[mark].fullmatch(formatted["digits"])
    if not formatted or not digits:
        return None
    whole = re.sub(r"\D", "", digits["whole"]) or "0"
    power = int(formatted["exponent"][1:] if formatted["exponent"] else 0) - (
        2 if formatted["percent"] else 0
    )
    negative = parenthesised or bool(
        formatted["sign"].strip("+") or formatted["inner_sign"] or formatted["last_sign"]
    )
    exact = not power and not (digits["fraction"] or "").strip("0") and len(whole) <= _MAX_DIGITS
    magnitude = int(whole) if exact else float(f"{whole}.{digits['fraction'] or 0}e{power}")
    return normalise_number(-magnitude if negative else magnitude)


def lone_number(text: str) -> int | float | None:
    """Parse a number that has no column to show its decimal mark, or return None if the mark matters.

    Text that is a number in JSON is read as JSON reads it, so 1.234 is near one, and 1,234 is in doubt.
    """
    try:
        number = float(text)
    except ValueError:
        if len(text) > MAX_TEXT_LENGTH:
            return None
        readings = {parse_number(text.strip(), "point"), parse_number(text.strip(), "comma")} - {None}
        return readings.pop() if len(readings) == 1 else None
    return number if math.isfinite(number) else None


def number_as_id(number: int | float) -> str | None:
    """The id that a number stands for, so that 7 and 7.0 are "7". None if a float may have lost digits."""
    if isinstance(number, float) and abs(number) >= 2**53:
        return None
    return str(normalise_number(number)).lower()


def normalise_number(number: int | float) -> int | float | None:
    """Convert a whole float to int, so that 1.0 and 1 are the same feature, and NaN or infinity to None."""
    if isinstance(number, int):
        return number
    if not math.isfinite(number):
        return None
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
