"""One point's recent traffic mixes, and how alike they have usually been.

Flows come and go all the time, and at a different pace on every path, so no fixed level of
similarity can mean "the traffic changed". Each interval's signature is compared with the last few,
which gives a similarity from 0 to 1. The median of the recent similarities is the point's usual
one. Two signs are read from this. `shift` is strict, because operators see it: the similarity fell
far below the usual, further than it has lately, and over too many flows for chance. `thinned` is
lenient, because it only makes reroutes.py look for the traffic on other paths.

Memory is a fixed number of intervals. No shift is reported until the usual similarity is learnt.
The intervals just after a shift neither report it again nor count towards the usual similarity.
"""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

from pqm.flows.changes.signature import Signature
from pqm.similarity.mix import FlowMix

# A mix is compared with each of the last three, and the middle figure counts. So a change that
# falls inside an interval shows in full one interval later, and the end of a blip does not show.
RECENT = 3
_HISTORY = 30  # similarities whose median is the usual one: steady, yet it follows slow change
_LEARNING = 5  # with fewer similarities than this, their median and spread say too little

# A shift must pass all of these tests.
_LEAST_DROP = 0.25  # in similarity; where the usual one is low, noise is a large share of it
_LEAST_RELATIVE_DROP = (
    0.35  # of the usual similarity, so that steady traffic must change by a third
)
_BELOW_RECENT_LOWS = 0.15  # a dip within this of earlier ones is a repeat of them
_LEAST_DEVIATIONS = 5  # median absolute deviations, which is over three standard deviations
_FEWEST_PACKETS = 100  # in each earlier interval; fewer say little about the mix
_CHANCE_SIGMAS = 2  # among n flows, chance moves the similarity by the order of 1 / sqrt(n)

# Either of the first two is a sign of thinning. They are loose, as a false one costs only a search.
_THINNING_DROP = 0.1  # below the usual similarity: many flows have changed
_THINNING_SHARES = 0.75  # similarity of byte shares, which shows a few heavy flows leaving
_NEARLY_GONE = 0.1  # of the usual similarity; so little is left that one sign is enough

_FLOW_COUNT_ROUNDS = 8  # the iteration rises towards its answer, so stopping early errs low


class Moment(NamedTuple):
    ended: float
    mix: FlowMix
    packets: int
    signature: Signature | None = None  # an agent of the first release sends none

    def same_flows(self, other: "Moment") -> float:
        """The mixes estimate the same figure, where a signature is lacking or lacks flows."""
        ours, theirs = self.signature, other.signature
        if ours and theirs and not (ours.partial or theirs.partial):
            return ours.same_flows(theirs)
        return self.mix.same_flows(other.mix)


class Trend:
    __slots__ = ("_history", "_settling", "_was_thinning", "like_past", "past", "shift", "thinned")

    def __init__(self) -> None:
        self.past: deque[Moment] = deque(maxlen=2 * RECENT + 1)  # the present one is the last
        self.like_past: float | None = None
        self.shift: float | None = None  # the usual similarity, where the mix just shifted
        self.thinned = False  # some traffic may just have left for good
        self._history: deque[float] = deque(maxlen=_HISTORY)
        self._settling = 0  # intervals in which the last shift still shows
        self._was_thinning = False

    @property
    def earlier(self) -> Moment:
        """The oldest of the recent intervals."""
        return self.past[max(0, len(self.past) - 1 - RECENT)]

    def add(self, now: Moment) -> None:
        recent = list(self.past)[-RECENT:]
        self.past.append(now)
        self.shift = None
        if not recent:
            return
        like = self.like_past = median(now.same_flows(then) for then in recent)
        usual = median(self._history) if self._history else 1.0
        self._note_thinning(like, usual, now.mix)
        if self._settling:
            self._settling -= 1
            return
        if self._is_sharp(like, usual, recent):
            self.shift, self._settling = usual, RECENT
        self._history.append(like)

    def _note_thinning(self, like: float, usual: float, now: FlowMix) -> None:
        """Wait for a second sign, so that the interval in which traffic was moving is over."""
        before = self.earlier.mix
        unlike = like < usual - _THINNING_DROP or before.same_shares(now) < _THINNING_SHARES
        thinning = unlike and not before.empty
        self.thinned = thinning and (self._was_thinning or like < _NEARLY_GONE * usual)
        self._was_thinning = thinning

    def _is_sharp(self, like: float, usual: float, recent: list[Moment]) -> bool:
        drop = usual - like
        least = max(_LEAST_DROP, _LEAST_RELATIVE_DROP * usual)
        if len(self._history) < _LEARNING or drop < least:
            return False
        # What has happened twice lately is normal for this traffic, as with a job that starts and
        # stops. Leaving out the lowest lets a shift be followed by the shift back.
        if like > sorted(self._history)[len(self._history) > _LEARNING] - _BELOW_RECENT_LOWS:
            return False
        if drop < _LEAST_DEVIATIONS * median(abs(figure - usual) for figure in self._history):
            return False
        # A few flows ending together is chance.
        return all(
            then.packets >= _FEWEST_PACKETS
            and drop * math.sqrt(_fewest_flows(then)) >= _CHANCE_SIGMAS
            for then in recent
        )


def _fewest_flows(moment: Moment) -> float:
    """At least how many flows there were: n of them weigh at most n ln(1 + packets / n)."""
    flows = 1.0
    for _ in range(_FLOW_COUNT_ROUNDS):
        flows = max(1.0, moment.mix.total_damped / math.log1p(moment.packets / flows))
    return flows
