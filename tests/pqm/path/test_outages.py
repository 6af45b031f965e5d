"""Outages, stopped agents and withheld reports: none hides a loss, and none makes one up."""

from dataclasses import replace

import numpy as np
import pytest

from pqm.path.judge import Judge
from pqm.protocol.recorder import Recorder
from pqm.protocol.recording import Surroundings
from pqm.protocol.report import open_report
from pqm.protocol.verdict import Kind, Status
from tests.support.lab import MILLI, SECOND, Lab, blackout, blamed


def new_lab(points=3, interval=1, rate=2000, heard=False, **settings):
    settings = {"restart_grace": 5, "victims": 0, "findings": True, **settings}
    lab = Lab(points, rate / interval, interval=interval, **settings)
    lab.heard = set(range(1, points)) if heard else set()
    return lab


def faults(verdicts):
    return [link for v in verdicts for link in v.links + v.stretches if link.kind]


@pytest.mark.parametrize("heard", [False, True], ids=["no broker", "broker"])
@pytest.mark.parametrize(("points", "hop"), [(2, 0), (3, 1), (5, 1)])
@pytest.mark.parametrize(("start", "end"), [(4.3, 4.5), (4.95, 5.15), (4.5, 7.5), (4.1, 5.9)])
def test_an_outage_is_named_with_its_times_and_count(points, hop, start, end, heard):
    lab = new_lab(points, heard=heard)
    lab.links[hop] = blackout(start, end)
    stream = lab.traffic(11)
    lost = np.count_nonzero((stream.times >= start * SECOND) & (stream.times < end * SECOND))
    verdicts = lab.verdicts(10, stream)
    found = faults(verdicts)
    assert {(link.ends, link.kind) for link in found} == {(lab.spec.points[hop : hop + 2], "drop")}
    assert sum(link.missing for link in found) == lost
    finding = found[-1].findings[-1]
    assert (finding.kind, finding.packets) == ("outage", lost)
    assert (finding.start, finding.end) == pytest.approx((start, end), abs=0.01)
    assert found[-1].counts_only == (int(start) != int(end))
    assert verdicts[-1].status is Status.OK


def test_a_stall_on_a_link_that_also_loses_packets_at_random_is_no_outage():
    def stall(stream):
        held = (stream.times % SECOND > 400 * MILLI) & (stream.times % SECOND < 550 * MILLI)
        released = stream.times // SECOND * SECOND + 550 * MILLI
        return replace(stream, times=np.where(held, released, stream.times))

    lab = new_lab()
    lab.links[1] = lambda stream: stall(lab.drop(0.1)(stream))
    found = faults(lab.verdicts(6))
    assert len(found) == 6 and not any(link.findings for link in found)


def test_an_agent_that_is_heard_tells_of_an_outage_while_it_lasts():
    lab = new_lab(heard=True)
    lab.links[1] = blackout(3.5, 99)
    assert [v.blamed and v.blamed.kind for v in lab.verdicts(9)] == [None] + [Kind.DROP] * 8


@pytest.mark.parametrize(("start", "end"), [(43, 43.1), (49.95, 50.05)])
@pytest.mark.parametrize("findings", [True, False])
def test_an_outage_under_the_threshold_is_faulty_only_with_findings_on(start, end, findings):
    lab = new_lab(interval=10, rate=20_000, alpha=0.02, beta=0.04, findings=findings)
    lab.links[1] = blackout(start, end)
    assert [link.ends for link in faults(lab.verdicts(6))] == [("hop1", "hop2")] * findings


def test_an_outage_is_found_though_tcp_all_but_stops_sending_in_it():
    lab = new_lab(interval=10, rate=100_000)
    stream = lab.traffic(4)
    stream = stream.only((stream.times < 33_001 * MILLI) | (stream.times >= 36_100 * MILLI))
    stream = stream.plus(np.array([33_200, 33_600, 34_400]) * MILLI, 10**9 + np.arange(3))
    lab.links[1] = blackout(33, 36)
    (link,) = faults(lab.verdicts(3, stream))
    assert link.missing < link.threshold and link.findings[0].start == pytest.approx(33, abs=0.01)


def test_a_queue_that_grows_at_once_is_no_outage_even_beside_slight_loss():
    def queue(stream):
        def late(time):
            return time + (time > 4300 * MILLI) * 150 * MILLI

        stream = lab.drop(0.001)(stream)
        markers = tuple((late(time), data) for time, data in stream.markers)
        return replace(stream, times=late(stream.times), markers=markers)

    lab = new_lab(rate=10_000)
    lab.links[1] = queue
    assert {verdict.status for verdict in lab.verdicts(6)} == {Status.OK}


@pytest.mark.parametrize("heard", [False, True])
@pytest.mark.parametrize("lost", [{4}, {4, 5, 6}])
def test_lost_markers_make_up_no_loss_though_packets_are_late(lost, heard):
    lab = new_lab(rate=20_000, heard=heard)
    jitter = lab.delay(1, 5 * MILLI)
    lab.links[1] = lambda s: jitter(s).with_markers(lambda n, *marker: [marker] * (n not in lost))
    assert faults(lab.verdicts(10)) == []


