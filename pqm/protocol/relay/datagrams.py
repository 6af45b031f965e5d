"""The datagrams that neighbouring agents exchange. docs/internals/protocol.md has the format."""

import hmac
import struct
from enum import IntEnum

import msgspec

from pqm.errors import Refused
from pqm.protocol.keys import Keyring, keys_of
from pqm.protocol.wire import MAGIC

VERSION = 1
CHUNK_BYTES = 1152  # with all headers, under IPv6's least MTU of 1,280
ACK_SPAN = 1024  # chunks that one ack can name, past the first one missing

_HEADER = struct.Struct("!3sBB8sBIQQ")
_CHUNK = struct.Struct("!III")
_ACK = struct.Struct("!II")
_TAG_BYTES = 16
_PATH_ID = slice(5, 13)

MAX_DATAGRAM = _HEADER.size + _CHUNK.size + CHUNK_BYTES + _TAG_BYTES


class MessageType(IntEnum):
    """What a transfer carries. The value is its chunks' message type; its acks' is one more."""

    ONION = 16  # towards the source
    MARKER = 18  # away from it, on clock-cut paths
    ECHO = 20  # from `pqm-agent doctor`: one chunk, which is acked and otherwise ignored


_TYPES = {each.value: each for each in MessageType}


class Transfer(msgspec.Struct, frozen=True):
    """Names one message on one link."""

    message_type: MessageType
    link: int  # the hop at the link's downstream end
    generation: int
    run: int
    interval: int


class Chunk(msgspec.Struct, frozen=True):
    serial: int  # counts the transfer's datagrams, repeats included
    size: int  # of the whole message
    number: int
    data: bytes


class Ack(msgspec.Struct, frozen=True):
    serial: int  # the highest that arrived
    missing: int  # the first chunk that has not
    beyond: int  # bit n: chunk `missing + n` has arrived


def path_id_of(datagram: bytes) -> bytes:
    """The path that a datagram claims to be for, before any key has vouched for it."""
    if not datagram.startswith(MAGIC) or not _HEADER.size < len(datagram) <= MAX_DATAGRAM:
        raise Refused("malformed")
    if datagram[len(MAGIC)] != VERSION:
        raise Refused("version", f"this agent speaks relay version {VERSION} only")
    return datagram[_PATH_ID]


def encode(path_id: bytes, key: bytes, transfer: Transfer, body: Chunk | Ack) -> bytes:
    if isinstance(body, Chunk):
        kind, rest = transfer.message_type + 0, _CHUNK.pack(body.serial, body.size, body.number)
        rest += body.data
    else:
        kind, rest = transfer.message_type + 1, _ACK.pack(body.serial, body.missing)
        rest += body.beyond.to_bytes((body.beyond.bit_length() + 7) // 8, "little")
    names = (transfer.link, transfer.generation, transfer.run, transfer.interval)
    message = _HEADER.pack(MAGIC, VERSION, kind, path_id, *names) + rest
    return message + _tag(key, message)


def decode(path_id: bytes, keyring: Keyring, datagram: bytes) -> tuple[Transfer, Chunk | Ack]:
    if path_id_of(datagram) != path_id:
        raise Refused("unknown-path")
    _, _, kind, _, link, generation, run, interval = _HEADER.unpack_from(datagram)
    if (message_type := _TYPES.get(kind & ~1)) is None:
        raise Refused("malformed")
    key = keys_of(keyring, generation).relay_keys.get(link)
    if key is None:
        raise Refused("wrong-link")
    message, tag = datagram[:-_TAG_BYTES], datagram[-_TAG_BYTES:]
    if not hmac.compare_digest(tag, _tag(key, message)):
        raise Refused("forged")
    body = message[_HEADER.size :]
    transfer = Transfer(message_type, link, generation, run, interval)
    return transfer, _ack(body) if kind & 1 else _chunk(body)


def _chunk(body: bytes) -> Chunk:
    if len(body) <= _CHUNK.size:
        raise Refused("malformed")
    serial, size, number = _CHUNK.unpack_from(body)
    data = body[_CHUNK.size :]
    if len(data) != min(CHUNK_BYTES, size - number * CHUNK_BYTES):
        raise Refused("malformed")
    return Chunk(serial, size, number, data)


def _ack(body: bytes) -> Ack:
    if not _ACK.size <= len(body) <= _ACK.size + ACK_SPAN // 8:
        raise Refused("malformed")
    serial, missing = _ACK.unpack_from(body)
    return Ack(serial, missing, int.from_bytes(body[_ACK.size :], "little"))


def _tag(key: bytes, message: bytes) -> bytes:
    return hmac.digest(key, message, "sha256")[:_TAG_BYTES]
