"""Honest rewrites keep a packet's identity, and every other change alters it."""

from ipaddress import ip_network

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import GRE, ICMP, TCP, UDP, IPOption_RR
from scapy.layers.inet6 import (
    HBHOptUnknown,
    ICMPv6EchoRequest,
    ICMPv6ND_NS,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrSegmentRouting,
)
from scapy.layers.l2 import ARP, Ether
from scapy.layers.vxlan import VXLAN

from pqm.packets.frames import Frames, LinkType, Offload
from pqm.packets.identity import Parser, Rules
from pqm.packets.records import Form
from tests.support.packets import digests, ether, ip, same, split, wrappings

quick = settings(max_examples=30, derandomize=True, deadline=None, database=None)
ports, versions = st.integers(1, 4000), st.sampled_from((4, 6))
STAMP = [("NOP", None), ("NOP", None), ("Timestamp", (7, 8))]


@st.composite
def packets(draw, least=0):
    version, data = draw(versions), draw(st.binary(min_size=least, max_size=least + 90))
    sport, dport = draw(ports), draw(ports)
    transport = draw(
        st.sampled_from(
            [
                UDP(sport=sport, dport=dport),
                TCP(sport=sport, dport=dport, seq=sport << 9, flags="A", options=STAMP),
                TCP(sport=sport, dport=dport, flags="PA"),
                ICMP(id=sport) if version == 4 else ICMPv6EchoRequest(id=sport),
            ]
        )
    )
    return ip(version) / transport / data


def checksum_field(packet):
    return "cksum" if ICMPv6EchoRequest in packet else "chksum"


def records(frames, rules=None):
    parser = Parser(rules)
    both = (parser.parse(frames), parser.expire())
    return [record.copy() for batches in both for batch in batches for record in batch.records]


@quick
@given(packets(), st.integers(1, 255), st.integers(0, 255), st.integers(0, 65535))
def test_what_routers_and_offloads_rewrite(packet, ttl, traffic_class, number):
    changed = packet.copy()
    if packet.version == 4:
        changed.ttl, changed.tos, changed.id, changed.chksum = ttl, traffic_class, number, number
    else:
        changed.hlim, changed.tc, changed.fl = ttl, traffic_class, number
    setattr(changed.payload, checksum_field(packet), number)
    assert same([ether() / packet], [ether() / changed])


@quick
@given(packets(), st.integers(0, 7))
def test_a_change_to_any_other_byte_alters_the_identity(packet, bit):
    size, left_out = (20, {1, 4, 5, 8, 10, 11}) if packet.version == 4 else (40, {1, 2, 3, 7})
    checksum = size + (16 if TCP in packet else 6 if UDP in packet else 2)
    left_out |= {checksum, checksum + 1} | ({0} if packet.version == 6 and bit < 4 else set())
    frame, rules = bytes(ether() / packet), Rules(keep_local=True)
    original = digests([frame], rules)
    for at in range(len(packet)):
        changed = bytearray(frame)
        changed[14 + at] ^= 1 << bit
        # A length of zero stands for the frame's, as under segmentation offload.
        lengthless = not any(changed[16:18] if packet.version == 4 else changed[18:20])
        if not lengthless:
            assert (digests([changed], rules) == original) == (at in left_out), at


@quick
@given(packets())
def test_link_headers_and_padding(packet):
    [plain] = digests([ether() / packet])
    assert digests(wrappings(packet)) == [plain] * 8
    assert digests(Frames.of([bytes(packet)], LinkType.RAW)) == [plain]


@quick
@given(versions, st.integers(1, 65535))
def test_mss_clamping_and_no_other_option(version, mss):
    def syn(mss, scale):
        return [ether() / ip(version) / TCP(flags="S", options=[("WScale", scale), ("MSS", mss)])]

    assert same(syn(1460, 7), syn(mss, 7))
    assert not same(syn(1460, 7), syn(1460, 6))


