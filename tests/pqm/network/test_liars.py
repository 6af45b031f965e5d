"""A router that lies is always among the nodes that are named."""

import random

import pytest
from msgspec.structs import replace

from pqm.protocol.verdict import Status
from tests.support.network_lab import NetworkLab, blamed, named, random_network


def fabric(**settings):
    return NetworkLab(**settings).send("a", "c").send("c", "a", 300).start()


def balanced(report):
    return replace(report, left=report.entered)


def with_sides(report, change):
    ports = {
        name: replace(port, arriving=change(port.arriving), leaving=change(port.leaving))
        for name, port in report.ports.items()
    }
    return replace(report, ports=ports)


def spoilt(report):
    """Its own checks cannot be made."""
    report = with_sides(report, lambda side: replace(side, wire=None))
    return replace(report, entered=replace(report.entered, within=b"junk"))


@pytest.mark.parametrize("fault", ["drop", "modify"])
@pytest.mark.parametrize("lie", [balanced, spoilt, lambda report: None])
def test_a_liar_is_named_whatever_it_says_of_itself(lie, fault):
    lab = fabric()
    lab.routers["d"], lab.lies["d"] = getattr(lab, fault)(0.04), lie
    lab.hides.add("d")
    verdicts = lab.run(4)
    assert all("d" in named(verdict) for verdict in verdicts[2:])
    assert not named(verdicts[-1]) & {"a", "b"}


def test_a_liar_that_frames_its_neighbours_is_the_one_named():
    lab = fabric()

    def frame(report):
        ports = {
            name: replace(port, arriving=replace(port.arriving, neighbour=port.leaving.neighbour))
            for name, port in report.ports.items()
        }
        return replace(report, ports=ports)

    lab.lies["m"] = frame
    assert blamed(*lab.run(2)) == {"m"}


def test_loss_spread_under_each_threshold_is_still_named():
    lab = NetworkLab("ab bc", "ac").send("a", "c", 20_000).start()
    lab.wires["a", "b"] = lab.wires["b", "c"] = lab.routers["b"] = lab.drop(0.005)
    assert "b" in named(lab.run(3)[-1])


@pytest.mark.parametrize("listed", [None, {"d": ("198.19.0.0/16",)}])
def test_a_router_cannot_swallow_a_hosts_traffic_by_claiming_its_address(listed):
    lab = fabric(listed=listed)
    lab.addresses["d"].append(lab.host("c"))
    lab.routers["d"] = lambda packets: packets.only(packets.rows[:, 32] != 1)
    assert blamed(lab.run(6)[-1]) == {"d"}
    assert ("d", f"d calls {lab.host('c')} its own, which is not believed") in lab.address_changes


def test_a_router_that_dooms_packets_by_their_ttl_is_named():
    lab = NetworkLab("ab bc cd de", "ae").send("a", "e").start()
    lab.routers["b"] = lambda p: p.rewritten(22, 2, lab.random.random(len(p)) < 0.05)
    assert blamed(lab.run(3)[-1]) == {"b"}


def test_the_edges_see_what_two_adjacent_routers_hide():
    lab = NetworkLab("ab bc cd", "ad").send("a", "d").start()
    lab.lies["b"] = lab.lies["c"] = lambda report: None
    lab.wires["b", "c"] = lab.drop(0.04)
    verdict = lab.run(3)[-1]
    assert verdict.edges.status is Status.FAULTY
    assert named(verdict) == {"b", "c"}


@pytest.mark.parametrize("seed", range(3))
def test_on_a_random_topology_an_honest_fault_is_exact_and_a_liar_is_named(seed):
    lab = random_network(seed, nodes=7, extra=2, sites=2)
    lab.send(*lab.sites).send(*lab.sites[::-1])
    lab.avoided = {tuple(lab.sites)}
    (healthy,) = lab.start().run(1)
    busy = [n.name for n in healthy.nodes if n.figures.sent > 500 and n.name not in lab.sites]
    culprit = random.Random(seed).choice(busy)
    lab.routers[culprit] = lab.drop(0.05)
    assert healthy.status is Status.OK
    assert blamed(*lab.run(3)) == {culprit}
    lab.hides.add(culprit)
    lab.lies[culprit] = spoilt
    assert culprit in named(lab.run(3)[-1])
