"""The running controller's part: it admits nodes, sends their files, and notes what they find."""

import asyncio
import contextlib
import os
import time
from collections.abc import Callable

import msgspec

from controller.joining.roster import (
    ADMISSIONS_FILE,
    ROSTER_FILE,
    Admissions,
    Roster,
    read_admissions,
    twins,
)
from controller.log import ERROR, INFO, WARNING, Log
from controller.settings import ControllerSettings
from pqm.config import mqtt
from pqm.config.generate.output import write_file
from pqm.config.members import MEMBERS_FILE, Members
from pqm.errors import PqmError, Refused
from pqm.joining.exchange import Admission, admit
from pqm.joining.following import Followed
from pqm.joining.messages import STATE_SECONDS, Push, Welcome
from pqm.joining.proposal import Proposal

_TICK = 0.2  # seconds
_ROSTER_SECONDS_PER_NODE = 0.002  # between two writings of the roster
_QUIET_SECONDS = 300.0  # between two complaints about one node
_REQUEST_PAUSE = 0.2  # seconds between two requests with one token. Mosquitto limits no rate


class JoiningDesk:
    def __init__(
        self,
        settings: Callable[[], ControllerSettings],
        send: Callable[[str, bytes], None],
        log: Log,
    ) -> None:
        self._settings, self._send, self._log = settings, send, log
        self._members = Members()
        self._admitted: dict[str, Admission] = {}
        self._followed: dict[str, Followed] = {}
        self._names: dict[str, tuple[str, bool]] = {}  # by topic, with whether it is a token's
        self._asked: dict[str, float] = {}
        self._quiet_until: dict[tuple[str | None, str], float] = {}
        self._stirred, self._written, self._loaded = True, 0.0, b""
        self._roster = Roster()
        self._proposed: tuple[ControllerSettings, object, Proposal] | None = None
        if (first := settings()).members:
            self._admitted = read_admissions(first.config).nodes

    async def run(self, reload: Callable[[], None]) -> None:
        """`reload` is called when the files have changed, and once in case they just did."""
        try:
            await self._follow_files(reload)
        finally:  # so that the commands know that it has stopped
            with contextlib.suppress(OSError):
                (self._settings().config.state_dir / ROSTER_FILE).unlink()

    async def _follow_files(self, reload: Callable[[], None]) -> None:
        seen = None
        while True:
            if (settings := self._settings()).members:
                with contextlib.suppress(OSError):
                    found = os.stat(settings.config.file.parent / MEMBERS_FILE)
                    if seen != (seen := (found.st_ino, found.st_mtime_ns)):
                        reload()
                self._follow_settings()
                await self._write_roster()
            await asyncio.sleep(_TICK)

    def receive(self, topic: str, data: bytes) -> None:
        """Raises Refused."""
        self._follow_settings()
        name, is_guest = self._names.get(topic, ("", False))
        if is_guest:
            self._send(mqtt.joining_topics(mqtt.guest_id(name))[1], self._admit(name, data))
        elif followed := self._followed.get(name):
            self._tell(name, followed.take(data, self._members.nodes[name].files, time.monotonic()))
            self._stirred = True
        else:
            raise Refused("unknown-path", "no such node has joined")

    def check_identity(self, node: str) -> None:
        """Raises Refused while two machines run as that node: their reports would blame wires."""
        if len(self._roster.states.get(node, ())) > 1:
            raise Refused("duplicate-node", "two machines run as this node")

    def proposal(self) -> Proposal | None:
        """For the map. Any thread may call it."""
        settings, roster = self._settings(), self._roster
        if settings.members is None:
            return None
        made = self._proposed
        if not (made and made[0] is settings and made[1] == (roster.surveys, roster.new)):
            proposal = roster.proposal(settings.config.network, settings.members)
            made = self._proposed = settings, (roster.surveys, roster.new), proposal
        return made[2]

    def _admit(self, name: str, data: bytes) -> bytes:
        if time.monotonic() < self._asked.get(name, 0.0) + _REQUEST_PAUSE:
            raise Refused("busy", "requests to join come too fast")
        self._asked[name] = time.monotonic()
        member, before = self._members.nodes[name], self._admitted.get(name)
        welcome = Welcome(Push(1, member.files), self._members.authorities)
        admission, answer = admit(member.invitation, before, welcome, data, time.time())
        if admission is None:
            why = "is used" if before else "has expired"
            self._once(f"{name}: a machine tried to join with a token that {why}", WARNING, name)
        elif before is None:
            self._store(self._admitted | {name: admission})
            self._followed[name], self._stirred = Followed(admission.secret), True
            self._log.event("joining", f"{name} has joined", INFO, node=name)
        return answer

    def _store(self, admitted: dict[str, Admission]) -> None:
        """A token is spent only once that is on the disk."""
        file = self._settings().config.state_dir / ADMISSIONS_FILE
        try:
            write_file(file, msgspec.json.encode(Admissions(nodes=admitted)))
        except (PqmError, OSError) as error:
            raise Refused("busy", f"nobody can join: {error}") from None
        self._admitted = admitted

    def _follow_settings(self) -> None:
        members = self._settings().members
        if members is None or members is self._members:
            return
        if not self._admitted:  # joining may have been turned on by this reload
            with contextlib.suppress(PqmError):
                self._admitted = read_admissions(self._settings().config).nodes
        self._members, self._loaded, self._stirred = members, members.digest, True
        self._admitted = Admissions(nodes=self._admitted).valid(members)
        self._names = {
            mqtt.joining_topics(login(name))[0]: (name, login is mqtt.guest_id)
            for name in members.nodes
            for login in (mqtt.node_id, mqtt.guest_id)
        }
        before, self._followed = self._followed, {}
        for name, admission in self._admitted.items():
            same = name in before and before[name].secret == admission.secret
            followed = self._followed[name] = before[name] if same else Followed(admission.secret)
            for push in followed.pushes(members.nodes[name].files, time.monotonic()):
                self._tell(name, push)

    async def _write_roster(self) -> None:
        now = time.monotonic()
        pause = _ROSTER_SECONDS_PER_NODE * len(self._followed) if self._stirred else STATE_SECONDS
        if now < self._written + pause:
            return
        states = {name: followed.states(now) for name, followed in self._followed.items()}
        self._stirred, self._written = False, now
        for name, each in states.items():
            if len(each) > 1:
                self._once(twins(name, each), ERROR, name)
            elif each and each[0].refuses(self._members.nodes[name].files):
                self._once(f"{name} keeps its old config: {each[0].error}", ERROR, name)
        file = self._settings().config.state_dir / ROSTER_FILE
        new = [name for name, followed in self._followed.items() if followed.is_new(now)]
        self._roster = Roster(time.time(), self._loaded, states, new)
        try:
            await asyncio.to_thread(write_file, file, msgspec.json.encode(self._roster))
        except (PqmError, OSError) as error:
            self._once(f"`accept` and `status` cannot be told of the nodes: {error}", ERROR, None)

    def _tell(self, name: str, message: bytes) -> None:
        self._send(mqtt.joining_topics(mqtt.node_id(name))[1], message)

    def _once(self, text: str, level: str, node: str | None) -> None:
        if time.monotonic() >= self._quiet_until.get((node, level), 0.0):
            self._quiet_until[node, level] = time.monotonic() + _QUIET_SECONDS
            self._log.event("joining", text, level, node=node)
