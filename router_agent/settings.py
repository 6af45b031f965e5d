"""All that the agent reads from its files, at the start and at each SIGHUP."""

from dataclasses import dataclass
from pathlib import Path

from pqm.config.agent import AgentConfig
from pqm.config.joined import Membership, load_node
from pqm.config.keyfile import KeyFile
from pqm_mqtt import Login


@dataclass(frozen=True, slots=True)
class AgentSettings:
    config: AgentConfig
    keys: KeyFile
    login: Login | None  # None where the node publishes nothing
    membership: Membership | None = None  # of a node that has joined


def load_settings(file: Path) -> AgentSettings:
    config, keys, membership = load_node(file)
    login = Login.load(config.broker, keys.user, keys.password) if config.broker else None
    return AgentSettings(config, keys, login, membership)
