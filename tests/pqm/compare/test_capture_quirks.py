"""What capturing does to packets, and what users do to files."""

from dataclasses import replace
from itertools import permutations

import pytest
from scapy.layers.inet import IP, UDP, fragment

from pqm.compare.options import Options
from pqm.compare.run import compare
from pqm.packets.frames import LinkType
from tests.support import pcapng
from tests.support.recordings import (
    CLIENT,
    LEAVING,
    SERVER,
    aged,
    assert_agree,
    assert_dropped,
    between,
    differences,
    frame,
    in_order,
    left_out,
    packet,
    path,
    seen_at,
    some,
    talk,
    transfer,
)

BURSTS = [1, 2, 10, 3, 44, 2.5, 7, 2, 0.3, 4, 2, 5]


def on_every_interface(arriving, dropped=()):
    """A router's capture: each packet as it arrives and, unless dropped, as it leaves."""
    came = [replace(p, interface=2 + p.forward) for p in arriving]
    went = [
        replace(aged(p, 1), time=p.time + 2e-5, packet_type=LEAVING, interface=3 - p.forward)
        for p in arriving
        if p not in dropped
    ]
    return in_order(came, went)


def around_a_router(packets, lost=(), link=0):
    """Hosts on either side of one router, which drops what is lost on link 1."""
    first, middle, last = path(packets, 3, lost, link, routed=False)
    dropped = {p.ip for p in lost if p.forward == bool(link)}
    return [
        [p if p.forward else aged(p, 1) for p in first],
        on_every_interface(middle, {p for p in middle if p.ip in dropped}),
        [aged(p, 1) if p.forward else p for p in last],
    ]


def test_link_types_may_differ(bench):
    links = [LinkType.ETHERNET, LinkType.RAW, LinkType.LOOP, LinkType.SLL, LinkType.SLL2]
    assert_agree(bench.compare(path(talk(), 5), links), sent=[800] * 8)


@pytest.mark.parametrize("link", [LinkType.SLL, LinkType.SLL2, LinkType.ETHERNET])
def test_a_router_that_captures_each_packet_twice(bench, link):
    links = [LinkType.ETHERNET, link, LinkType.ETHERNET]
    result = bench.compare(around_a_router(talk()), links)
    assert_agree(result, sent=[800] * 4)
    assert left_out(result, "copy") == {"hop1": 1600}
    lost = some(talk(), 20)
    assert_dropped(bench.compare(around_a_router(talk(), lost, 0), links), 20)
    assert_dropped(bench.compare(around_a_router(talk(), lost, 1), links), 20, ("hop1", "hop2"))


def test_two_interfaces_of_a_router_in_one_pcapng(bench, tmp_path):
    captures = around_a_router(talk(), some(talk(), 300), 1)
    files = bench.files(captures)
    blocks = [
        pcapng.packet(frame(p), round(p.time * 1e6), interface=p.interface - 2) for p in captures[1]
    ]
    (tmp_path / "hop1.pcap").write_bytes(
        pcapng.section() + pcapng.interface() * 2 + b"".join(blocks)
    )
    assert_dropped(compare(files, Options()), 300, ("hop1", "hop2"))


def test_the_ports_of_a_bond_share_the_packets(bench):
    first, second = path(talk())
    second = [replace(p, interface=n % 3) for n, p in enumerate(second)]
    assert_agree(bench.compare([first, second], [LinkType.SLL2] * 2), sent=[800, 800])


@pytest.mark.parametrize("link", [LinkType.SLL, LinkType.SLL2])
def test_a_bridge_and_its_port_both_show_each_packet(bench, link):
    first, second = path(talk(), lost=some(talk(), 20))
    second = in_order(second, (replace(p, time=p.time + 5e-6, interface=9) for p in second))
    assert_dropped(bench.compare([first, between(second, 0, 9)], [LinkType.ETHERNET, link]), 20)


def fragmented(count):
    whole = [IP(src=CLIENT, dst=SERVER, id=n) / UDP() / (b"%4d" % n * 700) for n in range(count)]
    pieces = [
        packet(n / 100 + number * 1e-4, piece)
        for n, datagram in enumerate(whole)
        for number, piece in enumerate(fragment(datagram, 1200))
    ]
    return [packet(n / 100, datagram) for n, datagram in enumerate(whole)], pieces


def test_a_lost_fragment_is_one_lost_datagram(bench):
    whole, pieces = fragmented(40)
    arrived = [p for n, p in enumerate(pieces) if n not in (15, 31, 47, 61)]
    result = bench.compare([whole, seen_at(arrived[1:-1], 1, 1)])
    assert_dropped(result, 4)
    assert left_out(result, "incomplete") == {"hop1": 6}


def test_fragments_on_a_router_that_captures_each_twice(bench):
    captures = around_a_router(fragmented(20)[1])
    assert_agree(bench.compare(captures, [LinkType.SLL] * 3), sent=[20, 20, 0, 0])


def test_snap_lengths_that_differ(bench):
    captures = path(talk(), 3, some(talk(), 20), link=1)
    result = bench.compare(
        captures, [LinkType.ETHERNET, LinkType.SLL2, LinkType.RAW], [None, 120, 200]
    )
    assert_dropped(result, 20, ("hop1", "hop2"))
    assert "hop1 was cut by a snap length" in result.notes[0]
    assert "first 100 IP bytes" in result.notes[0]


