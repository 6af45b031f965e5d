"""Link types and tunnels: a packet has one identity in all of them."""

import subprocess

import pytest

from pqm.packets.frames import Frames, LinkType
from pqm.packets.identity import Parser, Rules
from pqm.packets.records import TUNNEL_NAMES, Note
from tests.support import needs, pcapng
from tests.support.packets import (
    GRE,
    UDP,
    VXLAN,
    aggregate,
    digests,
    ether,
    ip,
    link_framings,
    pseudowires,
    split,
    tunnellings,
)

PACKETS = [ip(version) / UDP(sport=1111, dport=2222) / bytes(range(100)) for version in (4, 6)]
each_packet = pytest.mark.parametrize("packet", PACKETS, ids=["IPv4", "IPv6"])


def records(frames, rules=None):
    return [row for batch in Parser(rules).parse(frames) for row in batch.records.copy()]


@each_packet
def test_every_link_type(packet):
    wanted = digests([ether() / packet])
    for link, frame in link_framings(packet) + [(1, frame) for frame in pseudowires(packet)]:
        assert digests(Frames.of([frame], link)) == wanted, (link, frame.hex())


@each_packet
@pytest.mark.parametrize("version", [4, 6])
def test_every_tunnel_is_named_and_opened_on_request(packet, version):
    wanted = digests([ether() / packet])
    for name, outer in tunnellings(packet, version):
        frames = Frames.of([bytes(ether() / outer)])
        assert digests(frames, Rules(tunnels=True)) == wanted != digests(frames), name
        for rules in (Rules(), Rules(tunnels=True)):
            assert [TUNNEL_NAMES[row["tunnel"]] for row in records(frames, rules)] == [name]
        if version == 4 and name != "SRv6":
            assert digests([ether() / f for f in split(outer, 64)], Rules(tunnels=True)) == wanted


def test_wireshark_finds_the_same_packet_in_the_samples(tmp_path):
    samples = [sample for packet in PACKETS for sample in link_framings(packet)]
    samples += [(1, bytes(ether() / o)) for p in PACKETS for _, o in tunnellings(p, 4)]
    # Wireshark takes 149 for a private link type, and NFLOG in the byte order of the file.
    samples = [(n, f) for n, f in samples if n != 149 and (n, f[4:6]) != (239, b"\0\x09")]
    blocks = [pcapng.section(), *(pcapng.interface(link) for link, _ in samples)]
    blocks += [pcapng.packet(frame, interface=n) for n, (_, frame) in enumerate(samples)]
    (tmp_path / "f").write_bytes(b"".join(blocks))
    command = [needs.program("tshark"), "-nr", tmp_path / "f", "-Tfields", "-eudp.dstport"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert [s for s, line in zip(samples, lines, strict=True) if not line.endswith("2222")] == []


def test_an_agent_opens_the_newer_tunnels_only_when_told_to_open_all():
    packet, closed = PACKETS[0], Rules(control_port=7470)
    wanted = digests([ether() / packet])
    some, every = (Rules(control_port=7470, tunnels=value) for value in (True, "all"))
    for name, outer in tunnellings(packet, 4):
        frames = [ether() / outer]
        assert digests(frames, every) == wanted
        # The first release opened ERSPAN's GRE, and found no IP in it.
        assert digests(frames, some) == ([] if name == "ERSPAN" else digests(frames, closed))
    for outer in (ip() / GRE(), ip() / UDP(sport=9, dport=4789) / VXLAN(flags=8) / ether()):
        assert digests([ether() / outer / packet], some) == wanted
    assert digests(pseudowires(packet)[-1:], some) == []
    assert digests(pseudowires(packet)[-1:], every) == wanted


def test_a_packet_that_a_mirror_or_a_log_rule_cut_is_truncated_and_not_malformed():
    start = bytes(PACKETS[0])[:60]
    erspan = ether() / ip(proto=47) / (b"\0\0\x88\xbe" + bytes(ether() / PACKETS[0])[:74])
    for link, frame in ((1, bytes(erspan)), (LinkType.NFLOG, b"\2\0\0\0\x40\0\x09\0" + start)):
        (row,) = records(Frames.of([frame], link), Rules(tunnels=True))
        assert (row["length"], row["captured"], row["dport"]) == (128, 60, 2222)
        assert row["notes"] & Note.TRUNCATED


def test_wifi_aggregates_are_taken_apart_across_batches():
    packets = [ip() / UDP(sport=1, dport=2) / bytes(size) for size in range(7)]
    frames, parser = Frames.of([aggregate(packets)] * 700, LinkType.WIFI), Parser()
    assert digests(frames) == digests([ether() / packet for packet in packets]) * 700
    assert (sum(map(len, parser.parse(frames))), parser.ip_frames) == (4900, 700)


def test_a_udp_flow_with_a_known_size_is_cut_into_its_datagrams():
    def flow(port, payload):
        return ip() / UDP(sport=port, dport=443) / payload

    def sizes(packets):
        frames = Frames.of([bytes(ether() / packet) for packet in packets])
        return [int(size) for batch in parser.parse(frames) for size in batch.records["payload"]]

    parser = Parser(Rules(mss=1000))
    parser.set_mss([records(Frames.of([bytes(ether() / flow(1, b""))]))[0]["flow"]], [1200])
    assert sizes([flow(1, bytes(2500)), flow(2, bytes(2500))]) == [1200, 1200, 100, 2500]
    assert sizes(split(flow(1, bytes(2500)), 1480)) == [2500]
