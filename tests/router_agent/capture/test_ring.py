"""Rings on real interfaces."""

import contextlib
import mmap
import random
import socket
import struct
import subprocess
import time

import numpy as np
import pytest

from pqm.packets.frames import FRAME, Frames, Offload
from pqm.packets.identity import Parser, Rules
from router_agent.capture import _ring, bpf
from router_agent.capture.base import CaptureUnavailable
from router_agent.capture.ring import BLOCK, Interface
from router_agent.system import kernel
from tests.support.clock_steps import times_across_step
from tests.support.packets import digests
from tests.support.services import wait_for

CONTROL_PORT = 7470
UDP_SEGMENT = 103


def open_rings(lab, node, name, *, leaving=False, tap=False, workers=1, size=32 * BLOCK, **more):
    ports = frozenset([CONTROL_PORT])
    with lab.net[node].entered():
        rings = Interface(name, leaving, tap, size, workers, ports, **more).open()
    return [lab.enter_context(contextlib.closing(ring)) for ring in rings]


def drain(ring):
    """Each frame up to now with its index entry, and the drops."""
    frames, dropped, now, horizon = [], 0, time.monotonic_ns(), 0
    while horizon < now:
        reading = ring.read(0.01)
        for entry in reading.frames.index.copy():
            assert horizon <= entry["time"] <= reading.horizon
            start = int(entry["offset"])
            frames.append((reading.frames.data[start : start + int(entry["captured"])], entry))
        dropped, horizon = dropped + reading.dropped, reading.horizon
    return frames, dropped


def count(ring, word):
    return sum(word in frame for frame, _ in drain(ring)[0])


def reach(sender, sink, ring):
    """Until the neighbours know each other."""
    for _ in range(500):
        sender.sendto(b"first", sink)
        if count(ring, b"first"):
            return
    pytest.fail("no packet arrives")


def test_a_point_sees_one_direction_and_only_a_tap_sees_other_hosts_frames(lab):
    kinds = ({}, {"leaving": True}, {"tap": True})
    rings = [open_rings(lab, "b", "in", **kind)[0] for kind in kinds]
    for node, name, address, word in (
        ("a", "out", b"\xff" * 6, b"arrives"),
        ("a", "out", b"\x02" * 6, b"strays"),
        ("b", "in", b"\x02" * 6, b"leaves"),
        ("b", "out", b"\xff" * 6, b"elsewhere"),
    ):
        with lab.net[node].socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
            raw.sendto(address + b"\x02" * 6 + b"\x88\xb5" + word.ljust(50), (name, 0))
    seen = [
        [f[14:].strip() for f, _ in drain(ring)[0] if f[12:14] == b"\x88\xb5"] for ring in rings
    ]
    assert seen == [[b"arrives"], [b"leaves"], [b"arrives", b"strays"]]


@pytest.mark.parametrize("family", [4, 6])
def test_an_offloaded_frame_carries_its_segment_size(lab, family):
    (ring,) = open_rings(lab, "a", "out", leaving=True)
    sender, sink = lab.udp(family)
    reach(sender, sink, ring)
    sender.sendmsg([b"u" * 5000], [(socket.SOL_UDP, UDP_SEGMENT, struct.pack("H", 900))], 0, sink)
    client, server = lab.tcp(family)
    client.sendall(b"t" * 9000)
    server.recv(9000, socket.MSG_WAITALL)
    large = {(e["offload"], e["segment"]) for frame, e in drain(ring)[0] if len(frame) > 1514}
    assert large == {(Offload.UDP, 900), (Offload.TCP, 1448 if family == 4 else 1428)}


