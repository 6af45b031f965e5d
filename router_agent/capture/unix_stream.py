"""Capture without privileges: a pcap stream that another program writes to a Unix socket.

A record of length 0 is a *time mark*: every frame from before its stamp has been written. Once a
writer has sent one, the stream's time follows its stamps alone. If that writer stalls, intervals
end late, and no frame is moved into a later one.
"""

import contextlib
import os
import select
import socket
import stat
import time
from collections.abc import Iterator

import numpy as np

from pqm.errors import InputError, PqmError
from pqm.packets.files.stream import FrameStream
from pqm.packets.frames import Frames
from router_agent.capture.base import NO_FRAMES, CaptureUnavailable, FrameReader, ReadResult
from router_agent.clock import wall_offset

# Nanoseconds that a writer without time marks may take from stamping a frame to sending it.
_STAMP_LAG = 25_000_000


class UnixStream:
    """Listens for one writer at a time. A new one counts as an interface that was made again."""

    workers = 1

    def __init__(self, name: str, path: str) -> None:
        self.name = name
        self._path = path
        self._listener = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
        try:
            _remove_if_stale(self._path)
            self._listener.bind(self._path)
            os.chmod(self._path, 0o600)  # whoever can connect decides what this point saw
            self._listener.listen()
        except OSError as error:
            self._listener.close()
            raise PqmError(f"{name}: cannot listen: {error.strerror or error}") from None
        self._listener.setblocking(False)

    def open(self) -> list[FrameReader]:
        try:
            connection, _ = self._listener.accept()
        except OSError:
            raise CaptureUnavailable("no writer has connected") from None
        return [_Stream(connection)]

    def close(self) -> None:
        self._listener.close()
        with contextlib.suppress(OSError):  # it may have been root's
            os.unlink(self._path)


def _remove_if_stale(path: str) -> None:
    """Only a socket that nobody listens on: what a killed agent leaves."""
    if os.path.exists(path) and stat.S_ISSOCK(os.lstat(path).st_mode):
        with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM) as probe:
            try:
                probe.connect(path)
            except ConnectionRefusedError:
                os.unlink(path)


class _Stream:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._poll = select.poll()
        self._poll.register(connection, select.POLLIN)
        self._decoder = FrameStream("the stream")
        self._batches: Iterator[Frames] = iter(())
        self._horizon = time.monotonic_ns()
        self._marks_time = False

    def read(self, timeout: float) -> ReadResult:
        try:
            frames = next(self._batches, None) or self._receive(timeout)
        except (InputError, OSError) as error:
            raise CaptureUnavailable(str(error)) from None
        if frames:
            times = frames.index["time"]
            times -= wall_offset()
            np.maximum.accumulate(times.clip(self._horizon, time.monotonic_ns()), out=times)
            self._horizon = int(times[-1])
            if (marks := frames.index["length"] == 0).any():
                self._marks_time, frames = True, Frames(frames.data, frames.index[~marks])
        return ReadResult(frames, self._horizon)

    def close(self) -> None:
        self._connection.close()

    def _receive(self, timeout: float) -> Frames:
        asked = time.monotonic_ns()
        if not self._poll.poll(0):
            if not self._marks_time:
                self._horizon = max(self._horizon, asked - _STAMP_LAG)
            if not self._poll.poll(timeout * 1000):
                return NO_FRAMES
        count = self._connection.recv_into(self._decoder.space())
        if not count:
            raise CaptureUnavailable("the writer has left")
        self._batches = self._decoder.filled(count)
        return next(self._batches, NO_FRAMES)
