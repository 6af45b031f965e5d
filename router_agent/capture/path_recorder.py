"""One path's share of a capture: frames in, and a recording out for each interval."""

import operator
import threading
from collections import deque
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import numpy as np

from pqm.errors import Refused
from pqm.packets.frames import Frames
from pqm.packets.identity import Parser, Rules
from pqm.protocol.keys import Keyring
from pqm.protocol.marker import Marker
from pqm.protocol.recorder import Recorder
from pqm.protocol.recording import Recording
from router_agent.capture.base import ReadResult
from router_agent.clock import SECOND

_CUTS_REMEMBERED = 256


@dataclass(frozen=True, slots=True)
class Cut:
    """A cut by the clock. With `awaits`, it is made only if those bytes do not show up first."""

    time: int
    marker: Marker
    awaits: bytes | None = None


class Owner(Protocol):
    """What a lane needs of its path. Capture threads call all of it."""

    keyring: Keyring

    def new_recorder(self) -> Recorder: ...

    def admit(self, signed: bytes, now: float) -> Marker | None:
        """The marker to cut at, if these captured bytes are one. Raises Refused."""

    def recorded(self, recording: Recording, cut: float) -> None: ...

    def discard(self, reason: str) -> None: ...


class _WorkerState:
    """One worker's view of the path."""

    def __init__(self, rules: Rules, recorder: Recorder) -> None:
        self.parser = Parser(rules)
        self.recorder = recorder
        self.cuts: deque[Cut] = deque()  # filled by one other thread
        self._drops: deque[tuple[int, int]] = deque()  # not yet passed: latest time, and count
        self._down_until = -1

    def note_losses(self, reading: ReadResult) -> None:
        """The kernel does not say when it dropped frames, so each interval that may be hit is."""
        if reading.dropped:
            self.recorder.overrun(reading.dropped)
            self._drops.append((reading.blind_until, reading.dropped))
        if reading.down:
            self.recorder.interrupted()
            self._down_until = reading.blind_until

    def cut(self, marker: Marker, time: int) -> None:
        self.recorder.cut(marker, time)
        if dropped := sum(count for until, count in self._drops if time <= until):
            self.recorder.overrun(dropped)
        if time <= self._down_until:
            self.recorder.interrupted()

    def passed(self, horizon: int) -> None:
        while self._drops and self._drops[0][0] < horizon:
            self._drops.popleft()
        for batch in self.parser.expire(horizon):
            self.recorder.add(batch)


class PathRecorder:
    """Worker 0 decides where each cut falls, and the other workers cut at the same time."""

    def __init__(self, owner: Owner, rules: Rules, workers: int) -> None:
        self._owner = owner
        self._tracks = [_WorkerState(rules, owner.new_recorder()) for _ in range(workers)]
        self._lock = threading.Lock()
        self._unfinished: dict[tuple[int, int], tuple[int, list[Recording]]] = {}

    def schedule(self, cut: Cut) -> None:
        self._tracks[0].cuts.append(cut)

    def read(self, worker: int, reading: ReadResult) -> None:
        track, frames = self._tracks[worker], reading.frames
        track.recorder.keyring = self._owner.keyring
        track.note_losses(reading)
        while track.cuts and (due := track.cuts[0]).time <= reading.horizon:
            before = int(np.searchsorted(frames.index["time"], due.time))
            self._add(worker, Frames(frames.data, frames.index[:before]))
            frames = Frames(frames.data, frames.index[before:])
            self._collect(track, due.time)
            if track.cuts and track.cuts[0] is due:  # else its marker was among those frames
                self._cut_on_time(worker, track.cuts.popleft())
        self._add(worker, frames)
        track.passed(reading.horizon)
        self._collect(track, reading.horizon)

    def _collect(self, track: _WorkerState, time: int) -> None:
        for recording in track.recorder.collect(time):
            self._join(recording)

    def _add(self, worker: int, frames: Frames) -> None:
        if not frames:
            return
        track = self._tracks[worker]
        for batch in track.parser.parse(frames):
            track.recorder.add(batch)
            if batch.marker is not None and worker == 0:
                self._saw_marker(batch.marker, batch.marker_time)

    def _saw_marker(self, signed: bytes, time: int) -> None:
        cuts = self._tracks[0].cuts
        try:
            marker = self._owner.admit(signed, time / SECOND)
        except Refused as refusal:
            self._owner.discard(f"marker-{refusal.reason}")
            return
        if cuts and cuts[0].awaits == signed:
            marker = cuts.popleft().marker
        if marker:
            self._lead_cut(Cut(time, marker))

    def _cut_on_time(self, worker: int, cut: Cut) -> None:
        track = self._tracks[worker]
        if worker:
            track.cut(cut.marker, cut.time)
        elif cut.awaits is None:
            self._lead_cut(cut)
        else:  # the other points may have cut long ago, so neither side of this cut is sound
            self._owner.discard("marker-unseen")
            track.recorder.interrupted()
            self._lead_cut(cut)
            track.recorder.interrupted()

    def _lead_cut(self, cut: Cut) -> None:
        with self._lock:
            self._unfinished[cut.marker.run, cut.marker.interval] = (cut.time, [])
            if len(self._unfinished) > _CUTS_REMEMBERED:  # a run's first marker ends nothing
                del self._unfinished[next(iter(self._unfinished))]
        leader, *followers = self._tracks
        leader.cut(cut.marker, cut.time)
        for follower in followers:
            follower.cuts.append(cut)

    def _join(self, recording: Recording) -> None:
        key = (recording.run, recording.interval)
        with self._lock:
            if key not in self._unfinished:
                self._owner.discard("worker-behind")
                return
            time, parts = self._unfinished[key]
            parts.append(recording)
            if len(parts) == len(self._tracks):
                del self._unfinished[key]
                self._owner.recorded(reduce(operator.add, parts), time / SECOND)
