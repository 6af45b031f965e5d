"""The local back end's packets and faults, read back with Scapy."""

import random
from itertools import islice

import pytest
from scapy.layers.inet import ICMP, IP, UDP, fragment
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Dot1Q, Ether
from scapy.utils import checksum, wrpcap

from pqm.errors import InputError
from sim.flows import Addresses
from sim.local.replay import recorded_packets
from sim.local.synthetic import marker_packet, synthetic_packets
from sim.local.wire import SimulatedWire
from sim.scenarios.faults import parse_fault

DATA = list(islice(synthetic_packets(Addresses(0), 200, seed=1), 2000))
MARKER = marker_packet(b"pqm\x01\x01" + bytes(117))
HOSTS = {"src": "198.18.0.1", "dst": "198.18.0.2"}
ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")


def wire(fault, seed=1):
    built = SimulatedWire(("a", "b"), 1.0, random.Random(seed))
    built.faults = {("a", "b"): [parse_fault(fault)]}
    return built


def parsed(packet):
    return IP(packet) if packet[0] >> 4 == 4 else IPv6(packet)


def test_synthetic_traffic_is_distinct_and_has_the_flows_asked_for():
    assert len(set(DATA)) == len(DATA)
    packets = [parsed(packet) for packet in DATA[:205]]
    assert len({(p.dst, p.sport, p.dport, p.payload.name) for p in packets}) == 200
    assert {(p.version, p.payload.name) for p in packets} == {
        (version, name) for version in (4, 6) for name in ("TCP", "UDP")
    }


def test_routers_lower_the_ttl_keep_the_checksum_right_and_discard_what_expires():
    dying = bytes(IP(**HOSTS, ttl=2) / UDP())
    seen = SimulatedWire("abcd", 1.0, random.Random()).carry([*DATA[:205], dying], 0)
    assert [len(packets) for packets in seen] == [206, 206, 206, 205]
    for packet in seen[-1]:
        if packet[0] >> 4 == 4:
            assert (IP(packet).ttl, checksum(packet[:20])) == (62, 0)
        else:
            assert IPv6(packet).hlim == 62


@pytest.mark.parametrize(
    ("kind", "missing", "unexpected", "more"),
    [
        ("drop", 200, 0, -200),
        ("modify", 200, 200, 0),
        ("replace", 200, 200, 0),
        ("inject", 0, 200, 200),
        ("duplicate", 0, 0, 200),
    ],
)
def test_a_fault_acts_after_its_point_at_its_rate(kind, missing, unexpected, more):
    before, after = wire(f"{kind}@a:10%").carry(DATA, 0)
    assert before == DATA
    found = len(set(DATA) - set(after)), len(set(after) - set(DATA)), len(after) - len(DATA)
    assert found == pytest.approx((missing, unexpected, more), rel=0.2)


def test_reordered_packets_all_arrive_within_10_ms():
    link = wire("reorder@a:5%")
    first, rest = link.carry(DATA, 0)[1], link.carry([], 0.010)[1]
    assert len(rest) == pytest.approx(100, rel=0.3)
    assert sorted(first + rest) == sorted(DATA)


def test_the_seed_decides_which_packets_are_hit():
    one, again, other = (wire("drop@a", seed).carry(DATA, 0) for seed in (1, 1, 2))
    assert one == again != other


def test_each_fault_spares_what_it_should():
    ping = bytes(IP(**HOSTS) / ICMP())
    assert wire("drop-data@a:100%").carry([*DATA, MARKER, ping], 0)[1] == [MARKER, ping]
    assert wire("drop-marker@a").carry([*DATA, MARKER], 0)[1] == DATA
    lost = set(DATA) - set(wire("drop-flow@a").carry(DATA, 0)[1])
    assert {parsed(packet).dport for packet in lost} == {5060}


def test_a_size_black_hole_takes_exactly_the_larger_packets():
    packets = [bytes(IP(**HOSTS) / UDP() / bytes(size - 28)) for size in (999, 1000, 1001)]
    assert wire("drop-large@a:1000").carry([*packets, MARKER], 0)[1] == [*packets[:2], MARKER]


@pytest.mark.parametrize("kind", ["delay", "delay-data"])
def test_delayed_packets_all_arrive_in_order_after_their_time(kind):
    link, favoured = wire(f"{kind}@a:150ms"), [MARKER, bytes(IP(**HOSTS) / ICMP())]
    at_once, early = link.carry(DATA + favoured, 0)[1], link.carry([], 0.149)[1]
    late = link.carry([], 0.150)[1]
    expected = ([], DATA + favoured) if kind == "delay" else (favoured, DATA)
    assert (at_once, late) == expected and not early


def test_an_outage_takes_its_share_from_the_middle_of_each_interval():
    link = wire("outage@a:30%")
    for number, cut in enumerate((7.25, 8.25, 9.6)):  # the source stalls before the last
        marker = marker_packet(b"pqm\x01\x01" + bytes(116) + bytes([number]))
        assert link.carry([marker], cut)[1] == [marker]
        lost = [n for n in range(100) if not link.carry(DATA[:1], cut + (n + 0.5) / 100)[1]]
        assert lost == list(range(35, 65))
    assert wire("outage@a").carry([*DATA, MARKER], 0)[1] == []


def test_a_capture_gives_its_ip_packets_as_they_were_on_the_wire(tmp_path):
    plain = IP(**HOSTS) / UDP() / bytes(100)
    pieces = fragment(IP(**HOSTS, id=9) / UDP() / bytes(2000), 1000)
    offloaded, cut = plain.copy(), Ether(bytes(ETHER / plain)[:60])
    offloaded.chksum, cut.wirelen = 0, len(ETHER / plain)
    arp = ETHER / ARP(hwsrc=ETHER.src, psrc=HOSTS["src"])
    frames = [*(ETHER / each for each in pieces), arp, ETHER / Dot1Q() / plain, ETHER / offloaded]
    wrpcap(str(tmp_path / "own.pcap"), [*frames, cut])
    expected = [bytes(each) for each in (*pieces, plain, plain, plain)]
    packets = recorded_packets(tmp_path / "own.pcap")
    first, second = (list(islice(packets, len(expected))) for _ in range(2))
    assert first == expected
    assert second[len(pieces) :] == expected[len(pieces) :]
    (new_id,) = {IP(packet).id for packet in second[: len(pieces)]}
    assert new_id != 9


def test_a_capture_without_ip_is_refused(tmp_path):
    wrpcap(str(tmp_path / "arp.pcap"), [ETHER / ARP(hwsrc=ETHER.src, psrc=HOSTS["src"])])
    with pytest.raises(InputError, match=r"arp\.pcap: no IP packets"):
        recorded_packets(tmp_path / "arp.pcap")
