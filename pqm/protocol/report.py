"""What the source publishes for each interval, and the controller's receipt or refusal."""

import hashlib
import hmac
import struct
from dataclasses import dataclass, replace
from functools import lru_cache

import msgspec

from pqm.errors import InputError, Refused
from pqm.findings.suspects import Suspects
from pqm.findings.watch import PathWatch
from pqm.flows.changes.signature import Signature
from pqm.flows.loss.altered import ALTERED_BYTES, Altered, name_altered
from pqm.flows.loss.names import FlowNames, name_flows
from pqm.flows.sizes import SIZES_BYTES
from pqm.protocol import wire
from pqm.protocol.keys import Keyring, PathKeys, keys_of
from pqm.protocol.onion import (
    Body,
    Envelope,
    Layer,
    layer_limit,
    onion_limit,
    open_onion,
    read_body,
    write_body,
)
from pqm.protocol.recording import Recording, SketchPair
from pqm.protocol.spec import MOST_PATHS_CACHED, PathSpec
from pqm.protocol.verdict import PointState
from pqm.similarity.mix import FlowMix

_NUMBERS = struct.Struct(">IQQ")
_HEADER_BYTES = wire.PREFIX_BYTES + _NUMBERS.size


class _SourceBody(msgspec.Struct, array_like=True, frozen=True):
    """It states its own sizes, so spooled reports still open after those settings change."""

    ended: float
    points: bytes
    bins: int
    victims: int
    own: Body
    names: bytes
    suspects: tuple[Suspects, ...] = ()
    altered: tuple[Altered, ...] = ()


_DECODER = msgspec.msgpack.Decoder(_SourceBody)


class ReportHeader(msgspec.Struct, frozen=True):
    path_id: bytes
    generation: int
    run: int
    interval: int


@dataclass(frozen=True, slots=True)
class Report:
    run: int
    interval: int
    ended: float
    layers: tuple[Layer, ...]  # one for each point, the source's first
    names: FlowNames | None = None
    suspects: tuple[Suspects, ...] = ()  # for each stretch whose flows the source could compare
    altered: tuple[Altered, ...] = ()

    @property
    def mixes(self) -> tuple[FlowMix | None, ...]:
        return tuple(layer.flows.mix if layer.flows else None for layer in self.layers)


@lru_cache(maxsize=MOST_PATHS_CACHED)
def report_limit(spec: PathSpec) -> int:
    points = len(spec.points)
    names = FlowNames.limit(spec.victims, points) if spec.victims else 0
    names += SIZES_BYTES + Signature.LIMIT + points * (2 * Suspects.LIMIT + ALTERED_BYTES)
    return 2 * _HEADER_BYTES + layer_limit(spec, points - 1) + names + onion_limit(spec, 1)


def seal_report(
    spec: PathSpec,
    keys: PathKeys,
    recording: Recording,
    onion: bytes | None,
    ended: float,
    watch: PathWatch | None = None,
) -> bytes:
    """`onion` is None where the source timed out. One `watch` serves all of a path's reports."""
    envelope = Envelope(spec, keys, recording.run, recording.interval)
    summary, names = None, b""
    suspects: tuple[Suspects, ...] = ()
    altered: tuple[Altered, ...] = ()
    if recording.meter and recording.state is PointState.OK:
        summary = recording.meter.summary()
    if summary and not recording.packets and (watch is None or watch.is_empty):
        names, suspects = FlowNames().to_bytes(), watch.skip() if watch else ()
    elif summary and recording.meter:
        # Flow tables hold only ids. The source alone saw every flow, so it names those that differ.
        layers = open_onion(envelope, onion)
        summaries = [summary, *(layer.flows.summary() if layer.flows else None for layer in layers)]
        names = name_flows(recording.meter, summaries).to_bytes()
        flows, tables = recording.meter.flows(), [s.table if s else None for s in summaries]
        sums = {hop: layer.token_sums for hop, layer in enumerate(layers, 1)}
        altered = name_altered(flows, tables, recording.token_sums, sums)
        if watch and recording.sizes and recording.largest:
            sizes = [recording.sizes.sizes(), *(layer.sizes for layer in layers)]
            suspects = watch.observe(recording.interval, flows, recording.largest, tables, sizes)
    own = write_body(recording, summary, timed_out=onion is None)
    points = wire.fingerprint(spec.points)
    body = _SourceBody(float(ended), points, spec.bins, spec.victims, own, names, suspects, altered)
    header = _header(wire.Message.REPORT, spec, keys, recording.run, recording.interval)
    return header + envelope.seal(0, msgspec.msgpack.encode(body), onion or b"")


def peek(data: bytes) -> ReportHeader:
    """What a report claims to be. Nothing here is authenticated."""
    return _read_header(wire.Message.REPORT, data)


