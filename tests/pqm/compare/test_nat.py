"""NAT and tunnels: followed on request, and otherwise named, never blamed."""

from dataclasses import replace
from ipaddress import ip_address, ip_network

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import GRE
from scapy.layers.vxlan import VXLAN

from pqm.compare.read import scan
from pqm.packets.frames import LinkType
from tests.support.recordings import (
    CLIENT,
    LEAVING,
    SERVER,
    Packet,
    aged,
    assert_agree,
    assert_dropped,
    between,
    datagrams,
    echoes,
    frame,
    in_order,
    path,
    shifted,
    some,
    talk,
)

OUTSIDE = "192.0.2.1"


def translated(packets, address=OUTSIDE, ports=1000):
    """With the IPv4 client's address and ports changed, in both directions."""

    def translate(p):
        data, (host, port) = bytearray(p.ip), (12, 20) if p.forward else (16, 22)
        data[host : host + 4] = ip_address(address).packed
        data[port : port + 2] = (int.from_bytes(data[port : port + 2]) + ports).to_bytes(2)
        return replace(p, ip=bytes(data))

    return [translate(p) if p.ip[0] >> 4 == 4 else p for p in packets]


def wrapped(packets, kind):
    def header(p):
        ends = ("172.16.0.1", "172.16.0.2")[:: 1 if p.forward else -1]
        outer = IP(src=ends[0], dst=ends[1], len=0)
        if kind == "gre":
            return bytes(outer / GRE(proto=0x6558))
        return bytes(outer / UDP(sport=50000, dport=4789, len=len(frame(p)) + 16) / VXLAN(flags=8))

    headers = {(p.forward, len(p.ip)): p for p in packets}
    headers = {key: header(p) for key, p in headers.items()}
    return [replace(p, ip=headers[p.forward, len(p.ip)] + frame(p)) for p in packets]


@pytest.mark.parametrize("address", [OUTSIDE, CLIENT])
def test_undeclared_nat_is_named(bench, address):
    first, second = path(talk())
    result = bench.compare([first, translated(second, address)])
    assert {link.status for link in result.links} == {"inconclusive"}
    assert result.reason.endswith("use --nat")


def test_a_few_altered_ports_are_a_fault_and_no_nat(bench):
    first, second = path(talk())
    victims = some([p for p in second if p.ip[0] >> 4 == 4], 20)
    second = in_order(set(second) - set(victims), translated(victims, CLIENT))
    assert bench.compare([first, second]).links[0].kind == "modify"


@pytest.mark.parametrize("routed", [True, False])
@pytest.mark.parametrize("forward", [True, False])
def test_loss_across_nat_has_its_direction(bench, forward, routed):
    packets = in_order(echoes(CLIENT, SERVER, 400))
    lost = some(between(packets, 1, 3), 12, forward)
    first, second = path(packets, lost=lost, routed=routed)
    first = in_order(first, echoes(CLIENT, "10.1.0.53", 90, start=1, size=50))
    second = shifted(between(translated(second), 0.503, 3.502), 77)
    result = bench.compare([first, second], nat=True)
    assert_dropped(result, 12, ("hop0", "hop1") if forward else ("hop1", "hop0"))


def test_quiet_hosts_behind_nat_count_though_none_of_their_packets_is_sampled(bench, monkeypatch):
    monkeypatch.setattr(scan, "MAX_SAMPLES", 256)
    quiet = [echoes(f"10.1.1.{n}", SERVER, 2, start=1 + n / 100, size=60 + n) for n in range(60)]
    first, second = path(in_order(talk(), *quiet))
    assert_agree(bench.compare([first, translated(second)], nat=True), sent=[920, 920])


def test_a_selection_follows_its_traffic_across_nat(bench):
    first, second = path(talk(), lost=some([p for p in talk() if p.ip[0] >> 4 == 4], 12))
    result = bench.compare([first, translated(second)], nat=True, src=(ip_network(CLIENT),))
    assert_dropped(result, 12)
    assert result.links[0].sent == 400


@pytest.mark.parametrize("nat", [True, False])
def test_a_nat_router_that_captures_both_its_sides(bench, nat):
    inside, _, outside = path(in_order(echoes(CLIENT, SERVER, 300)), 3, routed=False)
    middle = path(in_order(echoes(CLIENT, SERVER, 300)), 3, routed=False)[1]
    left = [replace(aged(p, 1), time=p.time + 2e-5, packet_type=LEAVING) for p in middle]
    router = in_order(
        (p for p in middle if p.forward),
        translated(p for p in left if p.forward),
        translated(p for p in middle if not p.forward),
        (p for p in left if not p.forward),
    )
    inside = [aged(p, not p.forward) for p in inside]
    outside = translated(aged(p, p.forward) for p in outside)
    result = bench.compare(
        [inside, router, outside], [LinkType.RAW, LinkType.SLL, LinkType.RAW], nat=nat
    )
    assert_agree(result, sent=[300] * 4)


@pytest.mark.parametrize("kind", ["vxlan", "gre"])
def test_a_tunnel_is_named_and_then_opened(bench, kind):
    first, second, third = path(talk(), 3, some(talk(), 20), link=1)
    captures = [first, wrapped(second, kind), third]
    result = bench.compare(captures)
    assert {link.status for link in result.links} == {"inconclusive"}
    assert result.reason.endswith("use --tunnels")
    assert_dropped(bench.compare(captures, tunnels=True), 20, ("hop1", "hop2"))


def test_a_proxy_leaves_nothing_to_compare(bench):
    packets = datagrams(CLIENT, SERVER, 100)
    rewritten = [Packet(p.time, p.ip[:-5] + b"!" + p.ip[-4:]) for p in packets]
    result = bench.compare([packets, rewritten])
    assert result.status == "inconclusive"
    assert "proxy" in result.reason
