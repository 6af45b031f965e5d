"""The bodies of rows: one version byte, then deflated MessagePack."""

import zlib
from typing import Generic, TypeVar

import msgspec

from pqm.errors import InputError

T = TypeVar("T")

_VERSION = b"\x01"
_RAW_DEFLATE = -15  # no header or checksum: the database has its own


class Codec(Generic[T]):
    def __init__(self, shape: type[T], deflate: bool = True) -> None:
        """Without `deflate`, the bytes are stored as they are, in the same format."""
        self._level = zlib.Z_DEFAULT_COMPRESSION if deflate else zlib.Z_NO_COMPRESSION
        self._decoder = msgspec.msgpack.Decoder(shape)

    def pack(self, value: T) -> bytes:
        return _VERSION + zlib.compress(msgspec.msgpack.encode(value), self._level, _RAW_DEFLATE)

    def unpack(self, body: bytes) -> T:
        if body[:1] != _VERSION:
            raise InputError(
                f"the history holds a record of version {int.from_bytes(body[:1])}, "
                "which this pqm does not know: upgrade pqm"
            )
        try:
            return self._decoder.decode(zlib.decompress(body[1:], _RAW_DEFLATE))
        except (zlib.error, msgspec.DecodeError) as error:
            raise InputError(f"the history holds a damaged record: {error}") from None


class Record(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A stored value. Fields are stored by position: add new ones at the end, with a default."""
