import socket
from types import SimpleNamespace

import pytest

from pqm.packets.files.stream import FrameStream
from sim.local import feeds


def test_a_stalled_agent_holds_up_nobody_and_gets_each_packet_with_its_time():
    ours, agents = socket.socketpair()
    with ours, agents:
        feed, decoder, seen = feeds.Feed(ours), FrameStream("feed"), []
        feed.waiting += [bytes(1000)] * 2000  # more than the socket holds
        feed.flush(5)
        while len(seen) < 2002:
            for frames in decoder.feed(agents.recv(1 << 20)):
                seen += frames.index[["length", "time"]].tolist()
            feed.flush(6)
    assert seen[1:2002] == [(1000, 5)] * 2000 + [(0, 5)]


def test_after_a_stall_the_first_writes_that_were_missed_are_made_up(monkeypatch):
    monkeypatch.setattr(feeds, "time", SimpleNamespace(monotonic=iter([0, 3, 3.06]).__next__))
    stopped = iter([False, False, True])
    stopping = SimpleNamespace(wait=lambda _: next(stopped))
    times = list(feeds.write_times(SimpleNamespace(stopping=stopping), 0.05))
    assert times == pytest.approx([0.05, 0.1, 0.15, 0.2, 3, 3.06])
