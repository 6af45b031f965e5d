"""Spares amqtt the work on each message that would grow with its size and with the clients.

amqtt tries every filter on every message, and writes each message out for a log line that nobody
reads. Here a login has one filter, which follows from the topic.

amqtt has no public way to choose the filters, so these replace two of its private attributes.
pyproject.toml pins its version, and tests/test_mqtt_libraries.py checks that they take effect.
"""

import asyncio
from typing import Any

from pqm.config import mqtt


class Subscriptions(dict[str, object]):
    """By filter. amqtt walks this for a message right after taking it from the queue."""

    topic: str | None = None  # of that message

    def items(self) -> list[tuple[str, object]]:  # type: ignore[override]
        """A copy: amqtt awaits meanwhile, and would lose the message if a client came or went."""
        topic, self.topic = self.topic, None
        if topic is None:
            return list(super().items())
        node = topic.removeprefix(f"{mqtt.RECEIPTS}/").partition("/")[0]
        filters = dict.fromkeys([mqtt.readable(mqtt.CONTROLLER), mqtt.readable(node)])
        return [(each, self[each]) for each in filters if each in self]


class _Message(dict[str, Any]):
    def __repr__(self) -> str:
        return "a message"


class MessageQueue(asyncio.Queue[dict[str, Any]]):
    def __init__(self, subscriptions: Subscriptions) -> None:
        super().__init__()
        self._subscriptions = subscriptions

    async def get(self) -> dict[str, Any]:
        message = _Message(await super().get())
        self._subscriptions.topic = message["topic"]
        return message
