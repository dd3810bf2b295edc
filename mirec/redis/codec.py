"""Encodes the values stored in Redis: one byte of format version, then MessagePack."""

from typing import Generic, TypeVar

import msgspec

from mirec.errors import require_version

T = TypeVar("T")

_encode = msgspec.msgpack.Encoder().encode


class VersionedCodec(Generic[T]):
    """Packs and unpacks one type of stored value. `what` names that value in error messages."""

    def __init__(self, what: str, kind: type[T], *, version: int = 1) -> None:
        self._what = what
        self._version = version
        self._prefix = bytes([version])
        self._decoder = msgspec.msgpack.Decoder(kind)

    def pack(self, value: T) -> bytes:
        return self._prefix + _encode(value)

    def unpack(self, stored: bytes) -> T:
        """Decode a value. Raises NewerFormatError for a later version, msgspec.DecodeError for garbage."""
        require_version(self._what, found=stored[0] if stored else 0, supported=self._version)
        return self._decoder.decode(memoryview(stored)[1:])
