"""Healthy networks raise no alarm, and an honest fault is placed exactly."""

import numpy as np
import pytest

from pqm.network.judging.judge import NetworkJudge
from pqm.protocol.verdict import Kind, PointState, Status
from tests.support.network_lab import SECOND, NetworkLab, blamed, octets


def fabric(**settings):
    return NetworkLab(**settings).send("a", "c").send("c", "a", 300).start()


def statuses(verdicts):
    return {verdict.status for verdict in verdicts}


def node(verdict, name):
    return next(each for each in verdict.nodes if each.name == name)


def wire(verdict, *nodes):
    return next(each for each in verdict.links if each.wire.nodes == nodes)


def test_an_equal_cost_split_is_ok_by_every_check():
    (verdict,) = fabric().run(1)
    assert verdict.status is Status.OK
    assert 0 < wire(verdict, "m", "b").figures.sent < wire(verdict, "a", "m").figures.sent
    assert all(node(verdict, name).neighbours.status is Status.OK for name in "mbd")
    assert verdict.edges.status is Status.OK


def test_starting_and_restarting_blame_nothing():
    lab = NetworkLab().send("a", "c")
    first = lab.run(4)[1:]
    lab.restart("m")
    again = lab.run(4)
    assert statuses(first) == statuses(again) == {Status.INCONCLUSIVE, Status.OK}
    assert not any(each.trouble for verdict in first + again for each in verdict.nodes)


@pytest.mark.parametrize("fault", ["drop", "modify", "inject"])
@pytest.mark.parametrize("place", ["d", ("d", "c"), "a"])
def test_a_fault_is_named_alone_with_its_kind(place, fault):
    lab = fabric()
    (lab.wires if isinstance(place, tuple) else lab.routers)[place] = getattr(lab, fault)(0.05)
    verdicts = lab.run(4)
    assert blamed(*verdicts) == blamed(verdicts[-1]) == {place}
    found = wire(verdicts[-1], *place) if isinstance(place, tuple) else node(verdicts[-1], place)
    assert found.figures.kind is Kind(fault)


@pytest.mark.parametrize("answering", [True, False])
def test_the_lost_flows_are_named_with_or_without_an_answer(answering):
    lab = fabric()
    lab.answering = answering
    lab.send("a", "c", 200, flows=8, dport=443).run(1)
    lab.wires["m", "d"] = lambda packets: packets.only(packets.dports != 443)
    figures = wire(lab.run(3)[-1], "m", "d").figures
    assert {flow.dport for flow in figures.flows} == {443}
    assert figures.flows_complete
    assert abs(sum(flow.missing for flow in figures.flows) - figures.missing) <= 3


def test_small_flows_are_named_by_asking():
    lab = NetworkLab().send("a", "c", 4000, flows=200).send("a", "c", 150, 150, dport=53).start()
    lab.delay = 0
    lab.routers["m"] = lambda packets: packets.only(packets.dports != 53)
    figures = node(lab.run(3)[-1], "m").figures
    assert (len(figures.flows), figures.flows_complete) == (150, True)


@pytest.mark.parametrize("place", ["m", ("a", "m")])
def test_a_black_hole_under_the_threshold_is_a_finding(place):
    lab = NetworkLab().send("a", "c", 4000).send("a", "c", 8, flows=1, dport=5060)
    lab.delay = 0
    lab.start()
    faults = lab.wires if isinstance(place, tuple) else lab.routers
    faults[place] = lambda packets: packets.only(packets.dports != 5060)
    verdicts = lab.run(6)
    assert blamed(*verdicts) == {place}
    assert "5060" in verdicts[-1].reason and "black hole" in verdicts[-1].reason


def test_slight_random_loss_is_counted_and_is_no_finding():
    lab = NetworkLab().send("a", "c", 6000, flows=3000).start()
    lab.wires["a", "m"] = lab.drop(0.002)
    verdicts = lab.run(5)
    assert statuses(verdicts) == {Status.OK}
    assert wire(verdicts[-1], "a", "m").figures.missing


