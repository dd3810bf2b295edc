"""Turns a compressed file or a pipe into a plain file that can be read more than once."""

import bz2
import gzip
import lzma
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from mirec.errors import InvalidInputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_OTHER_SPREADSHEET = "is a spreadsheet that is not .xlsx, or has a password; save the sheet as .xlsx or CSV"
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile, zstd.ZstdError)
_ZIP = b"PK\x03\x04"
# A zstd frame, or the skippable frame that its parallel compressor writes first.
_ZSTD = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")
# The magic numbers of unsupported formats, each with its error message.
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": _OTHER_SPREADSHEET,
    b"\x04\x22\x4d\x18": "is packed with LZ4; unpack it first",
    b"Obj\x01": "is Avro; convert it to Parquet",
}


@contextmanager
def plain_file(path: Path) -> Iterator[Path]:
    """Yield `path`, or a temporary uncompressed copy if it is compressed or a pipe.

    Inferring a file's format means reading it more than once.
    """
    with tempfile.TemporaryDirectory(prefix="mirec-") as scratch:
        try:
            plain = path if path.is_file() else _copy_to(path.open("rb"), Path(scratch) / "piped")
            if opener := _decompressor(plain, path):
                plain = _copy_to(opener(plain), Path(scratch) / "unpacked")
        except _DAMAGE as error:
            raise InvalidInputError(f"{path} is damaged or cut short: {error}") from None
        except (OSError, RuntimeError) as error:
            raise InvalidInputError(
                f"cannot read {path}: {getattr(error, 'strerror', None) or error}"
            ) from None
        yield plain


def first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def is_workbook(path: Path) -> bool:
    """Return whether a file is an .xlsx workbook, which is a zip archive."""
    if first_bytes(path, 4) != _ZIP or not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _copy_to(source: IO[bytes], target: Path) -> Path:
    with source, target.open("wb") as copy:
        shutil.copyfileobj(source, copy)
    return target


def _decompressor(plain: Path, original_path: Path) -> Callable[[Path], Any] | None:
    """Return the function that opens the file's compression format, or None if it is not compressed.

    `original_path` is the name to use in error messages.
    """
    start = first_bytes(plain, 10)
    if problem := _UNREADABLE.get(start[:4]):
        raise InvalidInputError(f"{original_path} {problem}")
    if start.startswith(_ZIP) and not is_workbook(plain):
        return lambda archive: _open_only_member(archive, original_path)
    if start.startswith(_ZSTD):
        return zstd.open
    if start.startswith(b"BZh") and start.endswith(b"1AY&SY"):
        return bz2.open
    if start.startswith(b"\xfd7zXZ"):
        return lzma.open
    return gzip.open if start.startswith(b"\x1f\x8b") else None


def _open_only_member(archive: Path, original_path: Path) -> IO[bytes]:
    with zipfile.ZipFile(archive) as zip_file:
        names = [name for name in zip_file.namelist() if not name.endswith("/") and "__MACOSX/" not in name]
        if {"[Content_Types].xml", "content.xml"} & set(names):
            raise InvalidInputError(f"{original_path} {_OTHER_SPREADSHEET}")
        if len(names) != 1:
            raise InvalidInputError(
                f"{original_path} holds {len(names)} files; unpack it and name the ones to read"
            )
        return zip_file.open(names[0])
