"""The folder that `pqm init` fills and `pqm rotate` renews: one subfolder for each node.

The controller's key file holds all the keys, and each node's file is cut from it.
"""

import os
import tempfile
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

from pqm.config import mqtt
from pqm.config.common import KEY_FILE
from pqm.config.generate import invited, render
from pqm.config.generate.description import Description
from pqm.config.keyfile import KeyFile, PathSecrets, encode_key_file, read_key_file
from pqm.config.members import MEMBERS_FILE, Members
from pqm.config.mqtt import BROKER, CONTROLLER, node_id
from pqm.config.network_keys import NetworkSecrets
from pqm.config.parse.table import suggestion
from pqm.errors import InputError
from pqm.joining.exchange import Invitation
from pqm.network.keys import new_root
from pqm.network.topology import Topology
from pqm.protocol.keys import PathKeys


def write_folder(
    description: Description,
    out: Path,
    force: bool = False,
    invitations: Mapping[str, Invitation] | None = None,
) -> list[str]:
    """Write every config and key file, keeping the keys that exist. Returns what to tell.

    `invitations` are new, or take the place of those that the nodes have.
    """
    before = _existing(out, force)
    paths, notes = _path_secrets(description, before.paths, out, force)
    network, said = _network_secrets(description, before.network, out, force)
    files = {CONTROLLER: render.controller_files(description)}
    files |= {node_id(name): render.agent_files(description, name) for name in description.nodes}
    if render.needs_token(description) and not (out / CONTROLLER / render.TOKEN_FILE).exists():
        files[CONTROLLER][render.TOKEN_FILE] = f"{mqtt.new_password()}\n".encode()
    members = invited.described(description, out, invitations or {})
    notes += said + _write_keys(out, replace(before, paths=paths, network=network), members)
    for folder, contents in files.items():
        for name, content in contents.items():
            write_file(out / folder / name, content)
    _write_members(out, members)
    notes += invited.left_to_the_node(description, members)
    unused = sorted({file.parent.name for file in out.glob(f"*/{KEY_FILE}")} - files.keys())
    return notes + [f"{out / name} is no longer used, and may be deleted" for name in unused]


def stage_keys(out: Path, only: Collection[str] = ()) -> list[str]:
    """Give a new generation to all but each path's source, which would use it at once."""
    master, chosen = _choose(out, only)
    for name, path in chosen.items():
        if path.staged is None:
            number = max(path.generations) + 1
            added = {**path.generations, number: PathKeys.generate(len(path.points), number)}
            chosen[name] = PathSecrets(path.points, added, staged=number)
    if master.network and not only:
        master = replace(master, network=master.network.with_staged())
    return _renew(out, replace(master, paths={**master.paths, **chosen}))


def activate_keys(out: Path, only: Collection[str] = ()) -> list[str]:
    """Give the staged generation to the sources. The one before stays, for spooled reports."""
    master, chosen = _choose(out, only)
    active = {
        name: PathSecrets(path.points, dict(sorted(path.generations.items())[-2:]))
        for name, path in chosen.items()
        if path.staged is not None
    }
    if master.network and master.network.staged is not None and not only:
        master = replace(master, network=master.network.activated())
    elif not active:
        raise InputError(f"{out}: no new keys are waiting. Run `pqm rotate {out}` first")
    return _renew(out, replace(master, paths={**master.paths, **active}))


def _renew(out: Path, master: KeyFile) -> list[str]:
    members = invited.existing(out)
    notes = _write_keys(out, master, members)
    _write_members(out, members)
    return notes


def _write_members(out: Path, members: Members | None) -> None:
    if members:
        write_file(out / CONTROLLER / MEMBERS_FILE, invited.with_files(members, out).encode())
    else:
        (out / CONTROLLER / MEMBERS_FILE).unlink(missing_ok=True)


def _choose(out: Path, only: Collection[str]) -> tuple[KeyFile, dict[str, PathSecrets]]:
    if not (file := out / CONTROLLER / KEY_FILE).exists():
        raise InputError(f"{out}: holds no {CONTROLLER}/{KEY_FILE}. Give the folder of `pqm init`")
    master = read_key_file(file)
    for name in only:
        if name not in master.paths:
            raise InputError(f"{out}: no path is named {name!r}. {suggestion(name, master.paths)}")
    return master, {name: master.paths[name] for name in only or master.paths}


def _existing(out: Path, force: bool) -> KeyFile:
    if (file := out / CONTROLLER / KEY_FILE).exists():
        return read_key_file(file)
    if not force and (other := next(out.glob(f"*/{KEY_FILE}"), None)):
        raise InputError(
            f"{other} exists, but {file} does not, so no key could be kept. "
            "Put that file back, or replace every key with --force"
        )
    return KeyFile(CONTROLLER, mqtt.new_password(), {})


