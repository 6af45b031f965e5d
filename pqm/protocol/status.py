"""What an agent downstream of the source tells the controller itself, in each interval.

A router can stop the onion, and an outage does. A status goes round both, by the broker. The last
point's holds its whole layer, so that the path's ends can still be compared. Another point's holds
its counts. Nothing is resent: the onion stays the evidence, and a missing status proves nothing.
"""

import os
import struct
from dataclasses import replace
from functools import lru_cache

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from pqm.errors import Refused
from pqm.protocol import wire
from pqm.protocol.keys import Keyring, PathKeys, keys_of
from pqm.protocol.onion import Body, Envelope, Layer, layer_limit, read_body, write_body
from pqm.protocol.recording import Recording
from pqm.protocol.spec import MOST_PATHS_CACHED, PathSpec
from pqm.protocol.totals import Count

NO_MARKER = 0  # in place of the interval, where the status was sent because a marker is overdue

_HEADER = struct.Struct(">IB12s")  # generation, hop, nonce
_SEALED_AT = wire.PREFIX_BYTES + _HEADER.size
_SPARE_BYTES = 4096  # beyond a layer's limit, for the fields that a layer may shed


class StatusContent(msgspec.Struct, array_like=True, frozen=True):
    run: int
    interval: Count
    body: Body


_DECODER = msgspec.msgpack.Decoder(StatusContent)


class AgentStatus(msgspec.Struct, frozen=True, gc=False):
    hop: int
    run: int
    interval: int
    body: Body
    keys: PathKeys

    def layer(self, spec: PathSpec) -> Layer:
        """It has sketches only where the status held them."""
        envelope = Envelope(spec, self.keys, self.run, self.interval)
        return read_body(envelope, self.body, pairs=min(len(self.body.sketches), 1))


@lru_cache(maxsize=MOST_PATHS_CACHED)
def status_limit(spec: PathSpec) -> int:
    return layer_limit(spec) + _SPARE_BYTES


def seal_status(spec: PathSpec, keys: PathKeys, hop: int, recording: Recording) -> bytes:
    if hop < len(spec.points) - 1:
        recording = replace(recording, sketches={}, meter=None)
    summary = recording.meter.summary() if recording.meter else None
    body = write_body(recording, summary, timed_out=False, signed=False)
    return seal_content(spec, keys, hop, StatusContent(recording.run, recording.interval, body))


def seal_content(spec: PathSpec, keys: PathKeys, hop: int, content: StatusContent) -> bytes:
    nonce = os.urandom(12)
    header = wire.prefix(wire.Message.STATUS, spec.id) + _HEADER.pack(keys.generation, hop, nonce)
    return header + _cipher(spec, keys, hop).encrypt(nonce, msgspec.msgpack.encode(content), header)


def open_status(spec: PathSpec, keyring: Keyring, data: bytes) -> AgentStatus:
    if wire.read_prefix(wire.Message.STATUS, data) != spec.id:
        raise Refused("unknown-path")
    if len(data) > status_limit(spec):
        raise Refused("oversize", f"a status of {len(data):,} bytes")
    if len(data) < _SEALED_AT:
        raise Refused("malformed", "cut short")
    generation, hop, nonce = _HEADER.unpack_from(data, wire.PREFIX_BYTES)
    if not 0 < hop < len(spec.points):
        raise Refused("malformed", "a status of no point")
    keys = keys_of(keyring, generation)
    try:
        plain = _cipher(spec, keys, hop).decrypt(nonce, data[_SEALED_AT:], data[:_SEALED_AT])
        content = _DECODER.decode(plain)
    except InvalidTag:
        raise Refused("forged", "a status that was altered, or made with other keys") from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refused("malformed", str(error)) from None
    if not 0 <= content.run < 1 << 64:
        raise Refused("malformed", "a status of no run")
    status = AgentStatus(hop, content.run, content.interval, content.body, keys)
    status.layer(spec)  # refuses a body that contradicts itself
    return status


def _cipher(spec: PathSpec, keys: PathKeys, hop: int) -> AESGCM:
    return AESGCM(keys.derive("status", spec.id, hop, 0, 0))
