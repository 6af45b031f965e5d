"""Key files: one owner's path secrets and broker login. No error here repeats their content."""

import re
import stat
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec

from pqm.config.agent import AgentConfig
from pqm.config.controller import ControllerConfig
from pqm.config.mqtt import CONTROLLER, node_id
from pqm.config.network_keys import NetworkSecrets
from pqm.config.parse.lenient_toml import read_text
from pqm.errors import InputError
from pqm.protocol.keys import PathKeys
from pqm.protocol.spec import PathSpec

VERSION = 2  # it adds a network's keys. A file without them is written as version 1
KEY_BYTES = 32
MAX_GENERATIONS = 8

_REMEDY = "Run `pqm init` again, and copy this node's folder afresh"


@dataclass(frozen=True, slots=True)
class PathSecrets:
    points: tuple[str, ...]
    generations: Mapping[int, PathKeys] = field(repr=False)
    staged: int | None = None  # a generation that the source has not been given yet


@dataclass(frozen=True, slots=True)
class KeyFile:
    user: str  # the owner, as the broker knows it: a node's id, or "controller"
    password: str | None = field(
        repr=False
    )  # the first release gave none to a node that is no source
    paths: Mapping[str, PathSecrets] = field(repr=False)
    logins: Mapping[str, str] = field(default_factory=dict, repr=False)  # hashes, for a broker
    warning: str | None = None  # for the caller to show
    network: NetworkSecrets | None = None

    def keyring(self, spec: PathSpec) -> Mapping[int, PathKeys]:
        return self.paths[spec.name].generations


class _Generation(msgspec.Struct, forbid_unknown_fields=True):
    secrets: dict[int, bytes]
    relay_keys: dict[int, bytes]
    marker_key: bytes


class _Path(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    points: tuple[str, ...]
    generations: dict[int, _Generation]
    staged: int | None = None


class _Versioned(msgspec.Struct):
    pqm_keys: int


class _Stored(_Versioned, forbid_unknown_fields=True, omit_defaults=True):
    user: str
    password: str | None
    paths: dict[str, _Path]
    logins: dict[str, str] = {}
    network: NetworkSecrets | None = None


def load_keys(config: AgentConfig | ControllerConfig) -> KeyFile:
    """The config's key file, checked to hold what each of its paths needs."""
    check_keys(config, keys := read_key_file(config.keys))
    return keys


def check_keys(config: AgentConfig | ControllerConfig, keys: KeyFile) -> None:
    if isinstance(config, AgentConfig):
        user, needs = node_id(config.node), [(path.spec, path.hop) for path in config.paths]
    else:
        user, needs = CONTROLLER, [(spec, 0) for spec in config.paths]
    if keys.user != user:
        raise InputError(f"{config.keys}: these are the keys of {keys.user!r}, not of {user!r}")
    if config.broker and not keys.password:
        raise InputError(f"{config.keys}: holds no broker password. {_REMEDY}")
    for spec, hop in needs:
        if not _serves(keys.paths.get(spec.name), spec, hop):
            raise InputError(
                f"{config.keys}: holds no keys for the path {spec.name!r} "
                f"as {config.file.name} describes it. {_REMEDY}"
            )
    if not _serves_network(keys.network, config):
        raise InputError(
            f"{config.keys}: holds no keys for the network as {config.file.name} describes it. "
            f"{_REMEDY}"
        )


def load_token(config: ControllerConfig) -> str | None:
    """What a visitor of the dashboard must present."""
    if config.token_file is None:
        return None
    token = read_text(config.token_file).strip()
    if not re.fullmatch(r"[!-~]{16,512}", token):
        raise InputError(
            f"{config.token_file}: a token is one word of 16 to 512 ASCII characters. "
            "Make one with: openssl rand -hex 24"
        )
    return token


def read_key_file(file: Path) -> KeyFile:
    return replace(decode_key_file(file, read_text(file)), warning=exposure_warning(file))


def decode_key_file(file: Path, text: str) -> KeyFile:
    try:
        version = msgspec.json.decode(text, type=_Versioned).pqm_keys
        if not 1 <= version <= VERSION:
            raise InputError(
                f"{file}: key file version {version} is unknown. This pqm reads 1 to {VERSION}"
            )
        stored = msgspec.json.decode(text, type=_Stored)
    except (msgspec.DecodeError, RecursionError):
        raise InputError(f"{file}: not a pqm key file, or damaged. {_REMEDY}") from None
    paths = {name: _read_path(file, name, path) for name, path in stored.paths.items()}
    if stored.network and not stored.network.is_sound:
        raise InputError(f"{file}: the network's keys are damaged. {_REMEDY}")
    return KeyFile(stored.user, stored.password, paths, stored.logins, None, stored.network)


def encode_key_file(keys: KeyFile) -> bytes:
    paths = {
        name: _Path(path.points, {n: _store(k) for n, k in path.generations.items()}, path.staged)
        for name, path in keys.paths.items()
    }
    version = VERSION if keys.network else 1
    stored = _Stored(version, keys.user, keys.password, paths, dict(keys.logins), keys.network)
    return msgspec.json.format(msgspec.json.encode(stored), indent=1) + b"\n"


def exposure_warning(file: Path) -> str | None:
    mode = stat.S_IMODE(file.stat().st_mode)
    if mode & 0o077:
        return f"{file} is open to other users (mode {mode:04o}). Run: chmod 600 {file}"
    return None


def _store(keys: PathKeys) -> _Generation:
    return _Generation(dict(keys.secrets), dict(keys.relay_keys), keys.marker_key)


def _read_path(file: Path, name: str, path: _Path) -> PathSecrets:
    lengths = {
        len(key)
        for keys in path.generations.values()
        for key in (*keys.secrets.values(), *keys.relay_keys.values(), keys.marker_key)
    }
    if lengths != {KEY_BYTES} or len(path.generations) > MAX_GENERATIONS:
        raise InputError(f"{file}: the keys of the path {name!r} are damaged. {_REMEDY}")
    generations = {
        number: PathKeys(number, keys.secrets, keys.relay_keys, keys.marker_key)
        for number, keys in path.generations.items()
    }
    return PathSecrets(path.points, generations, path.staged)


def _serves_network(secrets: NetworkSecrets | None, config: AgentConfig | ControllerConfig) -> bool:
    if config.network is None or secrets is None:
        return config.network is None
    if isinstance(config, ControllerConfig):
        return bool(secrets.roots)
    ports = config.network.ports
    return bool(secrets.keys) and all(keys.serves(ports) for keys in secrets.keys.values())


def _serves(path: PathSecrets | None, spec: PathSpec, hop: int) -> bool:
    if path is None or path.points != spec.points:
        return False
    count = len(spec.points)
    hops, links = ({hop}, {hop, hop + 1} - {count}) if hop else (set(range(count)), {1})
    return all(
        hops <= keys.secrets.keys() and links <= keys.relay_keys.keys()
        for keys in path.generations.values()
    )
