"""With `payload = false`, points agree whatever their offloads and however much they captured."""

from dataclasses import replace

import numpy as np
import pytest
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, PadN
from scapy.layers.l2 import Dot1Q

from pqm.packets.frames import Frames, Offload
from pqm.packets.identity import Rules
from router_agent.capture.bpf import ANY_HEADERS, PLAIN_HEADERS
from tests.pqm.packets.test_carried import DATA, TUNNELS
from tests.pqm.packets.test_reference import check
from tests.support.packets import TCP, UDP, digests, ether, ip, split, zoo

HEADERS = Rules(payload=False, control_port=7946)
WRAPS = {"plain": lambda p: p} | {n: lambda p, w=wrap: ip() / w(p) for n, wrap in TUNNELS.items()}


def captured(packets, snap=1 << 20, offload=Offload.NONE, segment=0):
    wire = [bytes(ether() / packet) for packet in packets]
    frames = Frames.of([frame[:snap] for frame in wire])
    frames.index["length"] = [len(frame) for frame in wire]
    frames.index["offload"], frames.index["segment"] = offload, segment
    return frames


@pytest.mark.parametrize("rules", [HEADERS, replace(HEADERS, tunnels="all", nat=True)])
@pytest.mark.parametrize("offload", [Offload.TCP, Offload.UDP])
@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("wrap", WRAPS)
def test_a_large_frames_headers_count_as_its_segments(wrap, version, offload, rules):
    def packet(at, size, flags):
        header = TCP(seq=at, flags=flags) if offload == Offload.TCP else UDP()
        return WRAPS[wrap](ip(version) / header / DATA[at : at + size])

    wire = [packet(0, 1000, "AC"), packet(1000, 1000, "A"), packet(2000, 501, "APF")]
    snap = PLAIN_HEADERS if wrap == "plain" else ANY_HEADERS
    large = captured([packet(0, 2501, "ACPF")], snap, offload, 1000)
    assert digests(large, rules) == digests(captured(wire), rules)
    assert digests(large, rules) == digests(captured(wire, snap), rules)
    check(large, rules)


def test_a_closed_tunnels_own_datagrams_may_be_merged():
    bodies = [bytes(TUNNELS["vxlan"](ip() / UDP() / DATA[:1000]))[8:]] * 3
    wire = [ip() / UDP(dport=4789) / body for body in bodies]
    merged = [ip() / UDP(dport=4789) / b"".join(bodies)]
    large = captured(merged, ANY_HEADERS, Offload.UDP, len(bodies[0]))
    assert digests(large, HEADERS) == digests(captured(wire), HEADERS)
    check(large, HEADERS)


@pytest.mark.parametrize("size", [8, 1200, 4000])
@pytest.mark.parametrize("version", [4, 6])
def test_a_datagram_is_the_same_whole_and_in_fragments(version, size):
    packet = ip(version) / TCP() / DATA[: 3 * size]
    fragments = captured(split(packet, size)[::-1], ANY_HEADERS)
    assert digests(fragments, HEADERS) == digests(captured([packet], PLAIN_HEADERS), HEADERS)


def test_the_longest_chain_of_headers_is_within_what_is_captured():
    def packet(sequence):
        options = IPv6ExtHdrDestOpt(options=[PadN(optdata=bytes(240))])
        return ip(6) / options / options.copy() / TCP(seq=sequence) / DATA[:5000]

    tags = Dot1Q()
    for _ in range(7):
        tags /= Dot1Q()
    found = digests(captured([tags / packet(1), tags / packet(2)], ANY_HEADERS), HEADERS)
    assert found == digests(captured([packet(1), packet(2)]), HEADERS) and found[0] != found[1]


def test_headers_tell_packets_apart_and_payloads_do_not():
    def found(*packets):
        return len(set(digests(captured(packets), HEADERS)))

    assert found(ip() / UDP() / b"one", ip() / UDP() / b"two") == 1
    assert found(ip() / TCP() / b"one", ip() / TCP() / b"two") == 1
    assert found(ip() / UDP() / b"one", ip() / UDP() / b"three") == 2
    assert found(ip(proto=50) / b"spi.seq1 data", ip(proto=50) / b"spi.seq1 DATA") == 1
    assert found(ip(proto=50) / b"spi.seq1 data", ip(proto=50) / b"spi.seq2 data") == 2


def test_every_kind_of_frame_is_read_as_the_reference_reads_it():
    frames = Frames.of([frame for _, frame in zoo()])
    frames.index["link"] = [link for link, _ in zoo()]
    frames.index["captured"] = np.minimum(frames.index["captured"], PLAIN_HEADERS)
    check(frames, HEADERS)
