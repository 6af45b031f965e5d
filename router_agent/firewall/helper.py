"""The process that keeps CAP_NET_ADMIN, so that the one which parses packets need not.

Its standard input is a socket to the agent. All that the agent can ask is on which interfaces
to sample. It ends when the agent does, and the kernel then removes its tables.
"""

import os
import pwd
import select
import socket
import sys

import msgspec

from router_agent.firewall.messages import LARGEST, MOST_WANTED
from router_agent.firewall.tracing import Tracing
from router_agent.system import privileges

_PAUSE = 0.05  # seconds between readings
_RETRY = 5.0  # seconds
_IN_A_MESSAGE = 24  # samples, which fit whatever the rules' names are


def main(user: str) -> None:
    agent = socket.socket(fileno=os.dup(0))
    account = pwd.getpwnam(user) if user else None
    try:
        privileges.become_helper(agent.fileno(), privileges.CAP_NET_ADMIN, account)
        for _ in ("input", "output", "errors"):  # or the netlink sockets would take their numbers
            os.open(os.devnull, os.O_WRONLY)
        tracing = Tracing()
    except PermissionError:
        agent.send(msgspec.msgpack.encode("it takes CAP_NET_ADMIN, which the agent was not given"))
    except OSError as error:
        agent.send(msgspec.msgpack.encode(f"nftables cannot be reached: {error}"))
    else:
        agent.send(msgspec.msgpack.encode([]))
        _serve(agent, tracing)


def _serve(agent: socket.socket, tracing: Tracing) -> None:
    wanted: list[str] = []
    failed = False
    while True:
        pause = _RETRY if failed else _PAUSE if wanted else None
        if asked := bool(select.select([agent], [], [], pause)[0]):
            if not (request := agent.recv(LARGEST)):
                return
            wanted = msgspec.msgpack.decode(request, type=list[str])[:MOST_WANTED]
        try:
            samples = tracing.read()
            if asked or failed:
                tracing.trace(wanted)
            tracing.adjust()
        except OSError as error:
            if not failed:
                complaint = f"nftables refused to trace: {error.strerror}"
                agent.send(msgspec.msgpack.encode(complaint))
            failed = True
            continue
        failed = False
        for at in range(0, len(samples), _IN_A_MESSAGE):
            agent.send(msgspec.msgpack.encode(samples[at : at + _IN_A_MESSAGE]))


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    except ConnectionError:
        sys.exit()  # the agent is gone
