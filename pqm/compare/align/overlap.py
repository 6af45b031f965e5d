"""The packets at an end of one capture, and which packets of the other capture they are.

A token alone does not tell: under a short snap length many packets are identical, and one from
before the capture began must not pass for one in it. Times at a late end are negated throughout,
so that both ends read as a start.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pqm.compare.align.matching import Pairing
from pqm.compare.arrays import Keys, Mask, Numbers, Rows, find

WITNESS = np.dtype([("key", "<u8"), ("bound", "<i8")])  # as in native/route.h
LATE = 50_000_000  # ns beyond any delay seen, which a packet in flight may still suffer

_JITTER = 2_000_000
_STEADY = 4  # identical packets that make a stream


@dataclass(frozen=True, slots=True)
class End:
    time: int
    far_time: int  # of its other end
    tokens: Keys  # of the packets next to it
    times: Numbers
    ways: Numbers
    reach: int | None  # how far those go, where the file holds more

    @classmethod
    def of(cls, pairing: Pairing, directions: Numbers, side: int, sign: int) -> Self:
        survey = pairing.surveys[side]
        seen = survey.head if sign > 0 else survey.tail
        near, far = sorted((sign * survey.first, sign * survey.last))
        by_view = np.append(directions[pairing.lanes[side]] * pairing.counted[side], 0)
        times = sign * seen["time"]
        reach = int(times.max()) if survey.packets > len(seen) else None
        return cls(near, far, seen["token"], times, by_view[survey.view_of(seen["view"])], reach)

    def between(self, start: int, end: int, way: int) -> tuple[Keys, Numbers]:
        """By token, then by time."""
        chosen = np.flatnonzero((self.times >= start) & (self.times < end) & (self.ways == way))
        chosen = chosen[np.lexsort((self.times[chosen], self.tokens[chosen]))]
        return self.tokens[chosen], self.times[chosen]


@dataclass(frozen=True, slots=True)
class ClockOffset:
    """How one side's time relates to an end of the other capture."""

    sure: int  # from when the other capture saw whatever passed here
    lag: int  # the other side's time less this one's, usually
    spread: int

    @property
    def widest(self) -> int:
        """The furthest that a packet is sought from where it is expected."""
        return 2 * (self.spread + LATE)