@quick
@given(versions, st.integers(100, 1448), st.binary(min_size=64, max_size=64), st.integers(2, 90))
def test_a_large_tcp_frame_is_its_wire_segments(version, size, pattern, repeats):
    data, first = pattern * repeats, 2**32 - 500

    def segment(start, end):
        flags = "A" + "C" * (start == 0) + "PF" * (end >= len(data))
        tcp = TCP(seq=(first + start) % 2**32, flags=flags, options=STAMP)
        return bytes(ether() / ip(version) / tcp / data[start:end])

    wire = digests([segment(at, at + size) for at in range(0, len(data), size)])
    large = Frames.of([segment(0, len(data))])
    assert digests(large, Rules(mss=size + 12)) == wire
    parser = Parser()
    parser.set_mss([5, records(large)[0]["flow"]], [60, size + 12])
    assert sum(map(len, parser.parse(large))) == len(wire)
    large.index["offload"], large.index["segment"] = Offload.TCP, size
    assert digests(large) == wire


@pytest.mark.parametrize("version", [4, 6])
def test_a_large_udp_frame_is_its_datagrams(version):
    data = bytes(range(250))
    large = Frames.of([bytes(ether() / ip(version) / UDP() / data)])
    large.index["offload"], large.index["segment"] = Offload.UDP, 100
    assert same(
        large, [ether() / ip(version) / UDP() / data[at : at + 100] for at in (0, 100, 200)]
    )


@quick
@given(packets(least=200), st.sampled_from((24, 64, 128)), st.randoms(use_true_random=False))
def test_fragments_in_any_order_are_their_datagram(packet, size, chance):
    pieces = split(packet.__class__(bytes(packet)), size)
    chance.shuffle(pieces)
    assert len(pieces) > 1
    assert same([ether() / packet], [ether() / piece for piece in pieces])


@pytest.mark.parametrize("version", [4, 6])
def test_broken_datagrams_do_not_pass_unseen(version):
    a, b, c = (bytes(ether() / piece) for piece in split(ip(version) / UDP() / bytes(150), 64))
    assert [r["form"] for r in records(Frames.of([a, c]))] == [Form.INCOMPLETE]
    assert same([a, c], [b])
    assert [r["form"] for r in records(Frames.of([a, a, b, c]))] == [Form.PARSED, Form.INCOMPLETE]
    assert same([a, a, b, c], [a, b, c, a])
    assert same([a, a, b, b, c, c], [c, b, a, a, b, c])
    late = Frames.of([a, b, c])
    late.index["time"][2] = 2 * 10**9
    assert [r["form"] for r in records(late)] == [Form.INCOMPLETE] * 2


def test_options_that_change_on_the_way():
    def with_option(kind, data):
        header = IPv6ExtHdrHopByHop(options=[HBHOptUnknown(otype=kind, optdata=data)])
        return [ether() / ip(6) / header / IPv6ExtHdrDestOpt() / UDP(chksum=1)]

    def routed(left):
        route = ["2001:db8::a", "2001:db8::b"]
        header = IPv6ExtHdrSegmentRouting(addresses=route, segleft=left)
        return [ether() / ip(6, dst=route[left]) / header / UDP()]

    def recorded(router):
        return [ether() / ip(options=IPOption_RR(routers=[router])) / UDP()]

    assert same(with_option(0x3E, b"aaaa"), with_option(0x3E, b"bbbb"))
    assert not same(with_option(0x1E, b"aaaa"), with_option(0x1E, b"bbbb"))
    assert same(routed(1), routed(0))
    assert same(recorded("0.0.0.0"), recorded("192.0.2.1"))


@quick
@given(packets(least=1), ports)
def test_nat_on_request(packet, port):
    changed = packet.copy()
    changed.src = "192.0.2.9" if packet.version == 4 else "2001:db8:9::9"
    setattr(changed.payload, "sport" if TCP in packet or UDP in packet else "id", port)
    before, after, nat = [ether() / packet], [ether() / changed], Rules(nat=True)
    assert not same(before, after)
    assert same(before, after, nat)
    assert not same(before, [ether() / changed / b"x"], nat)


def test_nat_inside_an_icmp_error():
    def error(address, port, data):
        return [ether() / ip(dst=address) / ICMP(type=3) / ip(src=address) / UDP(sport=port) / data]

    assert same(error("10.0.0.1", 5, b"a"), error("192.0.2.9", 6, b"a"), Rules(nat=True))
    assert not same(error("10.0.0.1", 5, b"a"), error("10.0.0.1", 5, b"b"), Rules(nat=True))


