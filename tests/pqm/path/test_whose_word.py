"""No point's word turns a check off, stops the judge or frames a link between honest points."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from pqm.path.judge import Judge
from pqm.protocol.report import open_report
from pqm.protocol.verdict import Kind, PointState, Status
from tests.support.lab import MILLI, SECOND, Lab, blamed


def new_lab(points=4, rate=500, **settings):
    return Lab(points, rate, **{"victims": 0, "max_delay": 0.1, "restart_grace": 3, **settings})


def faulty(verdicts):
    return {p.nodes for v in verdicts for p, link in v.places() if link.status is Status.FAULTY}


def held(stream, by):
    markers = tuple((time + int(by(np.int64(time))), data) for time, data in stream.markers)
    return replace(stream, times=stream.times + by(stream.times), markers=markers)


def test_a_clock_that_always_restarts_hides_no_delay():
    lab = new_lab()
    lab.links[1] = lambda s: held(s, lambda times: (times > 4500 * MILLI) * 150 * MILLI)

    def answer(recording, inner):
        recording.samplers[0]._kept()[1][:] += recording.interval % 2 * 90 * SECOND
        return lab.seal(1, recording, inner)

    lab.answers[1] = answer
    last = lab.verdicts(9)[-1]
    assert (blamed(last), last.blamed.kind) == ((0, 2), Kind.DELAY)


def test_hurrying_a_few_packets_frames_no_later_link():
    lab = new_lab(6, rate=1000)

    def link(stream):
        slow = held(stream, lambda times: 150 * MILLI)
        hurried = lab.some(stream, 0.005) & (stream.times > 5 * SECOND)
        return replace(slow, times=np.where(hurried, stream.times, slow.times))

    lab.links[1] = link
    assert all("hop1" in nodes for nodes in faulty(lab.verdicts(25)))


def test_totals_read_at_different_times_frame_no_link():
    lab = new_lab(restart_grace=20)
    lab.heard = {2, 3}
    lab.links[1] = lambda s: replace(
        s.only((s.times < 4 * SECOND) | lab.some(s, 0.5)), markers=s.markers[:4]
    )
    judge, verdicts = Judge(lab.spec), []
    for data in lab.reports(8):
        report = open_report(lab.spec, lab.keyring, data)
        now, later = (lab.statuses[report.interval + ahead] for ahead in (0, 1))
        picked = [s for s in now if s.hop == 3] + [s for s in later if s.hop == 2]
        verdicts.append(judge.judge(report, picked if report.interval > 3 else now))
    assert faulty(verdicts) == {("hop1", "hop2", "hop3")}
    assert verdicts[-1].suspects(("hop1", "hop2", "hop3")) == ("hop1", "hop2")


def test_duplicates_after_a_point_without_a_sketch_are_no_loss_before_it():
    lab = new_lab(rate=3000)
    lab.links[1] = lab.duplicate(0.05)
    lab.answers[1] = lambda r, inner: lab.seal(
        1, replace(r, state=PointState.LATE) if 3 <= r.interval < 6 else r, inner
    )
    assert faulty(lab.verdicts(7)) == {("hop1", "hop2"), ("hop0", "hop1", "hop2")}


def test_replacing_packets_in_rare_unmeasured_intervals_is_evasive():
    """Two intervals in fourteen are too few for the limit on how often."""
    lab = new_lab(rate=200)

    def link(stream):
        number, at = np.divmod(stream.times - 1300 * MILLI, 14 * SECOND)
        junk = (at > 4 * SECOND) & (at < 5400 * MILLI) & (number >= 0)
        stream = replace(stream, ids=stream.ids + junk * 10**12)
        return stream.with_markers(lambda n, *marker: [marker] * (n % 14 != 5))

    lab.links[1] = link
    found = {(blamed(v), v.blamed.kind) for v in lab.verdicts(64) if v.blamed}
    assert found == {((1, 2), Kind.EVASIVE)}


def test_a_claimed_change_of_address_excuses_no_loss():
    lab = new_lab(rate=2000)
    lab.links[1] = lab.drop(0.05)

    def answer(recording, inner):
        moved = structs.replace(recording.surroundings, address_lost=True)
        return lab.seal(1, replace(recording, surroundings=moved), inner)

    lab.answers[1] = answer
    assert {blamed(verdict) for verdict in lab.verdicts()} == {(1, 2)}


@pytest.mark.parametrize("lie", [{"time": 2**63}, {"pauses": ((9, 5),)}])
def test_impossible_totals_make_a_layer_forged_and_a_status_refused(lie):
    lab = new_lab()
    lab.heard = {2}
    lab.tells[2] = lambda r: replace(r, totals=structs.replace(r.totals, **lie), samplers=())
    lab.answers[2] = lambda r, inner: lab.seal(2, lab.tells[2](r), inner)
    (verdict,) = lab.verdicts(1)
    assert (blamed(verdict), verdict.blamed.kind) == ((1, 2), Kind.FORGED)
    assert set(lab.refusals) == {(2, "malformed")}


@pytest.mark.parametrize("points", [3, 5])
def test_points_that_miss_markers_are_not_said_to_restart(points):
    lab = new_lab(points, rate=2000)
    lab.heard = set(range(1, points))
    lab.links[1] = lambda s: replace(
        s.with_markers(lambda n, *marker: [marker] * (n % 5 != 4)),
        times=s.times + (s.times >= 4 * SECOND) * 150 * MILLI,
    )
    verdicts = lab.verdicts(18)
    assert faulty(verdicts) and all("hop1" in nodes for nodes in faulty(verdicts))
    assert not [point.trouble for v in verdicts for point in v.points if point.trouble]


@pytest.mark.parametrize("owns_up", [True, False])
@pytest.mark.parametrize("heard", [set(), {2}])
def test_silences_that_the_last_agent_owns_up_to_are_no_fault_of_its_link(owns_up, heard):
    lab = new_lab(points=3, rate=200)
    lab.heard = heard

    def stalling(recording, inner):
        if recording.interval % 4 == 0 and owns_up:
            recording = replace(recording, state=PointState.RESTARTED)
        return None if recording.interval % 4 > 1 else lab.seal(2, recording, inner)

    lab.answers[2] = stalling
    verdicts = list(lab.verdicts(48))
    assert {blamed(v) for v in verdicts if v.blamed} == (set() if owns_up else {(1, 2)})
    assert any(v.points[2].trouble for v in verdicts) == owns_up
