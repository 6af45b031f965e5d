"""Counts the intervals that a point left unmeasured.

An honest agent restarts or overruns now and then. A liar can claim the same, so too many such
intervals are an alarm of their own.
"""

import math

from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import Kind, PointState

ALARM_AT = 6.0  # unmeasured intervals in a row: a restart and a key change together spoil fewer
_FORGIVEN = 0.2  # for each measured interval, so one in six may be unmeasured for ever
_MOST = 8.0  # so that a mended point is trusted again soon


class EvasionScore:
    """For one point."""

    def __init__(self, spec: PathSpec) -> None:
        self._grace = math.ceil(spec.restart_grace / spec.interval)
        self._score = 0.0
        self._silent_for = 0

    def note(self, state: PointState) -> Kind | None:
        """Take the point's state in one interval. Gives the alarm that it now deserves."""
        if state is PointState.UNKNOWN:
            return None
        self._silent_for = self._silent_for + 1 if state is PointState.SILENT else 0
        if state is PointState.FORGED:
            return Kind.FORGED
        if state is PointState.OK:
            self._score = max(self._score - _FORGIVEN, 0.0)
            return None
        if self._silent_for <= 1:  # one silence counts once, however long
            self._score = min(self._score + 1, _MOST)
        if self._silent_for > self._grace:
            return Kind.SILENT
        return Kind.EVASIVE if self._score >= ALARM_AT else None
