"""Numbers as people write them: either decimal mark, thousands in groups, currency and percent signs."""

import math
import re
from typing import Literal

Mark = Literal["point", "comma"]

_SPACES = " \xa0\u202f\u2009"
_GAPS = f"'\u2019{_SPACES}"
_DRESSED = re.compile(
    rf"(?P<sign>[-+−–]?)(?:[A-Z]{{0,2}}[$€£¥₹₽₩][{_SPACES}]?)?(?P<inner_sign>[-−]?)"
    rf"(?P<digits>[\d.,](?:[\d.,{_GAPS}]*[\d.,])?)(?P<exponent>[eE][-+]?\d{{1,3}})?"
    rf"[{_SPACES}]?(?:[$€£¥₹₽₩]|(?P<percent>%))?(?P<last_sign>-?)",
    re.ASCII,
)


def _digits(decimal: str, group: str) -> re.Pattern[str]:
    # A leading zero marks a code, not a quantity. The second grouping is India's.
    groups = rf"[1-9]\d{{0,2}}(?:[{group}{_GAPS}]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}(?=\.)"
    return re.compile(rf"(?P<whole>0|[1-9]\d*|{groups}|(?=.\d))(?:[{decimal}](?P<fraction>\d+))?")


_DIGITS = {"point": _digits(".", ","), "comma": _digits(",", ".")}
_FROM_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}
# A longer run of digits is an id, which a float would round.
_MAX_DIGITS = 18


def parse_number(text: str, mark: Mark) -> int | float | None:
    """None unless `text` is a number with that decimal mark. Whole numbers come as int."""
    text = text if text.isascii() else text.translate(_FROM_FULL_WIDTH)
    if text.isascii() and text.isdigit():
        return int(text) if len(text) <= _MAX_DIGITS and (text[0] != "0" or text == "0") else None
    owed = text.startswith("(") and text.endswith(")") and not re.fullmatch(r"\(\d+,\d+\)", text)
    dressed = _DRESSED.fullmatch(text[1:-1] if owed else text)
    digits = dressed and _DIGITS[mark].fullmatch(dressed["digits"])
    if not dressed or not digits:
        return None
    whole = re.sub(r"\D", "", digits["whole"]) or "0"
    power = int(dressed["exponent"][1:] if dressed["exponent"] else 0) - (2 if dressed["percent"] else 0)
    negative = owed or bool(dressed["sign"].strip("+") or dressed["inner_sign"] or dressed["last_sign"])
    exact = not power and not (digits["fraction"] or "").strip("0") and len(whole) <= _MAX_DIGITS
    size = int(whole) if exact else float(f"{whole}.{digits['fraction'] or 0}e{power}")
    return plain_number(-size if negative else size)


def plain_number(number: int | float) -> int | float | None:
    """1.0 and 1 are the same feature, and one that is not finite is absent."""
    if isinstance(number, int):
        return number
    if not math.isfinite(number):
        return None
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
