"""The envelope of all that a node and the controller tell each other."""

import struct

from pqm.errors import Refused
from pqm.protocol import wire
from pqm.protocol.keys import Keyring, PathKeys, keys_of
from pqm.protocol.onion import Envelope
from pqm.protocol.report import ReportHeader
from pqm.protocol.spec import PathSpec

_NUMBERS = struct.Struct(">IQQ")  # generation, run and interval, as in a path's report
_HEADER_BYTES = wire.PREFIX_BYTES + _NUMBERS.size


def seal(
    message: wire.Message, channel: PathSpec, keys: PathKeys, run: int, interval: int, plain: bytes
) -> bytes:
    header = wire.prefix(message, channel.id) + _NUMBERS.pack(keys.generation, run, interval)
    return header + Envelope(channel, keys, run, interval).seal(0, plain, bytes([message]))


def unseal(
    message: wire.Message, channel: PathSpec, keyring: Keyring, data: bytes
) -> tuple[ReportHeader, bytes]:
    """Raises Refused."""
    if wire.read_prefix(message, data) != channel.id or len(data) < _HEADER_BYTES:
        raise Refused("malformed", "not a message of a network")
    header = ReportHeader(channel.id, *_NUMBERS.unpack_from(data, wire.PREFIX_BYTES))
    envelope = Envelope(channel, keys_of(keyring, header.generation), header.run, header.interval)
    plain, sealed_as = envelope.open(0, data[_HEADER_BYTES:])
    if sealed_as != bytes([message]):
        raise Refused("forged", "it was sealed as another type of message")
    return header, plain
