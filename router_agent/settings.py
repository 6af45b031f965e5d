"""All that the agent reads from its files, at the start and at each SIGHUP."""

from dataclasses import dataclass
from pathlib import Path

from pqm.config.agent import AgentConfig, load_agent
from pqm.config.keyfile import KeyFile, load_keys
from pqm_mqtt import Login


@dataclass(frozen=True, slots=True)
class AgentSettings:
    config: AgentConfig
    keys: KeyFile
    login: Login | None  # None where the node publishes nothing


def load_settings(file: Path) -> AgentSettings:
    config = load_agent(file)
    keys = load_keys(config)
    login = Login.load(config.broker, keys.user, keys.password) if config.broker else None
    return AgentSettings(config, keys, login)
