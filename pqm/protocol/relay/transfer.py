"""One message across one lossy link: the end that sends its chunks and the end that joins them."""

import math
from collections import deque
from itertools import cycle, islice

from pqm.errors import Refused
from pqm.protocol.relay.datagrams import ACK_SPAN, CHUNK_BYTES, Ack, Chunk

FIRST_WINDOW = 32  # chunks in flight before the first ack
MAX_WINDOW = 128  # what a socket's default buffer holds
BURST = 16  # chunks sent together...
BURST_GAP = 0.001  # ...and the seconds until the next ones
PROBES = 3  # chunks repeated when no ack comes
ACK_EVERY = 4


def _chunks_in(size: int) -> int:
    return math.ceil(size / CHUNK_BYTES)


class Sender:
    """Acks set the pace, so a neighbour that is slow or away is sent little.

    A chunk is lost once a later one is acked and it is not. The timer only sends probes, whose
    acks then tell what is missing: a long round trip costs a few datagrams, not a window.
    """

    def __init__(self, message: bytes, now: float, retry: float) -> None:
        self._message = message
        self._retry = retry
        self._count = _chunks_in(len(message))
        self._fresh = 0  # the first chunk that was never sent
        self._missing = 0  # the first chunk that the receiver lacks
        self._flying: dict[int, int] = {}  # chunk number -> serial of its last copy
        self._lost: deque[int] = deque()
        self._window = FIRST_WINDOW
        self._serial = 0
        self._send_at = now
        self._probe_at = now + retry

    @property
    def done(self) -> bool:
        return self._missing >= self._count

    @property
    def deadline(self) -> float:
        return self._send_at if self._may_send() else self._probe_at

    def poll(self, now: float) -> list[Chunk]:
        if now < self.deadline:
            return []
        chunks: list[Chunk] = []
        while len(chunks) < BURST and self._may_send():
            chunks.append(self._send(self._lost.popleft() if self._lost else self._take_fresh()))
        if not chunks:
            unacked = sorted(self._flying) or [self._missing]
            chunks = [self._send(number) for number in islice(cycle(unacked), PROBES)]
        self._send_at, self._probe_at = now + BURST_GAP, now + self._retry
        return chunks

    def acknowledge(self, ack: Ack) -> None:
        if ack.missing > self._fresh or ack.serial > self._serial:
            raise Refused("malformed", "an ack for what was never sent")
        self._missing = max(self._missing, ack.missing)

        def arrived(number: int) -> bool:
            return number < self._missing or bool(ack.beyond >> (number - ack.missing) & 1)

        self._lost = deque(number for number in self._lost if not arrived(number))
        for number, serial in list(self._flying.items()):
            if arrived(number):
                del self._flying[number]
                self._window = min(MAX_WINDOW, self._window + 1)
            elif serial < ack.serial:
                del self._flying[number]
                self._lost.append(number)

    def _may_send(self) -> bool:
        more = self._fresh < min(self._count, self._missing + ACK_SPAN)
        return len(self._flying) < self._window and (more or bool(self._lost))

    def _take_fresh(self) -> int:
        self._fresh += 1
        return self._fresh - 1

    def _send(self, number: int) -> Chunk:
        self._serial += 1
        self._flying[number] = self._serial
        start = number * CHUNK_BYTES
        data = self._message[start : start + CHUNK_BYTES]
        return Chunk(self._serial, len(self._message), number, data)


class Receiver:
    """Holds only the chunks that have come, and after the last, only enough to ack repeats."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._count = _chunks_in(size)
        self._chunks: dict[int, bytes] = {}
        self._serial = 0
        self._missing = 0
        self._beyond = 0
        self._unacked = 0

    @property
    def owes_ack(self) -> bool:
        return self._unacked > 0

    def add(self, chunk: Chunk) -> bytes | None:
        """The message, once: when this chunk completes it."""
        if chunk.size != self._size or chunk.number >= self._missing + ACK_SPAN:
            raise Refused("malformed", "a chunk that does not fit its transfer")
        self._serial = max(self._serial, chunk.serial)
        self._unacked += 1
        if chunk.number < self._missing:
            return None
        self._chunks.setdefault(chunk.number, chunk.data)
        self._beyond |= 1 << (chunk.number - self._missing)
        while self._beyond & 1:
            self._beyond >>= 1
            self._missing += 1
        if self._missing < self._count:
            return None
        return b"".join(self._chunks.pop(number) for number in range(self._count))

    def acks(self) -> list[Ack]:
        """One for every few chunks since the last call: acks get lost too."""
        copies = min(math.ceil(self._unacked / ACK_EVERY), PROBES)
        self._unacked = 0
        return [Ack(self._serial, self._missing, self._beyond)] * copies
