"""All that the controller reads from files, loaded together so that a reload is all or nothing."""

import ssl
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from controller.notices.destination import Destination
from controller.notices.services import destinations_of
from pqm.config import mqtt
from pqm.config.broker import Broker
from pqm.config.controller import ControllerConfig, EmbeddedBroker, load_controller
from pqm.config.keyfile import KeyFile, exposure_warning, load_keys, load_token
from pqm.config.members import MEMBERS_FILE, Members, read_members
from pqm.errors import InputError
from pqm.network.keys import channel_keys, own_secret
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Topology
from pqm.protocol.keys import Keyring
from pqm.protocol.spec import PathSpec
from pqm_mqtt import Login


@dataclass(frozen=True, slots=True)
class KeyedPath:
    """What it takes to check one path's reports."""

    spec: PathSpec
    keyring: Keyring


@dataclass(frozen=True, slots=True)
class KeyedNetwork:
    spec: NetworkSpec
    topology: Topology
    generation: int  # of the keys that the nodes are to use
    keyrings: Mapping[str, Keyring]  # by node
    nodes: Mapping[str, str]  # by the topic of each one's reports


@dataclass(frozen=True, slots=True)
class ControllerSettings:
    config: ControllerConfig
    keys: KeyFile
    paths: Mapping[str, KeyedPath]  # by the topics of their reports and statuses
    token: str | None
    login: Login | None  # for a broker that is not the embedded one
    tls: ssl.SSLContext | None  # the embedded broker's
    warnings: tuple[str, ...]
    destinations: Mapping[str, Destination]  # of notices, by name
    network: KeyedNetwork | None = None
    members: Members | None = None  # where machines may join


def load_settings(file: Path) -> ControllerSettings:
    config = load_controller(file)
    keys, token = load_keys(config), load_token(config)
    paths = {
        mqtt.report_topic(spec, hop): KeyedPath(spec, keys.keyring(spec))
        for spec in config.paths
        for hop in range(len(spec.points))
    }
    warnings = (keys.warning, exposure_warning(config.token_file) if config.token_file else None)
    broker = config.broker
    if isinstance(broker, Broker):
        login, tls = Login.load(broker, mqtt.CONTROLLER, keys.password), None
    else:
        login, tls = None, _server_context(broker)
    return ControllerSettings(
        config,
        keys,
        paths,
        token,
        login,
        tls,
        tuple(filter(None, warnings)),
        destinations_of(config),
        _keyed_network(config, keys),
        read_members(file.parent / MEMBERS_FILE) if config.joining else None,
    )


def _keyed_network(config: ControllerConfig, keys: KeyFile) -> KeyedNetwork | None:
    if not (config.network and keys.network):
        return None
    spec, topology, roots = config.network.spec, config.network.topology, keys.network.roots
    keyrings = {
        node: channel_keys({number: own_secret(root, node) for number, root in roots.items()})
        for node in topology.by_name
    }
    nodes = {mqtt.report_topic(spec.channel(node)): node for node in keyrings}
    return KeyedNetwork(spec, topology, keys.network.active, keyrings, nodes)


def needing_restart(running: ControllerSettings, loaded: ControllerSettings) -> list[str]:
    """The changed settings that a reload cannot apply."""
    old, new = running.config, loaded.config
    changed = {
        "database": old.database != new.database,
        "dashboard": old.dashboard != new.dashboard,
        "the token": running.token != loaded.token,
        "broker": old.broker != new.broker
        and not (isinstance(old.broker, Broker) and isinstance(new.broker, Broker)),
    }
    return [name for name, differs in changed.items() if differs]


def _server_context(broker: EmbeddedBroker) -> ssl.SSLContext | None:
    if broker.certificate is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # Without a password here, OpenSSL would wait for one on the terminal.
        context.load_cert_chain(broker.certificate, broker.private_key, password="")
    except OSError as error:
        cause = "not a PEM certificate with its own unencrypted key"
        raise InputError(
            f"{broker.certificate} and {broker.private_key}: "
            f"{cause if isinstance(error, ssl.SSLError) else error.strerror}"
        ) from None
    return context
