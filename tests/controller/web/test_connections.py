"""Idle and slow clients cannot keep others from the server."""

import select
import socket
import time
from contextlib import ExitStack, suppress

import pytest

from controller.web import connections
from tests.support.dashboard import Site

STARTS = {
    "idle": b"",
    "slow head": b"GET / HTTP/1.1\r\nHost: localhost\r\nX-Slow: ",
    "slow body": b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 900\r\n\r\ntoken=",
}


@pytest.fixture
def hold(tmp_path):
    """A site, and a function that opens a connection to it and leaves it unfinished."""
    with Site(tmp_path / "history.db", token="t" * 32) as site, ExitStack() as stack:

        def connect(start, source="127.0.0.1"):
            address = "127.0.0.1", int(site.url.rpartition(":")[2])
            held = stack.enter_context(socket.create_connection(address, 30, (source, 0)))
            held.sendall(start)
            return held

        yield site, connect


def ended(held):
    with suppress(ConnectionError):
        return held.recv(1) == b""
    return True


@pytest.mark.parametrize("start", STARTS.values(), ids=STARTS)
def test_a_newcomer_is_answered_however_many_connections_are_held(hold, start):
    site, connect = hold
    other = connect(b"GET /healthz HTTP/1.1\r\n", source="127.0.0.2")
    held = [connect(start) for _ in range(connections.MAX_CONNECTIONS + 40)]
    assert site.get("/healthz").status_code == 200
    assert all(map(ended, held[:40]))
    other.sendall(b"Host: localhost\r\n\r\n")  # the oldest, but its address holds few
    assert other.recv(12) == b"HTTP/1.1 200"


@pytest.mark.parametrize("start", ["slow head", "slow body"])
def test_a_trickle_does_not_put_off_the_deadline(hold, start, monkeypatch):
    monkeypatch.setattr(connections, "REQUEST_SECONDS", 0.3)
    give_up = time.monotonic() + 30
    with suppress(ConnectionError):
        held = hold[1](STARTS[start])
        while not select.select([held], [], [], 0.05)[0]:
            assert time.monotonic() < give_up
            held.sendall(b"x")
        assert ended(held)
