"""All that the agent reads from its files, at the start and at each SIGHUP."""

import ssl
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from pqm.config.agent import AgentConfig, load_agent
from pqm.config.broker import Broker
from pqm.config.keyfile import KeyFile, load_keys
from pqm.config.parse.lenient_toml import read_text
from pqm.errors import InputError


@dataclass(frozen=True)
class Login:
    broker: Broker
    node: str
    user: str
    password: str | None = field(repr=False)
    authorities: str | None  # the text of the `ca` file

    @cached_property
    def tls_context(self) -> ssl.SSLContext | None:
        """Checks the broker's certificate, and its name."""
        return _tls_context(self.authorities) if self.broker.tls else None


@dataclass(frozen=True, slots=True)
class AgentSettings:
    config: AgentConfig
    keys: KeyFile
    login: Login | None  # None where the node publishes nothing


def load_settings(file: Path) -> AgentSettings:
    config = load_agent(file)
    keys = load_keys(config)
    if config.broker is None:
        return AgentSettings(config, keys, None)
    authorities = _read_authorities(config.broker.ca) if config.broker.ca else None
    login = Login(config.broker, config.node, keys.user, keys.password, authorities)
    return AgentSettings(config, keys, login)


def _read_authorities(file: Path) -> str:
    text = read_text(file).encode("ascii", "ignore").decode()  # bundles carry names in comments
    try:
        _tls_context(text or " ")
    except (ssl.SSLError, ValueError):
        raise InputError(f"{file}: holds no certificate in PEM form") from None
    return text


def _tls_context(authorities: str | None) -> ssl.SSLContext:
    return ssl.create_default_context(cadata=authorities)
