"""Drops on a real kernel, by the tracepoint and by counters."""

import time
from collections import Counter
from dataclasses import replace
from ipaddress import ip_network

import pytest

from router_agent.drops.base import Selector, Stage
from router_agent.drops.kernel import layout
from router_agent.drops.kernel.layout import KernelDrop, Sign
from router_agent.drops.kernel.reasons import reason_for
from router_agent.drops.router import RouterDrops
from tests.support.drops import WATCHED, Router

ELSEWHERE = {4: "10.0.3.3", 6: "fd00:3::3"}


@pytest.fixture
def router():
    with Router() as made:
        yield made


def tally(taken):
    found = Counter()
    for drop in taken.drops:
        found[drop.reason] += drop.packets
    return dict(+found)


def firewall(router, version):
    router.rule("udp dport 5000 drop")
    router.send(40, version)
    router.net.run("nft", "flush ruleset")


def queue(router, version):
    router.shape()
    router.send(40, version)


def no_route(router, version):
    router.send(40, version, ELSEWHERE[version])


def blackhole_route(router, version):
    router.net.ip(f"route add blackhole {ELSEWHERE[version]}")
    router.send(40, version, ELSEWHERE[version])


def mtu(router, version):
    router.net.ip("link set out mtu 1300")
    router.send(40, version, payload=bytes(1400))
    router.net.ip("link set out mtu 1500")


def ttl(router, version):
    router.send(40, version, ttl=1)


def reverse_path(router, version):
    router.net.sysctl("ipv4/conf/all/rp_filter", 1)
    router.net.ip("route add 10.0.1.2 dev out")
    router.send(40)
    router.net.ip("route del 10.0.1.2 dev out")


def no_neighbour(router, version):
    for name, value in (("mcast_solicit", 1), ("retrans_time_ms", 20)):
        router.net.sysctl(f"ipv{version}/neigh/out/{name}", value)
    router.send(40, version, {4: "10.0.2.9", 6: "fd00:2::9"}[version])
    deadline = time.monotonic() + 20
    while "INCOMPLETE" in router.net.run("ip", "neigh") and time.monotonic() < deadline:
        time.sleep(0.02)


def driver_refuses(router, version):
    router.far.ip("link set eth0 mtu 1300")
    router.send(40, version, payload=bytes(1400))


FAULTS = [  # the reason, the IP versions, and whether counters show it
    (firewall, "firewall", (4, 6), False),
    (no_route, "no-route", (4, 6), True),
    (blackhole_route, "no-route", (4, 6), None),
    (mtu, "mtu", (4, 6), True),
    (ttl, "ttl", (4, 6), True),
    (reverse_path, "reverse-path", (4,), True),
    (no_neighbour, "no-neighbour", (4, 6), False),
    (driver_refuses, "transmit-errors", (4, 6), True),
    (queue, "queue", (4, 6), True),
]


def test_each_kind_of_drop_is_counted_exactly_and_counters_show_most_kinds(router):
    by_bpf, by_counters = router.watch(router.traced()), router.watch(RouterDrops())
    for fault, reason, versions, has_counter in FAULTS:
        for version in versions:
            fault(router, version)
            exact, coarse = router.take(by_bpf), router.take(by_counters)
            assert tally(exact) == {reason: 40}, (fault.__name__, version)
            assert exact.complete and not coarse.complete
            assert all(drop.all_traffic for drop in coarse.drops)
            if has_counter:  # the router's own neighbour discovery may be among them
                assert 40 <= tally(coarse).get(reason, 0) <= 45, (fault.__name__, version, coarse)


def test_a_drop_names_its_interfaces_and_a_dead_link_is_no_full_queue(router):
    watch = router.watch(router.traced())
    router.shape()
    router.send(5)
    (drop,) = router.take(watch).drops
    assert (drop.interface, drop.arrived_on, drop.stage) == ("out", {"in"}, Stage.ROUTER)
    router.far.ip("link set eth0 down")
    router.send(5)
    assert tally(router.take(watch)) == {"link-down": 5}


def test_interfaces_above_and_below_count_as_one(router):
    router.net.ip("link add br0 type bridge", "link set out master br0", "link set br0 up")
    router.net.ip(
        "route add 10.0.2.2 dev br0", "neigh add 10.0.2.2 lladdr 02:00:00:00:02:02 dev br0"
    )
    watch = router.watch(router.traced())
    router.shape()
    router.send(5)
    (drop,) = router.take(watch).drops
    assert (drop.reason, drop.interface, drop.left_on) == ("queue", "out", {"br0"})


