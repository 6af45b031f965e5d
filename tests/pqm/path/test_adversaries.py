"""A router that holds its own keys and nothing more can neither hide nor frame a distant link."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

from pqm.protocol.onion import Envelope, write_body
from pqm.protocol.recording import SketchPair
from pqm.protocol.verdict import Kind, PointState, Status
from pqm.sketch.sketch import Sketch
from tests.support.lab import MILLI, Lab, blamed, delay_markers, touches

EVE = 2


def caught(lab, adversaries=(EVE,), intervals=3, grace=0):
    """No verdict blames a link away from the adversaries, and all after `grace` blame one."""
    verdicts = lab.verdicts(intervals)
    for number, verdict in enumerate(verdicts):
        assert verdict.status is Status.FAULTY or number < grace, verdict.reason
        assert not verdict.blamed or touches(verdict, adversaries), verdict.reason
    return verdicts[-1].blamed


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at:][1:]


def wrapping(lab, change):
    lab.answers[EVE] = lambda recording, inner: lab.seal(EVE, recording, change(recording, inner))


def layers(onion):
    """Layer boundaries are plain to anyone who relays an onion."""
    while onion:
        end = 4 + int.from_bytes(onion[:4])
        yield onion[:end]
        onion = onion[end:]


def test_dropping_and_reporting_as_if_it_had_not():
    lab = Lab()
    stream = lab.traffic(4)
    untouched = lab.record(EVE, stream)
    lab.links[EVE - 1] = lab.drop(0.03)
    lab.answers[EVE] = lambda r, inner: lab.seal(EVE, untouched[r.run, r.interval], inner)
    assert [blamed(verdict) for verdict in lab.verdicts(3, stream)] == [(2, 3)] * 3


def test_replacing_packets_so_that_counts_stay_equal():
    lab = Lab()
    lab.links[EVE] = lab.modify(0.011)
    assert caught(lab).kind is Kind.MODIFY


def test_replacing_packets_with_copies_of_one():
    lab = Lab()
    lab.links[EVE] = lambda s: replace(s, ids=np.where(lab.some(s, 0.011), 0, s.ids))
    assert caught(lab).kind is Kind.MODIFY


def test_holding_packets_past_the_margin():
    lab = Lab()
    lab.links[EVE] = lambda s: replace(s, times=s.times + lab.some(s, 0.02) * 700 * MILLI)
    caught(lab)


@pytest.mark.parametrize(
    "invent",
    [
        lambda r, own: replace(r, packets=2**53, incomplete=2**53),
        lambda r, own: replace(r, packets=0),
        lambda r, own: replace(r, incomplete=10**6),
        lambda r, own: replace(r, sketches={EVE: SketchPair(own.margin, own.within)}),
        lambda r, own: replace(r, sketches={EVE: SketchPair(own.within, own.within)}),
        lambda r, own: replace(r, sketches={EVE: SketchPair(Sketch(own.within.bins), own.margin)}),
        lambda r, own: replace(r, sketches={EVE: SketchPair(Sketch(16), Sketch(16))}),
        lambda r, own: replace(r, sketches={EVE: SketchPair(*[extreme(own.within)] * 2)}),
        lambda r, own: replace(r, sketches={}),
        lambda r, own: replace(r, state=PointState.SILENT),
        lambda r, own: replace(r, state=PointState.UNKNOWN),
        lambda r, own: replace(r, meter=None),
    ],
)
def test_inventing_its_own_layer_while_dropping(invent):
    lab = Lab()
    lab.links[EVE] = lab.drop(0.03)
    lab.answers[EVE] = lambda r, inner: lab.seal(EVE, invent(r, r.sketches[EVE]), inner)
    caught(lab, intervals=7, grace=5)


def extreme(sketch):
    return Sketch.of(np.full(sketch.bins, -(2**31), np.int32), sketch.label)


@pytest.mark.parametrize(
    "claim",
    [
        {"state": PointState.OVERRUN, "ring_drops": 9},
        {"state": PointState.RESTARTED},
        {"state": PointState.LATE},
        {"no_leading_margin": True},
    ],
)
@pytest.mark.parametrize("loss", [0.03, 0.6])
def test_a_point_that_is_never_measured_only_widens_the_blame(claim, loss):
    lab = Lab()
    lab.links[EVE] = lab.drop(loss)
    lab.answers[EVE] = lambda r, inner: lab.seal(EVE, replace(r, **claim), inner)
    assert caught(lab, intervals=8).kind is Kind.DROP


def test_silence_that_always_ends_within_the_grace():
    lab = Lab(rate=500, restart_grace=3)
    lab.answers[EVE] = lambda r, inner: None if r.interval % 4 else lab.seal(EVE, r, inner)
    assert {blamed(verdict) for verdict in lab.verdicts(32)} == {None, (1, 2)}


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        (lambda inner: None, Kind.SILENT),
        (lambda inner: b"", Kind.FORGED),
        (lambda inner: inner[:-1], Kind.FORGED),
        (lambda inner: inner + b"x", Kind.FORGED),
        (lambda inner: flipped(inner, 30), Kind.FORGED),
        (lambda inner: flipped(inner, len(inner) - 30), Kind.FORGED),
        (lambda inner: next(layers(inner)), Kind.FORGED),
        (lambda inner: list(layers(inner))[1], Kind.FORGED),
        (lambda inner: b"".join(reversed(list(layers(inner)))), Kind.FORGED),
    ],
)
def test_stripping_altering_and_reordering_inner_layers(change, kind):
    lab = Lab(rate=1000)
    wrapping(lab, lambda recording, inner: change(inner))
    link = caught(lab)
    assert (link.upstream, link.kind) == ("hop2", kind)


def test_forging_the_next_layer_with_its_own_keys():
    lab = Lab(rate=1000)
    own = lab.keyring_of(EVE)[1]
    stolen = replace(own, secrets={EVE + 1: own.secrets[EVE]})

    def forge(recording, inner):
        envelope = Envelope(lab.spec, stolen, recording.run, recording.interval)
        return envelope.seal(EVE + 1, b"anything", b"")

    wrapping(lab, forge)
    assert caught(lab).kind is Kind.FORGED


@pytest.mark.parametrize(("other", "back"), [({}, 1), ({"run": 6}, 0), ({"name": "other"}, 0)])
def test_replaying_layers_of_another_interval_run_or_path(other, back):
    earlier, lab = Lab(rate=1000, **other), Lab(rate=1000)
    assert earlier.keyring == lab.keyring
    earlier.verdicts()
    wrapping(lab, lambda r, inner: earlier.onions.get((EVE + 1, r.interval - back), inner))
    assert caught(lab).kind is Kind.FORGED


def test_dropping_markers():
    lab = Lab(rate=1000)
    lab.links[EVE] = lambda stream: replace(stream, markers=())
    assert caught(lab).kind is Kind.SILENT


def test_dropping_every_other_marker():
    lab = Lab(rate=1000, restart_grace=5)
    lab.links[EVE] = lambda stream: replace(stream, markers=stream.markers[::2])
    assert caught(lab, intervals=8, grace=5).kind is Kind.EVASIVE


@pytest.mark.parametrize("late", [20, 60, 150, 400, 900])
@pytest.mark.parametrize("loss", [0, 0.011])
@pytest.mark.parametrize("every", [1, 2])
def test_delaying_markers(late, loss, every):
    lab = Lab(victims=0)
    delay = delay_markers(late * MILLI, lambda number: number % every == 0)
    lab.links[EVE] = lambda stream: delay(lab.drop(loss)(stream))
    verdicts = lab.verdicts(12)
    assert {blamed(verdict) for verdict in verdicts} <= {None, (2, 3)}
    if loss:
        assert Status.OK not in {verdict.status for verdict in verdicts}
        assert any(verdict.blamed for verdict in verdicts)


def test_framing_with_the_noise_of_repeats_on_an_unmeasured_link():
    lab = Lab(points=10, rate=1000, victims=0, bins=200)
    copies = np.arange(175 * 8)  # they fill half the bins, where the estimate is least steady
    times = np.repeat(np.arange(2, 7) * 1000 + 500, len(copies)) * MILLI
    lab.links[1] = lambda s: s.plus(times, 10**12 + np.tile(copies % 175, 5))
    lab.answers[1] = lambda r, inner: lab.seal(1, replace(r, state=PointState.OVERRUN), inner)
    assert {blamed(verdict) for verdict in lab.verdicts(4)} == {(0, 2)}
    assert not any(link.kind for verdict in lab.verdicts(4) for link in verdict.links)


def test_a_layer_nested_too_deeply_to_read():
    lab = Lab(rate=100)

    def nest(recording, inner):
        fields = msgspec.msgpack.encode(write_body(recording, None, timed_out=False))
        one_more = bytes([fields[0] + 1]) + fields[1:] + b"\x91" * 20_000 + b"\0"
        envelope = Envelope(lab.spec, lab.keyring_of(EVE)[1], recording.run, recording.interval)
        return envelope.seal(EVE, one_more, inner)

    lab.answers[EVE] = nest
    assert caught(lab, intervals=1).kind is Kind.FORGED


@pytest.mark.parametrize("at", [13, 24, 32, 45, 46, 60, -1])
def test_forged_markers_are_refused_by_every_hop_alike(at):
    lab = Lab(rate=5000)
    lab.links[EVE] = lambda stream: stream.with_markers(
        lambda number, time, data: [(time - 300 * MILLI, flipped(data, at)), (time, data)]
    )
    assert {verdict.status for verdict in lab.verdicts()} == {Status.OK}
    assert sorted(hop for hop, _ in lab.refusals) == [3] * 5 + [4] * 5


def test_replayed_markers_are_refused():
    lab, earlier = Lab(rate=5000), Lab(run=6)
    lab.links[EVE] = lambda stream: stream.with_markers(
        lambda n, time, data: [
            (time, data),
            (time + 300 * MILLI, data),
            (time + 400 * MILLI, lab.marker(max(n - 1, 0))),
            (time + 500 * MILLI, earlier.marker(n)),
        ]
    )
    assert {verdict.status for verdict in lab.verdicts()} == {Status.OK}
    assert set(lab.refusals) == {(3, "replayed"), (4, "replayed")}


@pytest.mark.parametrize("pair", [(1, 2), (1, 3), (1, 5), (3, 5)])
def test_two_colluders_that_share_the_loss_and_cover_for_each_other(pair):
    lab = Lab(points=7, rate=50_000, victims=0)
    stream = lab.traffic(3)
    for hop in pair:
        untouched = lab.record(hop, stream)
        lab.links[hop] = lab.drop(0.0055)
        lab.answers[hop] = lambda r, inner, hop=hop, untouched=untouched: lab.seal(
            hop, untouched[r.run, r.interval], inner
        )
    for verdict in lab.verdicts(2, stream):
        assert set(blamed(verdict)) & set(pair)


def test_one_colluder_injects_and_the_other_removes():
    lab = Lab()
    lab.links[1] = lambda s: s.plus(s.times[::20], s.ids[::20] + 10**12)
    lab.links[3] = lambda s: lab.drop(0.02)(s.only(s.ids < 10**12))
    caught(lab, adversaries=(1, 3))