@pytest.mark.parametrize("family", [4, 6])
def test_headers_alone_give_the_identities_of_whole_frames(lab, family):
    sender, sink = lab.udp(family)
    client, server = lab.tcp(family)
    (whole,) = open_rings(lab, "a", "out", leaving=True)
    (cut,) = open_rings(lab, "a", "out", leaving=True, keep=bpf.headers(CONTROL_PORT))
    segments = [(socket.SOL_UDP, UDP_SEGMENT, struct.pack("H", 900))]
    for port in (sink[1], 4789, CONTROL_PORT):
        sender.sendmsg([b"u" * 5000], segments, 0, (sink[0], port))
    sender.sendto(b"fragments" * 300, sink)
    client.sendall(b"t" * 9000)
    server.recv(9000, socket.MSG_WAITALL)
    found = []
    for ring in (whole, cut):
        frames, dropped = drain(ring)
        frames = [(frame, entry) for frame, entry in frames if entry["length"] > 1000]
        joined = Frames.of([frame for frame, _ in frames])
        for field in ("length", "segment", "offload"):
            joined.index[field] = [entry[field] for _, entry in frames]
        found.append(digests(joined, Rules(payload=False)))
        assert not dropped
    assert found[0] == found[1] and len(found[0]) >= 3 * 6 + 1 + 6
    sizes, lengths = (joined.index[field].tolist() for field in ("captured", "length"))
    assert sizes[:5] == [bpf.PLAIN_HEADERS, bpf.ANY_HEADERS, *lengths[2:5]]
    assert set(sizes[5:]) == {bpf.PLAIN_HEADERS}


@pytest.mark.parametrize("family", [4, 6])
def test_workers_share_the_flows_and_the_first_gets_markers_and_fragments(lab, family):
    (whole,) = open_rings(lab, "b", "in")
    rings = open_rings(lab, "b", "in", workers=3)
    routes = [lab.udp(family) for _ in range(60)]
    reach(*routes[0], whole)
    for number, (sender, sink) in enumerate(routes):
        for payload in (b"flow %02d" % number, b"flow %02d" % number, b"fragment" * 300):
            sender.sendto(payload, sink)
        sender.sendto(b"marker", (sink[0], CONTROL_PORT))
    shares = [[frame for frame, _ in drain(ring)[0]] for ring in rings]
    assert [sum(f.endswith(b"marker") for f in share) for share in shares] == [60, 0, 0]
    assert [sum(b"fragment" in f for f in share) for share in shares] == [120, 0, 0]
    flows = [{frame[-7:] for frame in share if b"flow" in frame} for share in shares]
    assert sum(map(len, flows)) == 60 and min(map(len, flows)) >= 3


def test_every_frame_is_either_read_or_counted_as_dropped_once(lab):
    (ring,) = open_rings(lab, "a", "out", leaving=True, size=2 * BLOCK)
    sender, sink = lab.udp(4)
    reach(sender, sink, ring)
    for _ in range(1000):
        sender.sendto(b"x" * 1400, sink)
    frames, dropped = drain(ring)
    read = sum(len(frame) > 1400 for frame, _ in frames)
    assert dropped > 500 and 1000 <= read + dropped <= 1010  # and a little neighbour discovery
    reach(sender, sink, ring)
    assert drain(ring)[1] == 0


@pytest.mark.parametrize("family", [4, 6])
def test_a_tun_frame_has_the_identity_that_it_had_on_ethernet(lab, family):
    lab.connect_by_tun("b", "c")
    rings = [open_rings(lab, node, "in")[0] for node in ("b", "c")]
    sender, sink = lab.udp(family)
    reach(sender, sink, rings[1])
    sender.sendto(b"the one", sink)
    heads = []
    for ring in rings:
        parser, found = Parser(Rules()), []
        for _ in range(1000):
            for batch in parser.parse(ring.read(0.01).frames):
                found += [each.tobytes()[:64] for each in batch.records if each["payload"] == 7]
            if found:
                break
        heads.append(found[-1])
    assert heads[0] == heads[1]


