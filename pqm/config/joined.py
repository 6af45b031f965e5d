"""A joined node's config: its own agent.toml, with what its controller has pushed laid under it."""

import contextlib
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec

from pqm.config.agent import AgentConfig, agent_from, load_agent, stream_socket
from pqm.config.keyfile import KeyFile, check_keys, decode_key_file, load_keys
from pqm.config.parse.lenient_toml import MAX_BYTES, read_document, read_text
from pqm.config.parse.table import fixed_word
from pqm.errors import InputError, Refused
from pqm.joining.messages import Push, unseal

IDENTITY_FILE = "identity"  # beside agent.toml
STATE_FOLDER = "agent"  # under state_dir, which may hold other things and keeps its owner
PUSHED_FILE = "pushed"  # in there, sealed

# All that a controller may set. None of them names a file, a user or a command.
PUSHED_KEYS = ("version", "listen", "agents", "network", "paths", "spool", "ring", "workers")


class Identity(msgspec.Struct, frozen=True):
    pqm_identity: int
    secret: bytes
    first: Push  # in use until another has come

    def __repr__(self) -> str:
        return "Identity(...)"


@dataclass(frozen=True, slots=True)
class Membership:
    file: Path
    own: Mapping[str, Any]  # what that file holds
    secret: bytes = field(repr=False)
    push: Push

    def unfold(self) -> tuple[AgentConfig, KeyFile]:
        """Raises InputError if the push is unusable, or oversteps."""
        try:
            pushed = tomllib.loads(self.push.files.config)
        except (ValueError, RecursionError):
            raise InputError("the controller's config is not valid TOML") from None
        if other := sorted(pushed.keys() - set(PUSHED_KEYS)):
            raise InputError(f"a controller may not set {other[0][:40]!r} on a node")
        config = agent_from(self.file, pushed | dict(self.own))
        streams = [stream_socket(path.interface) is not None for path in config.paths]
        if any(streams) or (config.network and config.network.streams):
            raise InputError("a joined node captures on interfaces, and reads no streams")
        keys = decode_key_file(config.keys, self.push.files.keys)
        check_keys(config, keys)
        return config, keys


def load_node(file: Path) -> tuple[AgentConfig, KeyFile, Membership | None]:
    """Any agent's config and keys, as it would run with them now."""
    config = load_agent(file)
    keys = load_keys(config)
    if not config.joined:
        return config, keys, None
    identity = _read_identity(file.parent / IDENTITY_FILE)
    own = {fixed_word(key): value for key, value in read_document(file).items()}
    membership = Membership(file, own, identity.secret, identity.first)
    # What is unreadable, or is from before the node joined anew, the controller sends again.
    with contextlib.suppress(OSError, Refused, InputError):
        stored = _read_state(config.state_dir / STATE_FOLDER / PUSHED_FILE)
        later = replace(membership, push=unseal(identity.secret, Push, stored))
        later.unfold()
        membership = later
    config, pushed_keys = membership.unfold()
    return config, replace(pushed_keys, warning=keys.warning), membership


def _read_state(file: Path) -> bytes:
    """Root may be reading, in a folder of the agent's user."""
    with open(os.open(file, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as stream:
        return stream.read(MAX_BYTES) or b""


def _read_identity(file: Path) -> Identity:
    try:
        return msgspec.json.decode(read_text(file), type=Identity)
    except (msgspec.DecodeError, RecursionError):
        raise InputError(
            f"{file}: is damaged. Run `pqm-controller invite --replace`, and join again"
        ) from None
