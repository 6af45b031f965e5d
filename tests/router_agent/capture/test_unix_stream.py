import contextlib
import socket
import struct
import tempfile
import time

import pytest

from pqm.errors import PqmError
from router_agent.capture.base import CaptureUnavailable
from router_agent.capture.unix_stream import UnixStream
from router_agent.clock import wall_offset

HEADER = struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 65535, 1)


def record(stamp, frame=bytes(60)):
    return struct.pack("<4I", *divmod(stamp, 10**9), len(frame), len(frame)) + frame


@pytest.fixture
def name():
    with tempfile.TemporaryDirectory() as short:  # a socket's path is limited to 107 bytes
        yield f"unix:{short}/stream"


@pytest.fixture
def ends(name):
    with (
        contextlib.closing(UnixStream(name, name[5:])) as stream,
        socket.socket(socket.AF_UNIX) as writer,
    ):
        with pytest.raises(CaptureUnavailable, match="no writer"):
            stream.open()
        writer.connect(name.removeprefix("unix:"))
        with contextlib.closing(stream.open()[0]) as reader:
            yield writer, reader


def test_frames_come_in_any_pieces_and_wild_stamps_are_bounded(ends):
    writer, reader = ends
    start, times = time.monotonic_ns(), []
    stamps = (time.time_ns(), 0, time.time_ns() + 10**15, time.time_ns())
    stream = HEADER + b"".join(map(record, stamps))
    for at in range(0, len(stream), 7):
        writer.sendall(stream[at : at + 7])
        times += reader.read(1).frames.index["time"].tolist()
    assert len(times) == 4 and times == sorted(times)
    assert start - 10**6 <= times[0] == times[1] and times[-1] <= time.monotonic_ns()


def test_time_passes_on_an_idle_stream(ends):
    now = time.monotonic_ns()
    assert any(ends[1].read(0.02).horizon > now for _ in range(10))


def test_time_waits_for_a_writer_that_marks_it(ends):
    writer, reader = ends
    writer.sendall(HEADER + record(time.time_ns(), b""))
    marked, stamp = reader.read(1), time.time_ns()
    assert not marked.frames
    assert {reader.read(0.03).horizon for _ in range(5)} == {marked.horizon}
    writer.sendall(record(stamp) + record(time.time_ns(), b""))
    late = reader.read(1)
    (seen,) = late.frames.index["time"].tolist()
    assert seen == pytest.approx(stamp - wall_offset(), abs=10**7) and late.horizon > seen + 10**8


@pytest.mark.parametrize("sent, why", [(b"", "has left"), (b"not a capture" * 9, "the stream")])
def test_a_writer_that_leaves_or_babbles_ends_the_reading(ends, sent, why):
    writer, reader = ends
    writer.sendall(sent)
    writer.close()
    with pytest.raises(CaptureUnavailable, match=why):
        reader.read(1)


def test_only_a_dead_socket_is_replaced(name):
    path = name.removeprefix("unix:")
    with socket.socket(socket.AF_UNIX) as left_behind:
        left_behind.bind(path)
    with (
        contextlib.closing(UnixStream(name, name[5:])),
        pytest.raises(PqmError, match="already in use"),
    ):
        UnixStream(name, name[5:])
    with open(path, "w") as file:
        file.write("somebody's file")
    with pytest.raises(PqmError, match="cannot listen"):
        UnixStream(name, name[5:])
