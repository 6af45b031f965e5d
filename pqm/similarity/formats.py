"""What the stored forms share: a tag and a version first, and a checksum last."""

import contextlib
import os
import secrets
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pqm.errors import InputError, MismatchError

_CHECKSUM = struct.Struct("<I")


@dataclass(frozen=True)
class Format:
    name: str
    tag: bytes
    version: int
    fields: struct.Struct

    def pack(self, values: tuple[int, ...], *parts: bytes) -> bytes:
        data = b"".join((self.tag, bytes([self.version]), self.fields.pack(*values), *parts))
        return data + _CHECKSUM.pack(zlib.crc32(data))

    def unpack(self, data: bytes) -> tuple[tuple[Any, ...], memoryview]:
        """The fixed fields, and what follows them."""
        view, start = memoryview(data), len(self.tag) + 1
        if len(view) < start or view[: start - 1] != self.tag:
            raise InputError(f"not a pqm {self.name}")
        if view[start - 1] != self.version:
            raise InputError(
                f"the {self.name} has version {view[start - 1]}; this release reads {self.version}"
            )
        body, end = start + self.fields.size, len(view) - _CHECKSUM.size
        if end < body or view[end:] != _CHECKSUM.pack(zlib.crc32(view[:end])):
            raise InputError(f"the {self.name} is cut short or damaged")
        return self.fields.unpack_from(view, start), view[body:end]


def require_alike(sketch: object, other: object, *settings: str) -> None:
    """Refuse a partner whose samples mean something else."""
    if type(other) is not type(sketch):
        raise MismatchError(f"cannot compare {type(sketch).__name__} with {type(other).__name__}")
    for name in settings:
        ours, theirs = getattr(sketch, name), getattr(other, name)
        if ours != theirs:
            raise MismatchError(
                f"cannot compare sketches that differ in {name}: {ours} and {theirs}"
            )


def replace_file(path: Path, data: bytes) -> None:
    """Write beside the file and rename, so that a crash or a full disk leaves the old one."""
    partial = path.parent / f".{path.name}.{secrets.token_hex(4)}"
    try:
        with partial.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise InputError(f"{path}: {error.strerror}") from None
