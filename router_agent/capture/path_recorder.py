"""One path's share of a capture: frames in, and a recording out for each interval.

Several workers may read one interface, each with its own parser and `Recorder`. Only worker 0
sees markers, so it decides where each cut falls; the others stay behind it, and cut at the same
time. An interval's recording is the sum of all workers' parts, and is handed over once.
"""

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
    """A cut by the clock. With `awaits`, it is made where those bytes show up within `wait`."""

    time: int
    marker: Marker
    awaits: bytes | None = None
    wait: int = 0

    @property
    def deadline(self) -> int:
        return self.time + self.wait


class Owner(Protocol):
    """What a recorder needs of its path. Capture threads call all of it."""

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

    def note_losses(self, result: ReadResult) -> None:
        """The kernel does not say when it dropped frames, so each interval that may be hit is."""
        if result.dropped:
            self.recorder.overrun(result.dropped)
            self._drops.append((result.blind_until, result.dropped))
        if result.down:
            self.recorder.interrupted()
            self._down_until = result.blind_until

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
    def __init__(self, owner: Owner, rules: Rules, workers: int) -> None:
        self._owner = owner
        self._workers = [_WorkerState(rules, owner.new_recorder()) for _ in range(workers)]
        self._lock = threading.Lock()
        self._last_cut = 0
        self._unfinished: dict[tuple[int, int], tuple[int, list[Recording]]] = {}

    def schedule(self, cut: Cut) -> None:
        self._workers[0].cuts.append(cut)

    def read(self, worker: int, result: ReadResult) -> None:
        state, frames = self._workers[worker], result.frames
        state.recorder.keyring = self._owner.keyring
        state.note_losses(result)
        while state.cuts and (due := state.cuts[0]).deadline <= result.horizon:
            before = int(np.searchsorted(frames.index["time"], due.deadline))
            self._add(worker, Frames(frames.data, frames.index[:before]))
            frames = Frames(frames.data, frames.index[before:])
            self._collect(state, due.deadline)
            if state.cuts and state.cuts[0] is due:  # else its marker was among those frames
                self._cut_on_time(worker, state.cuts.popleft(), due.deadline)
        self._add(worker, frames)
        state.passed(result.horizon)
        self._collect(state, result.horizon)

    def _collect(self, state: _WorkerState, time: int) -> None:
        for recording in state.recorder.collect(time):
            self._join(recording)

    def _add(self, worker: int, frames: Frames) -> None:
        if not frames:
            return
        state = self._workers[worker]
        for batch in state.parser.parse(frames):
            state.recorder.add(batch)
            if batch.marker is not None and worker == 0:
                self._saw_marker(batch.marker, batch.marker_time)

    def _saw_marker(self, signed: bytes, time: int) -> None:
        cuts = self._workers[0].cuts
        try:
            marker = self._owner.admit(signed, time / SECOND)
        except Refused as refusal:
            self._owner.discard(f"marker-{refusal.reason}")
            return
        if any(cut.awaits == signed for cut in cuts.copy()):
            while (cut := cuts.popleft()).awaits != signed:  # markers that were lost before it
                self._cut_on_time(0, cut, time)
            marker = cut.marker
        if marker:
            self._lead_cut(marker, time, time)

    def _cut_on_time(self, worker: int, cut: Cut, time: int) -> None:
        state = self._workers[worker]
        if worker:
            state.cut(cut.marker, cut.time)
        elif cut.awaits is None:
            self._lead_cut(cut.marker, time, cut.time)
        else:  # the other points may have cut long ago, so neither side of this cut is sound
            self._owner.discard("marker-unseen")
            state.recorder.interrupted()
            self._lead_cut(cut.marker, time, cut.time)
            state.recorder.interrupted()

    def _lead_cut(self, marker: Marker, time: int, ended: int) -> None:
        """`ended` is when the interval should have ended, which a cut that waited is after."""
        cut = Cut(max(time, self._last_cut), marker)
        self._last_cut = cut.time
        with self._lock:
            self._unfinished[cut.marker.run, cut.marker.interval] = (ended, [])
            if len(self._unfinished) > _CUTS_REMEMBERED:  # a run's first marker ends nothing
                del self._unfinished[next(iter(self._unfinished))]
        leader, *followers = self._workers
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
            if len(parts) == len(self._workers):
                del self._unfinished[key]
                self._owner.recorded(reduce(operator.add, parts), time / SECOND)
