"""What a node says of its links' ends, of its drops and of its hardware."""

from ipaddress import ip_interface

from pqm.network.addresses import text
from router_agent.drops.account import Where
from router_agent.drops.base import Dropped, Stage
from router_agent.network.bypass import switch_chip
from router_agent.network.drops import place_drop
from router_agent.network.reach import Ends
from router_agent.system.interfaces import Address, Learnt
from tests.router_agent.stack.test_table import GUEST, OURS, PEER, TOWER, VIRTUAL, device, listing

ADDRESSES = [Address(6, ip_interface("192.0.2.1/24")), Address(20, ip_interface("10.0.0.1/8"))]
LEARNT = [Learnt(PEER, 5, 6), Learnt(GUEST, 8, 6)]


def test_a_bridges_port_answers_for_the_guests_and_the_bridges_subnet():
    ends = Ends(listing([*TOWER, device(20, "lan")], ["bond0"]), ADDRESSES)
    reach = ends.reach(LEARNT, {})["bond0"]
    assert (reach.macs, reach.bridge) == ((OURS, GUEST), False)
    assert list(map(text, reach.subnets)) == ["192.0.2.0/24"]
    assert list(map(text, reach.prefixes)) == ["10.0.0.0/8", "10.0.0.1", "192.0.2.1"]
    assert list(map(text, ends.edge_subnets())) == ["10.0.0.0/8"]


def test_a_bridge_answers_for_its_guests_once_it_knows_which_port_leads_to_the_peer():
    ends = Ends(listing(TOWER, ["br0"]), ADDRESSES)
    assert ends.reach(LEARNT, {})["br0"].macs == (OURS,)
    reach = ends.reach(LEARNT, {"br0": {PEER}})["br0"]
    assert (reach.macs, reach.bridge) == ((OURS, GUEST), True)


def test_only_vrrps_master_claims_the_virtual_address():
    listed = listing([device(2, "sw"), device(6, "vrrp", "macvlan", VIRTUAL, parent=2)], ["sw"])
    assert Ends(listed, []).reach([], {})["sw"].macs == (OURS,)
    assert Ends(listed, ADDRESSES).reach([], {})["sw"].macs == (OURS, VIRTUAL)


def test_a_drop_is_the_wires_only_below_the_capture():
    def where(reason, stage, name, came_by="tap0", **more):
        drop = Dropped(reason, 1, stage, name, frozenset(came_by.split()))
        return place_drop(listing(TOWER, ["bond0"], **more), drop)

    assert where("transmit-errors", Stage.DEPARTURE, "eth0") == Where(False, "bond0")
    assert where("transmit-errors", Stage.DEPARTURE, "bond0") == Where(False)
    assert where("receive-errors", Stage.ARRIVAL, "eth0") == Where(True, "bond0")
    assert where("receive-errors", Stage.ARRIVAL, "tap0") is None
    assert where("queue", Stage.ROUTER, "eth0") == where("firewall", Stage.ROUTER, "br0")
    assert where("firewall", Stage.ROUTER, "br0") == Where(False)
    assert where("firewall", Stage.ROUTER, "br0", came_by="") is None
    assert where("firewall", Stage.ROUTER, "br0", only_listed=True) is None


def test_a_switch_chip_hides_packets_only_between_ports_of_one_bridge():
    apart = [device(n, f"lan{n}", "dsa", switch=b"1") for n in range(8)]
    joined = [device(n, f"lan{n}", "dsa", switch=b"1", master=9) for n in range(2)]
    assert (switch_chip(apart), switch_chip(joined)) == ("", "the switch chip of lan0")