def test_routers_own_traffic_and_expired_ttls_are_no_loss():
    lab = NetworkLab().send("a", "c", 500)
    for name in "mbd":
        lab.send("a", name, 100, dst=lab.link_address(name))
        lab.send(name, "c", 100, src=lab.loopback(name))
        lab.send("a", "c", 50, ttl="xmbd".index(name) + 1)
    assert Status.FAULTY not in statuses(lab.run(4)[1:])
    verdicts = lab.run(3)
    assert statuses(verdicts) == {Status.OK}
    assert node(verdicts[-1], "m").own_packets == pytest.approx(250, abs=5)


def test_a_new_address_is_no_fault_and_is_told():
    lab = fabric()
    lab.addresses["b"].append("198.19.77.1")
    lab.run(1)
    lab.send("a", "b", 300, dst="198.19.77.1")
    verdicts = lab.run(6)
    assert not blamed(*verdicts)
    assert verdicts[-1].status is Status.OK
    assert "198.19.77.1" in lab.address_changes[-1][1]


def test_clocks_50_ms_apart_and_links_of_100_ms_are_measured():
    lab = NetworkLab(interval=10).send("a", "c", 1000).send("c", "a", 300)
    lab.delay = 0.1
    lab.clocks.update(a=-0.025, m=0.025, b=-0.025, c=0.025)
    verdicts = lab.start().run(4)
    assert statuses(verdicts) == {Status.OK}
    offsets = {each.name: each.clock_offset_ms for each in verdicts[-1].nodes}
    assert offsets["m"] - offsets["a"] == pytest.approx(50, abs=1)
    lab.wires["d", "c"] = lab.drop(0.03)
    assert blamed(*lab.run(3)) == {("d", "c")}


def test_a_clock_beyond_the_margin_is_told_as_that():
    lab = NetworkLab().send("a", "c").send("c", "a", 600)
    lab.clocks["d"] = -0.45
    verdicts = lab.run(9)[1:]
    assert not blamed(*verdicts)
    assert node(verdicts[-1], "d").state is PointState.LATE
    assert "d's clock is 450 ms behind" in node(verdicts[-1], "d").trouble


@pytest.mark.parametrize("phase", [0.1, 0.45, 0.8])
@pytest.mark.parametrize("where", ["wires", "routers"])
def test_packets_later_than_the_margin_are_not_lost(where, phase):
    lab = fabric()
    start = lab.spec.start_ns(lab.interval) + phase * SECOND

    def queue(packets):
        waiting = np.where(packets.times > start, 0.6 - (packets.times - start) / SECOND / 8, 0)
        return packets.later(waiting.clip(0))

    getattr(lab, where)[("d", "c") if where == "wires" else "d"] = queue
    verdicts = lab.run(8)
    assert not blamed(*verdicts)
    assert verdicts[-1].status is Status.OK


@pytest.mark.parametrize("phase", [0.2, 0.9])
def test_a_short_outage_is_counted_once_wherever_it_falls(phase):
    lab = fabric()
    start, lost = lab.spec.start_ns(lab.interval) + phase * SECOND, []

    def outage(packets):
        hit = (packets.times > start) & (packets.times < start + 0.3 * SECOND)
        lost.append(hit.sum())
        return packets.only(~hit)

    lab.wires["m", "b"] = outage
    verdicts = lab.run(5)
    assert blamed(*verdicts) == {("m", "b")}
    counted = sum(wire(verdict, "m", "b").figures.missing for verdict in verdicts)
    assert counted == pytest.approx(sum(lost), rel=0.1)
    found = [each for verdict in verdicts for each in wire(verdict, "m", "b").figures.findings]
    assert found[-1].end == pytest.approx(start / SECOND + 0.3, abs=0.02)


def test_loss_while_reports_were_missing_is_counted_even_by_another_controller():
    lab = NetworkLab("ab", "ab").send("a", "b").start()
    lab.lies["b"] = lambda report: None
    lab.wires["a", "b"] = lab.drop(0.1)
    unheard = lab.run(2)
    lab.wires.clear()
    unheard += lab.run(1)
    lab.lies.clear()
    lab.judge = NetworkJudge(lab.spec, lab.topology, lab.judge.memory)
    figures = wire(lab.step(), "a", "b").figures
    assert statuses(unheard) == {Status.INCONCLUSIVE}
    assert (figures.status, figures.counts_only) == (Status.FAULTY, True)
    assert figures.missing == pytest.approx(400, rel=0.2)


