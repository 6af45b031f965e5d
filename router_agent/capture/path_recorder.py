"""One path's share of a capture: frames in, and a recording out for each interval.

Several workers may read one interface, each with its own parser and `Recorder`. Only worker 0
sees markers, so it decides where each cut falls; the others stay behind it, and cut at the same
time. An interval's recording is the sum of all workers' parts, and is handed over once.
"""

import math
import operator
import threading
from collections import deque
from functools import reduce
from typing import Protocol

import msgspec
import numpy as np

from pqm.errors import Refused
from pqm.packets.frames import Frames
from pqm.packets.identity import Parser, Rules
from pqm.protocol.keys import Keyring
from pqm.protocol.marker import TAG_AT, Marker, marker_tag
from pqm.protocol.recorder import Recorder
from pqm.protocol.recording import Recording, Surroundings
from pqm.protocol.status import NO_MARKER
from pqm.protocol.verdict import PointState
from router_agent.capture.base import ReadResult, gathering_time
from router_agent.capture.unselected import FrameSample
from router_agent.clock import SECOND

MARKER_DELAYED = "delayed"  # the source's own left well after it had cut, so the others cut later

_CUTS_REMEMBERED = 256
# Nanoseconds. An interface that is found down or up again later than this may have passed many
# frames unseen. The few that pass sooner are counted with those that its outage lost.
_PROMPTLY = 250_000_000
_LONGEST_WAIT = SECOND  # between two reads, which is how long a fragment is waited for


class Cut(msgspec.Struct, frozen=True):
    """A cut by the clock. With `awaits`, it is made where those bytes show up within `wait`."""

    time: int
    marker: Marker | None  # None only reads the totals, since a marker is overdue
    awaits: bytes | None = None
    wait: int = 0

    @property
    def deadline(self) -> int:
        return self.time + self.wait


class PathOwner(Protocol):
    """What a recorder needs of its path. Capture threads call all of it."""

    keyring: Keyring

    def new_recorder(self) -> Recorder: ...

    def admit(self, signed: bytes, to: bytes, now: float) -> Marker | None:
        """The marker to cut at, if these captured bytes are one. Raises Refused."""

    def recorded(self, recording: Recording, cut: float) -> None: ...

    def overdue(self, recording: Recording) -> None:
        """No marker has come. The recording holds only the totals."""

    def discard(self, reason: str) -> None: ...


class _WorkerState:
    """One worker's view of the path."""

    def __init__(self, rules: Rules, recorder: Recorder) -> None:
        self.parser = Parser(rules)
        self.recorder = recorder
        self.keyring: Keyring | None = None
        self.cuts: deque[Cut] = deque()  # filled by one other thread
        self._drops: deque[tuple[int, int]] = deque()  # not yet passed: latest time, and count
        self._down_until = -1
        self._horizon = 0
        self.has_new_cut = False
        self.due: float = 0  # when there is next something to do, as far as was known at that read

    def add_cut(self, cut: Cut) -> None:
        self.cuts.append(cut)
        self.has_new_cut = True

    def note_losses(self, result: ReadResult) -> None:
        """The kernel does not say when it dropped frames, so each interval that may be hit is."""
        if result.dropped:
            self.recorder.overrun(result.dropped)
            self._drops.append((result.blind_until, result.dropped))
        if result.down:
            self.recorder.interrupted(result.blind or result.horizon - self._horizon > _PROMPTLY)
            self._down_until = result.blind_until

    def cut(self, marker: Marker, time: int) -> None:
        self.recorder.cut(marker, time)
        if dropped := sum(count for until, count in self._drops if time <= until):
            self.recorder.overrun(dropped)
        if time <= self._down_until:
            self.recorder.interrupted(blind=False)

    @property
    def has_dropped(self) -> bool:
        """Whether frames may be missing at the time that has been reached."""
        return bool(self._drops)

    def passed(self, horizon: int) -> None:
        self._horizon = horizon
        while self._drops and self._drops[0][0] < horizon:
            self._drops.popleft()
        for batch in self.parser.expire(horizon):
            self.recorder.add(batch)


