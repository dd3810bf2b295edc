"""Turns a compressed file or a pipe into a plain file that can be read more than once."""

import bz2
import gzip
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from mirec.errors import InvalidInputError

_SPREADSHEET = "is a spreadsheet; save the sheet as CSV"
# The magic numbers of unsupported formats, each with its error message.
_UNREADABLE = {
    b"\x28\xb5\x2f\xfd": "is packed with zstd; unpack it first, or use gzip",
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
}


@contextmanager
def plain_file(path: Path) -> Iterator[Path]:
    """Yield `path`, or a temporary uncompressed copy if it is compressed or a pipe.

    Inferring a file's format means reading it more than once.
    """
    if path.is_dir():
        raise InvalidInputError(f"{path} is a folder; name the files in it, such as {path / '*.csv'}")
    with tempfile.TemporaryDirectory(prefix="mirec-") as scratch:
        try:
            plain = path if path.is_file() else _copy_to(path.open("rb"), Path(scratch) / "piped")
            if opener := _decompressor(plain, path):
                plain = _copy_to(opener(plain), Path(scratch) / "unpacked")
        except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile) as error:
            raise InvalidInputError(f"{path} is damaged or cut short: {error}") from None
        except (OSError, RuntimeError) as error:
            raise InvalidInputError(
                f"cannot read {path}: {getattr(error, 'strerror', None) or error}"
            ) from None
        yield plain


def first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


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
    if start.startswith(b"PK\x03\x04"):
        return lambda archive: _open_only_member(archive, original_path)
    if start.startswith(b"BZh") and start.endswith(b"1AY&SY"):
        return bz2.open
    if start.startswith(b"\xfd7zXZ"):
        return lzma.open
    return gzip.open if start.startswith(b"\x1f\x8b") else None


def _open_only_member(archive: Path, original_path: Path) -> IO[bytes]:
    with zipfile.ZipFile(archive) as zip_file:
        names = [name for name in zip_file.namelist() if not name.endswith("/") and "__MACOSX/" not in name]
        if {"[Content_Types].xml", "content.xml"} & set(names):
            raise InvalidInputError(f"{original_path} {_SPREADSHEET}")
        if len(names) != 1:
            raise InvalidInputError(
                f"{original_path} holds {len(names)} files; unpack it and name the ones to read"
            )
        return zip_file.open(names[0])
