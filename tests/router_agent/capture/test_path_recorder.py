"""Cuts and their bookkeeping, on made-up frames and times."""

import struct

import pytest

from pqm.packets.frames import Frames
from pqm.packets.identity import Rules
from pqm.protocol.keys import PathKeys
from pqm.protocol.marker import Marker, MarkerGate, marker_prefix, sign_marker
from pqm.protocol.recorder import Recorder
from pqm.protocol.spec import PathSpec
from router_agent.capture.base import ReadResult
from router_agent.capture.path_recorder import Cut, PathRecorder

SPEC = PathSpec("p", ("a", "b"), interval=1.0, margin=0.1)
KEYRING = {1: PathKeys.generate(2, 1)}
PORT, MS = 7470, 1_000_000


def udp(payload, port=9):
    ip = struct.pack("!BxH4xBB2x8B", 0x45, 28 + len(payload), 64, 17, 10, 0, 0, 1, 10, 0, 0, 2)
    return bytes(12) + b"\x08\0" + ip + struct.pack("!4H", 9, port, 8 + len(payload), 0) + payload


def marker(interval):
    return Marker(7, interval, (1, 1, 1), first=interval == 0)


def signed(interval):
    return sign_marker(SPEC, KEYRING, marker(interval))


class Point:
    def __init__(self, workers=1, hop=1):
        self.keyring, self.hop, self.gate = KEYRING, hop, MarkerGate(SPEC)
        self.recordings, self.discards = [], []
        self.totals = []
        self.overdue = lambda recording: self.totals.append(recording.totals)
        self.discard = self.discards.append
        self.recorder = PathRecorder(
            self, Rules(control_port=PORT, marker_prefix=marker_prefix(SPEC)), workers
        )

    def new_recorder(self):
        return Recorder(SPEC, self.hop, KEYRING)

    def admit(self, data, to, now):
        return self.gate.accept(KEYRING, data, now) if self.hop else None

    def recorded(self, recording, cut):
        self.recordings.append((recording, cut))

    def read(self, until, packets=(), markers=None, worker=0, **losses):
        """Times are in milliseconds."""
        timed = [(at, udp(b"%d" % at)) for at in packets]
        timed = sorted(timed + [(at, udp(data, PORT)) for at, data in (markers or {}).items()])
        frames = Frames.of([frame for _, frame in timed])
        frames.index["time"] = [at * MS for at, _ in timed]
        self.recorder.read(worker, ReadResult(frames, until * MS, **losses))

    def summary(self):
        return [(r.interval, str(r.state), r.packets, cut) for r, cut in self.recordings]


def test_workers_cut_where_the_first_saw_the_marker_and_add_up_to_one():
    markers = {0: signed(0), 1000: signed(1), 1010: signed(1), 2004: signed(2)}
    one, three = Point(), Point(workers=3)
    one.read(2500, range(1, 2500, 2), markers)
    for worker in range(3):
        assert not three.recordings
        three.read(2500, range(1 + 2 * worker, 2500, 6), None if worker else markers, worker)
    assert one.summary() == three.summary() == [(1, "ok", 500, 1.0), (2, "ok", 502, 2.004)]
    whole, joined = (point.recordings[0][0].sketches[1] for point in (one, three))
    assert whole.within.to_bytes() == joined.within.to_bytes()
    assert whole.margin.to_bytes() == joined.margin.to_bytes()


def test_a_forged_marker_is_counted_and_cuts_nothing():
    point = Point()
    point.read(1500, [200, 700], {0: signed(0), 500: signed(1)[:-64] + bytes(64), 1000: signed(1)})
    assert point.summary() == [(1, "ok", 2, 1.0)] and point.discards == ["marker-forged"]


