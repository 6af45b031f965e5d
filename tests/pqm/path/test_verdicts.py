"""Honest points, on healthy and on faulty links."""

import operator
from dataclasses import replace

import numpy as np
import pytest

from pqm.protocol.recorder import Recorder
from pqm.protocol.verdict import Kind, PointState, Status
from tests.support.lab import MILLI, SECOND, Lab, blamed, delay_markers


def statuses(verdicts):
    return [verdict.status.value for verdict in verdicts]


def others(verdict):
    return {(k.status, k.missing, k.unexpected) for k in verdict.links if k is not verdict.blamed}


@pytest.mark.parametrize("points", [2, 3, 10])
@pytest.mark.parametrize("rate", [0, 3, 5000])
def test_a_healthy_path_is_ok_however_quiet(points, rate):
    assert statuses(Lab(points, rate).verdicts()) == ["ok"] * 3


@pytest.mark.parametrize("hop", range(4))
def test_loss_is_placed_and_counted_exactly(hop):
    lab = Lab()
    lab.links[hop] = lambda stream: stream.only(stream.ids % 50 != 7)
    stream = lab.traffic(4)
    for verdict in lab.verdicts(3, stream):
        sent = stream.ids[stream.times // SECOND == verdict.interval]
        lost, link = np.count_nonzero(sent % 50 == 7), verdict.blamed
        assert (blamed(verdict), link.kind) == ((hop, hop + 1), Kind.DROP)
        assert (link.sent, link.missing, link.unexpected) == (len(sent), lost, 0)
        assert others(verdict) == {(Status.OK, 0, 0)}
        assert {flow.sport for flow in link.flows} == {1031, 1081}
        assert (
            verdict.reason.partition(": ")[0]
            == f"hop{hop} → hop{hop + 1} dropped {lost} of {len(sent):,} packets (2%)"
        )


@pytest.mark.parametrize("hop", [0, 1])
def test_a_few_slips_beside_heavy_loss_name_no_innocent_flow(hop):
    def hold_one_flow_and_drop_four(stream):
        held = replace(stream, times=stream.times + (stream.ids % 100 == 3) * 20 * MILLI)
        return held.only(held.ids % 25 != 7)

    lab = Lab(3)
    lab.links[hop] = hold_one_flow_and_drop_four
    for verdict in lab.verdicts(8):
        assert {flow.sport for flow in verdict.blamed.flows} == {1031, 1056, 1081, 1106}


def test_many_small_losses_are_not_taken_for_slips():
    lab = Lab(3)
    lab.links[1] = lambda stream: stream.only(stream.ids % 23 != 7)  # a few of every flow
    assert [len(verdict.blamed.flows) for verdict in lab.verdicts()] == [100] * 3


@pytest.mark.parametrize("points", [2, 5])
@pytest.mark.parametrize(
    ("fault", "kind", "missing", "unexpected"),
    [("modify", Kind.MODIFY, 300, 300), ("duplicate", Kind.INJECT, 0, 300)],
)
def test_kinds(points, fault, kind, missing, unexpected):
    lab = Lab(points)
    lab.links[0] = getattr(lab, fault)(0.03)
    for verdict in lab.verdicts():
        link = verdict.blamed
        assert (blamed(verdict), link.kind) == ((0, 1), kind)
        assert (link.missing, link.unexpected) == pytest.approx((missing, unexpected), rel=0.35)
        assert others(verdict) <= {(Status.OK, 0, 0)}


def test_loss_and_alteration_together_are_mixed():
    lab = Lab()
    lab.links[1] = lambda stream: lab.modify(0.02)(lab.drop(0.03)(stream))
    assert {verdict.blamed.kind for verdict in lab.verdicts()} == {Kind.MIXED}


def test_a_second_faulty_link_is_named_too():
    lab = Lab()
    lab.links = {0: lab.drop(0.02), 2: lab.drop(0.02)}
    for verdict in lab.verdicts():
        assert [link.status.value for link in verdict.links] == ["faulty", "ok", "faulty", "ok"]


@pytest.mark.parametrize("fault", ["drop", "modify"])
def test_the_noise_of_a_gross_fault_blames_no_later_link(fault):
    lab = Lab()
    lab.links[0] = getattr(lab, fault)(0.5)
    for verdict in lab.verdicts(10):
        assert blamed(verdict) == (0, 1)
        assert others(verdict) == {(Status.OK, 0, 0)}


@pytest.mark.parametrize("points", [2, 5])
@pytest.mark.parametrize(
    "slip",
    [
        lambda lab: lab.delay(0.05, 10 * MILLI),
        lambda lab: lab.delay(1, 10 * MILLI),
        lambda lab: delay_markers(5 * MILLI),
        lambda lab: delay_markers(12 * MILLI, lambda number: number % 3 == 2),
    ],
)
def test_packets_that_slip_across_the_cut_are_not_loss(points, slip):
    lab = Lab(points, rate=20_000, bins=3024)
    lab.links[0] = slip(lab)
    for verdict in lab.verdicts(6):
        assert verdict.status is Status.OK
        assert max(link.missing + link.unexpected for link in verdict.links) <= 20


@pytest.mark.parametrize("points", [2, 5])
@pytest.mark.parametrize("late", [3, 25, 100])
def test_a_late_marker_is_never_a_fault(points, late):
    lab = Lab(points, rate=20_000)
    lab.links[0] = delay_markers(late * MILLI, lambda number: number % 8 == 3)
    assert "faulty" not in statuses(lab.verdicts(16))


@pytest.mark.parametrize("points", [2, 5])
@pytest.mark.parametrize(("interval", "late"), [(1, 30), (10, 240)])
def test_a_steady_skew_never_becomes_a_fault(points, interval, late):
    lab = Lab(points, rate=20_000 / interval, interval=interval, victims=0)
    lab.links[0] = delay_markers(late * MILLI)
    assert "faulty" not in statuses(lab.verdicts(12))


@pytest.mark.parametrize(
    ("fault", "share", "kind"), [("drop", 0.01, Kind.DROP), ("modify", 0.005, Kind.MODIFY)]
)
def test_a_fault_under_the_noise_of_boundary_skew_shows_in_the_average(fault, share, kind):
    lab = Lab(rate=20_000, victims=0)
    lab.links = {0: delay_markers(40 * MILLI), 2: getattr(lab, fault)(share)}
    verdicts = lab.verdicts(12)
    assert {blamed(verdict) for verdict in verdicts} == {None, (2, 3)}
    link = next(verdict.blamed for verdict in verdicts if "on average" in verdict.reason)
    assert (link.kind, link.missing) == (kind, pytest.approx(20_000 * share, rel=0.5))


def test_markers_held_past_the_margin_are_not_said_to_be_loss():
    lab = Lab(rate=2000)
    lab.links[2] = delay_markers(500 * MILLI)
    for verdict in lab.verdicts(2):
        assert verdict.reason.startswith("hop2 → hop3 held markers or packets back for longer")


def with_orphans(lab, stream, lost, orphans=0):
    """The last link loses a fragment of each of `lost`; the rest expires a second later."""
    last = len(lab.spec.points) - 1
    times = np.append(stream.times[lost] + SECOND, np.full(orphans, 4500 * MILLI))
    lab.links[last - 1] = lambda s: s.only(~lost).plus(times, 10**12 + np.arange(len(times)))
    lab.answers[last] = lambda r, inner: lab.seal(
        last, replace(r, incomplete=int(np.count_nonzero(times // SECOND == r.interval))), inner
    )


@pytest.mark.parametrize(("orphans", "then"), [(0, "ok"), (300, "faulty")])
def test_datagrams_that_expire_in_the_next_interval_count_once(orphans, then):
    lab = Lab(3, victims=0)
    stream = lab.traffic(5)
    with_orphans(lab, stream, (stream.times // SECOND == 2) & lab.some(stream, 0.03), orphans)
    assert statuses(lab.verdicts(4, stream)) == ["faulty", "ok", then, "ok"]


def test_loss_is_still_named_among_slips():
    lab = Lab(rate=20_000)
    lab.links = {0: lab.delay(1, 10 * MILLI), 2: lab.drop(0.01)}
    for verdict in lab.verdicts():
        assert (blamed(verdict), verdict.blamed.kind) == ((2, 3), Kind.DROP)
        assert verdict.blamed.missing == pytest.approx(200, rel=0.25)


def test_a_key_rotation_leaves_no_gap_even_among_slips():
    lab = Lab(rate=20_000)
    lab.generation = lambda interval: 1 if interval < 3 else 2
    lab.links[1] = delay_markers(5 * MILLI)
    assert statuses(lab.verdicts(4)) == ["ok"] * 4


@pytest.mark.parametrize("alike", [1, 7, 300])
def test_identical_packets_count_once_each(alike):
    lab = Lab(rate=50_000)
    stream = lab.traffic(4)
    stream = replace(stream, ids=stream.ids % alike)
    lab.links = {0: lab.drop(0.0007), 2: lab.drop(0.01)}
    for verdict in lab.verdicts(3, stream):
        assert (blamed(verdict), verdict.blamed.kind) == ((2, 3), Kind.DROP)
        assert verdict.blamed.missing == pytest.approx(500, rel=0.15)


def test_a_late_marker_among_identical_packets_is_no_fault():
    lab = Lab(rate=20_000)
    stream = lab.traffic(7)
    lab.links[1] = delay_markers(40 * MILLI, lambda number: number == 3)
    assert "faulty" not in statuses(lab.verdicts(6, replace(stream, ids=stream.ids % 2)))


def test_a_quiet_path_pools_intervals_until_it_can_tell():
    lab = Lab(rate=30)
    lab.links[1] = lambda stream: stream.only(stream.ids % 30 != 0)
    verdicts = lab.verdicts(8)
    assert "too few packets" in verdicts[0].reason
    assert {blamed(verdict) for verdict in verdicts} == {None, (1, 2)}


@pytest.mark.parametrize("rate", [200, 2000])
def test_random_loss_within_alpha_on_a_quiet_path_raises_no_alarm(rate):
    lab = Lab(rate=rate, victims=0)
    lab.links = {hop: lab.drop(0.001) for hop in range(4)}
    assert "faulty" not in statuses(lab.verdicts(120))


def mishap(at, action):
    class Troubled(Recorder):
        def cut(self, marker, time):
            if marker.interval in at:
                action(self)
            super().cut(marker, time)

    return Troubled


@pytest.mark.parametrize("hop", [0, 2, 4])
def test_an_overrun_is_inconclusive_and_says_what_to_tune(hop):
    lab = Lab()
    lab.recorders[hop] = mishap({3}, lambda recorder: recorder.overrun(1234))
    verdicts = lab.verdicts(4)
    assert statuses(verdicts) == ["ok", "inconclusive", "ok", "ok"]
    assert f"hop{hop}'s capture ring overran and dropped 1,234 frames" in verdicts[1].reason
    assert "ring size" in verdicts[1].reason


def test_a_fault_is_named_while_another_point_overruns():
    lab = Lab()
    lab.recorders[3] = mishap({2}, lambda recorder: recorder.overrun(5))
    lab.links[0] = lab.drop(0.03)
    assert [blamed(verdict) for verdict in lab.verdicts(2)] == [(0, 1)] * 2


def test_a_restart_within_the_grace_is_no_fault():
    lab = Lab(restart_grace=2)
    lab.answers[2] = lambda r, inner: None if r.interval in (3, 4) else lab.seal(2, r, inner)
    lab.recorders[2] = mishap({5}, lambda r: r.__init__(r.spec, r.hop, r.keyring))
    verdicts = lab.verdicts(6)
    assert statuses(verdicts) == ["ok", *["inconclusive"] * 3, "ok", "ok"]
    assert verdicts[3].points[2].state is PointState.RESTARTED


def test_a_dead_link_is_blamed_once_the_grace_is_over():
    lab = Lab(restart_grace=2)
    lab.links[2] = lambda stream: replace(stream, markers=stream.markers[:2])
    verdicts = lab.verdicts(4)
    assert [blamed(verdict) for verdict in verdicts] == [None, None, (2, 3), (2, 3)]
    assert verdicts[-1].blamed.kind is Kind.SILENT
    assert [link.status.value for link in verdicts[-1].links] == [
        "ok",
        "ok",
        "faulty",
        "inconclusive",
    ]


def test_workers_add_up_to_one_recording():
    lab = Lab()
    stream = lab.traffic(2)
    whole = lab.record(0, stream)[7, 2]
    a, b = (lab.record(0, stream.only(stream.ids % 2 == half))[7, 2] for half in (0, 1))
    joined = a + b
    apart = dict.fromkeys(["meter", "totals", "samplers", "sizes", "token_sums", "largest"])
    assert replace(joined, **apart) == replace(whole, **apart)
    assert joined.sizes.sizes() == whole.sizes.sizes()
    assert joined.token_sums[1].to_bytes() == whole.token_sums[1].to_bytes()
    assert joined.samplers[0].packets().to_bytes(0) == whole.samplers[0].packets().to_bytes(0)
    assert joined.totals.packets == whole.totals.packets
    assert joined.meter.summary().to_bytes() == whole.meter.summary().to_bytes()


def test_a_worker_without_packets_takes_nothing_from_a_recording():
    lab = Lab()
    stream = lab.traffic(2)
    for order in 1, -1:
        whole, busy, idle = (
            lab.record(0, s)[7, 2] for s in (stream, stream, stream.only(stream.ids < 0))
        )
        joined = operator.add(*[idle, busy][::order])
        assert joined.sizes.sizes() == whole.sizes.sizes() != idle.sizes.sizes()
        assert joined.token_sums[1].to_bytes() == whole.token_sums[1].to_bytes()
        assert joined.meter.summary().to_bytes() == whole.meter.summary().to_bytes()
