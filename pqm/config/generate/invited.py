"""What a folder holds for the nodes that were invited, whose files the controller sends them."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path

import tomli_w
from msgspec.structs import replace

from pqm.config.common import KEY_FILE
from pqm.config.generate.description import Description
from pqm.config.generate.pem import read_pem
from pqm.config.joined import PUSHED_KEYS
from pqm.config.members import MEMBERS_FILE, Member, Members, read_members
from pqm.config.mqtt import CONTROLLER, guest_id, node_id
from pqm.config.parse.lenient_toml import read_text
from pqm.errors import InputError
from pqm.joining.exchange import Invitation
from pqm.joining.messages import Files
from pqm.joining.token import broker_password


def existing(out: Path) -> Members | None:
    file = out / CONTROLLER / MEMBERS_FILE
    return read_members(file) if file.exists() else None


def described(description: Description, out: Path, new: Mapping[str, Invitation]) -> Members | None:
    """Those that the description still has, as yet without their files."""
    invitations = (existing(out) or Members()).invitations | dict(new)
    nodes = {n: Member(i, Files("", "")) for n, i in invitations.items() if n in description.nodes}
    if not description.joining:
        if nodes:
            raise InputError(
                f"{description.file}: {next(iter(nodes))!r} was invited, so it needs "
                f"`joining = true` under [controller]. To end that for all nodes, delete "
                f"{out / CONTROLLER / MEMBERS_FILE}"
            )
        return None
    file, ca = description.file, description.broker.get("ca")
    pem = read_pem(file, "ca", file.parent / ca).decode("ascii", "ignore") if ca else None
    return Members(
        description=os.path.relpath(file.resolve(), out.resolve()),
        authorities=pem,
        nodes=nodes,
    )


def with_files(members: Members, out: Path) -> Members:
    nodes = {n: replace(m, files=_files(out / node_id(n))) for n, m in members.nodes.items()}
    return replace(members, nodes=nodes)


def guest_passwords(members: Members | None) -> dict[str, str]:
    """A used token can still log in, to be told that it is used."""
    invitations = members.invitations if members else {}
    return {guest_id(name): broker_password(each.secret) for name, each in invitations.items()}


def left_to_the_node(description: Description, members: Members | None) -> Iterator[str]:
    for name in members.nodes if members else ():
        if own := [key for key in description.nodes[name].settings if key not in PUSHED_KEYS]:
            yield f"a controller cannot set {', '.join(own)}. Do so in agent.toml on {name!r}"


def _files(folder: Path) -> Files:
    config = tomllib.loads(read_text(folder / "agent.toml"))
    pushed = {key: value for key, value in config.items() if key in PUSHED_KEYS}
    return Files(tomli_w.dumps(pushed), read_text(folder / KEY_FILE))
