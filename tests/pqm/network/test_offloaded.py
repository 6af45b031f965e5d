"""A port counts the same whether its packets come one by one or merged into large frames."""

from ipaddress import ip_address

import pytest
from scapy.layers.inet import TCP

from pqm.flows.key import FlowKey
from pqm.network.addresses import AddressSet, packed
from pqm.network.recording.port import PortRecorder
from pqm.network.recording.recording import INSIDE, OwnAddresses
from pqm.network.recording.translations import Translation, Translations
from pqm.packets.frames import Frames, Offload
from pqm.packets.identity import Parser
from tests.support.network_lab import NetworkLab
from tests.support.packets import ether, ip

SEGMENT, SEGMENTS = 100, 8
CLIENT, SERVER, OWN, OFF = "203.0.113.9", "192.0.2.2", "198.51.100.1", "192.0.2.99"
STREAMS = [(SERVER, 80, 64), (OWN, 8080, 64), (OWN, 22, 64), (OFF, 80, 64), (SERVER, 81, 1)]
STREAMS += [(SERVER, 82, 9)]


def frames_of(segments, start):
    """Every stream sends in both margins of the interval that begins at `start`, and within it."""
    frames, times = [], []
    for turn, millis in enumerate((-5, 500, 1005)):
        for dst, dport, ttl in STREAMS:
            for first in range(turn * SEGMENTS, (turn + 1) * SEGMENTS, segments):
                tcp = TCP(sport=1024, dport=dport, flags="A", seq=first * SEGMENT)
                packet = ether() / ip(src=CLIENT, dst=dst, ttl=ttl) / tcp
                frames.append(bytes(packet / bytes(segments * SEGMENT)))
                times.append(start + millis * 10**6)
    made = Frames.of(frames)
    made.index["time"], made.index["interface"] = times, 3
    if segments > 1:
        made.index["offload"], made.index["segment"] = Offload.TCP, SEGMENT
    return made


def key(src, sport, dst, dport):
    return FlowKey(ip_address(src).packed, sport, ip_address(dst).packed, dport, 6)


def recorded(lab, port, segments):
    recorder = PortRecorder(lab.spec, port, False, lambda interval: lab._plan("b", interval))
    table = Translations()
    table.add([Translation(key(CLIENT, 1024, OWN, 8080), key(SERVER, 6000, CLIENT, 1024))])
    own, off = (AddressSet([packed(each)]) for each in (OWN, OFF))
    recorder.own = OwnAddresses(own, silent=off, translations=table)
    recorder.set_clock(0, lab.spec.start_ns(lab.interval - 1))
    frames = frames_of(segments, lab.spec.start_ns(lab.interval))
    for batch in Parser().parse(frames):
        recorder.add(batch, frames)
    recording = recorder.collect(lab.spec.start_ns(lab.interval + 2))[1]
    tallies = {name: counter.tally(0, 0) for name, counter in recording.counters.items()}
    return tallies, recording.counts, recording.forwarded, recording.silent


@pytest.mark.parametrize("on_a_wire", [True, False])
def test_merged_frames_give_the_tallies_of_their_segments(on_a_wire):
    lab = NetworkLab("ab", "ab", nat="b").start()
    port = next(each for each in lab.topology.ports["b"] if bool(each.peers) == on_a_wire)
    merged = tallies, counts, _, silent = recorded(lab, port, SEGMENTS)
    assert merged == recorded(lab, port, 1)
    assert counts["expired"] == sum(silent.values()) == SEGMENTS
    assert counts[INSIDE] == SEGMENTS * on_a_wire
    assert sum(tally.packets for tally in tallies.values()) >= SEGMENTS * len(STREAMS)
