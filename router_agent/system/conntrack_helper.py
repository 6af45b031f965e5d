"""Reading the connection table after the agent has given up CAP_NET_ADMIN."""

import contextlib
import gc
import os
import pwd
import socket
from itertools import islice
from typing import NoReturn

import msgspec

from pqm.network.recording.translations import Translation
from router_agent.system import conntrack, privileges

_PART = 256  # connections in one message
_DECODER = msgspec.msgpack.Decoder(list[Translation])


class ConntrackHelper:
    """A child process that keeps that capability, and lists the translated connections on request.

    It holds no other descriptor, takes no other input, and ends when the agent does.
    """

    def __init__(self, account: pwd.struct_passwd | None) -> None:
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._child = os.fork()
        if self._child == 0:
            _serve(theirs, account)
        theirs.close()

    def ask(self) -> None:
        with contextlib.suppress(OSError):  # `answer` tells of it
            self._socket.send(b"?")

    def answer(self, wait: bool = False) -> list[Translation] | None:
        """The next part, of which the last is empty. None if it is not there yet."""
        try:
            return _DECODER.decode(self._socket.recv(1 << 16, 0 if wait else socket.MSG_DONTWAIT))
        except BlockingIOError:
            return None
        except (OSError, msgspec.DecodeError):
            raise conntrack.NoTracking("the connection table cannot be read") from None

    def close(self) -> None:
        self._socket.close()
        os.waitpid(self._child, 0)


def _serve(channel: socket.socket, account: pwd.struct_passwd | None) -> NoReturn:
    try:
        gc.disable()  # it would copy the agent's memory, and close descriptors that are gone
        privileges.become_helper(channel.fileno(), privileges.CAP_NET_ADMIN, account)
        while channel.recv(1):
            table = conntrack.read_table()
            while part := list(islice(table, _PART)):
                channel.send(msgspec.msgpack.encode(part))
            channel.send(msgspec.msgpack.encode([]))
    finally:
        os._exit(0)
