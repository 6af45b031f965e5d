"""Onion layers: each hop's recording, sealed together with all that came from behind it."""

import builtins
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from pqm.errors import InputError, Refused
from pqm.flows.changes.signature import Signature
from pqm.flows.sizes import Sizes
from pqm.flows.summary import FlowSummary, ReportedFlows
from pqm.protocol.drops import DropAccount, without_rules, without_texts
from pqm.protocol.keys import PathKeys
from pqm.protocol.recording import Recording, SketchPair, Surroundings, flow_seed
from pqm.protocol.spec import PathSpec
from pqm.protocol.totals import Count, Totals
from pqm.protocol.verdict import PointState
from pqm.sketch.samples import TimedPackets
from pqm.sketch.sketch import Sketch

_LENGTH = struct.Struct(">I")
_NONCE_BYTES = 12
_SEAL_BYTES = _LENGTH.size + _NONCE_BYTES + 16
_NEVER = 1 << 63  # nanoseconds
_FIRST_FIELDS = 9  # of a body, which every release writes
_FRAMING = 160  # more than a layer holds besides its sketches and flows
_BULKY: dict[str, object] = {"signature": None, "token_sums": b"", "sizes": None, "timed": []}
_OWN_STATES = (PointState.OK, PointState.RESTARTED, PointState.OVERRUN, PointState.LATE)


class Body(msgspec.Struct, array_like=True, frozen=True):
    """A recording on the wire. A reader skips fields that it does not know, so add at the end."""

    timed_out: bool
    state: PointState
    ring_drops: Count
    no_leading_margin: bool
    packets: Count
    size: Count
    incomplete: Count
    sketches: list[tuple[bytes, bytes]]
    flows: bytes
    totals: Totals | None = None
    surroundings: Surroundings = Surroundings()
    timed: list[bytes] = []
    sizes: Sizes | None = None
    token_sums: bytes = b""  # the source keeps its own to itself
    signature: bytes | None = None
    drops: DropAccount | None = None


_DECODER = msgspec.msgpack.Decoder(Body)


@dataclass(frozen=True, slots=True)
class Layer:
    """What a point vouched for, or why there is nothing."""

    state: PointState
    ring_drops: int = 0
    no_leading_margin: bool = False
    packets: int = 0
    bytes: int = 0
    incomplete: int = 0
    sketches: tuple[SketchPair, ...] = field(
        default=(), repr=False
    )  # the source has one for each hop
    flows: ReportedFlows | None = field(default=None, repr=False)
    totals: Totals | None = None
    surroundings: Surroundings = field(default_factory=Surroundings)
    timed: tuple[TimedPackets, ...] = field(default=(), repr=False)  # one for each sketch
    sizes: Sizes | None = field(default=None, repr=False)
    token_sums: builtins.bytes = field(default=b"", repr=False)
    signature: Signature | None = field(default=None, repr=False)
    drops: DropAccount | None = None


class Envelope(msgspec.Struct, frozen=True, gc=False):
    """Authenticated encryption that is bound to one path, run and interval."""

    spec: PathSpec
    keys: PathKeys
    run: int
    interval: int

    def seal(self, hop: int, secret: bytes, inner: bytes) -> bytes:
        # Random, because a replayed marker can make a restarted hop seal one interval twice.
        nonce = os.urandom(_NONCE_BYTES)
        sealed = nonce + self._cipher(hop).encrypt(nonce, secret, inner)
        return _LENGTH.pack(len(sealed)) + sealed + inner

    def open(self, hop: int, data: bytes) -> tuple[bytes, bytes]:
        """The hop's secret, and what it wrapped."""
        start = _LENGTH.size + _NONCE_BYTES
        end = _LENGTH.size + int.from_bytes(data[: _LENGTH.size])
        if not start <= end <= len(data):
            raise Refused("malformed", "a layer of the wrong length")
        nonce, inner = data[_LENGTH.size : start], data[end:]
        try:
            return self._cipher(hop).decrypt(nonce, data[start:end], inner), inner
        except InvalidTag:
            raise Refused("forged", "it was altered, or made with other keys") from None

    def _cipher(self, hop: int) -> AESGCM:
        return AESGCM(self.keys.derive("seal", self.spec.id, hop, self.run, self.interval))


def layer_limit(spec: PathSpec, pairs: int = 1) -> int:
    flows = FlowSummary.limit(spec.victims) if spec.victims else 0
    return pairs * (2 * Sketch.limit(spec.bins) + 16) + flows + _FRAMING


def onion_limit(spec: PathSpec, hop: int) -> int:
    """Limits nest, so whatever an honest hop takes in, its upstream neighbour takes from it."""
    return layer_limit(spec) * (len(spec.points) - hop)


def seal_layer(
    spec: PathSpec, keys: PathKeys, hop: int, recording: Recording, inner: bytes | None
) -> bytes:
    """`inner` is None where the hop timed out, and empty at the last hop."""
    summary = recording.meter.summary() if recording.meter else None
    body = write_body(recording, summary, timed_out=inner is None)
    if body.flows and (sums := recording.token_sums.get(hop)):
        body = msgspec.structs.replace(body, token_sums=sums.to_bytes())
    envelope = Envelope(spec, keys, recording.run, recording.interval)
    return envelope.seal(hop, _fitted(body, spec), inner or b"")


