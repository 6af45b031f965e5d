"""How every pqm message starts. docs/internals/protocol.md has the formats."""

import hashlib
import json
from enum import IntEnum

from pqm.errors import Refused

MAGIC = b"pqm"
VERSION = 1
PREFIX_BYTES = 13


class Message(IntEnum):
    """The relay's own types start at 16."""

    MARKER = 1
    REPORT = 2
    RECEIPT = 3
    STATUS = 4
    REFUSAL = 5
    FROM_NODE = 6  # of a network
    TO_NODE = 7


def prefix(message: Message, path_id: bytes) -> bytes:
    return MAGIC + bytes((VERSION, message)) + path_id


def read_prefix(message: Message, data: bytes) -> bytes:
    """The path id of a message that must be of this type."""
    if len(data) < PREFIX_BYTES or not data.startswith(MAGIC):
        raise Refused("malformed", "not a pqm message")
    if data[3] != VERSION:
        raise Refused("version", f"wire format {data[3]} is unknown: upgrade pqm")
    if data[4] != message:
        raise Refused("malformed", f"not a {message.name.lower()}")
    return data[5:PREFIX_BYTES]


def fingerprint(*settings: object) -> bytes:
    """Four bytes that tell a node with other settings from a forger."""
    return hashlib.sha256(json.dumps(settings).encode()).digest()[:4]


def is_a(message: Message, data: bytes) -> bool:
    """Whether the data claims to be of that type."""
    return data.startswith(prefix(message, b""))
