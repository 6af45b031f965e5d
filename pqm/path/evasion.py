"""Not knowing has a limit, for each point and for the comparison of the path's ends.

An honest agent restarts or overruns now and then, and a liar can claim the same. So the reason that
is given never stops the count. It only chooses what is named: the point's agent, where the packets
are known to have got past it, and otherwise the link that leads to it.
"""

import math
from collections.abc import Collection

from msgspec.structs import replace

from pqm.judging.unmeasured import ALARM_AT, Unmeasured
from pqm.path import messages
from pqm.path.sketches import Ends, Judged
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import Kind, PointState, PointVerdict

_OWN_STATES = (PointState.RESTARTED, PointState.OVERRUN)
_UNHEARD = (PointState.SILENT, PointState.UNKNOWN)
_THE_ENDS = "ends"  # beside the hops, as a key of the count
_OWNED_SILENCES = 2  # after one that the last agent owned up to; it may miss a deadline unawares


class EvasionWatch:
    """A silence counts as one unmeasured interval, since `restart_grace` limits its length."""

    def __init__(self, spec: PathSpec) -> None:
        self._grace = math.ceil(spec.restart_grace / spec.interval)
        self._count = Unmeasured(spec.beta)
        self._before = [PointState.OK for _ in spec.points]  # their own word in the last interval
        self._silent_for = [0 for _ in spec.points]  # intervals
        self._cut_off_for = [0 for _ in spec.points]  # the last of those, with no agent to name
        self._last_owns = 0  # silences to come that count against the last agent, not its link

    def alarms(
        self, report: Report, judged: Judged, points: list[PointVerdict], heard: Collection[int]
    ) -> dict[Ends, Kind]:
        """The links and stretches to blame. Failed agents are noted in `points`."""
        alarms = {}
        self._note_missed_markers(report, points)
        self._note_end_of_silence(points[-1].state)
        for hop, state in _answerable(judged, points).items():
            if kind := self._point(report, judged, points, hop, state, hop in heard):
                alarms[hop - 1, hop] = kind
        if self._ends_overdue(report, judged, len(points) - 1 in heard) and not alarms:
            ends = _first_break(judged, points)
            alarms[ends] = Kind.SILENT if self._silent_for[ends[1]] >= ALARM_AT else Kind.EVASIVE
        return alarms

    def _note_missed_markers(self, report: Report, points: list[PointVerdict]) -> None:
        """A point lacks its margin after a missed marker too, and then it has not restarted."""
        before, self._before = self._before, [layer.state for layer in report.layers]
        for hop, (old, new) in enumerate(zip(before, self._before, strict=True)):
            missed = hop and old is PointState.LATE and new is PointState.OK
            if missed and points[hop].state is PointState.RESTARTED:
                points[hop] = replace(points[hop], state=PointState.LATE)

    def _note_end_of_silence(self, last: PointState) -> None:
        """Only the last agent's own word, that it restarted or stalled, tells it from its link."""
        if self._silent_for[-1] and last in _OWN_STATES:
            self._last_owns = _OWNED_SILENCES
        elif self._silent_for[-1] and last not in _UNHEARD:
            self._last_owns = max(self._last_owns - 1, 0)

    def _point(
        self,
        report: Report,
        judged: Judged,
        points: list[PointVerdict],
        hop: int,
        state: PointState,
        heard: bool,
    ) -> Kind | None:
        """What the link that leads to it is blamed for."""
        if state is PointState.FORGED:
            return Kind.FORGED
        point, silent = points[hop], state is PointState.SILENT
        stopped = silent and not heard and any(judged.points[hop + 1 :])
        moved = [h for h, layer in enumerate(report.layers) if layer.surroundings.address_lost]
        cut_off = silent and not (stopped or moved)
        self._silent_for[hop] = self._silent_for[hop] + 1 if silent else 0
        self._cut_off_for[hop] = self._cut_off_for[hop] + 1 if cut_off else 0
        if self._cut_off_for[hop] > self._grace:
            return Kind.SILENT
        if state is PointState.OK:
            self._count.measured(hop)
        elif self._silent_for[hop] > self._grace:
            words = messages.address_lost if moved else messages.agent_stopped
            for each in moved or [hop]:
                points[each] = replace(points[each], trouble=words(points[each].name))
        elif self._count.unmeasured(hop, intervals=self._silent_for[hop] <= 1):
            owned = silent and hop == len(points) - 1 and self._last_owns
            if not (state in _OWN_STATES or owned or stopped or max(judged.sound, default=0) > hop):
                return Kind.EVASIVE
            points[hop] = replace(point, trouble=messages.agent_failing(point))
        return None

    def _ends_overdue(self, report: Report, judged: Judged, last_is_heard: bool) -> bool:
        source, last = report.layers[0], report.layers[-1]
        if judged.faulty() or (self._last_owns and self._silent_for[-1]):
            self._count.forget(_THE_ENDS)
        elif judged.compared:
            self._count.measured(_THE_ENDS)
        elif source.sketches and last.state not in _OWN_STATES:  # else an end answers for itself
            # No agent's restart stops markers that travel with the traffic.
            may_restart = not (last_is_heard and source.surroundings.in_band)
            if not (may_restart and last.state in _UNHEARD and max(self._silent_for) > 1):
                return self._count.unmeasured(_THE_ENDS, judged.may_differ)
        return False


def _answerable(judged: Judged, points: list[PointVerdict]) -> dict[int, PointState]:
    """Each point's state, but for those that are unmeasured through another's doing."""
    states: dict[int, PointState] = {}
    spoilt = False
    for hop, point in enumerate(points):
        state = PointState.OK if hop in judged.averaged else point.state
        late = state is PointState.LATE
        if state is not PointState.UNKNOWN and not (late and spoilt):
            blamed = any(near < hop <= far for near, far in judged.faulty())
            states[hop] = PointState.OK if late and blamed else state
            spoilt = spoilt or state is not PointState.OK
    return states


def _first_break(judged: Judged, points: list[PointVerdict]) -> Ends:
    """Where the comparison with the source first fails. No point's excuse ends that stretch."""
    last = len(points) - 1
    unsound = (h for h in range(1, last) if h not in judged.sound or points[h].state in _UNHEARD)
    first = next(unsound, last)
    behind = (h for h in range(first, last) if points[h].state not in _OWN_STATES)
    return first - 1, next(behind, last)
