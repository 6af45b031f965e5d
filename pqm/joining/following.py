"""Both ends of the talk by which a joined node follows its controller.

The node names its run, and the controller gives a challenge. Each end takes only what bears its
own, so nothing can be replayed to either, even across a restart.
"""

import os
import secrets
from dataclasses import dataclass, field

from pqm.errors import Refused
from pqm.joining.messages import (
    MOST_STATE_BYTES,
    STATE_SECONDS,
    Files,
    Push,
    Reply,
    State,
    Survey,
    seal,
    unseal,
)

HEARD_SECONDS = 3.5 * STATE_SECONDS  # for which a state counts, and a challenge

_START_BYTES = 12  # of a challenge: drawn as the controller starts. The rest is its clock
_MOST_RUNS = 8
_NEW_SECONDS = 12.0  # a round of hellos, in case the first was lost, and the states that follow


class Following:
    """The node's end."""

    def __init__(self, release: str, host: str) -> None:
        self._release, self._host = release, _printable(host)
        self._run, self._serial = secrets.randbits(62), 0
        self.challenge = b""
        self._refused = b"", ""

    def state(self, secret: bytes, held: Push, survey: Survey) -> bytes:
        self._serial += 1
        numbers = self._run, self._serial, self.challenge, held.version, held.files.digest
        return seal(secret, State(*numbers, self._release, self._host, survey, *self._refused))

    def take(self, secret: bytes, held: Push, data: bytes) -> Push | None:
        """The files to change to, if the reply has any. Raises Refused."""
        reply = unseal(secret, Reply, data)
        if reply.run != self._run:
            raise Refused("stale", "it was meant for another run of this node")
        self.challenge = reply.challenge
        if reply.push and reply.push.version <= held.version:
            raise Refused("replayed", "its config is no newer than the one in use")
        return reply.push

    def is_first_of_its_controller(self, challenge_before: bytes) -> bool:
        """Whether the last state did not count, since it had no challenge of that controller's."""
        return self.challenge[:_START_BYTES] != challenge_before[:_START_BYTES]

    def refuse(self, push: Push, error: str) -> bool:
        """Whether that is news."""
        before, self._refused = self._refused, (push.files.digest, _printable(error))
        return before != self._refused


@dataclass(slots=True)
class _Run:
    state: State
    first: float
    last: float


@dataclass(slots=True)
class Followed:
    """The controller's end, for one node. `now` is by a clock that never steps."""

    secret: bytes = field(repr=False)
    _start: bytes = field(default_factory=lambda: os.urandom(_START_BYTES))
    _runs: dict[int, _Run] = field(default_factory=dict)  # the latest to be heard is the last

    def take(self, data: bytes, files: Files, now: float) -> bytes:
        """The reply. Raises Refused."""
        if len(data) > MOST_STATE_BYTES:
            raise Refused("oversize", f"a node's state of {len(data):,} bytes")
        state = unseal(self.secret, State, data)
        before = self._runs.get(state.run)
        if before and state.serial <= before.state.serial:
            raise Refused("replayed", "a node's state is older than its last")
        start, given = state.challenge[:_START_BYTES], state.challenge[_START_BYTES:]
        if start != self._start or not -1 < now - int.from_bytes(given) <= HEARD_SECONDS:
            return seal(self.secret, Reply(state.run, self._challenge(now)))
        self._runs.pop(state.run, None)
        self._runs[state.run] = _Run(state, before.first if before else now, now)
        self._runs = dict(list(self._runs.items())[-_MOST_RUNS:])
        return self._reply(state, files, now)

    def pushes(self, files: Files, now: float) -> list[bytes]:
        """For files that have just changed."""
        behind = (run.state for run in self._running(now) if run.state.digest != files.digest)
        return [self._reply(state, files, now) for state in behind]

    def states(self, now: float) -> list[State]:
        """One for each machine that runs as this node. More than one is a copied identity."""
        return [run.state for run in self._running(now)]

    def is_new(self, now: float) -> bool:
        """Whether its hellos, or its neighbours' word of them, may still be on their way."""
        return any(now - run.first < _NEW_SECONDS for run in self._running(now))

    def _running(self, now: float) -> list[_Run]:
        """A run that was last heard before a later one began has only been restarted."""
        heard = [run for run in self._runs.values() if now - run.last <= HEARD_SECONDS]
        newest = max((run.first for run in heard), default=0.0)
        return sorted((run for run in heard if run.last >= newest), key=lambda run: run.first)

    def _reply(self, state: State, files: Files, now: float) -> bytes:
        push = None if files.digest == state.digest else Push(state.version + 1, files)
        return seal(self.secret, Reply(state.run, self._challenge(now), push))

    def _challenge(self, now: float) -> bytes:
        return self._start + int(now).to_bytes(8)


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text[:300])
