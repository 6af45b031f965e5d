"""Reads a capture file, compressed or not, in bounded memory."""

import os
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from importlib import import_module
from io import BufferedIOBase, BufferedReader

from pqm.errors import InputError
from pqm.packets.files.headers import FileInfo
from pqm.packets.files.stream import FrameStream
from pqm.packets.files.window import open_window
from pqm.packets.frames import Frames
from pqm.packets.identity import LINK_TYPES

_COMPRESSORS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_LINK_NAMES = {
    6: "Token Ring",
    10: "FDDI",
    50: "PPP in HDLC",
    104: "Cisco HDLC",
    105: "802.11",
    107: "Frame Relay",
    117: "pflog",
    127: "802.11 radiotap",
    189: "USB",
    192: "PPI",
    197: "ERF",
    201: "Bluetooth",
    220: "USB",
    227: "CAN",
    239: "NFLOG",
    249: "USB",
    253: "Netlink",
    258: "PKTAP",
}


class CaptureFile:
    """Iterate for batches of frames, each valid until the next. The attributes follow along.

    A batch's `time` is 0 until the file has given one: pcapng's simple blocks have none.
    """

    def __init__(self, path: str | os.PathLike[str], name: str | None = None) -> None:
        self.path = path
        self.name = name or os.fspath(path)  # for errors
        self.frames = 0
        self.position = 0  # bytes of the file read, where that is known
        self.cut_short = False  # it ends inside a record; the frames before that were given
        self.description = FileInfo()

    def __iter__(self) -> Iterator[Frames]:
        try:
            with open(self.path, "rb") as file:
                yield from self._read(file)
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror or error}") from None

    @property
    def unknown_links(self) -> list[str]:
        """The link types in the file that pqm cannot read, in words."""
        unknown = sorted(set(self.description.links) - LINK_TYPES)
        return [f"{n} ({_LINK_NAMES[n]})" if n in _LINK_NAMES else str(n) for n in unknown]

    def require_ip(self, ip_frames: int) -> None:
        """After reading: refuse a file in which the parser found no IP, and say why."""
        if ip_frames:
            return
        if not self.frames:
            raise InputError(f"{self.name}: it holds no packets")
        cause = f"none of its {self.frames:,} frames carries IPv4 or IPv6"
        if unknown := self.unknown_links:
            cause = (
                f"pqm cannot read link type {', '.join(unknown)}; "
                "it reads Ethernet, Linux cooked, raw IP, PPP and loopback"
            )
        raise InputError(f"{self.name}: no IP packets: {cause}")

    def _read(self, file: BufferedReader) -> Iterator[Frames]:
        stream = FrameStream(self.name)
        self.description, self.cut_short = stream.description, False
        source = _unpacked(file)
        with open_window(file, self.name) if source is file else nullcontext() as window:
            pieces = window.slide(stream) if window else self._copy(source, stream)
            for frames in pieces:
                self.frames = stream.frames
                self.position = stream.wanted.start if source is file else _position(file)
                yield frames
        if not stream.started:
            cause = "too short to be a pcap or pcapng capture" if stream.pending else "empty"
            raise InputError(f"{self.name}: the file is {cause}")
        self.cut_short |= stream.pending > 0

    def _copy(self, source: BufferedIOBase, stream: FrameStream) -> Iterator[Frames]:
        while not self.cut_short and (count := self._fill(source, stream.space())):
            yield from stream.filled(count)

    def _fill(self, source: BufferedIOBase, space: memoryview) -> int:
        """Piece by piece, so that all that precedes a compressed file's cut end is kept."""
        count = 0
        try:
            while count < len(space) and (more := source.readinto1(space[count:])):
                count += more
        except EOFError:
            self.cut_short = True
        except Exception as error:
            # bz2 and gzip raise an OSError without a number; lzma, imported late, its own class.
            damaged = isinstance(error, zlib.error) or type(error).__name__ == "LZMAError"
            if damaged or (isinstance(error, OSError) and error.errno is None):
                raise InputError(f"{self.name}: damaged compressed data: {error}") from None
            raise
        return count


def _position(file: BufferedReader) -> int:
    return file.tell() if file.seekable() else 0


def _unpacked(file: BufferedReader) -> BufferedIOBase:
    start = file.peek(8)
    for magic, module in _COMPRESSORS.items():
        if start.startswith(magic):
            try:
                source: BufferedIOBase = import_module(module).open(file)
            except ImportError:
                raise OSError(f"this Python was built without {module}; unpack it first") from None
            return source
    return file
