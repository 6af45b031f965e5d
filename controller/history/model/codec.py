"""The bodies of rows: one version byte, then deflated MessagePack."""

import zlib
from typing import Generic, TypeVar

import msgspec

from pqm.errors import InputError

T = TypeVar("T")

_VERSION = b"\x01"
_RAW_DEFLATE = -15  # no header or checksum: the database has its own
_SMALL, _SMALL_TABLES = 4096, (-12, 4)  # bytes, and a window and memory level that suit them


class Codec(Generic[T]):
    def __init__(self, shape: type[T], deflate: bool = True) -> None:
        """Without `deflate`, the bytes are stored as they are, in the same format."""
        self._level = zlib.Z_DEFAULT_COMPRESSION if deflate else zlib.Z_NO_COMPRESSION
        self._decoder = msgspec.msgpack.Decoder(shape)

    def pack(self, value: T) -> bytes:
        plain = msgspec.msgpack.encode(value)
        # zlib clears 256 kB of tables for each body, unless told that small ones will do.
        window, memory = (
            _SMALL_TABLES if len(plain) <= _SMALL else (_RAW_DEFLATE, zlib.DEF_MEM_LEVEL)
        )
        packer = zlib.compressobj(self._level, zlib.DEFLATED, window, memory)
        return _VERSION + packer.compress(plain) + packer.flush()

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
