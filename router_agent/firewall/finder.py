"""The agent's side: has the helper trace while the firewall drops, and keeps the samples."""

import asyncio
import contextlib
import logging
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from weakref import WeakSet

import msgspec

from pqm.errors import PqmError
from router_agent.firewall.messages import LARGEST, MOST_WANTED, Sample
from router_agent.firewall.shares import RuleShares

log = logging.getLogger(__name__)

_POLL = 0.1  # seconds
_STAY = 10.0  # seconds for which tracing goes on after the last drop
_LONGEST_STAY = 640.0  # it doubles while drops are so rare that each comes after tracing has ended
_STARTING = 20.0  # seconds that the helper may take

_decode = msgspec.msgpack.Decoder(list[Sample] | str).decode


class RuleFinder:
    """Make it while the process has CAP_NET_ADMIN, or it raises PqmError. Then call `start`.

    `dropping` gives the interfaces whose packets the firewall has just dropped. The helper
    becomes `user`, if one is given.
    """

    def __init__(self, dropping: Callable[[], Iterable[str]], user: str = "") -> None:
        self._listeners: WeakSet[RuleShares] = WeakSet()
        self._dropping = dropping
        self._until: dict[str, float] = {}
        self._stays: dict[str, float] = {}  # of those that have given no sample yet
        self._asked: list[str] = []
        self._timer: asyncio.TimerHandle | None = None
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            command = [sys.executable, "-P", "-m", "router_agent.firewall.helper", user]
            self._helper = subprocess.Popen(
                command, stdin=theirs.fileno(), stdout=subprocess.DEVNULL
            )
        self._socket.settimeout(_STARTING)
        answer: list[Sample] | str = "its helper process did not start"
        with contextlib.suppress(OSError, msgspec.DecodeError):
            answer = _decode(self._socket.recv(LARGEST))
        if answer:
            self.close()
            raise PqmError(answer)
        self._socket.setblocking(False)

    def listen(self, selects: Callable[[bytes], bool]) -> RuleShares:
        """It gets the samples for as long as it is kept."""
        self._listeners.add(shares := RuleShares(selects))
        return shares

    def start(self) -> None:
        """Goes on in the running event loop, until it is closed."""
        self._timer = asyncio.get_running_loop().call_later(_POLL, self.start)
        self.poll(time.monotonic())

    def poll(self, now: float) -> None:
        try:
            self._ask(now)
            while data := self._socket.recv(LARGEST):
                self._take(_decode(data))
        except BlockingIOError:
            return
        except ConnectionError:
            pass
        log.error("rules are no longer named, since the helper process ended: restart the agent")
        self.close()
        for listener in self._listeners:
            listener.forget()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._socket.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._helper.wait(1)

    def _ask(self, now: float) -> None:
        self._until = {each: until for each, until in self._until.items() if until > now}
        for each in self._dropping():
            if each not in self._until:
                if len(self._until) >= MOST_WANTED:
                    continue
                stay = min(2 * self._stays.pop(each, _STAY / 2), _LONGEST_STAY)
                self._stays = dict([*self._stays.items(), (each, stay)][-4 * MOST_WANTED :])
            self._until[each] = now + self._stays.get(each, _STAY)
        if (wanted := sorted(self._until)) != self._asked:
            self._socket.send(msgspec.msgpack.encode(wanted))
            self._asked = wanted

    def _take(self, answer: list[Sample] | str) -> None:
        if isinstance(answer, str):
            log.warning("rules are not named, because %s", answer)
            return
        for sample in answer:
            self._stays.pop(sample.traffic.arrived, None)
        for listener in self._listeners:
            listener.add(answer)
