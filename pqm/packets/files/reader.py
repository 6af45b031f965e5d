"""Reads a capture file or a rotated set of them, compressed or not, in bounded memory."""

import os
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from io import BufferedIOBase, BufferedReader
from pathlib import Path

from pqm.errors import InputError
from pqm.packets.files.compression import UNPACKING_ERRORS, unpacked
from pqm.packets.files.headers import FileInfo
from pqm.packets.files.stream import FrameStream
from pqm.packets.files.window import open_window
from pqm.packets.frames import Frames, LinkType
from pqm.packets.identity import LINK_TYPES

_LINK_NAMES = {
    6: "Token Ring",
    10: "FDDI",
    107: "Frame Relay",
    117: "pflog",
    189: "USB",
    192: "PPI",
    197: "ERF",
    201: "Bluetooth",
    220: "USB",
    227: "CAN",
    249: "USB",
    253: "Netlink",
}


@dataclass(frozen=True, slots=True)
class FileSet:
    """The files of one capture, oldest first. As a path it is the first; its size is theirs."""

    files: tuple[Path, ...]

    def __fspath__(self) -> str:
        return os.fspath(self.files[0])

    def stat(self) -> os.stat_result:
        first = self.files[0].stat()
        size = sum(file.stat().st_size for file in self.files)
        return os.stat_result((*first[:6], size, *first[7:]))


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
        self._links: set[int] = set()  # of the files before the present one

    def __iter__(self) -> Iterator[Frames]:
        self.frames = self.position = 0
        self.description, self.cut_short = FileInfo(), False
        for path in self.path.files if isinstance(self.path, FileSet) else [self.path]:
            name = self.name if path is self.path else f"{self.name}, in {Path(path).name!r}"
            try:
                with open(path, "rb") as file:
                    yield from self._read(file, name)
            except OSError as error:
                raise InputError(f"{name}: {error.strerror or error}") from None

    @property
    def unknown_links(self) -> list[str]:
        """The link types in the file that pqm cannot read, in words."""
        unknown = sorted({*self._links, *self.description.links} - LINK_TYPES)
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
                "it reads Ethernet, 802.11, Linux cooked, raw IP, PPP, HDLC, loopback, NFLOG, "
                "PKTAP, Juniper Ethernet and enc"
            )
        elif {LinkType.WIFI, LinkType.RADIOTAP} & set(self.description.links):
            cause += ". If the Wi-Fi network is encrypted, decrypt the file first with airdecap-ng"
        raise InputError(f"{self.name}: no IP packets: {cause}")

    def _read(self, file: BufferedReader, name: str) -> Iterator[Frames]:
        stream, frames_before, bytes_before = FrameStream(name), self.frames, self.position
        stream.description.dropped_earlier = self.description.dropped
        self._links.update(self.description.links)
        self.description = stream.description
        source = unpacked(file)
        with open_window(file, name) if source is file else nullcontext() as window:
            pieces = window.slide(stream) if window else self._copy(source, stream)
            for frames in pieces:
                position = stream.wanted.start if source is file else _position(file)
                self.frames, self.position = frames_before + stream.frames, bytes_before + position
                yield frames
        if not stream.started:
            cause = "too short to be a pcap or pcapng capture" if stream.pending else "empty"
            raise InputError(f"{name}: the file is {cause}")
        self.cut_short |= stream.pending > 0

    def _copy(self, source: BufferedIOBase, stream: FrameStream) -> Iterator[Frames]:
        count, cut = 1, False
        while count and not cut:
            count, cut = _fill(source, stream.space(), stream.name)
            self.cut_short |= cut
            yield from stream.filled(count)


def _fill(source: BufferedIOBase, space: memoryview, name: str) -> tuple[int, bool]:
    """The bytes read, and whether compressed data broke off. All before the break is kept."""
    count = 0
    try:
        while count < len(space) and (more := source.readinto1(space[count:])):
            count += more
    except EOFError:
        return count, True
    except Exception as error:
        damaged = isinstance(error, zlib.error) or type(error).__name__ in UNPACKING_ERRORS
        if damaged or (isinstance(error, OSError) and error.errno is None):  # bz2's and gzip's
            raise InputError(f"{name}: damaged compressed data: {error}") from None
        raise
    return count, False


def _position(file: BufferedReader) -> int:
    return file.tell() if file.seekable() else 0
