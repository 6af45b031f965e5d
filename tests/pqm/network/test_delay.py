"""Delay on a network's wires and in its routers, by wall clocks that disagree and step."""

import pytest

from pqm.network.judging.judge import NetworkJudge
from pqm.protocol.verdict import Kind
from tests.support.network_lab import NetworkLab, blamed


def started(both_ways=True):
    lab = NetworkLab(max_delay=0.1, victims=0).send("a", "c", pps=600)
    lab.clocks["b"] = 0.02
    return (lab.send("c", "a", pps=600) if both_ways else lab).start()


def figures(verdict):
    found = {link.wire.nodes: link.figures for link in verdict.links}
    return found | {node.name: node.figures for node in verdict.nodes}


@pytest.mark.parametrize("added", [0.005, 0.6])
@pytest.mark.parametrize("place", [("m", "b"), "m"])
def test_a_rise_is_measured_in_its_own_place_and_is_never_loss(place, added):
    lab = started()
    (lab.routers if place == "m" else lab.wires)[place] = lambda packets: packets.later(added)
    verdicts = lab.run(7)
    rises = {key: each.delay.rise_ms for key, each in figures(verdicts[-1]).items() if each.delay}
    assert rises.pop(place) == pytest.approx(1000 * added, abs=0.1)
    assert len(rises) > 10 and max(rises.values()) < 0.1
    assert blamed(*verdicts) == ({place} if added > 0.1 else set())
    assert {figures(verdict)[place].kind for verdict in verdicts} <= {None, Kind.DELAY}


def test_the_round_trip_does_not_depend_on_the_clocks():
    delay = figures(started().step())["m", "b"].delay
    assert delay.round_trip_ms == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("both_ways", [True, False])
@pytest.mark.parametrize("step", [-0.15, 0.15])
def test_a_clock_step_is_no_delay(step, both_ways):
    lab = started(both_ways)
    lab.clocks["b"] += step
    verdicts = lab.run(9)
    assert not blamed(*verdicts)
    assert figures(verdicts[-1])["m", "b"].delay.rise_ms < 0.1


def test_another_judge_carries_on_with_the_baselines():
    lab = started()
    lab.wires["m", "b"] = lambda packets: packets.later(0.05)
    lab.run(3)
    lab.judge = NetworkJudge(lab.spec, lab.topology, lab.judge.memory)
    assert figures(lab.step())["m", "b"].delay.rise_ms == pytest.approx(50, abs=0.1)
