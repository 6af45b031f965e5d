"""The pcap streams that agents read in place of interfaces, and the times of their packets.

A busy machine must not look like a faulty network. So each write ends with a time mark, without
which an agent's intervals do not end, and an agent that has stalled holds up no other's feed.
"""

import contextlib
import fcntl
import socket
import struct
import termios
import time
from collections.abc import Callable, Iterator

from pqm.packets.frames import LinkType
from router_agent.clock import SECOND, wall_offset
from sim.flows import MAX_BACKLOG
from sim.supervisor import Supervisor

_PCAP_HEADER = struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 1 << 18, LinkType.RAW)
_RECORD = struct.Struct("<IIII")
_TIME_MARK = b""
_SEND_BUFFER = 4 << 20  # bytes; the kernel may allow fewer
_MOST_UNSENT = 32 << 20  # bytes, as in a capture ring. Past that, all traffic waits for the agent
# Few and large writes, since each one wakes an agent. A margin still spans four of them.
_WRITES_PER_INTERVAL, _LONGEST_PAUSE = 20, 0.05


class Feed:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self.waiting: list[bytes] = []
        self._unsent = bytearray(_PCAP_HEADER)
        self.flush(time.time_ns())

    @classmethod
    def connect(cls, supervisor: Supervisor, file: str) -> "Feed":
        connection = supervisor.stack.enter_context(socket.socket(socket.AF_UNIX))
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
        connection.connect(file)
        return cls(connection)

    @property
    def drained(self) -> bool:
        """Whether the agent has read all that was written."""
        return not any(fcntl.ioctl(self._connection, termios.TIOCOUTQ, bytes(4)))

    def flush(self, stamp: int) -> None:
        """Write the packets that wait, as seen at these Unix nanoseconds."""
        packets, self.waiting = [*self.waiting, _TIME_MARK], []
        seconds, rest = divmod(stamp, SECOND)
        records = (_RECORD.pack(seconds, rest, len(each), len(each)) + each for each in packets)
        self._unsent += b"".join(records)
        if len(self._unsent) > _MOST_UNSENT:
            self._connection.sendall(self._unsent)
            self._unsent.clear()
        with contextlib.suppress(BlockingIOError):
            while self._unsent:
                del self._unsent[: self._connection.send(self._unsent, socket.MSG_DONTWAIT)]


def pause_for(interval: float) -> float:
    """Seconds between two writes."""
    return min(interval / _WRITES_PER_INTERVAL, _LONGEST_PAUSE)


def write_times(
    supervisor: Supervisor, pause: float, prepare: Callable[[], None] = lambda: None
) -> Iterator[float]:
    """The monotonic time of each write, which is read after `prepare`.

    After a stall it first gives the earliest of those that were missed, so that packets which a
    link was holding back arrive when they were due.
    """
    last = time.monotonic()
    while not supervisor.stopping.wait(pause):
        prepare()
        now = time.monotonic()
        for missed in range(1, int(min(now - last, MAX_BACKLOG) / pause)):
            yield last + missed * pause
        yield (last := now)


def stamp_of(moment: float) -> int:
    """A monotonic time in Unix nanoseconds."""
    return round(moment * SECOND) + wall_offset()
