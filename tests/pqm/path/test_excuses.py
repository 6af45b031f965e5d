"""Liars that drop whole intervals, and spend all their skill on leaving their links unmeasured."""

from dataclasses import replace

import numpy as np
import pytest

from pqm.protocol.recording import SketchPair
from pqm.protocol.verdict import Kind, PointState, Status
from pqm.sketch.estimate import distance
from pqm.sketch.sketch import Sketch
from tests.support.lab import SECOND, Lab, touches

INTERVALS = 14


def lossy(interval):
    """An honest interval now and then resets whatever counts unmeasured ones in a row."""
    return (interval > 2) & (interval % 5 != 2)


def drop_all(lab, when):
    return lambda stream: stream.only(~when(stream.times // round(lab.spec.interval * SECOND)))


def noise(lab, label, packets):
    counters, packets = np.zeros(lab.spec.bins, np.int32), round(packets)
    bins = lab.random.integers(lab.spec.bins, size=packets)
    np.add.at(counters, bins, lab.random.choice([-1, 1], packets))
    return Sketch.of(counters, label)


def fake_skew(lab, hop, doubt):
    """It looks about a threshold from the source, give or take `doubt` thresholds."""

    def answer(recording, inner):
        own, threshold = recording.sketches[hop], recording.packets * lab.spec.guarantee.threshold

        def draw():
            within = noise(lab, own.within.label, 1.5 * threshold)
            margin = noise(lab, own.margin.label, threshold * 10 ** lab.random.uniform(0, 3.5))
            return within, margin

        def miss(pair):
            far = distance(*pair)
            wanted = (1.2 * threshold, doubt * threshold)
            return np.hypot(far.unbounded - wanted[0], far.cut_variance**0.5 - wanted[1])

        if lossy(recording.interval):
            within, margin = min((draw() for _ in range(25)), key=miss)
            pair = SketchPair(own.within - within, own.margin - margin)
            recording = replace(recording, sketches={hop: pair})
        return lab.seal(hop, recording, inner)

    return answer


def fake_loss(lab, hop):
    """It looks about one threshold further from the source than the point before it."""

    def answer(recording, inner):
        own, threshold = recording.sketches[hop], recording.packets * lab.spec.guarantee.threshold
        if lossy(recording.interval):
            within = own.within - noise(lab, own.within.label, 2.2 * threshold)
            recording = replace(recording, sketches={hop: SketchPair(within, own.margin)})
        return lab.seal(hop, recording, inner)

    return answer


@pytest.mark.parametrize(("liars", "doubt"), [((1,), 0.15), ((1,), 0.3), ((1, 2), 2)])
def test_faked_skew_hides_no_interval_of_loss(liars, doubt):
    lab = Lab(len(liars) + 2, rate=10_000, victims=0, restart_grace=5)
    lab.answers = {1: fake_skew(lab, 1, doubt), **{hop: fake_loss(lab, hop) for hop in liars[1:]}}
    lab.links[liars[-1]] = drop_all(lab, lossy)
    verdicts = [verdict for verdict in lab.verdicts(INTERVALS) if lossy(verdict.interval)]
    for verdict in verdicts:
        assert verdict.status is Status.FAULTY and touches(verdict, liars), verdict.reason
    assert any(not link.measured for v in verdicts for link in v.links)  # the skew was believed


@pytest.mark.parametrize(
    ("plan", "grace"),
    [("ON....", 0.5), ("RS....", 0.5), ("N" * 12 + "OO...", 12), ("S" * 20 + "RRRRR.", 30)],
)
def test_claimed_restarts_overruns_and_silences_hide_no_loss(plan, grace):
    """It claims an Overrun or a Restart, that the Next point is silent, or is Silent itself."""
    lab = Lab(3, rate=500, victims=0, restart_grace=grace)
    doing = np.array(list("..." + 2 * plan + "...."))
    claims = {"O": PointState.OVERRUN, "R": PointState.RESTARTED}

    def answer(recording, inner):
        what = doing[recording.interval]
        if what in claims:
            recording = replace(recording, state=claims[what], sketches={})
        return None if what == "S" else lab.seal(1, recording, None if what == "N" else inner)

    lab.answers[1], lab.links[1] = answer, drop_all(lab, lambda interval: doing[interval] != ".")
    verdicts = lab.verdicts(len(doing) - 4)
    faulty = [verdict for verdict in verdicts if verdict.status is Status.FAULTY]
    assert all(touches(verdict, [1]) for verdict in faulty)
    assert not [v for v in verdicts if doing[v.interval] != "." and v.status is Status.OK]
    links = [link for verdict in faulty for link in verdict.links + verdict.stretches]
    counted = sum(link.missing for link in links if link.kind is Kind.DROP)
    assert counted == pytest.approx(500 * np.sum(doing != "."), rel=0.05)
