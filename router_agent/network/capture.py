"""The network's share of one capture: frames in, and each worker's recordings out."""

from typing import Protocol

from pqm.config.agent import LEAVING
from pqm.network.recording.port import PortRecorder
from pqm.network.recording.recording import IntervalPlan, PortRecording
from pqm.network.spec import NetworkSpec
from pqm.network.topology import Port
from pqm.packets.identity import Parser, Rules
from pqm.protocol.verdict import PointState
from router_agent.capture import CapturePlace
from router_agent.capture.base import ReadResult, gathering_time
from router_agent.clock import SECOND, wall_offset
from router_agent.network.gathering import GatheredFrames
from router_agent.network.router import RouterWatch

_LONGEST_GATHER = 0.25  # seconds, by which a report may come later


class Owner(Protocol):
    """Capture threads call all of it."""

    @property
    def router(self) -> RouterWatch: ...

    def plan_for(self, interval: int) -> IntervalPlan: ...

    def recorded(self, side: tuple[str, bool], recording: PortRecording) -> None: ...


class PortCapture:
    def __init__(
        self, spec: NetworkSpec, port: Port, place: CapturePlace, workers: int, owner: Owner
    ) -> None:
        leaving = LEAVING in (
            place.direction,
            place.interface.rpartition(".")[2] if place.socket else "",
        )
        rules = Rules(ignore=spec.ignore, check_header=not leaving)
        self._side, self._owner = (port.interface, leaving), owner
        self._parsers = [Parser(rules) for _ in range(workers)]
        self._recorders = [
            PortRecorder(spec, port, leaving, owner.plan_for) for _ in range(workers)
        ]
        self._horizons: list[int | None] = [None] * workers
        self._gathered = [GatheredFrames() for _ in range(workers)]
        self.gathering = gathering_time(spec.interval, spec.interval)
        self._pause = round(min(_LONGEST_GATHER, spec.margin) * SECOND)

    def read(self, worker: int, result: ReadResult) -> None:
        parser, recorder = self._parsers[worker], self._recorders[worker]
        since, gathered = self._horizons[worker], self._gathered[worker]
        kept = not result.frames or gathered.add(result.frames)
        if (
            since is not None
            and kept
            and not result.spoilt
            and result.horizon - since < self._pause
        ):
            return
        since, self._horizons[worker] = since or result.horizon, result.horizon
        recorder.set_clock(wall_offset(), since)
        recorder.own = self._owner.router.own
        if result.dropped:
            recorder.spoil(PointState.OVERRUN, since, result.blind_until, result.dropped)
        if result.down:
            recorder.spoil(PointState.RESTARTED, since, result.blind_until)
        for frames in filter(None, (gathered.take(), None if kept else result.frames)):
            for batch in parser.parse(frames):
                recorder.add(batch, frames)
        for _ in parser.expire(result.horizon):  # what lost a fragment is not counted
            pass
        for recording in recorder.collect(result.horizon):
            self._owner.recorded(self._side, recording)
