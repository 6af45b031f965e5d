"""What the running controller knows of the invited nodes, in two files of its state folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import msgspec

from pqm.config.controller import ControllerConfig
from pqm.config.members import Members
from pqm.config.network import NetworkConfig
from pqm.config.parse.lenient_toml import read_text
from pqm.errors import InputError
from pqm.joining.exchange import Admission
from pqm.joining.following import HEARD_SECONDS
from pqm.joining.messages import State, Survey
from pqm.joining.proposal import Proposal, propose
from pqm.network.topology import Topology

ADMISSIONS_FILE, ROSTER_FILE = "joined.json", "roster.json"

_EMPTY = Topology((), ())

T = TypeVar("T")


class Admissions(msgspec.Struct, frozen=True):
    """The only record of each node's lasting secret, and of which tokens are used."""

    pqm_joined: int = 1
    nodes: dict[str, Admission] = {}

    def valid(self, members: Members) -> dict[str, Admission]:
        """Removing a node, or inviting it anew, ends its admission."""
        ids = {name: invitation.id for name, invitation in members.invitations.items()}
        return {name: each for name, each in self.nodes.items() if ids.get(name) == each.invitation}


class Roster(msgspec.Struct, frozen=True):
    """For the commands and the map. It holds no secret, and a start makes it afresh."""

    time: float = 0.0
    loaded: bytes = b""  # the digest of the members that the controller has read
    states: dict[str, list[State]] = {}  # of each joined node: one for each machine that is heard
    new: list[str] = []  # the nodes that were first heard a moment ago

    def is_current(self, now: float) -> bool:
        return abs(now - self.time) < HEARD_SECONDS

    @property
    def surveys(self) -> Mapping[str, Survey]:
        """Two machines with one identity have no one set of cables."""
        return {name: each[0].survey for name, each in self.states.items() if len(each) == 1}

    def proposal(
        self, network: NetworkConfig | None, members: Members, with_management: bool = False
    ) -> Proposal:
        edges = [name for name, each in members.invitations.items() if each.edge]
        surveys = {name: each for name, each in self.surveys.items() if name in members.nodes}
        topology = network.topology if network else _EMPTY
        return propose(topology, surveys, edges, with_management, members.nodes, self.new)


def read_admissions(config: ControllerConfig) -> Admissions:
    return _read(config.state_dir / ADMISSIONS_FILE, Admissions)


def read_roster(config: ControllerConfig) -> Roster:
    return _read(config.state_dir / ROSTER_FILE, Roster)


def twins(name: str, states: list[State]) -> str:
    machines = " and ".join(f"{state.host} ({_an_address(state)})" for state in states)
    return (
        f"{len(states)} machines run as {name}: {machines}. "
        f"Run `pqm-controller invite --replace --node {name}`, and join only the right one"
    )


def _an_address(state: State) -> str:
    ranked = sorted(state.survey.interfaces, key=lambda each: not each.to_broker)
    return next((a.partition("/")[0] for each in ranked for a in each.addresses), "no address")


def _read(file: Path, kind: type[T]) -> T:
    if not file.exists():
        return kind()
    try:
        return msgspec.json.decode(read_text(file), type=kind)
    except (msgspec.DecodeError, RecursionError):
        raise InputError(f"{file}: is damaged. Put it back from a backup") from None
