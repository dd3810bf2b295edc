"""Works out which characters a text file's bytes stand for."""

import codecs
import re
from pathlib import Path

from charset_normalizer import from_bytes

from ingest.readers.source import first_bytes
from ingest.readers.summary import FileSummary
from mirec.errors import InvalidInputError

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WINDOWS_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "cp949")
_COMMON_CODE_PAGES = [*_WINDOWS_CODE_PAGES, "gb18030", "big5"]
_BLOCK_BYTES = 2**20
_SAMPLE_WORDS = 5000
_FOREIGN_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*")
# What other code pages look like when read as Windows-1252: runs of accents, signs inside words, and
# capitals or rare letters in the middle of a word.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{4}|[^\W\d][£¥¦¨¯±¹³¼½¾¿\u02c6\u02dcƒ†‡‰][^\W\d]|[£¥¯][a-zà-ÿ]|[a-z][¹¾¿]|[a-z][À-ÖØ-ÞŒŸ]|[ðþÐÞ\ufffd]"
    r"|[a-z][ŽŠŸ]|[ŽŠŸ][a-z]*[\u2018-\u201aƒ„…]"
)


def detect_encoding(path: Path, stated: str | None, summary: FileSummary) -> str:
    """A byte-order mark or valid UTF-8 outranks `stated`, so that one flag serves a mix of files."""
    start = first_bytes(path, 4096)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    encoding = marked or _unmarked_utf16(start) or "utf-8"
    line = _first_bad_line(path, encoding)
    if line is not None and encoding == "utf-8":
        encoding = _known(stated) if stated else _code_page(path, summary.where(line))
        line = _first_bad_line(path, encoding)
    if line is not None:
        raise InvalidInputError(
            f"is not {encoding} like the rest; save it as UTF-8", field=summary.where(line)
        )
    if not encoding.startswith("utf-8"):
        summary.infer(f"encoding {encoding}" + ("" if marked or stated else " (--encoding sets another)"))
    return encoding


def _known(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except LookupError:
        raise InvalidInputError(f"unknown encoding {name!r}; try cp1252", field="--encoding") from None
    return name


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) < max(1, len(start) // 8) or min(even, odd) > max(even, odd) // 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _first_bad_line(path: Path, encoding: str) -> int | None:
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
            # UTF-16 and UTF-32 without the byte-order mark that they start with.
            return line
    return None


def _code_page(path: Path, where: str) -> str:
    words = _foreign_words(path)
    if sum(word.decode(errors="ignore").encode() == word for word in words) >= len(words) / 2:
        raise InvalidInputError("is not UTF-8 like the rest of the file; save it as UTF-8", field=where)
    strange = sum(bool(_NOT_WESTERN.search(word.decode("cp1252", "replace"))) for word in words)
    if strange <= len(words) / 20:
        return "cp1252"
    guesses = [guess.encoding for guess in from_bytes(b" ".join(words), cp_isolation=_COMMON_CODE_PAGES)]
    word = max(words, key=len)[:40]
    readings = (f"{name} if {word.decode(name, 'replace')!r} is right" for name in (*guesses[:4], "cp1252"))
    raise InvalidInputError(
        f"is not UTF-8, and does not say what it is; add --encoding {', '.join(readings)}", field=where
    )


def _foreign_words(path: Path) -> list[bytes]:
    words: dict[bytes, None] = {}
    with path.open("rb") as file:
        while len(words) < _SAMPLE_WORDS and (block := file.read(_BLOCK_BYTES)):
            if not block.isascii():
                words.update(dict.fromkeys(_FOREIGN_WORD.findall(block)))
    return list(words)