class PathRecorder:
    def __init__(self, owner: PathOwner, rules: Rules, workers: int) -> None:
        self.rules = rules  # new ones take effect at the next read
        self._owner = owner
        self._workers = [_WorkerState(rules, owner.new_recorder()) for _ in range(workers)]
        self._lock = threading.Lock()
        self._last_cut = self._markers_dropped = 0
        spec, hop = self._workers[0].recorder.spec, self._workers[0].recorder.hop
        self._length = round(spec.interval * SECOND)
        # From a cut until the next marker is overdue. The status that says so must reach the
        # controller before the source's report, which waits `hop_timeout` beyond the margins.
        self._patience = self._length + round((2 * spec.margin + spec.hop_timeout / 2) * SECOND)
        self._overdue_at: int | None = None
        self.hop, self.gathering = hop, gathering_time(spec.interval, spec.hop_timeout)
        self.sample = FrameSample()  # of all the interface's frames; only a source's is filled
        self._frames_before = 0  # in the sample's count, when the last interval was handed over
        self._unfinished: dict[tuple[int, int], tuple[int, list[Recording]]] = {}

    def schedule(self, cut: Cut) -> None:
        self._workers[0].add_cut(cut)

    def is_due(self, worker: int, horizon: int) -> bool:
        """Whether `read` has something to do, even with no frames."""
        state = self._workers[worker]
        return horizon >= state.due or state.has_new_cut

    def read(self, worker: int, result: ReadResult) -> None:
        state, frames = self._workers[worker], result.frames
        if state.parser.rules is not self.rules:
            state.parser, state.keyring = Parser(self.rules), None
        if state.keyring is not (keyring := self._owner.keyring):
            state.keyring = state.recorder.keyring = keyring
            state.parser.favour_markers(TAG_AT, [marker_tag(k) for k in keyring.values()][-8:])
        state.has_new_cut = False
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
        if worker == 0:
            self._lead(state, result)
        state.due = min(
            result.horizon + _LONGEST_WAIT,
            state.recorder.due,
            state.cuts[0].deadline if state.cuts else math.inf,
            self._overdue_at if self._overdue_at and self.hop and not worker else math.inf,
        )

    def _lead(self, state: _WorkerState, result: ReadResult) -> None:
        if state.parser.markers_dropped > self._markers_dropped:
            self._owner.discard("marker-flood")
        self._markers_dropped = state.parser.markers_dropped
        if self._overdue_at is None:
            self._overdue_at = result.horizon + self._patience
        elif self.hop and result.horizon >= self._overdue_at:
            self._overdue_at = max(self._overdue_at + self._length, result.horizon)
            self._share_cut(Cut(result.horizon, None), (0, result.horizon), result.horizon)

    def _collect(self, state: _WorkerState, time: int) -> None:
        for recording in state.recorder.collect(time):
            self._join((recording.run, recording.interval), recording)

    def _add(self, worker: int, frames: Frames) -> None:
        if not frames:
            return
        state = self._workers[worker]
        for batch in state.parser.parse(frames):
            state.recorder.add(batch)
            if batch.marker is not None and worker == 0:
                self._saw_marker(batch.marker, batch.marker_to, batch.marker_time)

    def _saw_marker(self, signed: bytes, to: bytes, time: int) -> None:
        cuts = self._workers[0].cuts
        try:
            marker = self._owner.admit(signed, to, time / SECOND)
        except Refused as refusal:
            self._owner.discard(f"marker-{refusal.reason}")
            if refusal.reason == MARKER_DELAYED:  # that cut's totals may be reported already
                self._workers[0].recorder.interrupted(blind=True)
            return
        if any(cut.awaits == signed for cut in cuts.copy()):
            while (cut := cuts.popleft()).awaits != signed:  # markers that were lost before it
                self._cut_on_time(0, cut, time)
            marker = cut.marker
        if marker:
            self._lead_cut(marker, time, time)

    def _cut_on_time(self, worker: int, cut: Cut, time: int) -> None:
        state = self._workers[worker]
        if worker or cut.marker is None:
            self._make_cut(state, cut)
        elif cut.awaits is None:
            self._lead_cut(cut.marker, time, cut.time)
        else:  # the other points may have cut long ago, so neither side of this cut is sound
            self._owner.discard("marker-unseen")
            state.recorder.interrupted(blind=False)
            self._lead_cut(cut.marker, time, cut.time)
            state.recorder.interrupted(blind=False)

    def _lead_cut(self, marker: Marker, time: int, ended: int) -> None:
        """`ended` is when the interval should have ended, which a cut that waited is after."""
        cut = Cut(max(time, self._last_cut), marker)
        self._last_cut, self._overdue_at = cut.time, cut.time + self._patience
        self._share_cut(cut, (marker.run, marker.interval), ended)

    def _share_cut(self, cut: Cut, key: tuple[int, int], ended: int) -> None:
        with self._lock:
            self._unfinished[key] = (ended, [])
            if len(self._unfinished) > _CUTS_REMEMBERED:  # a run's first marker ends nothing
                del self._unfinished[next(iter(self._unfinished))]
        leader, *followers = self._workers
        self._make_cut(leader, cut)
        for follower in followers:
            follower.add_cut(cut)

    def _make_cut(self, state: _WorkerState, cut: Cut) -> None:
        if cut.marker:
            state.cut(cut.marker, cut.time)
        else:
            totals = None if state.has_dropped else state.recorder.totals(cut.time)
            self._join((0, cut.time), Recording(0, NO_MARKER, 0, PointState.LATE, totals=totals))

    def _join(self, key: tuple[int, int], recording: Recording) -> None:
        with self._lock:
            if key not in self._unfinished:
                self._owner.discard("worker-behind")
                return
            time, parts = self._unfinished[key]
            parts.append(recording)
            if len(parts) == len(self._workers):
                del self._unfinished[key]
                self._hand_over(reduce(operator.add, parts), time)

    def _hand_over(self, recording: Recording, time: int) -> None:
        if recording.interval == NO_MARKER:
            self._owner.overdue(recording)
            return
        frames, self._frames_before = self.sample.count - self._frames_before, self.sample.count
        if not recording.packets:
            packets, source = self.sample.unselected(self.rules, frames, self._length / SECOND)
            recording.surroundings = Surroundings(unselected=packets, masquerade=source)
        self._owner.recorded(recording, time / SECOND)
