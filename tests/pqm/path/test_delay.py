"""Delay from the real packets, by clocks that do not agree."""

from dataclasses import replace

import numpy as np
import pytest

from pqm.judging.baseline import RunningBaseline
from pqm.path.delay import RoundTrips
from pqm.path.judge import Judge
from pqm.protocol.report import open_report
from pqm.protocol.verdict import Kind, Status
from tests.support.lab import MILLI, SECOND, Lab, blamed


def new_lab(points=4, **settings):
    return Lab(points, 2000, **{"victims": 0, "max_delay": 0.1, "findings": True, **settings})


def queue(by, start=0, markers=True):
    """Delays by `by(seconds)` milliseconds from the time `start` on."""

    def late(time):
        return time + np.round((time >= start * SECOND) * by(time / SECOND) * MILLI).astype(
            np.int64
        )

    def link(stream):
        moved = tuple((int(late(np.int64(at))), data) for at, data in stream.markers)
        return replace(
            stream, times=late(stream.times), markers=moved if markers else stream.markers
        )

    return link


@pytest.mark.parametrize("hop", range(3))
@pytest.mark.parametrize("added", [5, 50, 500])
def test_a_rise_is_measured_on_its_own_link_only(hop, added):
    lab = new_lab()
    lab.links[hop] = queue(lambda _: added, start=4.5)
    verdicts = lab.verdicts(9)
    rises = [link.delay.rise_ms for link in verdicts[-1].links]
    assert rises == pytest.approx([added * (n == hop) for n in range(3)], abs=0.01)
    assert not any(link.missing for verdict in verdicts for link in verdict.links)
    faulty = [(blamed(v), v.blamed.kind) for v in verdicts if v.blamed]
    assert set(faulty) == ({((hop, hop + 1), Kind.DELAY)} if added > 100 else set())
    assert len(faulty) in (0, 4, 5)


@pytest.mark.parametrize("start", [4.2, 4.7, 4.97])
@pytest.mark.parametrize("added", [150, 300, 600])
def test_a_router_that_hurries_markers_is_named_and_its_late_packets_are_not_lost(added, start):
    lab = new_lab()
    lab.links[1] = queue(lambda seconds: added * (seconds < 11), start, markers=False)
    verdicts = lab.verdicts(15)
    assert {(blamed(v), v.blamed.kind) for v in verdicts if v.blamed} == {((1, 2), Kind.DELAY)}
    assert verdicts[-1].status is Status.OK


def test_loss_is_still_counted_among_packets_that_are_held_back():
    lab = new_lab()
    lab.links[1] = lambda s: queue(lambda _: 400, 3.5, markers=False)(lab.drop(0.3)(s))
    assert Kind.DROP in {verdict.blamed.kind for verdict in lab.verdicts(14)[4:] if verdict.blamed}


def test_the_data_of_a_last_moment_is_counted_as_lost_once_it_has_not_come():
    lab = new_lab()
    lab.links[1] = lambda s: s.only((s.times < 4800 * MILLI) | (s.times >= 5 * SECOND))
    stream = lab.traffic(7)
    lost = len(stream.ids) - len(lab.links[1](stream).ids)
    (link,) = [verdict.blamed for verdict in lab.verdicts(6, stream) if verdict.blamed]
    assert (link.upstream, link.missing, link.findings[0].kind) == ("hop1", lost, "outage")


def test_an_upstream_links_jitter_and_swings_are_not_put_down_to_the_next():
    lab = new_lab()
    swinging = queue(lambda seconds: 200 + 80 * np.sin(2 * seconds), start=3)
    lab.links[0] = lambda stream: lab.delay(1, 10 * MILLI)(swinging(stream))
    verdicts = lab.verdicts(12)
    assert {blamed(verdict) for verdict in verdicts} == {None, (0, 1)}
    delays = np.array(
        [
            [(k.delay.rise_ms, k.delay.p95_rise_ms, k.delay.jitter_ms) for k in v.links]
            for v in verdicts[3:]
        ]
    )
    first, *later = delays.mean(axis=0)
    assert first[0] == pytest.approx(205, abs=30) and first[1] > first[0] + 15 and first[2] > 3
    assert np.max(later) < 2


def test_packets_that_the_source_stamped_late_do_not_lower_the_baseline():
    lab = new_lab()
    lab.links[0] = queue(lambda seconds: 150 * ((seconds < 4.3) | (seconds > 4.4)))
    assert {blamed(verdict) for verdict in lab.verdicts(10)} == {None}


def test_without_the_setting_a_rise_is_shown_and_is_no_fault():
    lab = new_lab(max_delay=0)
    lab.links[1] = queue(lambda _: 300, start=3.5)
    verdict = lab.verdicts(8)[-1]
    assert (verdict.status, round(verdict.links[1].delay.rise_ms)) == (Status.OK, 300)


def test_another_judge_carries_on_with_the_baseline():
    lab = new_lab()
    lab.links[1] = queue(lambda _: 300, start=3.5)
    reports = [open_report(lab.spec, lab.keyring, data) for data in lab.reports(6)]
    judge = Judge(lab.spec)
    for report in reports[:-1]:
        judge.judge(report)
    assert (
        round(Judge(lab.spec, memory=judge.memory).judge(reports[-1]).links[1].delay.rise_ms) == 300
    )


@pytest.mark.parametrize("drift", [-100e-6, 0, 100e-6])
def test_hours_of_drift_are_no_rise_and_a_rise_stands_out_for_an_hour(drift):
    random, baseline, rises = np.random.default_rng(1), RunningBaseline(), []
    for time in range(0, 4 * 3600, 10):
        lag = 12_345 + drift * time + random.exponential(0.0002) + 0.005 * (time >= 7200)
        assert not baseline.jumped(np.array([time]), np.array([lag]))
        baseline.add((time, lag))
        then, least = baseline.lowest()
        rises.append(lag - least - baseline.drift * (time - then))
    assert np.quantile(rises[6:720], 0.95) < 0.001
    assert np.median(rises[720:780]) == pytest.approx(0.005, abs=0.001)
    assert np.median(rises[-100:]) < 0.001
    assert baseline.jumped(np.array([4 * 3600]), np.array([3.0]))


def test_the_round_trip_is_the_sum_of_both_directions_whatever_the_clocks_say():
    trips, offset = RoundTrips(), 86_400.0
    assert trips.add(("a", "b"), 100, 0.010 + offset, 1e-4, 10) is None
    assert trips.add(("b", "a"), 105, 0.030 - offset - 5e-4, -1e-4, 10) == pytest.approx(0.040)
    assert trips.add(("b", "a"), 200, 0.030 - offset, -1e-4, 10) is None