@pytest.mark.parametrize("snaps", [(), (96, None, 300)])
@pytest.mark.parametrize(("mss", "handshake"), [(1460, True), (1460, False), (1240, False)])
def test_offloaded_frames_count_as_wire_segments(bench, mss, handshake, snaps):
    frames, wire = (
        [p for p in packets if p.forward or p.time < 0.01]  # what is lost is not acknowledged
        for packets in transfer(BURSTS, mss, handshake)
    )
    lost = some(wire, 5)
    captures = [seen_at(frames, 0, 2), *path(wire, 3, lost, link=1)[1:]]
    result = bench.compare(captures, snaps=snaps)
    assert_dropped(result, 5, ("hop1", "hop2"))
    assert result.links[0].sent == sum(p.forward for p in wire)


@pytest.mark.parametrize(("mss", "handshake"), [(1400, True), (1400, False), (8960, False)])
def test_offloads_at_both_ends(bench, mss, handshake):
    sent, wire = transfer([6, 4, 6, 2, 6, 4], mss, handshake)
    merged = [p for p in wire if not p.forward or len(p.ip) < 100]
    segments = [IP(p.ip) for p in wire if p not in merged]
    for number, (one, two) in enumerate(zip(segments[::2], segments[1::2], strict=True)):
        one.payload.flags, one.len = two.payload.flags, None
        merged.append(packet(0.01 + number / 300, one / two.load))
    result = bench.compare([seen_at(sent, 0, 1), seen_at(merged, 1, 1)])
    assert_agree(result)
    assert result.links[0].sent == 28 + handshake


@pytest.mark.parametrize(("mss", "sizes"), [(1400, [1.6]), (1300, [1.2, 0.5]), (600, [3, 7, 4])])
def test_a_short_stream_is_cut_as_the_other_capture_shows(bench, mss, sizes):
    frames, wire = transfer(sizes, mss, handshake=False)
    assert_agree(bench.compare([seen_at(frames, 0, 1), seen_at(wire, 1, 1)]))


def test_a_snap_length_too_short_to_undo_offloads(bench):
    frames, wire = transfer(BURSTS)
    result = bench.compare([seen_at(frames, 0, 1), seen_at(wire, 1, 1)], snaps=[None, 42])
    assert result.status == "inconclusive"
    assert "at least 96 bytes" in result.reason


def test_udp_offload_that_cannot_be_cut_is_not_taken_for_a_fault(bench):
    def send(time, data):
        return packet(time, IP(src=CLIENT, dst=SERVER) / UDP() / data)

    data = [b"%4d" % n * 1200 for n in range(20)]
    frames = [send(1 + n / 10, each) for n, each in enumerate(data)]
    wire = [
        send(1 + n / 10, each[:size]) for n, each in enumerate(data) for size in (1300, 1100) * 2
    ]
    result = bench.compare([seen_at([*talk(), *frames], 0, 1), seen_at([*talk(), *wire], 1, 1)])
    assert result.status == "inconclusive"
    assert "ethtool" in result.reason


@pytest.mark.parametrize("routed", [True, False])
def test_files_in_the_wrong_order_are_put_right(bench, routed):
    files = bench.files(path(talk(), 4, some(talk(), 20), link=1, routed=routed))
    for order in list(permutations(files))[1::4]:
        result = compare(order, Options())
        assert_dropped(result, 20, ("hop1", "hop2"))
        assert "wrong order" in result.warnings[0]


def test_the_reverse_order_is_a_path_too(bench):
    result = compare(bench.files(path(talk(), 3, some(talk(), 20)))[::-1], Options())
    assert_dropped(result, 20)
    assert not result.warnings


def test_packets_that_only_a_middle_capture_lacks_blame_no_link(bench):
    first, second, third = path(talk(), 3)
    missed = {*some(second, 30), *some(second, 30, False)}
    result = bench.compare([first, [p for p in second if p not in missed], third])
    assert_agree(result)
    assert left_out(result, "capture-missed") == {"hop0": 60, "hop2": 60}
    missed = set(some(second, 30))
    result = bench.compare([first, [p for p in second if p not in missed], third])
    assert [link.status for link in result.links[:2]] == ["inconclusive"] * 2
    assert "hop1 lacks about 30 packets" in result.reason


@pytest.mark.parametrize(("admitted", "status"), [(20, "inconclusive"), (2, "faulty")])
def test_a_capture_that_admits_to_missing_packets(bench, tmp_path, admitted, status):
    captures = path(talk(), lost=some(talk(), 20))
    files = bench.files(captures)
    blocks = [pcapng.packet(frame(p), round(p.time * 1e6)) for p in captures[1]]
    body = b"".join(blocks) + pcapng.statistics(dropped=admitted)
    (tmp_path / "hop1.pcap").write_bytes(pcapng.section() + pcapng.interface() + body)
    result = compare(files, Options())
    assert result.status == status
    assert differences(result)["hop0", "hop1"][1:] == (20, 0)
    assert f"missed {admitted} packets" in result.warnings[0]