def _fitted(body: Body, spec: PathSpec) -> bytes:
    """Sheds the last fields while the layer is larger than a first-release neighbour accepts.

    That limit allows four bytes for each counter, which leaves room in all but freak intervals.
    The drops may excuse a loss, so the bulky fields before them are emptied first.
    """
    for name, less in _reductions(body):
        if len(msgspec.msgpack.encode(body)) + _SEAL_BYTES <= layer_limit(spec):
            break
        body = msgspec.structs.replace(body, **{name: less})
    fields = list(msgspec.structs.astuple(body))
    while True:
        data = msgspec.msgpack.encode(fields)
        if len(data) + _SEAL_BYTES <= layer_limit(spec) or len(fields) == _FIRST_FIELDS:
            return data
        fields.pop()


def _reductions(body: Body) -> Iterator[tuple[str, object]]:
    """Fields with smaller values, the least missed first."""
    if not (account := body.drops):
        return
    totals, replace = body.totals, msgspec.structs.replace
    yield "drops", replace(account, drops=without_texts(account.drops))
    if totals and (dropped := totals.dropped):
        yield (
            "totals",
            replace(totals, dropped=replace(dropped, parts=without_texts(dropped.parts))),
        )
    yield from _BULKY.items()
    if totals and (dropped := totals.dropped):
        yield "totals", replace(totals, dropped=replace(dropped, parts=()))
    yield "drops", replace(account, drops=without_rules(account.drops))


def open_onion(envelope: Envelope, onion: bytes | None) -> list[Layer]:
    """A layer for each point after the source. None of them raises: a bad layer is evidence."""
    layers: list[Layer] = []
    hops = len(envelope.spec.points) - 1
    while len(layers) < hops and onion is not None:
        try:
            secret, inner = envelope.open(len(layers) + 1, onion)
            body = _DECODER.decode(secret)
            layers.append(read_body(envelope, body, pairs=1))
        except (Refused, msgspec.DecodeError, UnicodeError, RecursionError):
            layers.append(Layer(PointState.FORGED))
            break
        onion = None if body.timed_out else inner
    if len(layers) < hops and onion is None:
        layers.append(Layer(PointState.SILENT))
    return layers + [Layer(PointState.UNKNOWN)] * (hops - len(layers))


def write_body(
    recording: Recording, flows: FlowSummary | None, timed_out: bool, signed: bool = True
) -> Body:
    sketches = sorted(recording.sketches.items()) if recording.state is PointState.OK else []
    meter = recording.meter if signed and flows and sketches else None
    return Body(
        timed_out,
        recording.state,
        recording.ring_drops,
        recording.no_leading_margin,
        recording.packets,
        recording.bytes,
        recording.incomplete,
        [(pair.within.to_bytes(), pair.margin.to_bytes()) for _, pair in sketches],
        flows.to_bytes() if flows and sketches else b"",
        recording.totals,
        recording.surroundings,
        _write_timed(recording) if sketches else [],
        sizes=recording.sizes.sizes() if recording.sizes and flows and sketches else None,
        signature=Signature.of_meter(meter).to_bytes() if meter else None,
        drops=recording.drops,
    )


def read_body(envelope: Envelope, body: Body, pairs: int) -> Layer:
    bins = envelope.spec.bins
    expected = pairs if body.state is PointState.OK else 0
    if body.state not in _OWN_STATES or len(body.sketches) != expected:
        raise Refused("malformed", "a layer that contradicts itself")
    if body.totals and not _is_possible(body.totals):
        raise Refused("malformed", "totals with times that no clock shows")
    try:
        sketches = tuple(
            SketchPair(Sketch.from_bytes(within, bins), Sketch.from_bytes(margin, bins))
            for within, margin in body.sketches
        )
    except InputError as error:
        raise Refused("malformed", str(error)) from None
    if any(pair.within.label != pair.margin.label for pair in sketches):
        raise Refused("malformed", "a sketch and its margin are under different keys")
    return Layer(
        body.state,
        body.ring_drops,
        body.no_leading_margin,
        body.packets,
        body.size,
        body.incomplete,
        sketches,
        _read_flows(envelope, body.flows),
        body.totals,
        body.surroundings,
        _read_timed(body),
        sizes=body.sizes,
        token_sums=body.token_sums,
        signature=Signature.reported(body.signature),
        drops=body.drops,
    )


def _is_possible(totals: Totals) -> bool:
    """Pauses may overlap, or outlast the cut, where packets were stamped out of order."""
    return totals.time < _NEVER and all(start <= end < _NEVER for start, end in totals.pauses)


def _read_flows(envelope: Envelope, data: bytes) -> ReportedFlows | None:
    """Flow evidence never changes a verdict, so a spoilt summary is just absent."""
    if not (data and envelope.spec.victims):
        return None
    seed = flow_seed(envelope.spec.id, envelope.run, envelope.interval)
    try:
        return ReportedFlows(data, envelope.spec.victims, seed)
    except InputError:
        return None


def _write_timed(recording: Recording) -> list[bytes]:
    cut = recording.totals
    return [sampler.packets().to_bytes(cut.time) for sampler in recording.samplers] if cut else []


def _read_timed(body: Body) -> tuple[TimedPackets, ...]:
    """Spoilt ones are just absent, so that the stretch around the point is timed instead."""
    if body.totals is None or len(body.timed) != len(body.sketches):
        return ()
    try:
        return tuple(TimedPackets.from_bytes(data, body.totals.time) for data in body.timed)
    except InputError:
        return ()
