"""One point's recent traffic mixes, and how alike they have usually been."""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

from pqm.similarity.mix import FlowMix

# A mix is compared with each of the last three, and the middle figure counts. So a change that
# falls inside an interval shows in full one interval later, and the end of a blip does not show.
RECENT = 3
_HABIT = 30  # intervals from which the usual similarity is learnt
_LEARNING = 5
_FEWEST_PACKETS = 100


class Moment(NamedTuple):
    ended: float
    mix: FlowMix
    packets: int


class Trend:
    __slots__ = ("_habit", "_settling", "_waning", "like_past", "past", "shift", "thinned")

    def __init__(self) -> None:
        self.past: deque[Moment] = deque(maxlen=2 * RECENT + 1)  # the present one is the last
        self.like_past: float | None = None
        self.shift: float | None = None  # the usual similarity, where the mix just shifted
        self.thinned = False  # some traffic may just have left for good
        self._habit: deque[float] = deque(maxlen=_HABIT)
        self._settling = 0  # intervals in which the last shift still shows
        self._waning = False

    @property
    def earlier(self) -> Moment:
        """The oldest of the recent intervals."""
        return self.past[max(0, len(self.past) - 1 - RECENT)]

    def at(self, ended: float) -> FlowMix | None:
        """The last mix up to that time."""
        return next((then.mix for then in reversed(self.past) if then.ended <= ended), None)

    def add(self, now: Moment) -> None:
        recent = list(self.past)[-RECENT:]
        self.past.append(now)
        self.shift = None
        if not recent:
            return
        like = self.like_past = median(now.mix.same_flows(then.mix) for then in recent)
        usual = median(self._habit) if self._habit else 1.0
        self._note_thinning(like, usual, now.mix)
        if self._settling:
            self._settling -= 1
            return
        if self._is_sharp(like, usual, recent):
            self.shift, self._settling = usual, RECENT
        self._habit.append(like)

    def _note_thinning(self, like: float, usual: float, now: FlowMix) -> None:
        """Wait for a second sign, so that an interval in which traffic was moving is behind us."""
        before = self.earlier.mix
        unlike = like < usual - 0.1 or before.same_shares(now) < 0.75
        waning = unlike and not before.empty
        self.thinned = waning and (self._waning or like < 0.1 * usual)
        self._waning = waning

    def _is_sharp(self, like: float, usual: float, recent: list[Moment]) -> bool:
        drop = usual - like
        if len(self._habit) < _LEARNING or drop < max(0.25, 0.35 * usual):
            return False
        # What has happened twice lately is this traffic's habit, as with a job that starts and
        # stops. Leaving out the lowest lets a shift be followed by the shift back.
        if like > sorted(self._habit)[len(self._habit) > _LEARNING] - 0.15:
            return False
        if drop < 5 * median(abs(figure - usual) for figure in self._habit):
            return False
        # A few flows ending together is chance.
        return all(
            then.packets >= _FEWEST_PACKETS and drop * math.sqrt(_fewest_flows(then)) >= 2
            for then in recent
        )


def _fewest_flows(moment: Moment) -> float:
    """At least how many flows there were: n of them weigh at most n ln(1 + packets / n)."""
    flows = 1.0
    for _ in range(8):
        flows = max(1.0, moment.mix.total_damped / math.log1p(moment.packets / flows))
    return flows