def stopped(lab, hop, intervals):
    lab.answers[hop] = lambda r, inner: None if r.interval in intervals else lab.seal(hop, r, inner)
    lab.tells[hop] = lambda r: None if r.interval in intervals else r


def test_a_stopped_agent_blames_no_link():
    lab = new_lab(heard=True, restart_grace=2)
    stopped(lab, 1, range(3, 9))
    verdicts = lab.verdicts(9)
    assert faults(verdicts) == []
    assert [v.interval for v in verdicts if v.points[1].trouble] == [5, 6, 7, 8]
    assert verdicts[4].reason == (
        "hop1's agent is not heard, though the traffic passes it; "
        "hop0 → hop2 stayed under its threshold"
    )


@pytest.mark.parametrize(("heard", "stretch"), [({3}, (0, 3)), ({2, 3}, (0, 2)), (set(), None)])
def test_a_loss_beside_a_stopped_agent_is_named_as_narrowly_as_can_be(heard, stretch):
    lab = new_lab(4)
    lab.heard = heard
    stopped(lab, 1, {3, 4})
    lab.links[1] = lambda s: s.only((s.times // SECOND != 3) | (s.ids % 10 > 0))
    verdicts = lab.verdicts(6)
    # With no status, the next whole report has every point's totals.
    expected = [None, stretch, None, None if heard else (1, 2), None, None]
    assert [blamed(verdict) for verdict in verdicts] == expected


def test_a_link_that_stops_only_the_onion_is_silent():
    lab = new_lab(heard=True, restart_grace=2)
    lab.answers[1] = lambda r, inner: lab.seal(1, r, None)
    assert (lab.verdicts(4)[-1].blamed.ends, lab.verdicts(4)[-1].blamed.kind) == (
        ("hop1", "hop2"),
        Kind.SILENT,
    )


@pytest.mark.parametrize("hop", [0, 1, 2])
def test_an_agent_that_always_overruns_is_named_and_no_link(hop):
    class Overrunning(Recorder):
        def cut(self, marker, time):
            self.overrun(5)
            super().cut(marker, time)

    lab = new_lab()
    lab.recorders[hop] = Overrunning
    verdicts = lab.verdicts(8)
    assert faults(verdicts) == []
    assert [bool(point.trouble) for point in verdicts[-1].points] == [n == hop for n in range(3)]
    assert "raise its ring size" in verdicts[-1].reason


@pytest.mark.parametrize("takeover", [False, True])
def test_the_loss_in_withheld_reports_is_counted_by_the_next(takeover):
    lab = new_lab()
    lab.links[1] = lambda s: s.only((s.times // SECOND != 3) | (s.ids % 10 > 0))
    reports = [open_report(lab.spec, lab.keyring, data) for data in lab.reports(4)]
    judge = Judge(lab.spec)
    assert [judge.judge(report).status for report in reports[:2]] == [Status.OK] * 2
    judge = Judge(lab.spec, memory=judge.memory) if takeover else judge
    link = judge.judge(reports[3]).blamed
    assert (link.ends, link.counts_only) == (("hop1", "hop2"), True)
    assert link.missing == reports[2].layers[1].packets - reports[2].layers[2].packets


def told(lab, intervals, surroundings):
    """Verdicts where the source says this in those intervals."""

    class Telling(Recorder):
        def collect(self, time):
            done = super().collect(time)
            return [
                replace(r, surroundings=surroundings) if r.interval in intervals else r
                for r in done
            ]

    lab.recorders[0] = Telling


def test_a_reroute_at_the_source_is_told_once_each_way_and_blames_nothing():
    lab = new_lab(heard=True, restart_grace=0)
    told(lab, range(3, 11), Surroundings(detour="eth9"))
    stream = lab.traffic(14)
    stream = stream.only((stream.times < 3500 * MILLI) | (stream.times > 11_500 * MILLI))
    lab.links[0] = blackout(3.5, 11.5)
    verdicts = lab.verdicts(13, stream)
    assert faults(verdicts) == [] and not any(p.trouble for v in verdicts for p in v.points)
    assert [v.interval for v in verdicts if v.reroute] == [3, 11]
    assert "leave hop0 by eth9" in verdicts[3].reason


def test_the_sources_own_link_going_down_is_an_outage_though_nothing_was_counted():
    lab = new_lab()
    told(lab, {4, 5}, Surroundings(link_down=True))
    stream = lab.traffic(8)
    stream = stream.only((stream.times < 4500 * MILLI) | (stream.times > 5500 * MILLI))
    lab.links[0] = blackout(4.5, 5.5)
    found = faults(lab.verdicts(7, stream))
    assert {(link.ends, link.kind) for link in found} == {(("hop0", "hop1"), Kind.DROP)}
    (finding,) = found[-1].findings
    assert (finding.start, finding.end, finding.packets) == pytest.approx(
        (4.5, 5.5, 2000), rel=0.05
    )


def test_a_second_fault_has_its_own_figures():
    lab = new_lab(5)
    lab.links = {1: lab.drop(0.02), 3: lab.drop(0.1)}
    for verdict in lab.verdicts(4):
        first, second = faults([verdict])
        assert (first.upstream, second.upstream) == ("hop1", "hop3")
        assert second.missing == verdict.points[3].packets - verdict.points[4].packets
