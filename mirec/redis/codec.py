"""A stored value is one byte of format version, then MessagePack."""

from typing import Generic, TypeVar

import msgspec

from mirec.errors import require_version

T = TypeVar("T")

_encode = msgspec.msgpack.Encoder().encode


class VersionedCodec(Generic[T]):
    def __init__(self, what: str, kind: type[T], *, version: int = 1) -> None:
        self._what, self._version = what, version
        self._prefix = bytes([version])
        self._decoder = msgspec.msgpack.Decoder(kind)

    def pack(self, value: T) -> bytes:
        return self._prefix + _encode(value)

    def unpack(self, stored: bytes) -> T:
        """Raises NewerFormatError for a later release's value, and msgspec.DecodeError for garbage."""
        require_version(self._what, found=stored[0] if stored else 0, supported=self._version)
        return self._decoder.decode(memoryview(stored)[1:])
