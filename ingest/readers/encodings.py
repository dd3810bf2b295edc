"""Chooses the character encoding of a text file."""

import codecs
import re
from itertools import islice

from ingest.readers.source import Source
from ingest.readers.summary import FileSummary
from mirec.errors import InvalidInputError
from mirec.wire.decoding import clipped

_CELL = re.compile(rb'[^\0-\x1f,;"]+')
_BLOCKS_SAMPLED = 4
# Of 120 short Windows-1252 tables, chardet took 12 for Windows-1250, none with a confidence above 0.04.
_MIN_CONFIDENCE = 0.05


def choose_encoding(source: Source, given: str | None, summary: FileSummary) -> str:
    """Return an encoding that decodes the whole file, and record it in the summary.

    `given` is for files that are not Unicode, so that one flag works for a mix of files.
    """
    # UTF-16 and UTF-32 may pass for UTF-8 with NULs in it.
    is_wide = b"\0" in source.start[:4]
    encoding = "utf-8"
    if is_wide or _first_bad_line(source, encoding):
        encoding = _detect(source, given, summary, is_wide=is_wide)
        if line := _first_bad_line(source, encoding):
            problem = f"is not {encoding} like the rest; save the file as UTF-8, or set --encoding"
            raise InvalidInputError(problem, field=summary.where(line))
    summary.encoding = encoding
    return encoding


def _detect(source: Source, given: str | None, summary: FileSummary, *, is_wide: bool) -> str:
    # Imported here because most files are UTF-8.
    import chardet

    # Ids and numbers drown the evidence: of 90 short logs, chardet got 53 right whole, and 84 by these cells.
    blocks = islice((block for block in source.blocks() if not block.isascii()), _BLOCKS_SAMPLED)
    cells = [] if is_wide else list({c: None for b in blocks for c in _CELL.findall(b) if not c.isascii()})
    guess = chardet.detect(
        b",".join(cells) or source.start,
        encoding_era=chardet.EncodingEra.MODERN_WEB,
        prefer_superset=True,
        compat_names=False,
    )
    encoding = guess["encoding"]
    if encoding and encoding.startswith(("utf-16", "utf-32")):
        return encoding
    if given:
        return given
    if not encoding or b"\0" in source.start:
        raise InvalidInputError(f"{source.name} is not text, Parquet or a workbook")
    # A stray byte in UTF-8 is an error to report, and no reason to garble the rest.
    if sum(cell.decode(errors="ignore").encode() == cell for cell in cells) >= len(cells) / 2:
        return "utf-8"
    example = clipped(max(cells[:100], key=len).decode(encoding, "replace"))
    if encoding != "cp1252" and guess["confidence"] < _MIN_CONFIDENCE:
        raise InvalidInputError(
            f"{source.name} is not UTF-8, and has too little text to tell what it is; add --encoding "
            f"{encoding} if {example!r} is right, or else another, such as cp1252 for Western Europe"
        )
    summary.infer(f"in {encoding}, a cell is {example!r} (--encoding sets another)")
    return encoding


def _first_bad_line(source: Source, encoding: str) -> int | None:
    """Return the number of the first line that `encoding` cannot decode, or None."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    try:
        for block in source.blocks():
            line += decoder.decode(block).count("\n")
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        return line + (
            error.object.count(b"\n", 0, error.start) if isinstance(error, UnicodeDecodeError) else 0
        )
    return None