def test_a_few_packets_stamped_late_do_not_lower_the_baseline_of_delay():
    lab = fabric(max_delay=0.1)
    lab.wires["a", "m"] = lambda p: p.later(np.where(np.arange(len(p)) // 200 == 5, -0.15, 0))
    verdicts = lab.run(1)
    lab.wires.clear()
    assert not blamed(*verdicts, *lab.run(5))


def test_a_failover_is_a_reroute_and_no_fault():
    lab = NetworkLab().send("a", "c").send("c", "a", 300)
    lab.avoided = {"md"}
    lab.start()
    lab.avoided = {"mb"}
    verdicts = lab.run(4)
    assert statuses(verdicts) == {Status.OK}
    moves = [(m.old.nodes, m.new.nodes, m.flows) for v in verdicts for m in v.reroutes]
    assert sorted(moves) == [(("c", "b"), ("c", "d"), 40), (("m", "b"), ("m", "d"), 40)]


def test_a_cable_that_is_down_is_one_fault_with_the_loss_beside_it():
    lab = fabric()
    lab.down = {"dc"}
    verdicts = lab.run(5)
    assert blamed(*verdicts) == {("d", "c")}
    assert wire(verdicts[-1], "d", "c").figures.missing > 500
    lab.avoided = {"dc"}
    lab.run(3)
    lab.routers["c"] = lab.drop(0.05)
    assert blamed(lab.run(3)[-1]) == {("d", "c"), "c"}


def test_a_dead_router_is_one_fault():
    lab = fabric()
    lab.down, lab.lies["d"] = {"md", "dc"}, lambda report: None
    verdicts = lab.run(7)
    assert blamed(*verdicts) == {"d"}
    assert not any(each.trouble for verdict in verdicts for each in verdict.nodes)


def test_a_silent_agent_is_only_that_until_its_router_drops():
    lab = fabric()
    lab.lies["d"] = lambda report: None
    verdicts = lab.run(5)
    assert statuses(verdicts) == {Status.INCONCLUSIVE}
    assert [each.name for each in verdicts[-1].nodes if each.trouble] == ["d"]
    lab.routers["d"] = lambda packets: packets.only(packets.sports > 1030)
    verdicts = lab.run(3)
    assert blamed(*verdicts) == {"d"}
    assert max(flow.sport for flow in node(verdicts[-1], "d").figures.flows) <= 1030


def test_a_routers_own_packets_that_come_back_to_it_are_not_lost():
    lab = fabric()
    own = octets(lab.link_address("m"))
    lab.routers["m"] = lambda packets: packets.only((packets.rows[:, 26:30] != own).any(axis=1))
    lab.routers["a"] = lambda p: p + p.only(p.sports < 1026).rewritten(slice(26, 30), own)
    verdicts = lab.run(4)
    assert blamed(*verdicts) == {"a"}  # which made them up
    assert node(verdicts[-1], "m").figures.missing == 0


def test_an_unlisted_interface_is_told_in_place_of_blame():
    lab = fabric()
    lab.routers["m"], lab.unlisted["m"] = lab.drop(0.1), {"eth9": 500}
    verdicts = lab.run(3)
    assert not blamed(*verdicts)
    assert "m forwards traffic through eth9" in verdicts[-1].reason
    lab.routers["m"] = lab.drop(0.6)
    assert blamed(*lab.run(3)) == {"m"}


def test_a_masquerading_edge_is_ok_until_it_drops():
    lab = NetworkLab(nat="a").send("a", "c").send("a", "c", 200, 1, src="198.19.128.1")

    def masquerade(packets):
        return packets.rewritten(slice(26, 30), octets(lab.link_address("a")))

    lab.routers["a"] = masquerade
    assert statuses(lab.start().run(3)) == {Status.OK}
    lab.flows.pop()
    lab.routers["a"] = lambda packets: lab.drop(0.2)(masquerade(packets))
    assert blamed(*lab.run(4)) == {"a"}
