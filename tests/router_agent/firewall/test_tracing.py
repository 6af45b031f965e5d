"""Naming rules, with real nftables in a namespace."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import pytest

from router_agent.drops.account import DropMeter, Where
from router_agent.drops.router import RouterDrops
from router_agent.firewall import nftables
from router_agent.firewall.finder import RuleFinder
from router_agent.firewall.nftables import Chain, Family
from router_agent.firewall.tracing import Tracing
from tests.support import needs
from tests.support.drops import FAR, Router

TRACKED = "ct state established accept"


@pytest.fixture
def router():
    needs.program("nft", "nftables")
    with Router() as made:
        yield made


def load(router, text):
    router.net.run("nft", "-f", "-", stdin=text + "\n")


def ruleset(router):
    return router.net.run("nft", "-s", "list ruleset")


def tracing_on(router, *interfaces):
    with router.net.entered():
        tracing = router.enter_context(contextlib.closing(Tracing()))
        tracing.trace(interfaces)
    return tracing


def read(router, tracing):
    with router.net.entered():
        return tracing.read()


def until(condition):
    deadline = time.monotonic() + 20
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("state", ["", TRACKED])
def test_rules_and_the_policy_are_named_and_other_packets_pass(router, version, state):
    load(
        router,
        f"""table inet fw {{
            chain early {{ type filter hook prerouting priority -300; udp dport 1 drop; }}
            chain refuse {{ udp dport 2 counter reject comment "old quota"; }}
            chain input {{ type filter hook input priority 0; udp dport 9 drop; }}
            chain forward {{
                type filter hook forward priority 0; policy drop
                {state}
                jump refuse; udp dport 4 accept
            }}
        }}""",
    )
    server = router.enter_context(
        router.far.socket(router.socket(version).family, socket.SOCK_DGRAM)
    )
    server.bind((FAR[version], 4))
    server.settimeout(5)
    before, tracing = ruleset(router), tracing_on(router, "in", "gone")
    for port in (1, 2, 3, 4):
        router.send(10 * port, version, port=port)
    router.send(5, version, {4: "10.0.1.1", 6: "fd00:1::1"}[version], port=9)
    assert all(server.recv(200) for _ in range(40))
    samples = read(router, tracing)
    assert Counter((s.rule.chain, s.rule.comment, s.rule.text, s.traffic) for s in samples) == {
        ("early", "", "udp dport 1 drop", ("in", False)): 10,
        ("refuse", "old quota", "udp dport 2 counter reject", ("in", bool(state))): 20,
        ("forward", "", "", ("in", bool(state))): 30,
    }
    assert ("ct state" in ruleset(router)) == bool(state)
    with router.net.entered():
        tracing.trace([])
    assert ruleset(router) == before


@pytest.mark.parametrize("br_netfilter", [0, 1])
def test_a_packet_routed_in_through_a_bridge_has_its_state(router, br_netfilter):
    if not Path("/proc/sys/net/bridge").exists():
        pytest.skip("this kernel has not loaded br_netfilter")
    router.net.sysctl("bridge/bridge-nf-call-iptables", br_netfilter)
    router.net.ip(
        "link add br0 up address 02:00:00:00:01:01 type bridge",
        "addr flush dev in",
        "link set in master br0",
        "addr add 10.0.1.1/24 dev br0",
    )
    router.rule(f"{TRACKED}; udp dport 1 drop")
    tracing = tracing_on(router, "br0")
    router.send(3, port=1)
    assert [sample.traffic for sample in read(router, tracing)] == [("br0", True)] * 3


def test_bridged_packets_and_those_dropped_on_ingress_are_named(router):
    router.net.ip(
        "link add br0 up type bridge", "link set in master br0", "link set out master br0"
    )
    router.near.ip("neigh replace 10.0.1.1 lladdr 02:00:00:00:02:02 dev eth0")
    load(
        router,
        """table bridge b { chain f { type filter hook forward priority 0; udp dport 1 drop; }; }
        table netdev n {
            chain i { type filter hook ingress device "in" priority 0; udp dport 2 drop; }
        }""",
    )
    tracing = tracing_on(router, "in")
    router.send(3, port=1), router.send(4, port=2)
    assert Counter(s.rule.family for s in read(router, tracing)) == {"bridge": 3, "netdev": 4}


def test_a_rule_as_iptables_nft_writes_it_has_its_comment(router):
    comment = ("match", {1: "comment", 2: 0, 3: b"no scans".ljust(256, b"\0")})
    reject = ("target", {1: "REJECT", 2: 0, 3: bytes(8)})
    with router.net.entered():
        table = router.enter_context(contextlib.closing(nftables.OwnedTables("filter")))
        table.replace({Chain(Family.IP, "FORWARD", 2, 0): [[comment, reject]]})
    tracing = tracing_on(router, "in")
    router.send(3)
    named = [(s.rule.table, s.rule.chain, s.rule.comment) for s in read(router, tracing)]
    assert named == 3 * [("filter", "FORWARD", "no scans")]


def test_a_flood_is_sampled_thinly_and_leaves_a_rare_rule_its_samples(router):
    router.rule('udp dport 1 ct state new drop comment "busy"; udp dport 2 drop comment "rare"')
    load(
        router,
        "table ip r { chain p { type filter hook prerouting priority raw; udp dport 2 notrack;};}",
    )
    began, tracing, found = time.monotonic(), tracing_on(router, "in"), Counter()
    for _ in range(10):  # of so few packets that one reading takes all their events
        router.send(400, port=1), router.send(1, port=2)
        found.update(each.rule.comment for each in read(router, tracing))
    assert found["rare"] == 10 and 0 < found["busy"] <= 200 + 1000 * (time.monotonic() - began)


def test_the_agent_divides_its_counts_and_traces_only_while_the_firewall_drops(router):
    router.rule('udp dport 1 drop comment "one"; udp dport 2 ct state new drop comment "two"')
    with router.net.entered():
        drops = router.enter_context(contextlib.closing(RouterDrops.load()))
        if not drops.tracer:
            needs.absent("BPF with drop reasons", drops.why_not)
        finder = drops.name_rules("nobody")
    meter = DropMeter(router.watch(drops), lambda _: Where(False), 1.0, True)

    def is_tracing(later=0):
        with router.net.entered():
            finder.poll(time.monotonic() + later)
        return "pqm-trace" in ruleset(router)

    def account():
        with router.net.entered():
            return meter.cut(time.monotonic()).drops

    router.send(5, port=3)
    assert not is_tracing()
    router.send(1, port=1)
    until(is_tracing)
    router.send(30, port=1), router.send(10, port=2), router.send(50, to="10.0.9.9", port=2)
    time.sleep(0.5)
    assert is_tracing()
    assert [(d.rule.comment, d.packets) for d in account()] == [("one", 31), ("two", 10)]
    until(lambda: not is_tracing(later=11))


def test_the_helper_keeps_one_capability_and_its_tables_go_when_the_agent_is_killed(router):
    program = (
        "import time; from router_agent.firewall.finder import RuleFinder\n"
        "finder = RuleFinder(lambda: ['in'], 'nobody'); finder.poll(0); time.sleep(60)"
    )
    router.rule(TRACKED)
    before = ruleset(router)
    with router.net.entered():
        agent = subprocess.Popen([sys.executable, "-c", program])
    try:
        tables = until(lambda: ruleset(router).partition("pqm-trace-")[2])
        status = Path(f"/proc/{tables.split()[0]}/status").read_text()
        assert "CapPrm:\t0000000000001000" in status and "Uid:\t0" not in status
    finally:
        agent.kill()
        agent.wait()
    until(lambda: ruleset(router) == before)


def test_the_end_of_the_helper_is_logged(router, caplog):
    with router.net.entered():
        finder = router.enter_context(contextlib.closing(RuleFinder(lambda: ["in"])))
    finder.poll(0)
    os.kill(
        int(until(lambda: ruleset(router).partition("pqm-trace-")[2]).split()[0]), signal.SIGKILL
    )
    until(lambda: finder.poll(0) or "restart the agent" in caplog.text)