def test_drops_spoil_the_intervals_that_they_may_lie_in_and_no_later_one():
    point = Point()
    point.read(500, markers={0: signed(0)})
    point.read(900, dropped=40, blind_until=1400 * MS)
    point.read(3500, markers={1000: signed(1), 2000: signed(2), 3000: signed(3)})
    drops = [(str(each.state), each.ring_drops) for each, _ in point.recordings]
    assert drops == [("overrun", 40), ("overrun", 40), ("ok", 0)]


def test_a_lasting_overrun_does_not_pile_its_counts_up():
    point = Point()
    point.read(0, markers={0: signed(0)})
    for n in range(1, 6):
        point.read(1000 * n - 500, dropped=10, blind_until=(1000 * n + 100) * MS)
        point.read(1000 * n + 50, markers={1000 * n: signed(n)})
    assert [each.ring_drops for each, _ in point.recordings] == [10, 20, 20, 20]


def test_the_source_cuts_at_its_marker_where_it_sees_it_and_else_says_it_is_unsure():
    point = Point(hop=0)
    point.recorder.schedule(Cut(0, marker(0)))
    for interval in (1, 2):
        point.recorder.schedule(
            Cut(1000 * interval * MS, marker(interval), signed(interval), 500 * MS)
        )
    for interval in (3, 4):
        point.recorder.schedule(Cut(1000 * interval * MS, marker(interval)))
    point.read(4500, [900, 1100, 1300], {1200: signed(1)})
    assert point.summary() == [
        (1, "ok", 2, 1.2),
        (2, "restarted", 1, 2.0),
        (3, "restarted", 0, 3.0),
        (4, "ok", 0, 4.0),
    ]
    assert point.discards == ["marker-unseen"]


def test_intervals_end_while_the_interface_is_down():
    point = Point(hop=0)
    for interval in range(5):
        point.recorder.schedule(Cut(1000 * interval * MS, marker(interval)))
    point.read(500)
    point.read(2500, down=True, blind_until=2500 * MS)
    point.read(4500)
    assert [row[1] for row in point.summary()] == ["restarted"] * 3 + ["ok"]


def test_a_marker_that_leaves_late_still_cuts_in_its_place_and_one_that_is_lost_holds_up_none():
    point = Point(hop=0)
    point.recorder.schedule(Cut(0, marker(0)))
    for n in range(1, 6):
        point.recorder.schedule(Cut(1000 * n * MS, marker(n), signed(n), 2000 * MS))
    seen = {2400: signed(1), 2500: signed(2), 4000: signed(4), 5000: signed(5)}
    point.read(5500, [900, 2300, 2450, 4500], seen)
    assert point.summary() == [
        (1, "ok", 2, 2.4),
        (2, "ok", 1, 2.5),
        (3, "restarted", 0, 3.0),
        (4, "restarted", 0, 4.0),
        (5, "ok", 1, 5.0),
    ]


def test_a_point_without_markers_tells_its_totals_in_each_interval():
    point = Point(workers=2)
    for until in range(100, 4000, 100):
        for worker in range(2):
            packets = [until - 50 - worker] * (until <= 1500)
            point.read(
                until, packets, {0: signed(0)} if (until, worker) == (100, 0) else None, worker
            )
    assert [(totals.time, totals.packets) for totals in point.totals] == [
        (n * MS, 30) for n in (1700, 2700, 3700)
    ]
    assert point.totals[-1].pauses[-1] == (1450 * MS, 3700 * MS)


@pytest.mark.parametrize(
    ("blind", "found_at", "runs_on"), [(False, 600, True), (True, 600, False), (False, 900, False)]
)
def test_totals_run_on_only_if_no_frame_can_have_passed_unseen(blind, found_at, runs_on):
    point = Point()
    point.read(0, markers={0: signed(0)})
    point.read(1500, markers={1000: signed(1)})
    point.read(1000 + found_at, down=True, blind=blind, blind_until=(1000 + found_at) * MS)
    point.read(2500, markers={2000: signed(2)})
    before, after = (recording.totals.epoch for recording, _ in point.recordings)
    assert (before == after) is runs_on
