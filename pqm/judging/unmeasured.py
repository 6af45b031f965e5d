"""Not knowing has a limit: a place or an agent that goes unmeasured for too long is told.

An honest agent restarts or overruns now and then, and a liar can claim the same. So the reason
that is given counts for nothing here. Two things are limited: how often intervals go unmeasured,
and how many packets differed in them.
"""

from collections.abc import Hashable

ALARM_AT = 6  # intervals in a row: a restart and a key change together spoil fewer
_FORGIVEN = 0.2  # for each measured interval, so one in six may be unmeasured for ever
_HEADROOM = 2  # intervals above the limit, so that a mended place is trusted again soon


class Unmeasured:
    """`alpha` is the share of its packets by which any place may differ."""

    def __init__(self, alpha: float = 1.0, limit: int = ALARM_AT) -> None:
        self._alpha, self._limit = alpha, limit
        self._scores: dict[Hashable, tuple[float, float]] = {}  # intervals, and shares of them

    def measured(self, key: Hashable) -> None:
        self._add(key, -_FORGIVEN, -self._alpha)

    def unmeasured(self, key: Hashable, differing: float = 0.0, intervals: float = 1.0) -> bool:
        """Whether that is now too much. `differing` is the share of the packets that may have been
        harmed, as far as it is known. `intervals` is 0 for one that has a limit of its own.
        """
        self._add(key, intervals, intervals * (min(differing, 1.0) - self._alpha))
        return max(self._scores[key]) >= self._limit

    def forget(self, key: Hashable) -> None:
        """Its cause has an incident already."""
        self._scores.pop(key, None)

    def _add(self, key: Hashable, intervals: float, share: float) -> None:
        old, most = self._scores.get(key, (0.0, 0.0)), self._limit + _HEADROOM
        self._scores[key] = (
            min(max(old[0] + intervals, 0.0), most),
            min(max(old[1] + share, 0.0), most),
        )
