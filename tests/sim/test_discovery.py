"""What `attach_network` makes of a Mininet network."""

from contextlib import closing

import pytest

from pqm.errors import InputError
from sim.lab import load_mininet
from sim.lab.discovery import discover
from tests.support.namespaces import Namespace
from tests.support.simulator import need


@pytest.fixture(scope="module")
def net():
    """h1 - s1 - r1 - r2 - h2, and r2 is on s1 too. No router has an address."""
    need("mininet")
    load_mininet()
    from mininet.net import Mininet
    from mininet.node import Switch

    with closing(Namespace()) as machine, machine.entered():
        net = Mininet(controller=None, switch=Switch)
        for name in ("h1", "h2", "r1", "r2"):
            net.addHost(name, ip=None).cmd("sysctl net.ipv4.ip_forward=1")
        net.addSwitch("s1"), net.addSwitch("s9")
        for ends in ("h1 s1", "s1 r1", "r1 r2", "r2 h2", "r2 s1"):
            net.addLink(*ends.split())
        yield net
        for node in net.values():
            node.terminate()


def links(layout):
    return sorted(" ".join(sorted(link["ends"])) for link in layout.links)


def test_switches_and_routers_are_nodes_and_hosts_are_behind_edges(net):
    layout = discover(net, None, ["r2"])
    assert layout.nodes == {
        "r1": {"edges": [], "nat": False},
        "r2": {"edges": ["r2-eth1"], "nat": True},
        "s1": {"edges": ["s1-eth1"], "nat": False, "only_listed": True},
    }
    assert links(layout) == [
        "r1:r1-eth0 s1:s1-eth2",
        "r1:r1-eth1 r2:r2-eth0",
        "r2:r2-eth2 s1:s1-eth3",
    ]


def test_a_switch_that_is_not_listed_and_has_a_host_is_an_edge(net):
    layout = discover(net, net.get("r1", "r2"), ())
    assert layout.nodes["r1"]["edges"] == ["r1-eth0"]
    assert links(layout) == ["r1:r1-eth1 r2:r2-eth0"]


def test_nothing_to_watch_is_refused(net):
    with pytest.raises(InputError, match="no switch and no router"):
        discover(net, [net["s9"]], ())
