"""What it means when a point goes on being silent or unmeasured.

An honest agent restarts or overruns now and then, and a liar can claim the same. Neither hides a
loss, since the stretch around the point is judged. But it must not go unnoticed for long. Where
the packets are known to have got past the point, its agent is at fault and no link is blamed.
Otherwise the link that leads to it is.
"""

import math
from collections.abc import Collection

from msgspec.structs import replace

from pqm.path import messages
from pqm.path.sketches import Judged
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import Kind, PointState, PointVerdict

ALARM_AT = 6.0  # unmeasured intervals in a row: a restart and a key change together spoil fewer
_FORGIVEN = 0.2  # for each measured interval, so one in six may be unmeasured for ever
_MOST = 8.0  # so that a mended point is trusted again soon
_OWN_STATES = (PointState.RESTARTED, PointState.OVERRUN)


class _Score:
    """One point's."""

    def __init__(self) -> None:
        self.unmeasured = 0.0
        self.silent_for = 0  # intervals
        self.unexplained_for = 0  # of those, the last ones that no stopped agent accounts for

    def note(self, state: PointState, explained: bool) -> None:
        silent = state is PointState.SILENT
        self.silent_for = self.silent_for + 1 if silent else 0
        self.unexplained_for = self.unexplained_for + 1 if silent and not explained else 0
        if state is PointState.OK:
            self.unmeasured = max(self.unmeasured - _FORGIVEN, 0.0)
        elif self.silent_for <= 1:  # one silence counts once, however long
            self.unmeasured = min(self.unmeasured + 1, _MOST)


class EvasionWatch:
    def __init__(self, spec: PathSpec) -> None:
        self._grace = math.ceil(spec.restart_grace / spec.interval)
        self._scores = [_Score() for _ in spec.points]
        self._markerless = 0.0  # scored as `unmeasured` is

    def alarms(
        self, report: Report, judged: Judged, points: list[PointVerdict], heard: Collection[int]
    ) -> dict[int, Kind]:
        """By the hop that each blamed link leads to. Failed agents are noted in `points`."""
        moved = [h for h, layer in enumerate(report.layers) if layer.surroundings.address_lost]
        grace = self._grace_now(report, heard)
        alarms: dict[int, Kind] = {}
        spoilt = False  # by a point upstream, so only that one answers for it
        for hop, (point, score) in enumerate(zip(tuple(points), self._scores, strict=True)):
            state = PointState.OK if hop in judged.averaged else point.state
            passed = any(judged.points[hop + 1 :])  # a later point got its marker, and its packets
            if state is PointState.UNKNOWN or (spoilt and state is PointState.LATE):
                continue
            spoilt = spoilt or state is not PointState.OK
            if state is PointState.FORGED:
                alarms[hop] = Kind.FORGED
                continue
            if state is PointState.LATE and any(a < hop <= b for a, b in judged.faulty()):
                state = PointState.OK  # its link is blamed already, for what made it late
            stopped = state is PointState.SILENT and passed and hop not in heard
            score.note(state, explained=stopped or bool(moved))
            lasting = score.silent_for > self._grace
            recurring = state is not PointState.OK and score.unmeasured >= ALARM_AT
            if score.unexplained_for > grace:
                alarms[hop] = Kind.SILENT
            elif lasting and moved:
                for each in moved:
                    trouble = messages.address_lost(points[each].name)
                    points[each] = replace(points[each], trouble=trouble)
            elif lasting:
                points[hop] = replace(point, trouble=messages.agent_stopped(point.name))
            elif recurring and (
                state in _OWN_STATES or stopped or max(judged.sound, default=0) > hop
            ):
                points[hop] = replace(point, trouble=messages.agent_failing(point))
            elif recurring:
                alarms[hop] = Kind.EVASIVE
        return alarms

    def _grace_now(self, report: Report, heard: Collection[int]) -> int:
        """There is none once the last point has long had no markers: no restart does that."""
        last = len(report.layers) - 1
        if report.layers[0].surroundings.in_band and last in heard and _got_no_marker(report):
            self._markerless = min(self._markerless + 1, _MOST)
            return 0 if self._markerless >= ALARM_AT else self._grace
        self._markerless = max(self._markerless - _FORGIVEN, 0.0)
        return self._grace


def _got_no_marker(report: Report) -> bool:
    return report.layers[-1].state in (PointState.SILENT, PointState.UNKNOWN)
