"""The amqtt plugin that keeps each login to its own topics, as the Mosquitto ACL does."""

from dataclasses import dataclass
from typing import Any

from amqtt.contexts import Action
from amqtt.plugins.base import BaseAuthPlugin, BaseTopicPlugin
from amqtt.session import Session

from pqm.config import mqtt
from pqm.errors import Refused


class TopicAcl(BaseAuthPlugin, BaseTopicPlugin):  # type: ignore[misc]
    @dataclass
    class Config:
        refuse: Any  # takes who was refused, and the Refused

    async def authenticate(self, *, session: Session) -> bool:
        """amqtt has no listener of its own here: each client has logged in at the door."""
        return True

    async def topic_filtering(self, *, session: Session, topic: str, action: Action) -> bool:
        user = session.username
        if action == Action.RECEIVE:
            return True  # its subscription was checked
        if action == Action.SUBSCRIBE:
            allowed = topic == mqtt.readable(user)  # one filter, so also a limit on their number
        else:
            allowed = _matches(topic.split("/"), mqtt.writable(user).split("/"))
        if not allowed:
            self.config.refuse(user, Refused("broker-topic", f"may not {action}: {topic[:120]!r}"))
        return allowed


def _matches(levels: list[str], pattern: list[str]) -> bool:
    return len(levels) == len(pattern) and all(
        wanted in ("+", level) for level, wanted in zip(levels, pattern, strict=True)
    )
