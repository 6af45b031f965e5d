"""The controller's config. Relative file names are taken from the config's own folder."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from pqm.config import common, expected, names
from pqm.config.broker import CLIENT_SETTINGS, Broker, read_broker
from pqm.config.names import NamedPrefixes
from pqm.config.network import NetworkConfig, read_controller_network
from pqm.config.parse import values
from pqm.config.parse.address import BROKER_PORT, DASHBOARD_PORT, Address, address, address_or_off
from pqm.config.parse.table import Readers, Table
from pqm.errors import InputError
from pqm.protocol.drops import ExpectedDrops
from pqm.protocol.spec import PathSpec

DEFAULT_LISTEN = Address("127.0.0.1", BROKER_PORT)
WEBHOOK = "webhook"  # its name among the destinations of notices


def _database(value: object) -> str:
    scheme, separator, rest = values.text(value).partition("://")
    if not separator:
        return scheme
    if not re.fullmatch(r"sqlite|postgres(ql)?(\+psycopg)?", scheme.lower()):
        raise InputError("must be an SQLite file's name, or like postgresql://user@host/pqm")
    return f"{'sqlite' if scheme.lower() == 'sqlite' else 'postgresql'}://{rest}"


def _notify(value: object) -> dict[str, str]:
    """No error echoes a URL, or a name that might be one."""
    if not isinstance(value, dict):
        raise InputError('must be a table of names and URLs, such as oncall = "pagerduty://KEY"')
    for name, url in value.items():
        if not re.fullmatch(r"[\w-]{1,60}", name) or name == WEBHOOK:
            raise InputError(f"a name has up to 60 letters, digits, - and _, and is not {WEBHOOK}")
        if not (isinstance(url, str) and re.fullmatch(r"\w+://\S.*", url.strip())):
            raise InputError(f"{name} must be a URL, such as pagerduty://KEY")
    return {name: values.text(url) for name, url in value.items()}


CONTROLLER_SETTINGS: Readers = {
    "state_dir": values.file,
    "database": _database,
    "retention": values.long_time,
    "dashboard": address_or_off(DASHBOARD_PORT),
    "token_file": values.file,
    "webhook": values.http_url,
    "notify": _notify,
    "log": values.one_of("text", "json"),
    "joining": values.flag,
}
EMBEDDED_SETTINGS: Readers = {
    "listen": address(BROKER_PORT),
    "certificate": values.file,
    "private_key": values.file,
}


@dataclass(frozen=True, slots=True)
class EmbeddedBroker:
    listen: Address = DEFAULT_LISTEN
    certificate: Path | None = None  # with the key, turns TLS on
    private_key: Path | None = None


@dataclass(frozen=True, slots=True)
class ControllerConfig:
    file: Path
    paths: tuple[PathSpec, ...]
    keys: Path
    state_dir: Path
    broker: Broker | EmbeddedBroker
    database: str = field(repr=False)  # sqlite:///FILE or postgresql://..., maybe with a password
    retention: float = 30 * 86400.0
    dashboard: Address | None = Address("127.0.0.1", DASHBOARD_PORT)  # noqa: RUF009
    token_file: Path | None = None
    webhook: str | None = field(default=None, repr=False)  # such URLs are often secrets
    log: str = "text"
    network: NetworkConfig | None = None
    notify: dict[str, str] = field(default_factory=dict, repr=False)  # URLs by name
    expected_drops: ExpectedDrops = frozenset()  # the paths and the network hold theirs too
    joining: bool = False  # machines may join by invitation, and are sent their configs
    names: NamedPrefixes = field(default_factory=dict)


def load_controller(file: Path) -> ControllerConfig:
    top = Table.load(
        file,
        "controller",
        (
            "keys",
            "broker",
            "paths",
            "network",
            "nodes",
            "links",
            expected.KEY,
            names.KEY,
            *CONTROLLER_SETTINGS,
        ),
    )
    paths = tuple(common.read_spec(table) for table in top.tables("paths", common.SPEC_KEYS))
    settings = top.given(CONTROLLER_SETTINGS)
    settings["network"] = network = read_controller_network(top)
    common.check_names(top, paths, settings.get("joining") or network is not None)
    nodes = {node for spec in paths for node in spec.points}
    nodes |= {node.name for node in network.topology.nodes} if network else set()
    settings[expected.KEY] = expected.read_from_controller(top, nodes)
    paths = tuple(expected.for_path(spec, settings[expected.KEY]) for spec in paths)
    settings["network"] = expected.for_network(network, settings[expected.KEY])
    settings[names.KEY] = names.read(top)
    settings["state_dir"] = common.state_dir(top, "pqm-controller")
    database = settings.get("database", "history.db").removeprefix("sqlite:///")
    if "://" not in database:
        database = f"sqlite:///{(settings['state_dir'] / database).absolute()}"
    settings["database"] = database
    if "token_file" in settings:
        settings["token_file"] = file.parent / settings["token_file"]
    table = top.table("broker", (*CLIENT_SETTINGS, *EMBEDDED_SETTINGS))
    external = "url" in table and "listen" not in table
    broker = read_broker(table) if external else read_embedded(table)
    config = ControllerConfig(file, paths, common.key_file(top), broker=broker, **settings)
    if config.dashboard and not config.dashboard.is_loopback and not config.token_file:
        raise top.error(
            "dashboard",
            f"{config.dashboard} is open to other machines, so it needs a token. "
            "Set token_file, or use 127.0.0.1",
        )
    return config


def read_embedded(table: Table) -> EmbeddedBroker:
    certificate = table.get("certificate", values.file)
    private_key = table.get("private_key", values.file)
    if bool(certificate) != bool(private_key):
        raise table.error("", "TLS needs both certificate and private_key")
    return EmbeddedBroker(
        table.get("listen", EMBEDDED_SETTINGS["listen"]) or DEFAULT_LISTEN,
        certificate and table.file.parent / certificate,
        private_key and table.file.parent / private_key,
    )
