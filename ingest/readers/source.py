"""Opens a file that may be compressed or a pipe, so that its content can be read more than once."""

import io
import os
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, BinaryIO, TextIO, cast

from xopen import xopen

from ingest.readers.limits import MAX_ROW, check_unpacked, over_limit
from mirec.errors import InvalidInputError
from mirec.signals import let_ctrl_c_interrupt_system_calls

PARQUET = b"PAR1"
ZIP = b"PK\x03\x04"
_BLOCK_BYTES = 2**20
# The skippable frame with which zstd's parallel compressor starts a file. xopen does not know it.
_PARALLEL_ZSTD = b"\x50\x2a\x4d\x18"
_OTHER_SPREADSHEET = "is a spreadsheet that is not .xlsx, or has a password; save the sheet as .xlsx or CSV"
# The magic numbers of unsupported formats, each with its error message.
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": _OTHER_SPREADSHEET,
    b"\x04\x22\x4d\x18": "is packed with LZ4; unpack it first",
    b"Obj\x01": "is Avro; convert it to Parquet",
}


class Source:
    """An input file's content, which is unpacked afresh at each reading. `start` is its first block."""

    def __init__(self, path: Path, scratch: Path) -> None:
        self.name = str(path)
        self.scratch = scratch
        self._path = path
        if not path.is_file():
            let_ctrl_c_interrupt_system_calls()
            with self._read_errors(), path.open("rb") as pipe:
                self._path = self._copy(self._within_row_limit(pipe), "piped")
        self.size = self._path.stat().st_size
        with self._read_errors(), self._open() as content:
            self.start = content.read(_BLOCK_BYTES)
        if problem := _UNREADABLE.get(self.start[:4]):
            raise InvalidInputError(f"{path} {problem}")

    def blocks(self) -> Iterator[bytes]:
        """Yield the content, and raise InvalidInputError if it is damaged or unpacks to too much."""
        unpacked = 0
        with self._read_errors(), self._open() as content:
            for line, block in self._within_row_limit(content):
                unpacked += len(block)
                check_unpacked(unpacked, self.size, f"{self.name}, line {line}")
                yield block

    @contextmanager
    def text(self, encoding: str) -> Iterator[TextIO]:
        """Open the content as text, once `blocks` has found it sound."""
        encoding = "utf-8-sig" if encoding == "utf-8" else encoding
        with self._open() as content, io.TextIOWrapper(cast(BinaryIO, content), encoding) as file:
            yield file

    def unpacked(self) -> Path:
        """Return a plain file with the content, for the formats whose readers jump about in it."""
        with self._path.open("rb") as file:
            is_plain = file.read(_BLOCK_BYTES) == self.start
        return self._path if is_plain else self._copy(enumerate(self.blocks()), "unpacked")

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            # Opened by its descriptor, since xopen would trust a name's extension over the content.
            file = stack.enter_context(os.fdopen(os.open(self._path, os.O_RDONLY), "rb"))
            magic = file.peek(4)[:4]
            if magic == ZIP and (member := self._only_member(stack.enter_context(zipfile.ZipFile(file)))):
                yield stack.enter_context(member)
            else:
                file.seek(0)
                packing = "zst" if magic == _PARALLEL_ZSTD else None
                yield stack.enter_context(xopen(file, "rb", threads=0, format=packing))

    def _only_member(self, archive: zipfile.ZipFile) -> IO[bytes] | None:
        """Open the one file in a zip archive, or return None if the archive is an .xlsx workbook."""
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX/" not in name]
        if "xl/workbook.xml" in names:
            return None
        if {"[Content_Types].xml", "content.xml"} & set(names):
            raise InvalidInputError(f"{self.name} {_OTHER_SPREADSHEET}")
        if len(names) != 1:
            raise InvalidInputError(
                f"{self.name} holds {len(names)} files; unpack it and name the ones to read"
            )
        return archive.open(names[0])

    def _within_row_limit(self, stream: IO[bytes]) -> Iterator[tuple[int, bytes]]:
        """Yield blocks with the lines that they start on, and stop at a row that no format could accept."""
        line = 1
        row_bytes = 0
        while block := stream.read(_BLOCK_BYTES):
            # The rows of a JSON array may share a line, and a character takes at most four bytes.
            row_bytes = 0 if any(end in block for end in b"\n\r}") else row_bytes + len(block)
            if row_bytes > 4 * MAX_ROW:
                raise over_limit(f"{self.name}, line {line}", "the row", MAX_ROW)
            yield line, block
            line += block.count(b"\n")

    def _copy(self, blocks: Iterator[tuple[int, bytes]], name: str) -> Path:
        with (self.scratch / name).open("wb") as copy:
            copy.writelines(block for _, block in blocks)
        return self.scratch / name

    @contextmanager
    def _read_errors(self) -> Iterator[None]:
        try:
            yield
        except InvalidInputError:
            raise
        # Each decompressor has errors of its own, with no other class in common.
        except Exception as error:
            if isinstance(error, OSError) and error.strerror:
                raise InvalidInputError(f"cannot read {self.name}: {error.strerror}") from None
            raise InvalidInputError(
                f"{self.name} cannot be unpacked, and may be cut short: {error}"
            ) from None


@contextmanager
def open_source(path: Path) -> Iterator[Source]:
    with tempfile.TemporaryDirectory(prefix="mirec-") as scratch:
        yield Source(path, Path(scratch))
