"""Detects the character encoding of a text file."""

import codecs
import re
from pathlib import Path

from charset_normalizer import from_bytes

from ingest.readers.source import first_bytes
from ingest.readers.summary import FileSummary
from mirec.errors import InvalidInputError

# UTF-32 comes first, because its little-endian byte-order mark begins with UTF-16's.
_BOM_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WINDOWS_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp874")
# For each East Asian encoding, the two-byte codes of the characters that make up most everyday text: Hangul,
# the first level of hanzi, and kana with the first level of kanji. The narrowest ranges come first.
_EVERYDAY_CODES = {
    "cp949": re.compile(rb"[\xb0-\xc8][\xa1-\xfe]"),
    "gb18030": re.compile(rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]"),
    "euc_jp": re.compile(rb"[\xa1\xa4\xa5\xb0-\xcf][\xa1-\xfe]"),
    "cp932": re.compile(rb"[\x81-\x83\x88-\x98][\x40-\xfc]"),
    "big5": re.compile(rb"[\xa1\xa4-\xc6][\x40-\x7e\xa1-\xfe]"),
}
_COMMON_CODE_PAGES = [*_WINDOWS_CODE_PAGES, *_EVERYDAY_CODES]
_MAX_SUGGESTIONS = 5
_BLOCK_BYTES = 2**20
_SAMPLE_WORDS = 5000
# A word with bytes above ASCII. The second byte of a Japanese or Chinese character may be an ASCII sign.
_NON_ASCII_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*(?:[\x80-\xff][@\[-`{}~]?[A-Za-z]*)+")
# What other code pages look like when read as Windows-1252: runs of accents, symbols inside words, and
# capitals or rare letters in the middle of a word.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{4}|[^\W\d][£¥¦¨¯±¹³¼½¾¿\u02c6\u02dcƒ†‡‰][^\W\d]|[£¥¯][a-zà-ÿ]|[a-z][¹¾¿]|[a-z][À-ÖØ-ÞŒŸ]|[ðþÐÞ\ufffd]"
    r"|[a-z][ŽŠŸ]|[ŽŠŸ][a-z]*[\u2018-\u201aƒ„…]"
    # Two bytes to a character: runs with no ASCII letter, other than one sign repeated, as in €€€.
    r"|^(?![«“„¿¡])([^\0-\x7f])(?!\1|[»”…])[^\0-\x7f]$|([^\0-\x7f])(?!\2)[^\0-\x7f][^\0-\x7f»”…]"
    # The same where the second byte is an ASCII letter, as in Big5.
    r"|^[¤-ª¬-¾][@-~][¡-ÿ]"
    # Czech and Turkish letters, which come out as Western ones in places where those do not occur.
    r"|[ìùý][a-z]|ø.*[íáý]|[íáý].*ø"
)


def detect_encoding(path: Path, given_encoding: str | None, summary: FileSummary) -> str:
    """Return an encoding that decodes the whole file, or raise InvalidInputError naming the bad line.

    A byte-order mark or valid UTF-8 overrides `given_encoding`, so that one flag works for a mix of files.
    """
    start = first_bytes(path, 4096)
    bom_encoding = next((name for bom, name in _BOM_ENCODINGS.items() if start.startswith(bom)), None)
    encoding = bom_encoding or _detect_bomless_utf16(start) or "utf-8"
    line = _first_bad_line(path, encoding)
    doubt = ""
    if line is not None and encoding == "utf-8":
        if given_encoding:
            encoding = _check_encoding(given_encoding)
        else:
            words = _non_ascii_words(path)
            encoding = _guess_code_page(words, summary.where(line))
            doubt = f", in which a word is {_example(words, encoding)!r} (--encoding sets another)"
        line = _first_bad_line(path, encoding)
    if line is not None:
        raise InvalidInputError(
            f"is not {encoding} like the rest; save it as UTF-8", field=summary.where(line)
        )
    if not encoding.startswith("utf-8"):
        summary.infer(f"encoding {encoding}{doubt}")
    return encoding


def _check_encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except LookupError:
        raise InvalidInputError(f"unknown encoding {name!r}; try cp1252", field="--encoding") from None
    return name


def _detect_bomless_utf16(start: bytes) -> str | None:
    """Recognise UTF-16 with no byte-order mark by its NUL bytes, which fall at even or odd offsets."""
    even_nuls = start[::2].count(0)
    odd_nuls = start[1::2].count(0)
    # Require NULs in about an eighth of the bytes on one side, and at most a quarter as many on the other.
    if (
        max(even_nuls, odd_nuls) < max(1, len(start) // 8)
        or min(even_nuls, odd_nuls) > max(even_nuls, odd_nuls) // 4
    ):
        return None
    return "utf-16-be" if even_nuls > odd_nuls else "utf-16-le"


def _first_bad_line(path: Path, encoding: str) -> int | None:
    """Return the number of the first line that `encoding` cannot decode, or None."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    with path.open("rb") as file:
        try:
            while block := file.read(_BLOCK_BYTES):
                line += decoder.decode(block).count("\n")
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return line + error.object.count(b"\n", 0, error.start)
        except UnicodeError:
            # Raised by the UTF-16 and UTF-32 decoders when the file has no byte-order mark.
            return line
    return None


def _guess_code_page(words: list[bytes], where: str) -> str:
    """Return cp1252 if at most 5% of the non-ASCII words look wrong in it.

    Otherwise raise InvalidInputError, suggesting likely encodings for the user to choose from.
    """
    # If at least half of the words are valid UTF-8, the file is UTF-8 with some bad bytes.
    if sum(word.decode(errors="ignore").encode() == word for word in words) >= len(words) / 2:
        raise InvalidInputError("is not UTF-8 like the rest of the file; save it as UTF-8", field=where)
    implausible = sum(bool(_NOT_WESTERN.search(word.decode("cp1252", "replace"))) for word in words)
    if implausible <= len(words) / 20:
        return "cp1252"
    names = [*_likely_code_pages(words)[:_MAX_SUGGESTIONS], "cp1252"]
    suggestions = (f"{name} if {_example(words, name)!r} is right" for name in names)
    raise InvalidInputError(
        f"is not UTF-8, and does not say what it is; add --encoding {', '.join(suggestions)}", field=where
    )


def _likely_code_pages(words: list[bytes]) -> list[str]:
    """Return the code pages that could have written `words`, the likeliest first.

    charset-normalizer needs more text than a few short words, so East Asian encodings whose everyday
    characters cover nine tenths of the bytes go before its guesses.
    """
    text = b" ".join(words)
    everyday = [
        name
        for name, codes in _EVERYDAY_CODES.items()
        if _count_non_ascii(codes.sub(b"", text)) <= _count_non_ascii(text) / 10
    ]
    guesses = [guess.encoding for guess in from_bytes(text, cp_isolation=_COMMON_CODE_PAGES)]
    return list(dict.fromkeys([*everyday[:3], *guesses, *everyday]))


def _count_non_ascii(text: bytes) -> int:
    return sum(byte > 0x7F for byte in text)


def _example(words: list[bytes], encoding: str) -> str:
    return max(words, key=len)[:40].decode(encoding, "replace")


def _non_ascii_words(path: Path) -> list[bytes]:
    """Sample the distinct words that contain non-ASCII bytes, from the start of the file."""
    words: dict[bytes, None] = {}
    with path.open("rb") as file:
        while len(words) < _SAMPLE_WORDS and (block := file.read(_BLOCK_BYTES)):
            if not block.isascii():
                words.update(dict.fromkeys(_NON_ASCII_WORD.findall(block)))
    return list(words)