def verify_report(spec: PathSpec, keyring: Keyring, data: bytes) -> ReportHeader:
    """The header of a report that the source did seal. Far cheaper than opening it."""
    _unseal(spec, keyring, data)
    return peek(data)


def open_report(spec: PathSpec, keyring: Keyring, data: bytes) -> Report:
    envelope, secret, onion = _unseal(spec, keyring, data)
    try:
        body = _DECODER.decode(secret)
        if (body.bins, body.victims) != (spec.bins, spec.victims):
            sized = replace(spec, bins=body.bins, victims=body.victims)
            envelope = msgspec.structs.replace(envelope, spec=sized)
        names = FlowNames.from_bytes(body.names) if body.names else None
    except (msgspec.DecodeError, UnicodeError, RecursionError, InputError) as error:
        raise Refused("malformed", str(error)) from None
    if body.points != wire.fingerprint(spec.points):
        raise Refused("settings", "the source lists other points for this path")
    source = read_body(envelope, body.own, pairs=len(spec.points) - 1)
    layers = open_onion(envelope, None if body.own.timed_out else onion)
    found = names, body.suspects, body.altered
    return Report(envelope.run, envelope.interval, body.ended, _matched(source, layers), *found)


def receipt(spec: PathSpec, keys: PathKeys, run: int, interval: int) -> bytes:
    """The controller's word that a report is stored, so that the source may forget it."""
    header = _header(wire.Message.RECEIPT, spec, keys, run, interval)
    return header + hmac.digest(keys.derive("receipt", spec.id, 0, run, interval), header, "sha256")


def check_receipt(spec: PathSpec, keyring: Keyring, data: bytes) -> tuple[int, int]:
    """The run and interval that a genuine receipt names."""
    header = _read_header(wire.Message.RECEIPT, data)
    genuine = receipt(spec, keys_of(keyring, header.generation), header.run, header.interval)
    if not hmac.compare_digest(data, genuine):
        raise Refused("forged", "a receipt that is not the controller's")
    return header.run, header.interval


def refusal(spec: PathSpec, keys: PathKeys, report: bytes) -> bytes:
    """The controller's word that it will never store these very bytes.

    It holds their digest, or a broker could damage a report to have the sound one discarded.
    """
    named = peek(report)
    header = _header(wire.Message.REFUSAL, spec, keys, named.run, named.interval)
    key = keys.derive("refusal", spec.id, 0, named.run, named.interval)
    return header + hmac.digest(key, header + hashlib.sha256(report).digest(), "sha256")


def peek_refusal(data: bytes) -> ReportHeader:
    return _read_header(wire.Message.REFUSAL, data)


def check_refusal(spec: PathSpec, keyring: Keyring, data: bytes, report: bytes) -> None:
    keys = keys_of(keyring, peek_refusal(data).generation)
    if not hmac.compare_digest(data, refusal(spec, keys, report)):
        raise Refused("forged", "a refusal that is not the controller's, or not of this report")


def _unseal(spec: PathSpec, keyring: Keyring, data: bytes) -> tuple[Envelope, bytes, bytes]:
    header = peek(data)
    if header.path_id != spec.id:
        raise Refused("unknown-path")
    if len(data) > report_limit(spec):
        raise Refused("oversize", f"{len(data):,} bytes, over {report_limit(spec):,}")
    envelope = Envelope(spec, keys_of(keyring, header.generation), header.run, header.interval)
    return envelope, *envelope.open(0, data[_HEADER_BYTES:])


def _matched(source: Layer, layers: list[Layer]) -> tuple[Layer, ...]:
    """A sketch under another key than the source's reference is an invalid layer."""
    for hop, (reference, layer) in enumerate(zip(source.sketches, layers, strict=False)):
        if not fits(reference, layer):
            behind = [Layer(PointState.UNKNOWN)] * (len(layers) - hop - 1)
            return (source, *layers[:hop], Layer(PointState.FORGED), *behind)
    return (source, *layers)


def fits(reference: SketchPair, layer: Layer) -> bool:
    """Whether the layer's sketch, if any, can be compared with the source's."""
    theirs = reference.within
    return all(
        (p.within.label, p.within.bins) == (theirs.label, theirs.bins) for p in layer.sketches
    )


def _header(
    message: wire.Message, spec: PathSpec, keys: PathKeys, run: int, interval: int
) -> bytes:
    return wire.prefix(message, spec.id) + _NUMBERS.pack(keys.generation, run, interval)


def _read_header(message: wire.Message, data: bytes) -> ReportHeader:
    path_id = wire.read_prefix(message, data)
    if len(data) < _HEADER_BYTES:
        raise Refused("malformed", "cut short")
    return ReportHeader(path_id, *_NUMBERS.unpack_from(data, wire.PREFIX_BYTES))
