"""The kernel's answers, in a network namespace with two ways out."""

import contextlib

import pytest

from router_agent.system import netlink
from tests.support import needs
from tests.support.namespaces import Namespace


@pytest.fixture
def router():
    needs.root()
    needs.program("ip", "iproute2")
    with contextlib.closing(Namespace()) as made:
        for number, name in enumerate(("main", "spare"), 1):
            made.ip(
                f"link add {name} type veth peer name {name}-peer",
                f"link set {name} up",
                f"link set {name}-peer up",
                f"addr add 10.0.{number}.1/24 dev {name}",
                f"addr add fd00:{number}::1/64 dev {name} nodad",
            )
        with made.entered():
            yield made


def test_only_the_routers_addresses_are_its_own(router):
    assert all(map(netlink.is_own, ["10.0.1.1", "::ffff:10.0.2.1", "::1"]))
    assert not any(map(netlink.is_own, ["10.0.1.2", "fd00:1::2", "198.18.0.1"]))
    router.ip("addr delete 10.0.1.1/24 dev main")
    assert not netlink.is_own("10.0.1.1")


def test_the_way_out_follows_routes_and_rules_on_ports(router):
    router.ip(
        "route add 198.18.0.0/24 via 10.0.1.2",
        "route add 198.18.0.0/24 via 10.0.2.2 table 7",
        "rule add ipproto udp sport 5 dport 7470 table 7",
    )
    assert netlink.interface_towards("198.18.0.1", 7470, 5) == "main"
    assert netlink.interface_towards("198.18.0.1", 5, 7470) == "spare"
    assert netlink.interface_towards("fd00:2::9", 5, 7470) == "spare"
    assert netlink.interface_towards("198.18.1.1", 5, 7470) is None


def test_a_carrier_that_went_and_came_back_leaves_a_trace(router):
    before = netlink.link_state("main")
    router.ip("link set main-peer down")
    assert before.up and not netlink.link_state("main").up
    router.ip("link set main-peer up")
    assert netlink.link_state("main") == (True, before.changes + 2)
    assert not netlink.link_state("absent").up