def find_witnesses(own: End, other: End, way: int, tie: ClockOffset) -> tuple[Rows, int]:
    """For each token, the earliest time here that counts; and by how many packets that may err."""
    horizon = tie.sure + 2 * tie.widest
    tokens, times = other.between(other.time, horizon + tie.lag, way)
    times = times - tie.lag
    keys, starts, counts = np.unique(tokens, return_index=True, return_counts=True)
    first, last = times[starts], times[starts + counts - 1]
    tolerance = 2 * tie.spread + _JITTER
    found = np.empty(len(keys), WITNESS)
    found["key"], found["bound"] = keys, first - tolerance
    began = other.time - tie.lag + tie.spread + _JITTER  # at the latest
    if own.reach is None:
        here = own.between(other.time - tie.lag - tie.widest, horizon, way)
        ends = (horizon - tie.widest, min(own.far_time, other.far_time - tie.lag) - tolerance)
        _pick_nearest(found, first, *here, tie)
        unsure = ~_pick_by_count(found, counts * (last < min(ends)), *here, min(ends))
        clear = ~np.isin(keys, here[0][here[1] <= began])  # no twin of it can have been missed
        found["bound"][clear] = began
        unsure &= ~clear
    else:
        gaps = (last - first) // np.maximum(counts - 1, 1)
        steady = (counts >= _STEADY) & (first + tie.lag - other.time <= 2 * gaps)
        found["bound"][steady] = np.maximum(found["bound"], first - gaps // 2)[steady]
        unsure = (first - tolerance <= began) & (own.time <= began)
    unsure &= counts > 1
    close = np.repeat(unsure, counts) & (times <= began + tolerance)
    return found, int(close.sum())


def _pick_nearest(
    found: Rows, expected: Numbers, tokens: Keys, times: Numbers, tie: ClockOffset
) -> None:
    which = find(found["key"], tokens)
    times, which = times[which >= 0], which[which >= 0]
    errors = np.abs(times - expected[which])
    order = np.lexsort((errors, which))
    nearest = order[np.flatnonzero(np.diff(which[order], prepend=-1))]
    nearest = nearest[errors[nearest] <= tie.widest]
    found["bound"][which[nearest]] = times[nearest]


def _pick_by_count(found: Rows, counts: Numbers, tokens: Keys, times: Numbers, end: int) -> Mask:
    """In a burst, jitter outruns the gaps. But a burst that ends can be counted back from there."""
    starts, stops = (np.searchsorted(tokens, found["key"], side) for side in ("left", "right"))
    ended: Mask = (stops > starts) & (counts > 1)
    ended[ended] = times[stops[ended] - 1] < end
    found["bound"][ended] = times[np.maximum(starts, stops - counts)[ended]]
    return ended


ALWAYS = (-(1 << 63), (1 << 63) - 1)

_SECOND = 1_000_000_000
_GRAIN = 2_000  # of timestamps
_NEAREST = 256  # matches that speak for an end, at least
_STRAY = 2 * _SECOND  # from the usual lag: two packets that are only alike
_FEW = 10
_SEVERAL = 32


@dataclass(frozen=True, slots=True)
class Overlap:
    """In one side's time, for the forward and the reverse direction."""

    windows: tuple[tuple[int, int], tuple[int, int]]
    witnesses: Rows
    unsure: tuple[int, ...] = (0, 0)  # identical packets at the ends that may be miscounted


def find_overlap(pairing: Pairing, directions: Numbers, side: int) -> Overlap:
    own_times, other_times, ways = _matched_times(pairing, directions, side)
    if not len(ways) or any(survey.step_back > _SECOND for survey in pairing.surveys):
        return Overlap((ALWAYS, ALWAYS), np.empty(0, WITNESS))
    bounds, witnesses, unsure = np.zeros((2, 2), np.int64), [], [0, 0]
    for late, sign in enumerate((1, -1)):
        own, other = (End.of(pairing, directions, each, sign) for each in (side, 1 - side))
        for reverse, way in enumerate((1, -1)):
            ordered = bool(np.any(ways == way))
            known = (ways == way) == ordered
            grace = _grace(pairing, side, directions == way, ordered)
            tie = _tie(other, sign * own_times[known], sign * other_times[known], grace, ordered)
            found, doubtful = find_witnesses(own, other, way, tie)
            unsure[reverse] += doubtful
            found["key"] += np.uint64(reverse + 2 * late)
            found["bound"] *= sign
            witnesses.append(found)
            bounds[reverse, late] = sign * tie.sure
    (a, b), (c, d) = bounds.tolist()
    return Overlap(((a, b), (c, d)), np.concatenate(witnesses), tuple(unsure))


def _grace(pairing: Pairing, side: int, lanes: Mask, matched: bool) -> int:
    """A direction without matches borrows the other's lag, which is off by a round trip."""
    other = pairing.surveys[1 - side]
    if matched:
        return min(LATE, (other.last - other.first) // 20)
    return _SECOND if pairing.packets[side][lanes].sum() < _FEW else 0


def _matched_times(
    pairing: Pairing, directions: Numbers, side: int
) -> tuple[Numbers, Numbers, Numbers]:
    """When this side and the other saw each packet that both did, and its direction."""
    own, other = pairing.sampled[side].matches, pairing.sampled[1 - side].matches
    ways = directions[pairing.match_lanes]
    if (crisp := pairing.crisp).any():
        return own["first"][crisp], other["first"][crisp], ways[crisp]
    # Only streams of identical packets: they start together, or end together.
    at_start, at_end = other["first"] - own["first"], other["last"] - own["last"]
    lags = np.where(np.abs(at_start) <= np.abs(at_end), at_start, at_end)
    starts = np.maximum(own["first"], other["first"] - lags)
    times = np.concatenate([starts, np.minimum(own["last"], other["last"] - lags)])
    return times, times + np.tile(lags, 2), np.tile(ways, 2)


def _tie(end: End, own: Numbers, other: Numbers, grace: int, ordered: bool) -> ClockOffset:
    count = min(len(own), max(_NEAREST, len(own) // 50))
    nearest = np.argpartition(other, count - 1)[:count]
    nearest = nearest[np.lexsort((own[nearest], other[nearest]))]
    own, lags = own[nearest], other[nearest] - own[nearest]
    usual = int(np.sort(lags)[len(lags) // 2])
    low, high = np.quantile(lags - usual, [0.05, 0.95], method="nearest")
    alike = np.abs(lags - usual) <= min(max(4 * int(high - low), 2 * LATE), _STRAY)
    own, least, most = own[alike], int(lags[alike].min()), int(lags[alike].max())
    by_clock = end.time - least + (most - least) // 2 + _GRAIN
    sure = by_clock + grace
    if ordered:
        # However long the queues, what follows packets that both saw is in time too. The first
        # alone is no proof: it may have overtaken others, which the other capture then missed.
        allowance = 2 * int(np.max(np.maximum.accumulate(own) - own)) + _GRAIN
        first, several = int(own.min()) + allowance, int(own[:_SEVERAL].max()) + allowance
        sure = min(sure, max(first, min(by_clock, several)))
    if end.reach is not None:
        sure = min(sure, max(end.reach - most, end.time - usual))
    return ClockOffset(sure, usual, most - least)
