"""The network's share of one capture: frames in, and each worker's recordings out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from pqm.network.recording.port import PortRecorder
from pqm.network.recording.recording import IntervalPlan, PortRecording
from pqm.network.spec import NetworkSpec
from pqm.network.topology import KERNEL, OTHERS, Port
from pqm.packets.frames import Frames
from pqm.packets.identity import Parser, Rules
from pqm.protocol.verdict import PointState
from router_agent.capture import CapturePlace
from router_agent.capture.base import ReadResult, gathering_time
from router_agent.clock import SECOND, wall_offset
from router_agent.network.books import Books
from router_agent.network.gathering import GatheredFrames
from router_agent.network.port_metrics import PortMetrics
from router_agent.network.router import RouterWatch

_LONGEST_GATHER = SECOND  # well within the time for which an ended translation is kept


class Owner(Protocol):
    """Capture threads call all of it."""

    books: Books | None

    @property
    def router(self) -> RouterWatch: ...

    def plan_for(self, interval: int) -> IntervalPlan: ...

    def recorded(self, side: tuple[str, bool], recording: PortRecording) -> None: ...


class NetworkCapture:
    """Each of `sides` is a port, and whether its frames are leaving."""

    def __init__(
        self,
        spec: NetworkSpec,
        place: CapturePlace,
        sides: Sequence[tuple[Port, bool]],
        workers: int,
        owner: Owner,
        metrics: PortMetrics,
    ) -> None:
        self.gathering = gathering_time(spec.interval, spec.interval)
        self.shares = workers * len(sides)  # recordings of each interval
        self._workers = [_Worker(spec, sides, owner, not n) for n in range(workers)]
        self._metrics = metrics
        numbers = {side: number for number, side in enumerate(sides)}
        ports = [port if port.peers else OTHERS for port in (OTHERS, *place.ports)]
        ways = [numbers.get((port, leaving), 0) for port in ports for leaving in (False, True)]
        self._side_of = np.array(ways, np.uint16)

    def read(self, worker: int, result: ReadResult) -> None:
        self._workers[worker].read(result, self._by_side(result))

    def _by_side(self, result: ReadResult) -> Iterator[tuple[int, Frames]]:
        if not result.frames:
            return
        if result.listed is None:
            yield 0, result.frames
            return
        self._metrics.count(np.bincount(result.listed))
        sides = self._side_of.take(result.listed)
        index, counts = result.frames.index.take(sides.argsort(kind="stable")), np.bincount(sides)
        ends = counts.cumsum()
        for side in counts.nonzero()[0].tolist():
            yield side, Frames(result.frames.data, index[ends[side] - counts[side] : ends[side]])


class _Worker:
    """Its sides share two parsers, so one that is idle costs next to nothing."""

    def __init__(
        self, spec: NetworkSpec, sides: Sequence[tuple[Port, bool]], owner: Owner, first: bool
    ) -> None:
        self._first, self._own = first, owner.router.own
        self._owner, self._sides = owner, [(port.interface, leaving) for port, leaving in sides]
        self._spec, self._old_agents = spec, False
        self._parsers = self._new_parsers()
        self._recorders = [PortRecorder(spec, *side, owner.plan_for) for side in sides]
        self._gathered = [GatheredFrames(len(sides)) for _ in sides]
        self._collected: int | None = None  # the horizon at which every side was last up to date

    def read(self, result: ReadResult, by_side: Iterator[tuple[int, Frames]]) -> None:
        since, offset = self._collected or result.horizon, wall_offset()
        self._look_at_router(offset, since, result.horizon)
        for side, frames in by_side:
            if not self._gathered[side].add(frames):
                self._record(side, offset, since, frames)
        if self._collected and not result.spoilt and not self._is_due(offset, since, result):
            return
        self._collected = result.horizon
        self._follow_plan(offset, since, result.horizon)
        for side, recorder in enumerate(self._recorders):
            self._record(side, offset, since)
            if result.dropped:  # nobody knows whose they were, and they are told once
                dropped = 0 if side else result.dropped
                recorder.spoil(PointState.OVERRUN, since, result.blind_until, dropped)
            if result.down:
                recorder.spoil(PointState.RESTARTED, since, result.blind_until)
            for recording in recorder.collect(result.horizon):
                self._owner.recorded(self._sides[side], recording)
        for parser in self._parsers.values():
            for _ in parser.expire(result.horizon):  # what lost a fragment is not counted
                pass

    def _is_due(self, offset: int, since: int, result: ReadResult) -> bool:
        """The gathered frames have waited long enough, or an interval's last margin has ended."""
        length, shift = self._spec.start_ns(1), offset - round(self._spec.margin * SECOND)
        ended = (since + shift) // length != (result.horizon + shift) // length
        return ended or result.horizon - since >= _LONGEST_GATHER

    def _new_parsers(self) -> dict[bool, Parser]:
        spec = self._spec
        rules = Rules(ignore=spec.ignore, payload=spec.payload, beside_old_agents=self._old_agents)
        ways = {leaving for _, leaving in self._sides}
        return {leaving: Parser(replace(rules, check_header=not leaving)) for leaving in ways}

    def _follow_plan(self, offset: int, since: int, now: int) -> None:
        """Nodes cannot change how they parse at the very same packet, so that interval is lost."""
        plan = self._owner.plan_for((now + offset) // self._spec.start_ns(1))
        if plan.old_agents != self._old_agents:
            self._old_agents = plan.old_agents
            self._parsers = self._new_parsers()
            if self._first and self._owner.books:
                self._owner.books.parser = Parser(self._parsers[True].rules)
            for recorder in self._recorders:
                recorder.set_clock(offset, since)
                recorder.spoil(PointState.RESTARTED, since, now)

    def _look_at_router(self, offset: int, since: int, horizon: int) -> None:
        """All sides go by a change from the same moment, or packets would seem lost or made."""
        books = self._owner.books
        made = books.read_made() if books and self._first else None
        own = books.refresh() if books else self._owner.router.own
        if own is not self._own:
            for side in range(len(self._sides)):
                self._record(side, offset, since)
            self._own = own
        if books and self._first:
            for recording in books.record(made, offset, since, horizon):
                self._owner.recorded((KERNEL.interface, False), recording)

    def _record(self, side: int, offset: int, since: int, more: Frames | None = None) -> None:
        recorder, parser = self._recorders[side], self._parsers[self._sides[side][1]]
        recorder.set_clock(offset, since)
        recorder.own = self._own
        for frames in filter(None, (self._gathered[side].take(), more)):
            for batch in parser.parse(frames):
                recorder.add(batch, frames)
