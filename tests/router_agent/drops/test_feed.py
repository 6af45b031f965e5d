"""The packets that a real kernel hands over: those that it dropped, and those that it made."""

import contextlib
import socket
from ipaddress import ip_address

import pytest

from pqm.packets.identity import Parser, Rules
from router_agent.drops.base import Selector, Wanted
from router_agent.drops.feed import frames_of
from router_agent.drops.kernel.layout import Sign
from tests.support.drops import FAMILIES, FAR, Router

NEAR = {4: "10.0.1.2", 6: "fd00:1::2"}
OWN = {4: "10.0.1.1", 6: "fd00:1::1"}


@pytest.fixture(scope="module")
def loaded():
    with Router() as router:
        yield router, router.traced(with_packets=True)


@pytest.fixture
def router(loaded):
    router, router.drops = loaded[0], loaded[1]
    watch = router.drops.tracer.watch(Selector(wanted=Wanted.PACKETS))
    router.drops.feed.read()
    yield router
    router.drops.tracer.forget(watch)
    router.net.run("nft", "flush ruleset")


def dropped(router):
    packets, missed = router.drops.feed.read()
    assert not missed
    return packets


@pytest.mark.parametrize("version", [4, 6])
def test_a_firewalls_and_a_queues_drops_come_whole_from_the_ip_header_on(router, version):
    payload = bytes(range(256)) * 4
    router.rule("udp dport 5000 drop")
    router.send(3, version, payload=payload)
    router.send(1, version, payload=payload * 9, segment=1024)
    router.shape()
    router.send(2, version, port=5001, payload=payload)
    router.net.run("tc", "qdisc", "del", "dev", "out", "root")
    packets = dropped(router)
    assert [each.reason for each in packets] == ["firewall"] * 4 + ["queue"] * 2
    assert all(each.data[0] >> 4 == version and each.data.endswith(payload) for each in packets)
    (batch,) = Parser(Rules(check_header=False)).parse(frames_of(packets))
    assert batch.records["dport"].tolist() == [5000] * 12 + [5001] * 2


def test_only_packets_outside_established_connections_are_new(router):
    server = router.enter_context(router.far.socket(socket.AF_INET, socket.SOCK_DGRAM))
    server.bind(("", 6000))
    router.rule("ct state established udp dport 6000 drop; udp dport 5000 drop")
    router.rule("udp dport 5001 drop", "prerouting", priority=-300)
    client = router.socket()
    client.sendto(b"", (FAR[4], 6000))
    server.sendto(*server.recvfrom(1))
    client.sendto(b"", (FAR[4], 6000))
    router.send(1)
    router.send(1, port=5001)  # before it is tracked, so nobody knows
    assert [Sign.NEW in each.drop.signs for each in dropped(router)] == [False, True, False]


@pytest.mark.parametrize("version", [4, 6])
def test_a_connection_that_is_dead_from_its_first_packet_brings_its_translation(router, version):
    target = f"ip to {FAR[4]}" if version == 4 else f"ip6 to [{FAR[6]}]"
    router.rule(f"udp dport 8080 dnat {target}:6000", "prerouting", "nat")
    router.rule("udp dport 6000 drop")
    router.send(1, version, OWN[version], 8080)
    ((original, reply),) = [each.translation for each in dropped(router)]
    assert (original.dst, original.dport) == (ip_address(OWN[version]).packed, 8080)
    assert (reply.src, reply.sport) == (ip_address(FAR[version]).packed, 6000)


def test_a_flood_is_only_counted_and_each_packet_is_one_or_the_other(router):
    router.rule("udp dport 5000 drop")
    router.send(5000, payload=bytes(1000))
    packets, missed = router.drops.feed.read()
    assert 0 < len(packets) < 1500 and len(packets) + missed == 5000
    router.drops.tracer.allow(1 << 20, 1 << 20)  # as time would


def test_a_listener_hears_of_drops_at_the_machines_own_sockets(router):
    heard = []
    router.drops.feed.listeners.append(lambda packets, missed: heard.extend(packets))
    watch = router.drops.tracer.watch(Selector(wanted=Wanted.WITH_SOCKETS))
    router.rule("udp dport 7 drop", "output")
    router.send(1, to=OWN[4], port=9, payload=b"nobody listens")
    with router.net.socket(socket.AF_INET, socket.SOCK_DGRAM) as own, pytest.raises(OSError):
        own.sendto(b"may not leave", (FAR[4], 7))
    dropped(router)
    router.drops.tracer.forget(watch)
    assert {(each.reason, each.data[28:]) for each in heard} >= {
        ("NO_SOCKET", b"nobody listens"),
        ("firewall", b"may not leave"),
    }


@pytest.mark.parametrize("version", [4, 6])
def test_a_firewalls_reset_is_made_here_and_forwarded_or_own_packets_are_not(router, version):
    router.rule("tcp dport 23 reject with tcp reset")
    own = ("10.0.1.1", "10.0.2.1", "fd00:1::1", "fd00:2::1")
    router.drops.made.leave_out(ip_address(each).packed for each in own)
    with router.net.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as capture:
        router.drops.made.attach(capture)
        capture.bind(("in", 3))
        router.send(3, version)  # which the far host refuses
        router.send(3, version, OWN[version])  # and these the router
        with router.near.socket(FAMILIES[version], socket.SOCK_STREAM) as client:
            assert client.connect_ex((FAR[version], 23))
        seen = []
        with contextlib.suppress(BlockingIOError):
            while True:
                seen.append(capture.recv(2000, socket.MSG_DONTWAIT))
    (reset,) = (each for each in seen if ip_address(NEAR[version]).packed in each)
    assert ip_address(FAR[version]).packed in reset and reset[-7] & 0x04