def _path_secrets(
    description: Description, before: Mapping[str, PathSecrets], out: Path, force: bool
) -> tuple[dict[str, PathSecrets], list[str]]:
    points = {spec.name: spec.points for spec in description.paths}
    # A changed path gets new keys, or a node would know the secret of the hop that it once was.
    lost = [name for name, path in before.items() if points.get(name) != path.points]
    if lost and not force:
        raise InputError(
            f"{out} holds keys for the path {lost[0]!r}, which {description.file} no longer has "
            "or routes differently. Add --force to discard that path's keys and keep the others"
        )
    paths = {name: path for name, path in before.items() if name not in lost}
    notes = [f"kept the keys of {len(paths)} of {len(points)} paths"] if before else []
    for name in points:
        if name not in paths:
            number = max(before[name].generations) + 1 if name in before else 1
            keys = PathKeys.generate(len(points[name]), number)
            paths[name] = PathSecrets(points[name], {number: keys})
    return paths, notes + [f"discarded the keys of the path {name!r}" for name in lost]


def _network_secrets(
    description: Description, before: NetworkSecrets | None, out: Path, force: bool
) -> tuple[NetworkSecrets | None, list[str]]:
    if description.network is None and not description.joining:
        if before and not force:
            raise InputError(
                f"{out} holds keys for a network, and {description.file} has no links. "
                "Add --force to discard the network's keys and keep the others"
            )
        return None, ["discarded the network's keys"] if before else []
    topology = description.network.topology if description.network else Topology((), ())
    # A node that has no link yet needs the key of the hellos, to find its cables.
    shares = dict.fromkeys(description.nodes if description.joining else (), ()) | topology.ports
    if before is None:
        return NetworkSecrets({1: new_root()}, shares), []
    notes = ["kept the network's keys"]
    # A node that has lost its edges could forge the sum over the edges, which now checks it.
    trusted = {node.name for node in topology.nodes if node.trusted}
    had_key = (name for name, ports in before.shares.items() if any(p.border for p in ports))
    if gone := sorted({*(before.shares.keys() - shares.keys()), *(set(had_key) - trusted)}):
        notes.append(f"{gone[0]!r} knows keys that it no longer needs. Run `pqm rotate {out}`")
    return NetworkSecrets(before.roots, shares, staged=before.staged), notes


def _write_keys(out: Path, master: KeyFile, members: Members | None) -> list[str]:
    assert master.password
    network = master.network
    parts = {node_id(name): network.share(name) for name in network.shares} if network else {}
    shares = _shares(master.paths)
    shares |= {user: {} for user in parts if user not in shares}
    kept = {user: _kept_password(out, user) for user in shares}
    passwords = {user: password or mqtt.new_password() for user, password in kept.items()}
    hashes = {}
    guests = invited.guest_passwords(members)
    for user, password in {CONTROLLER: master.password, **passwords, **guests}.items():
        old = master.logins.get(user, "")
        hashes[user] = old if mqtt.matches(password, old) else mqtt.hash_password(password)
    # The controller's goes first: should the disk fill, a second run cuts the rest from it.
    write_file(out / CONTROLLER / KEY_FILE, encode_key_file(replace(master, logins=hashes)))
    for user, paths in shares.items():
        own = KeyFile(user, passwords.get(user), paths, network=parts.get(user))
        write_file(out / user / KEY_FILE, encode_key_file(own))
    write_file(out / BROKER / "passwords", mqtt.mosquitto_passwords(hashes).encode())
    write_file(out / BROKER / "acl", mqtt.mosquitto_acl(hashes).encode())
    return [
        f"{user} has a new broker password, as {out / user / KEY_FILE} was gone"
        for user, password in kept.items()
        if user in master.logins and not password
    ]


def _shares(paths: Mapping[str, PathSecrets]) -> dict[str, dict[str, PathSecrets]]:
    shares: dict[str, dict[str, PathSecrets]] = {}
    for name, path in paths.items():
        for hop, node in enumerate(path.points):
            generations = {
                number: keys.for_hop(hop)
                for number, keys in path.generations.items()
                if hop or number != path.staged
            }
            shares.setdefault(node_id(node), {})[name] = PathSecrets(path.points, generations)
    return shares


def _kept_password(out: Path, user: str) -> str | None:
    file = out / user / KEY_FILE
    return read_key_file(file).password if file.exists() else None


def write_file(file: Path, content: bytes) -> None:
    """Whole or not at all, as a running program may reload it, and never readable by others."""
    file.parent.mkdir(parents=True, exist_ok=True)
    descriptor, temporary = tempfile.mkstemp(dir=file.parent, prefix=f".{file.name}.")
    try:
        with os.fdopen(descriptor, "wb") as stream:
            stream.write(content)
            if file.exists() and os.geteuid() == 0:  # its program may run as another user
                os.fchown(descriptor, file.stat().st_uid, file.stat().st_gid)
        os.replace(temporary, file)
    except OSError as error:
        os.unlink(temporary)
        raise InputError(f"{file}: {error.strerror}") from None
