"""The joined nodes' part of `pqm-controller status`: each one's config and release."""

import time
from typing import NamedTuple

from rich.console import Group, RenderableType
from rich.text import Text

from controller.joining.roster import Roster, read_admissions, read_roster, twins
from controller.terminal.access import new_table
from pqm import __version__
from pqm.config.controller import ControllerConfig
from pqm.config.members import MEMBERS_FILE, Member, read_members
from pqm.joining.messages import State

CURRENT = "current"
_STYLES = {CURRENT: "green", "invited": "dim", "duplicate": "bold red", "refused": "bold red"}


class NodeStanding(NamedTuple):
    node: str
    config: str  # current, old, refused, duplicate, unheard, invited, expired or unknown
    detail: str = ""
    release: str | None = None
    host: str | None = None


def standings(config: ControllerConfig) -> list[NodeStanding]:
    """Those that need attention come first."""
    if not config.joining:
        return []
    members, now = read_members(config.file.parent / MEMBERS_FILE), time.time()
    joined, roster = read_admissions(config).valid(members), read_roster(config)
    found = [
        _joined(name, member, roster, now) if name in joined else _invited(name, member, now)
        for name, member in members.nodes.items()
    ]
    return sorted(found, key=lambda each: (each.config == CURRENT, not each.detail, each.node))


def nodes_view(nodes: list[NodeStanding], most: int) -> RenderableType:
    if not nodes:
        return Text("No node has joined yet. Run: pqm-controller invite --node NAME")
    rows = (
        (n.node, Text(n.config, _STYLES.get(n.config, "yellow")), n.release or "", n.detail)
        for n in nodes[:most]
    )
    more = [Text(f"and {len(nodes) - most:,} more")] if len(nodes) > most else []
    return Group(new_table(("NODE", "CONFIG", "RELEASE", ""), rows), *more)


def _invited(name: str, member: Member, now: float) -> NodeStanding:
    if now > member.invitation.expires:
        return NodeStanding(name, "expired", "its token was not used in time")
    return NodeStanding(name, "invited", "it has not joined yet")


def _joined(name: str, member: Member, roster: Roster, now: float) -> NodeStanding:
    if not roster.is_current(now):
        return NodeStanding(name, "unknown", "the controller does not run")
    states = roster.states.get(name, [])
    if len(states) > 1:
        return NodeStanding(name, "duplicate", twins(name, states))
    if not states:
        return NodeStanding(name, "unheard", "its agent does not run, or cannot reach the broker")
    return NodeStanding(name, *_config(states[0], member), states[0].release, states[0].host)


def _config(state: State, member: Member) -> tuple[str, str]:
    if state.refuses(member.files):
        return "refused", state.error
    if state.digest != member.files.digest:
        return "old", "the new one is on its way"
    return CURRENT, "" if state.release == __version__ else f"this machine has {__version__}"
