"""The lag of a packet that does not queue, kept up to date interval by interval.

Two agents' clocks differ by an unknown offset, which drifts. Each interval gives a *floor*, its
least lag. The drift is their slope, leaving out where they jump. The baseline is the lowest line
of that slope through any floor of the last hour. So a rise stands out for an hour, and then is the
link's new normal. It knows nothing of clock steps: a path's agents use the monotonic clock, and a
network's judge starts a new baseline at each.
"""

from collections import deque
from itertools import pairwise
from statistics import median
from typing import TypeAlias

from pqm.delay import MOST_DRIFT, Floats

Floor: TypeAlias = tuple[float, float]  # a time and a lag, in seconds

_KEPT_FOR = 3600.0
_MOST_FLOORS = 48  # past it, the older ones are thinned out
_FEWEST_STEPS = 3  # from one floor to the next, for a slope
_USUAL_ERRORS = 8  # times the median: a step further from the usual slope is a rise or its end
# A sender that stalls stamps some packets late, in one interval or across a cut. Their lags would
# lower the baseline for an hour, so a floor counts only once this many in a row have reached it.
_CONFIRMING = 3
_REBOOT = 30.0  # no queue holds a packet so long, so a clock has started again


class RunningBaseline:
    def __init__(self, floor: Floor | None = None, drift: float = 0.0) -> None:
        self.drift = drift
        self._floors = [floor] if floor else []
        self._latest: deque[Floor] = deque(maxlen=_CONFIRMING)
        self._lowest = floor

    def restart(self) -> None:
        self.drift, self._floors, self._lowest = 0.0, [], None
        self._latest.clear()

    def jumped(self, times: Floats, lags: Floats) -> bool:
        """Whether one of the two clocks has started again."""
        if not self._floors:
            return False
        (time, lag), floor = self._floors[-1], _floor(times, lags)
        return floor[0] < time or abs(floor[1] - lag) > _REBOOT

    def add(self, floor: Floor) -> None:
        oldest = floor[0] - _KEPT_FOR
        floors = self._floors = [each for each in self._floors if each[0] > oldest] + [floor]
        if len(floors) > _MOST_FLOORS:
            # The two neighbours in time that are closest for their age, so that all ages stay.
            now = floor[0]
            gaps = [(b - a) / (now - a + 1) for (a, _), (b, _) in pairwise(floors[:-1])]
            at = gaps.index(min(gaps))
            floors[at : at + 2] = [min(floors[at : at + 2], key=self._level)]
        self._fit_drift()
        drift = self.drift
        levels = [lag - drift * time for time, lag in floors]
        self._lowest = floors[levels.index(min(levels))]

    def rises(self, times: Floats, lags: Floats) -> Floats:
        """Adds an interval's floor, and gives how far its lags lie above the baseline."""
        if self.jumped(times, lags):
            self.restart()
        floor = _floor(times, lags)
        self._latest.append(floor)
        self.add(max(self._latest, key=self._level))
        time, lag = self.lowest() or floor
        return lags - lag - self.drift * (times - time)

    def lowest(self) -> Floor | None:
        return self._lowest

    def _level(self, floor: Floor) -> float:
        return floor[1] - self.drift * floor[0]

    def _fit_drift(self) -> None:
        steps = [
            (time, lag)
            for (time_a, lag_a), (time_b, lag_b) in pairwise(self._floors)
            if abs(lag := lag_b - lag_a) < MOST_DRIFT * (time := time_b - time_a)
        ]
        if len(steps) < _FEWEST_STEPS:
            return
        rough = median([lag / time for time, lag in steps])
        errors = [abs(lag - rough * time) for time, lag in steps]
        usual = _USUAL_ERRORS * median(errors)
        # Neighbouring steps' errors cancel in the sum, so it is far steadier than any one slope.
        steady = [step for step, error in zip(steps, errors, strict=True) if error <= usual]
        times, lags = zip(*steady, strict=True)
        self.drift = sum(lags) / sum(times)


def _floor(times: Floats, lags: Floats) -> Floor:
    least = int(lags.argmin())
    return float(times[least]), float(lags[least])
