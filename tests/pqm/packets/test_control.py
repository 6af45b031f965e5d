"""pqm's own messages: which go uncounted, and which markers are handed over."""

from dataclasses import replace
from ipaddress import ip_address

import pytest
from scapy.layers.inet import IPOption_RR
from scapy.layers.inet6 import IPv6ExtHdrDestOpt

from pqm.packets.frames import Frames, Offload
from pqm.packets.identity import Parser, Rules
from pqm.protocol import wire
from pqm.protocol.relay.datagrams import MAX_DATAGRAM, MessageType
from tests.support.packets import UDP, digests, ether, ip, split

PORT, MS = 7946, 10**6
PREFIX = wire.prefix(wire.Message.MARKER, b"the path")
RULES = Rules(control_port=PORT, marker_prefix=PREFIX)


def udp(payload, header=None, sport=1, dport=PORT):
    return bytes(ether() / (header or ip()) / UDP(sport=sport, dport=dport) / payload)


def handed_over(frames, rules=RULES):
    return [batch for batch in Parser(rules).parse(Frames.of(frames)) if batch.marker]


def test_a_marker_ends_the_batch():
    frames = [udp(b"a", dport=9), udp(PREFIX + b"1"), udp(PREFIX + b"2", dport=9), udp(b"x")]
    seen = [(len(batch), batch.marker) for batch in Parser(RULES).parse(Frames.of(frames))]
    assert seen == [(1, PREFIX + b"1"), (2, None)]


def test_only_what_agents_send_each_other_goes_uncounted():
    relayed = [wire.prefix(kind + ack, bytes(8)) for kind in MessageType for ack in (0, 1)]
    ours = [udp(start.ljust(MAX_DATAGRAM)) for start in relayed] + [udp(PREFIX[:5] + bytes(99))]
    assert digests(ours, RULES) == []
    others = [
        udp(relayed[0].ljust(100), sport=PORT, dport=9),
        udp(relayed[0].ljust(MAX_DATAGRAM + 1)),
        udp(PREFIX.ljust(1000)),
        udp(PREFIX[:-1]),
        udp(b"pqm and then anything"),
    ]
    assert digests(others, RULES) == digests(others)


@pytest.mark.parametrize(("version", "agent"), [(4, "198.18.3.2"), (6, "2001:db8:3::2")])
def test_a_message_to_a_host_without_an_agent_counts(version, agent):
    rules = replace(RULES, control_hosts=tuple(ip_address(agent) + n for n in range(500)))
    for step, count in ((0, 0), (499, 0), (500, 1), (-1, 1)):
        header = ip(version, dst=str(ip_address(agent) + step))
        assert len(digests([udp(PREFIX, header)], rules)) == count


def test_a_message_does_not_hide_the_datagrams_that_were_merged_with_it():
    for second, count in ((PREFIX, 0), (bytes(len(PREFIX)), 2)):
        frames = Frames.of([udp(PREFIX + second)])
        frames.index["offload"], frames.index["segment"] = Offload.UDP, len(PREFIX)
        assert len(digests(frames, RULES)) == count


@pytest.mark.parametrize("header", [ip(4), ip(6)])
def test_a_marker_comes_with_its_addresses_and_is_never_ignored(header):
    (batch,) = handed_over([udp(PREFIX, header)], replace(RULES, ignore="udp"))
    assert batch.marker_from == ip_address(header.src).packed
    assert batch.marker_to == ip_address(header.dst).packed


def test_a_marker_that_might_be_discarded_further_on_is_not_handed_over():
    headers = [ip(options=IPOption_RR()), ip(6) / IPv6ExtHdrDestOpt(), ip(chksum=1), ip(len=0)]
    headers += [ip(src=src) for src in ("0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255")]
    headers += [ip(6, src=src) for src in ("::", "::1", "ff02::1", "fe80::1")]
    frames = [udp(PREFIX, header) for header in headers] + [b"\1" + udp(PREFIX)[1:]]
    frames += [bytes(ether() / part) for part in split(ip() / UDP(dport=PORT) / PREFIX, 16)]
    assert handed_over(frames, replace(RULES, check_header=True)) == []
    assert handed_over([bytes(12) + udp(PREFIX, ip(src="127.0.0.1", dst="127.0.0.1"))[12:]])


def test_copies_are_passed_over_but_a_readdressed_one_does_not_hide_the_real_one():
    frames = [udp(PREFIX, ip(dst="198.18.9.9"))] + [udp(PREFIX)] * 100 + [udp(PREFIX + b"2")]
    assert [batch.marker_to[2] for batch in handed_over(frames)] == [9, 3, 3]


def test_a_flood_is_bounded_and_does_not_crowd_out_favoured_markers():
    blank, parser = udp(PREFIX + bytes(16))[:-16], Parser(RULES)
    parser.favour_markers(len(PREFIX), [b"stale..."])
    parser.favour_markers(len(PREFIX), [b"other...", b"genuine."])
    tags = [b"stale..." if n % 1000 else b"genuine." for n in range(20_000)]
    frames = Frames.of([blank + tag + n.to_bytes(8) for n, tag in enumerate(tags)])
    frames.index["time"] = range(0, 2000 * MS, MS // 10)
    markers = [batch.marker for batch in parser.parse(frames)]
    assert sum(b"genuine." in marker for marker in markers) == 20
    assert len(markers) == pytest.approx(20 + 50 + 2 * 200, abs=1)
    assert parser.markers_dropped == 20_000 - len(markers)


@pytest.mark.parametrize(("offset", "tags"), [(0, [b"short"]), (0, [bytes(8)] * 9), (250, [])])
def test_tags_that_cannot_be_used_are_refused(offset, tags):
    with pytest.raises(ValueError, match="tag"):
        Parser(RULES).favour_markers(offset, tags)