def test_only_the_selected_traffic_of_this_namespace_counts(router):
    drops = router.traced()
    selectors = {
        "all": Selector(),
        "v4 host": Selector(dst=(ip_network("10.0.2.2"),)),
        "v6 host": Selector(dst=(ip_network("fd00:2::2"),)),
        "all v6": Selector(src=(ip_network("::/0"),)),
        "other source": Selector(src=(ip_network("10.0.7.0/24"), ip_network("fd00:1::3"))),
        "ignore": replace(WATCHED, ignore="udp dst port 161 or (ip6 and not portrange 9000-9999)"),
        "not ours": replace(WATCHED, control_port=9471),
        "transit": replace(WATCHED, not_to=(ip_network("10.0.2.7"),)),
    }
    watches = {name: router.watch(drops, selector) for name, selector in selectors.items()}
    router.send(500)  # which the far host drops, in its own namespace
    router.rule("meta l4proto udp drop", "prerouting")
    router.send(1)
    router.send(2, port=161)
    router.send(4, to="10.0.2.7")
    router.send(8, 6)
    router.send(16, 6, port=9471, payload=b"pqm\1 and the rest")
    router.send(32, port=9471)
    router.send(64, to="224.0.0.1")
    assert {name: tally(router.take(w)).get("firewall", 0) for name, w in watches.items()} == {
        "all": 63,
        "v4 host": 35,
        "v6 host": 24,
        "all v6": 24,
        "other source": 0,
        "ignore": 53,
        "not ours": 47,
        "transit": 59,
    }


@pytest.mark.parametrize("version", [4, 6])
def test_merged_packets_count_as_their_segments_and_fragments_as_their_datagram(router, version):
    watch = router.watch(router.traced())
    router.rule("meta l4proto udp drop")
    router.send(3, version, payload=bytes(9500), segment=1000)
    assert tally(router.take(watch)) == {"firewall": 30}
    router.send(7, version, payload=bytes(4000), fragment=True)
    assert tally(router.take(watch)) == {"firewall": 7}


def test_drops_are_split_at_a_moment_that_has_passed(router):
    watch = router.watch(router.traced())
    router.send(11, ttl=1)
    time.sleep(0.01)
    cut = time.monotonic()
    time.sleep(0.01)
    router.send(23, ttl=1)
    with router.net.entered():
        first = watch.take(cut)
    assert (tally(first), tally(router.take(watch))) == ({"ttl": 11}, {"ttl": 23})
    assert [(drop.just_before, drop.just_after) for drop in first.drops] == [(0, 0)]


def test_rows_are_given_back_and_rules_beyond_the_table_fall_back_to_counters(router, caplog):
    drops = router.traced()
    sender = router.socket(ttl=1)
    for _ in range(layout.ROWS + 20):
        number = drops.tracer.watch(WATCHED)
        sender.sendto(b"", ("10.0.2.2", 5000))
        drops.tracer.forget(number)
    many = tuple(ip_network(f"10.{n // 256}.{n % 256}.0/24") for n in range(layout.MOST_STEPS))
    small, large = router.watch(drops), router.watch(drops, Selector(dst=many))
    router.send(9, ttl=1)
    exact, coarse = router.take(small), router.take(large)
    assert tally(exact) == tally(coarse) == {"ttl": 9}
    assert exact.complete and not coarse.complete and "read from counters" in caplog.text


def test_a_full_connection_table_is_not_put_down_to_the_firewall(router):
    if int(router.net.run("sysctl", "-n", "net.netfilter.nf_conntrack_max")) > 1 << 18:
        pytest.skip("this machine's connection table is too large to fill")
    router.rule("ct state invalid drop")
    router.fill_connection_table()
    by_bpf, by_counters = router.watch(router.traced()), router.watch(RouterDrops())
    router.send(20)
    assert tally(router.take(by_bpf)) == tally(router.take(by_counters)) == {"conntrack-full": 20}


def test_behind_nat_an_ingress_shapers_drops_count_though_they_bear_the_routers_address(router):
    drops, transit = router.traced(), Selector(not_to=(ip_network("10.0.1.1"),))
    plain, nat = (
        router.watch(drops, transit),
        router.watch(drops, replace(transit, behind_nat=True)),
    )
    router.rule("meta l4proto udp drop", "input")
    router.send(3, to="10.0.1.1")
    router.shape_arriving()
    router.send(5, to="10.0.1.1")
    (drop,) = router.take(nat).drops
    assert (drop.reason, drop.packets, drop.arrived) == ("queue", 5, "in")
    assert not tally(router.take(plain))


def test_where_queues_give_no_reason_a_drivers_counter_tells_its_drops_from_theirs(router):
    drops = router.traced()
    drops.tracer.names_queues = False
    assert reason_for(KernelDrop("NOT_SPECIFIED", Sign.FRAMED, 2, 3), names_queues=False) == "queue"
    watch = router.watch(drops)
    driver_refuses(router, 4)
    assert tally(router.take(watch)) == {"transmit-errors": 40}
