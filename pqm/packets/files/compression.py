"""Unpacks a capture file, by the magic number at its start."""

import sys
from importlib import import_module
from io import BufferedIOBase, BufferedReader, RawIOBase
from typing import Any

_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_LEGACY_LZ4 = b"\x02\x21\x4c\x18"  # of `lz4 -l`
_MODULES = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\xfd7zXZ": "lzma",
    b"\x28\xb5\x2f\xfd": _ZSTD,
    b"\x50\x2a\x4d\x18": _ZSTD,  # pzstd starts with a frame to skip
    b"\x04\x22\x4d\x18": "lz4.frame",
    _LEGACY_LZ4: "lz4.block",
}
_LEGACY_BLOCK = 8 << 20  # bytes that a block unpacks to, at most
# Known by name, since their modules are imported late. lz4.frame has no class of its own.
UNPACKING_ERRORS = ("LZMAError", "ZstdError", "LZ4BlockError", "RuntimeError")


def unpacked(file: BufferedReader) -> BufferedIOBase:
    """The file itself, unless it is compressed."""
    start = file.peek(8)
    if not (name := next((n for magic, n in _MODULES.items() if start.startswith(magic)), "")):
        return file
    try:
        module = import_module(name)
    except ImportError:
        raise OSError(f"this Python lacks {name}; unpack the file first") from None
    source: BufferedIOBase
    if start.startswith(_LEGACY_LZ4):
        source = BufferedReader(_LegacyLz4(file, module))
    elif name == _ZSTD:  # `zstd --long` looks further back than is allowed by default
        window = module.DecompressionParameter.window_log_max
        source = module.open(file, options={window: window.bounds()[1]})
    else:
        source = module.open(file)
    return source


class _LegacyLz4(RawIOBase):
    """Blocks that each start with their length. The lz4 package reads only the newer frames."""

    def __init__(self, file: BufferedReader, block: Any) -> None:
        self._file, self._block, self._rest = file, block, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, space: Any) -> int:
        while not self._rest and (head := self._file.read(4)):
            if head == _LEGACY_LZ4:
                continue
            if (size := int.from_bytes(head, "little")) > 2 * _LEGACY_BLOCK:
                raise OSError("a block has an impossible length")
            if len(packed := self._file.read(size)) < size or len(head) < 4:
                raise EOFError
            self._rest = memoryview(self._block.decompress(packed, _LEGACY_BLOCK))
        count = min(len(space), len(self._rest))
        space[:count], self._rest = self._rest[:count], self._rest[count:]
        return count
