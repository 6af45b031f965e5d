"""Checks files one by one, says how they were understood, and compares them with each other."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pqm.config.agent import AgentPath
from pqm.config.common import JUDGING_SETTINGS, SPEC_KEYS, spec_document
from pqm.config.controller import load_controller
from pqm.config.generate.description import load_description
from pqm.config.generate.pem import TLS_FILES, read_pem
from pqm.config.joined import load_node
from pqm.config.keyfile import KeyFile, PathSecrets, load_keys, load_token
from pqm.config.network import NetworkConfig
from pqm.config.network_check import (
    NetworkView,
    agent_view,
    controller_view,
    network_disagreements,
    network_line,
    port_lines,
)
from pqm.config.parse.lenient_toml import read_document
from pqm.config.parse.table import kind_of
from pqm.errors import InputError
from pqm.formatting import count
from pqm.protocol.spec import PathSpec

_AGREED = [key for key in SPEC_KEYS if key not in JUDGING_SETTINGS]


@dataclass(frozen=True, slots=True)
class Checked:
    file: Path
    summary: str
    details: tuple[str, ...]
    warnings: tuple[str, ...]
    paths: tuple[PathSpec, ...]
    secrets: Mapping[str, PathSecrets] = field(default_factory=dict)
    network: NetworkView | None = None


def configs_in(given: Path) -> list[Path]:
    if not given.is_dir():
        return [given]
    names = ("controller.toml", "*/controller.toml", "agent.toml", "*/agent.toml")
    if found := [file for name in names for file in sorted(given.glob(name))]:
        return found
    raise InputError(f"{given}: holds no agent.toml or controller.toml")


def check_file(file: Path) -> Checked:
    kind = kind_of(read_document(file))
    if kind == "agent":
        agent, keys, _ = load_node(file)
        _check_tls_files(file, agent.broker)
        specs = tuple(path.spec for path in agent.paths)
        summary, details = f"the agent of {agent.node}", tuple(map(_point_line, agent.paths))
        details, network = (*port_lines(agent.network), *details), agent_view(agent, keys)
    elif kind == "controller":
        controller = load_controller(file)
        keys, specs = load_keys(controller), controller.paths
        load_token(controller)
        _check_tls_files(file, controller.broker)
        summary, details = "a controller", _lines(controller.network, specs)
        network = controller_view(controller, keys)
    else:
        described = load_description(file)
        for key in TLS_FILES:  # an absolute name need exist only on its node
            if (named := described.broker.get(key)) and not named.is_absolute():
                read_pem(file, key, file.parent / named)
        details = _lines(described.network, described.paths)
        summary = f"a description of {count(len(described.nodes), 'node')}"
        return Checked(file, summary, details, described.warnings, described.paths)
    return Checked(file, summary, details, _warnings(keys), specs, keys.paths, network)


def disagreements(files: Sequence[Checked]) -> list[str]:
    problems = network_disagreements([each.network for each in files if each.network])
    first: dict[str, tuple[Checked, PathSpec]] = {}
    for checked in files:
        for spec in checked.paths:
            other, theirs = first.setdefault(spec.name, (checked, spec))
            mine, wanted = spec_document(spec), spec_document(theirs)
            differing = [key for key in _AGREED if mine.get(key) != wanted.get(key)]
            if not _same_keys(checked.secrets.get(spec.name), other.secrets.get(spec.name)):
                differing.append("keys")
            if differing:
                problems.append(
                    f"{checked.file} and {other.file} disagree on the path {spec.name!r}: "
                    f"{', '.join(differing)}. Run `pqm init` again, and copy both folders afresh"
                )
    return problems


def _same_keys(one: PathSecrets | None, other: PathSecrets | None) -> bool:
    if one is None or other is None:
        return True
    shared = one.generations.keys() & other.generations.keys()
    return bool(shared) and all(
        one.generations[number].marker_key == other.generations[number].marker_key
        for number in shared
    )


def _check_tls_files(file: Path, broker: object) -> None:
    for key in TLS_FILES:
        if named := getattr(broker, key, None):
            read_pem(file, key, named)


def _warnings(keys: KeyFile) -> tuple[str, ...]:
    return (keys.warning,) if keys.warning else ()


def _lines(network: NetworkConfig | None, paths: Iterable[PathSpec]) -> tuple[str, ...]:
    return (*([network_line(network)] if network else ()), *map(_path_line, paths))


def _path_line(spec: PathSpec) -> str:
    return (
        f"{spec.name}: {' → '.join(spec.points)}, every {spec.interval:g} s, alpha "
        f"{spec.alpha * 100:g}%, beta {spec.beta * 100:g}%{', through NAT' if spec.nat else ''}"
        f"{'' if spec.payload else ', headers only'}"
    ) + "".join(sorted(f"; expects {each} drops at {node}" for node, each in spec.expected_drops))


def _point_line(path: AgentPath) -> str:
    src, dst = (", ".join(map(str, prefixes)) or "any" for prefixes in (path.src, path.dst))
    return f"{_path_line(path.spec)}; {src} to {dst}, {path.direction} on {path.interface}"
