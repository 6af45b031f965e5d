"""From one report's bytes to its verdict, and to what it says about the traffic mix."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from controller.history.model.stored_verdict import StoredVerdict
from controller.history.model.values import Entry, Event
from controller.ingest.report_queue import QueuedReport
from pqm.errors import Refused
from pqm.flows.changes.shifts import Observation, ShiftWatch
from pqm.path.delay import RoundTrips
from pqm.path.judge import Judge
from pqm.protocol.report import Report, open_report
from pqm.protocol.spec import PathSpec
from pqm.protocol.status import AgentStatus


@dataclass(slots=True)
class _Progress:
    spec: PathSpec
    judge: Judge | None = None
    run: int = -1
    interval: int = -1
    ended: float = 0.0

    def advance(self, report: Report) -> bool:
        """False for a straggler. A source that lost its state may count from lower down."""
        if report.interval <= self.interval and (
            report.run == self.run or report.ended <= self.ended
        ):
            return False
        self.run, self.interval, self.ended = report.run, report.interval, report.ended
        return True


class PathJudges:
    """After a restart or a takeover, only the running totals carry on, from the history."""

    def __init__(self) -> None:
        self._paths: dict[str, _Progress] = {}
        self._resumed: dict[str, tuple[bytes, StoredVerdict]] = {}
        self._round_trips = RoundTrips()
        self.shifts = ShiftWatch()
        self._observed: list[Observation] = []
        self._events: list[Event] = []

    def keep_only(self, specs: Iterable[PathSpec]) -> None:
        """Forgets the paths that have changed, or are no longer ours."""
        kept = set(specs)
        for name, progress in list(self._paths.items()):
            if progress.spec not in kept:
                del self._paths[name]
                self.shifts.forget(name)

    def resume(self, path: str, memory: bytes, latest: StoredVerdict) -> None:
        """The path has become ours, and this is where its last judge left off."""
        self._resumed[path] = memory, latest

    def judge(
        self, queued: QueuedReport, statuses: Sequence[AgentStatus], received: float
    ) -> Entry:
        progress, report = self._open(queued)
        if resumed := self._resumed.pop(progress.spec.name, None):
            memory, latest = resumed
            progress.judge = Judge(progress.spec, memory=memory, round_trips=self._round_trips)
            progress.run, progress.interval, progress.ended = (
                latest.run,
                latest.interval,
                latest.ended,
            )
        if progress.advance(report):
            progress.judge = progress.judge or Judge(progress.spec, round_trips=self._round_trips)
            verdict = progress.judge.judge(report, statuses)
            if verdict.reroute:
                self._events.append(
                    Event("reroute", verdict.path, verdict.reroute, progress.spec.points[0])
                )
            like_past = self._watch(progress.spec, report)
            return Entry(verdict, received, like_past, progress.judge.memory)
        # A judge needs its reports in order, so a straggler gets one of its own.
        return Entry(Judge(progress.spec).judge(report, statuses), received)

    def take_traffic(self) -> tuple[list[Event], list[Observation]]:
        """The reroutes that sources have told of themselves, and what the reports' flows showed."""
        taken = self._events, self._observed
        self._events, self._observed = [], []
        return taken

    def _open(self, queued: QueuedReport) -> tuple[_Progress, Report]:
        spec = queued.path.spec
        if spec.name not in self._paths or self._paths[spec.name].spec != spec:
            self._paths[spec.name] = _Progress(spec)
        report = open_report(spec, queued.path.keyring, queued.data)
        if not math.isfinite(report.ended):
            raise Refused("malformed", "its time is not a number")
        return self._paths[spec.name], report

    def _watch(self, spec: PathSpec, report: Report) -> tuple[float | None, ...]:
        packets = [layer.packets for layer in report.layers]
        signatures = [layer.signature for layer in report.layers]
        seen = self.shifts.observe(
            spec.name, spec.points, report.ended, report.mixes, packets, signatures
        )
        self._observed.append(seen)
        return seen.like_past
