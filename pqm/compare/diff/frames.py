"""From packets back to the frames that carried them: one for many segments, many for a datagram."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pqm.compare.arrays import Numbers, Rows
from pqm.packets.frames import Frames
from pqm.packets.records import RECORD, Form, Note

MAX_FRAGMENTS = 16_384  # frames kept in case a later one completes their datagram

_HEADERS = 256  # a fragment's addresses and id lie within so many bytes
_REASSEMBLY_TIME = 1_000_000_000
_SIZES = ("offset", "captured", "link", "time", "length", "interface")


@dataclass(frozen=True, slots=True)
class CapturedFrame:
    data: bytes
    link: int
    time: int
    length: int
    interface: int


class FrameFinder:
    """Load each batch of a file's frames in turn, with the packets that came of it."""

    def __init__(self) -> None:
        self._frames = Frames.of([])
        self._records: Rows = np.empty(0, RECORD)
        self._loose: deque[tuple[int, CapturedFrame]] = deque(maxlen=MAX_FRAGMENTS)
        self._passed = 0

    def load(self, frames: Frames, batches: list[Rows]) -> None:
        self._passed += len(self._frames)
        self._frames = frames
        self._records = (
            batches[0] if len(batches) == 1 else np.concatenate([self._records[:0], *batches])
        )
        loose = np.ones(len(frames), bool)
        loose[self._records["frame"][self._records["form"] != Form.INCOMPLETE]] = False
        for place in np.flatnonzero(loose).tolist():
            self._loose.append((self._passed + place, self._captured_frame(place)))

    def frames_of(self, packets: Numbers) -> Iterator[tuple[CapturedFrame, str]]:
        """Each frame once, with a comment where only some of its segments are meant."""
        records = self._records.take(packets)
        places, firsts, counts = np.unique(records["frame"], True, return_counts=True)
        pieces = np.bincount(self._records["frame"])
        for place, record, count in zip(places.tolist(), records[firsts], counts, strict=True):
            frame = self._captured_frame(place)
            if record["notes"] & Note.REASSEMBLED:
                yield from ((each, "") for each in self._fragments(record, frame, place))
            partly = record["notes"] & Note.PIECE
            yield frame, f"{count} of this frame's {pieces[place]} wire segments" if partly else ""

    def _captured_frame(self, place: int) -> CapturedFrame:
        entry = self._frames.index[place]
        offset, captured, *rest = (int(entry[name]) for name in _SIZES)
        return CapturedFrame(bytes(self._frames.data[offset : offset + captured]), *rest)

    def _fragments(self, record: np.void, last: CapturedFrame, place: int) -> list[CapturedFrame]:
        """The earlier frames of the datagram that `last` completes."""
        start = int(record["ip_offset"])
        name, found = _datagram_name(last.data, start), []
        for number, frame in reversed(self._loose):
            if last.time - frame.time > _REASSEMBLY_TIME:
                break
            # The same link header too: `-i any` shows each fragment arriving and leaving.
            if (
                number < self._passed + place
                and (frame.interface, frame.data[:start]) == (last.interface, last.data[:start])
                and _datagram_name(frame.data, start) == name
            ):
                found.append(frame)
        return found[::-1]


def _datagram_name(frame: bytes, start: int) -> bytes:
    """The addresses and the id in a fragment's headers."""
    header = frame[start : start + _HEADERS].ljust(_HEADERS, b"\0")
    if header[0] >> 4 == 4:
        return header[4:6] + header[9:10] + header[12:20]
    following, at = header[6], 40
    while following in (0, 43, 60) and at + 8 <= _HEADERS:
        following, at = header[at], at + 8 * (header[at + 1] + 1)
    return header[8:40] + header[at + 4 : at + 8]