def test_a_reading_waits_for_no_more_than_a_quarter_of_the_ring(lab):
    (ring,) = open_rings(lab, "b", "in", size=8 * BLOCK)
    with lab.net["a"].socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for _ in range(500):
            sender.sendto(bytes(1400), ("10.0.1.2", 9))
    reading = ring.read(timeout=3600)
    assert reading.frames and not reading.dropped


def test_an_interface_that_is_down_or_absent_is_unavailable(lab):
    (ring,) = open_rings(lab, "b", "in")
    with lab.net["a"].socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.sendto(b"the last word", ("10.0.1.2", 9))
    wait_for(lambda: ring._ready(0, 1), "its block")
    lab.net["b"].ip("link set in down")
    assert ring.read(60).frames  # at once, and with what had come
    with pytest.raises(CaptureUnavailable, match="down"):
        ring.read(60)
    with pytest.raises(CaptureUnavailable, match="is down"):
        open_rings(lab, "b", "in")
    with pytest.raises(CaptureUnavailable, match="no such interface"):
        open_rings(lab, "b", "absent")


def test_a_ring_does_not_follow_an_interface_to_another_name(lab):
    with lab.net["b"].entered():
        (ring,) = open_rings(lab, "b", "in")
        if subprocess.run(["ip", "link", "set", "in", "name", "other"]).returncode:
            lab.net["b"].ip("link set in down")  # before Linux 6.2 a rename needs this
        with pytest.raises(CaptureUnavailable):
            for _ in range(200):
                ring.read(0.01)


@pytest.mark.parametrize("at_ms", [1000, 1003, 1030, 1045])
@pytest.mark.parametrize("by_ms", [-3_600_000, -1000, -128, 128, 1000, 3_600_000])
def test_frames_that_wait_in_the_ring_keep_their_times_when_the_clock_steps(by_ms, at_ms):
    times = np.arange(1, 2000) * 10**6
    assert (times_across_step(times, by_ms * 10**6, at_ms * 10**6) == times).all()


def test_the_walk_stays_inside_a_ring_of_noise():
    chance, index = random.Random(1), np.zeros(1000, FRAME)
    words, indexed = [0, 1, 256, 48, 48, 96, 96, 200, 4090, 96 << 16 | 90, 2**32 - 1], 0
    with mmap.mmap(-1, 4 * 4096) as memory:
        for _ in range(1500):
            memory[:] = struct.pack("4096I", *chance.choices(words, k=4096))
            _, frames, *_ = _ring.walk(memory, 4096, chance.randrange(4), 4, index, 0, 0, 1)
            assert (index["offset"][:frames] + index["captured"][:frames] <= len(memory)).all()
            indexed += frames
        with pytest.raises(ValueError, match="outside the ring"):
            _ring.walk(memory, 4096, 4, 1, index, 0, 0, 1)
    assert indexed


def test_udp_that_an_old_kernel_cannot_capture_is_not_taken_for_an_overrun(lab, monkeypatch):
    """Leaves a slot as Linux 6.1 does: with a segment size, and no kind of offload."""

    def walk_as_on_an_old_kernel(memory, *arguments):
        if (at := memory.find(b"u" * 5000)) > 0:
            memory[at - 42 - 9] = 0  # the headers up to UDP's, and virtio's from its second byte
        return walk(memory, *arguments)

    (ring,) = open_rings(lab, "a", "out", leaving=True, size=8 * BLOCK)
    sender, sink = lab.udp(4)
    reach(sender, sink, ring)
    walk = _ring.walk
    monkeypatch.setattr(_ring, "walk", walk_as_on_an_old_kernel)
    monkeypatch.setattr(kernel, "release", lambda: (6, 1))
    sender.sendmsg([b"u" * 5000], [(socket.SOL_UDP, UDP_SEGMENT, struct.pack("H", 900))], 0, sink)
    reading = next(r for r in (ring.read(0.01) for _ in range(1000)) if r.dropped)
    assert reading.dropped == 1
    assert "ethtool -K out tx-udp-segmentation off" in reading.remedy
