"""Which captured markers a middle point cuts at, when a router upstream plays with them."""

import asyncio
import random
import struct
from dataclasses import replace
from ipaddress import ip_address
from types import SimpleNamespace

import pytest

from pqm.config.agent import ARRIVING, AgentPath
from pqm.config.parse.address import Address
from pqm.packets.frames import Frames, LinkType
from pqm.packets.identity import Rules
from pqm.protocol.keys import PathKeys
from pqm.protocol.marker import TAG_AT, Marker, marker_prefix, sign_marker
from pqm.protocol.recorder import Recorder
from pqm.protocol.spec import PathSpec
from router_agent import markers
from router_agent.capture.base import ReadResult
from router_agent.capture.path_recorder import PathRecorder
from router_agent.markers import Markers

SPEC = PathSpec("p", ("a", "b", "c"), interval=1.0, margin=0.1)
KEYRING = {1: PathKeys.generate(3, 1)}
PORT, MS = 7470, 1_000_000
FAR_END, ELSEWHERE, OWN = "198.18.0.3", "198.18.0.9", "127.0.0.1"


def udp(payload, to=FAR_END, port=PORT):
    ends = ip_address("198.18.0.1").packed + ip_address(to).packed
    header = struct.pack("!BxH4xBB2x", 0x45, 28 + len(payload), 64, 17) + ends
    return header + struct.pack("!4H", port, port, 8 + len(payload), 0) + payload


def signed(interval):
    return sign_marker(SPEC, KEYRING, Marker(7, interval, (1, 1, 1), first=interval == 0))


class Point:
    """b, or c where nothing is downstream, with the agent's own checks."""

    def __init__(self, marker_to=(FAR_END, PORT), last=False, nat=False, source=False):
        spec, hop = replace(SPEC, nat=nat), 0 if source else 2 if last else 1
        point = AgentPath(spec, hop, "in", ARRIVING, downstream=None if last else Address("c", 1))
        self.keyring = {1: KEYRING[1].for_hop(hop)}
        self.cuts, self.discards, self.checked, self.epochs = [], [], 0, []
        self.discard, self.overdue = self.discards.append, lambda _: None
        self.new_recorder = lambda: Recorder(spec, hop, self.keyring)
        self.sign = lambda n: sign_marker(spec, KEYRING, Marker(7, n, (1, 1, 1), first=n == 0))
        rules = Rules(control_port=PORT, marker_prefix=marker_prefix(spec))
        self._recorder = PathRecorder(self, rules, 1)
        self._markers, self._marker_to = Markers(point, self._recorder.schedule), marker_to

    def admit(self, data, to, now):
        self.checked += 1
        return self._markers.admit(self.keyring, data, to, self._marker_to, now)

    def announce(self, interval, send):
        """Without waiting to see the marker leave."""

        async def in_a_loop():
            marker = Marker(7, interval, (1, 1, 1), first=interval == 0)
            self._markers.announce(KEYRING, marker, send, will_pass=False)

        asyncio.run(in_a_loop())

    def recorded(self, recording, cut):
        self.cuts.append((recording.interval, str(recording.state), recording.packets, cut))
        self.epochs.append(recording.totals and recording.totals.epoch)

    def capture(self, timed, until):
        """Frames at their milliseconds, beside a data packet in each one."""
        data = [(at + 0.5, udp(b"%d" % at, port=9)) for at in range(until)]
        timed = sorted([*timed, *data])
        frames = Frames.of([frame for _, frame in timed], LinkType.RAW)
        frames.index["time"] = [round(at * MS) for at, _ in timed]
        self._recorder.read(0, ReadResult(frames, until * MS))


@pytest.mark.parametrize(
    ("settings", "to"),
    [
        ({}, ELSEWHERE),
        ({"marker_to": (f"::ffff:{FAR_END}", PORT)}, ELSEWHERE),
        ({"marker_to": None}, OWN),  # a config of the first release does not name the far end
        ({"nat": True}, OWN),
    ],
)
def test_a_marker_that_the_next_point_will_not_see_cuts_nothing(settings, to):
    point = Point(**settings)
    first, second = point.sign(0), point.sign(1)
    point.capture([(0, udp(first)), (600, udp(second, to)), (1000, udp(second))], 1500)
    assert point.cuts == [(1, "ok", 1000, 1.0)]
    assert point.discards == ["marker-readdressed"]


@pytest.mark.parametrize("settings", [{"last": True}, {"nat": True}])
def test_another_address_is_no_fault_at_the_last_point_or_behind_nat(settings):
    point = Point(**settings)
    point.capture([(1000 * n, udp(point.sign(n), ELSEWHERE)) for n in range(2)], 1500)
    assert point.cuts == [(1, "ok", 1000, 1.0)] and not point.discards


def test_a_flood_of_forged_markers_costs_few_checks_and_hides_no_genuine_one():
    point, chance, start = Point(), random.Random(1), signed(99)[:TAG_AT]
    forged = [(n / 10, udp(start + chance.randbytes(8 + 64))) for n in range(35_000)]
    point.capture([*forged, *((1000 * n + 0.05, udp(signed(n))) for n in range(4))], 3500)
    assert [cut[:2] for cut in point.cuts] == [(n, "ok") for n in (1, 2, 3)]
    assert [cut[3] for cut in point.cuts] == pytest.approx([1, 2, 3], abs=1e-4)
    assert point.checked < len(forged) / 40
    assert set(point.discards) == {"marker-forged", "marker-flood"}


@pytest.mark.parametrize(
    ("stall", "seen_after", "states"),
    [
        (0, 10, ["ok", "ok", "ok"]),
        (0, None, ["ok", "ok", "ok"]),
        (0, 300, ["restarted", "restarted", "ok"]),
        (300, None, ["restarted", "restarted", "ok"]),
    ],
)
def test_a_source_does_not_vouch_for_a_cut_that_its_marker_left_long_after(
    monkeypatch, stall, seen_after, states
):
    source, clock = Point(source=True), SimpleNamespace(now=0)
    monkeypatch.setattr(markers, "time", SimpleNamespace(monotonic_ns=lambda: clock.now * MS))
    for n in range(4):
        clock.now, left = 1000 * n, 1000 * n + stall * (n == 1)
        source.announce(n, lambda _, left=left: setattr(clock, "now", left))
    source.capture([(1000 + seen_after, udp(signed(1)))] if seen_after else [], 3500)
    assert [state for _, state, *_ in source.cuts] == states
    assert (source.epochs[0] != source.epochs[-1]) == (seen_after == 300)