@quick
@given(packets(least=40), versions)
def test_tunnels_on_request(packet, version):
    outer = ip(version, src="192.0.2.1" if version == 4 else "2001:db8:9::1")
    vxlan = outer / UDP(sport=9, dport=4789) / VXLAN(flags=8) / ether() / packet
    gre = outer / GRE(key_present=1, chksum_present=1) / packet
    for wrapped in ([vxlan], [gre], split(vxlan, 64)):
        frames = [ether() / each for each in wrapped]
        assert same([ether() / packet], frames, Rules(tunnels=True))
        assert not same([ether() / packet], frames)


@quick
@given(packets(least=100), st.integers(40, 90))
def test_a_snap_length_compares_the_prefix_and_the_length(packet, snap):
    frame, rules = bytes(ether() / packet), Rules(snap=snap)
    cut = Frames.of([frame[: 14 + snap]])
    cut.index["length"] = len(frame)
    assert same([frame], cut, rules)
    assert not same([ether() / packet / b"x"], cut, rules)


def test_only_the_paths_own_traffic_counts():
    rules = Rules(src=(ip_network("198.18.0.0/24"), ip_network("2001:db8::/64")), min_ttl=3)
    ours = [ether() / ip(4, ttl=3) / UDP(), ether() / ip(6) / UDP()]
    others = [
        ether() / ip(src="198.18.1.1") / UDP(),
        ether() / ip(6, src="c612:1::1") / UDP(),
        ether() / ip(ttl=2) / UDP(),
        ether() / ip(dst="224.0.0.5") / UDP(),
        Ether(src=ether().src, dst="ff:ff:ff:ff:ff:ff") / ip(dst="198.18.0.255") / UDP(),
        ether() / ip(6) / ICMPv6ND_NS(),
        ether() / ARP(hwsrc=ether().src, psrc="198.18.0.1"),
    ]
    assert digests(ours + others, rules) == digests(ours)
    assert len(digests(others, Rules(dst=(ip_network("224.0.0.0/4"),)))) == 1


def test_a_spoilt_header_checksum_is_not_counted_where_checked():
    frames = [ether() / ip(chksum=1) / UDP(), ether() / ip() / UDP()]
    assert len(digests(frames, Rules(check_header=True))) == 1


def test_a_flaw_in_or_around_a_tunnel_is_left_out_at_every_live_point():
    leaving = Rules(tunnels=True, min_ttl=2)
    for outer, inner in ((ip(), ip(chksum=1)), (ip(), ip(len=0)), (ip(ttl=1), ip())):
        frames = [ether() / outer / GRE() / inner / UDP()]
        assert (len(digests(frames, Rules(tunnels=True))), digests(frames, leaving)) == (1, [])
    assert digests([ether() / ip() / GRE() / ip() / UDP()], leaving)


def test_live_a_datagram_that_linux_would_not_reassemble_is_incomplete():
    def completes(parts):
        frames = Frames.of([bytes(ether() / part) for part in parts])
        return any(
            Form.PARSED in batch.records["form"] for batch in Parser(Rules(min_ttl=1)).parse(frames)
        )

    packet = ip() / UDP() / bytes(100)
    a, b = split(packet, 64)
    assert completes([a, b]) and completes([a, a, b])
    assert not completes([a, split(packet, 48)[1], b])
    b.tos = 3
    assert not completes([a, b])


def test_an_arriving_length_of_zero_counts_with_offload():
    frames = Frames.of([bytes(ether() / ip(len=0) / TCP()) + bytes(70_000)])
    frames.index["offload"], frames.index["segment"] = 1, 1400
    assert len(digests(frames, Rules(check_header=True))) == 50
    jumbo = b"\6\0\xc2\4" + (70_028).to_bytes(4) + bytes(TCP())
    for headers in (ip(6, plen=0) / TCP(), ip(6, plen=0, nh=0) / jumbo):
        frames = Frames.of([bytes(ether() / headers) + bytes(70_000)])
        frames.index["offload"], frames.index["segment"] = 1, 1400
        assert len(digests(frames, Rules(check_header=True))) == 50


def test_a_frame_outside_its_buffer_is_refused():
    frames = Frames.of([bytes(ether() / ip() / UDP())])
    frames.index["captured"] += 1
    with pytest.raises(ValueError, match="outside"):
        list(Parser().parse(frames))
