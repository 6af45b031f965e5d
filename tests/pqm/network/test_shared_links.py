"""A wire is a pair of ends, on a switch, an overlay or a routed way, whoever else is there."""

import pytest
from msgspec.structs import replace

from pqm.protocol.verdict import Kind, Status
from tests.support.network_lab import NetworkLab, blamed, named

ON_LINK, FAR_AWAY = "198.19.0.200", "203.0.113.9"


def overlay(ethernet=True, **more):
    lab = NetworkLab("ab ac ad bc bd cd", "abcd", switch="abcd", **more)
    lab.ethernet = ethernet
    return lab.send("a", "b", 3000).send("b", "d", 3000).send("a", "c", 400)


def pairs(verdict):
    return {"".join(w.wire.nodes): w.figures for w in verdict.links if not w.wire.shared}


def quiet(lab, intervals=3):
    """From the very start nothing is blamed, and then all is ok."""
    first = lab.run(5)[1:]
    later = lab.run(intervals)
    return not blamed(*first, *later) and all(v.status is Status.OK for v in later)


@pytest.mark.parametrize("ethernet", [True, False])
def test_a_small_pairs_loss_is_named_among_busier_ones(ethernet):
    lab = overlay(ethernet)
    assert quiet(lab)
    lab.wires["a", "c"] = lambda packets: packets.only(packets.sports > 1025)
    verdict = lab.run(3)[-1]
    assert blamed(verdict) == {("a", "c")} and pairs(verdict).keys() == {"ab", "ac", "bd"}
    assert {flow.sport for flow in pairs(verdict)["ac"].flows} == {1024, 1025}
    whole = verdict.links[0].figures
    assert (whole.status, whole.missing) == (Status.INCONCLUSIVE, pairs(verdict)["ac"].missing)


def test_a_peer_that_never_got_a_packet_is_named():
    lab = overlay()
    lab.wires["a", "c"] = lab.drop(1)
    assert blamed(lab.run(7)[-1]) == {("a", "c")}


def test_without_mac_addresses_traffic_from_further_away_is_judged_with_the_whole_link():
    lab = overlay(ethernet=False).send("a", "d", 500, src=FAR_AWAY)
    lab.addresses["a"].append(FAR_AWAY)

    def only_its_site(report):
        port = report.ports["sw"]
        reach = replace(port.reach, prefixes=port.reach.prefixes[-1:])
        return replace(report, ports=report.ports | {"sw": replace(port, reach=reach)})

    lab.lies["a"] = only_its_site
    assert quiet(lab)
    lab.wires["a", "d"] = lab.drop(0.1)
    assert blamed(lab.run(3)[-1]) == {tuple("abcd")}


@pytest.mark.parametrize("stranger", [ON_LINK, FAR_AWAY])
@pytest.mark.parametrize("ends", ["ab", "abc"])
def test_a_stranger_on_a_trusted_nodes_link_is_an_edge(ends, stranger):
    lab = NetworkLab("ab bc", "abc", switch=ends).send("a", "b").chat("a", "sw", stranger)
    assert quiet(lab)
    lab.wires["a", "b"] = lab.drop(0.04)
    assert blamed(*lab.run(3)) == {("a", "b")}


def test_a_host_beside_an_untrusted_router_is_an_edge_but_another_router_must_be_described():
    lab = NetworkLab("ab bc", "ac", switch="ab").send("a", "c").chat("a", "sw", ON_LINK)
    assert quiet(lab)
    lab.strangers = [("a", "sw", FAR_AWAY, 500)]
    verdict = lab.run(3)[-1]
    assert not blamed(verdict) and "a:sw exchanges traffic with a router" in verdict.reason


def test_two_servers_across_routers_are_a_network_whoever_else_they_serve():
    lab = NetworkLab("ab", "")
    lab.send("a", "b", src=lab.link_address("a"), dst=lab.link_address("b"))
    lab.chat("b", "to-a", FAR_AWAY).chat("a", "to-b", FAR_AWAY, 100)
    lab.lies = dict.fromkeys("ab", without_macs)
    assert quiet(lab)
    lab.wires["a", "b"] = lab.drop(0.04)
    assert blamed(*lab.run(3)) == {("a", "b")}


def without_macs(report):
    ports = {n: replace(p, reach=replace(p.reach, macs=())) for n, p in report.ports.items()}
    return replace(report, ports=ports)


def test_a_virtual_mac_address_that_moves_is_no_loss():
    lab, virtual = overlay(), bytes.fromhex("00005e000133")
    lab.macs["b"].insert(0, virtual)
    assert quiet(lab)
    lab.macs["c"].insert(0, lab.macs["b"].pop(0))
    assert quiet(lab)


@pytest.mark.parametrize("ends", ["ab", "abx"])
def test_a_router_that_disowns_its_mac_address_hides_nothing(ends):
    lab = NetworkLab("ab bc ax", "acx", switch=ends).send("a", "c").start()
    lab.lies["b"] = lambda report: replace(without_macs(report), left=report.entered)
    lab.run(6)
    lab.routers["b"] = lab.drop(1)
    verdict = lab.run(8)[-1]
    assert "b" in named(verdict) and verdict.nodes[1].figures.kind is Kind.EVASIVE


def test_a_router_cannot_take_a_trusted_nodes_packets_off_their_wire():
    lab = NetworkLab("ab bc ax", "acx", switch="abx").send("a", "x")
    lab.macs["b"] += lab.macs["x"]
    lab.addresses["b"].append(lab.host("x"))
    assert quiet(lab)
    lab.wires["a", "x"] = lab.drop(0.04)
    assert ("a", "x") in blamed(*lab.run(3))


def test_a_link_is_judged_whole_until_its_last_agent_is_upgraded():
    lab = overlay()
    lab.old = {"d"}
    assert quiet(lab) and not pairs(lab.step())
    lab.wires["a", "b"] = lab.drop(0.05)
    assert blamed(*lab.run(3)) == {tuple("abcd")}
    lab.old.clear()
    assert blamed(lab.run(6)[-1]) == {("a", "b")}


def test_a_router_is_not_blamed_for_what_passes_its_capture_by():
    lab = NetworkLab("ab", "ab").send("a", "b").start()
    lab.routers["b"], lab.unseen["b"] = lab.drop(0.5), "a BPF program on to-a"
    verdicts = lab.run(9)
    assert not blamed(*verdicts) and "a BPF program on to-a" in verdicts[-1].nodes[1].trouble


def test_all_nodes_hash_tunnels_as_an_old_agent_does_until_it_is_upgraded():
    lab = NetworkLab("ab", "ab")
    lab.lies["b"] = lambda report: replace(report, finishes_tunnels=False)
    assert lab.start().judge.plan("a", 1, 0).old_agents
    old = lab.lies.pop("b")
    assert not lab.start().judge.plan("a", 1, 0).old_agents
    lab.lies["b"] = old
    assert not lab.start().judge.plan("a", 1, 0).old_agents
