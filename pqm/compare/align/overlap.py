"""Which packets of one capture passed while the other capture was running.

Captures start and stop at different times, by clocks that disagree and drift. A packet that passed
before the other capture began, or was in flight when it stopped, must not read as lost. The method
has two steps, taken for each direction and for each end (start and stop) of the other capture:

1. The matches nearest to that end give the clock offset there, so drift does not matter. From it
   comes a window, in this side's time, within which the other capture surely ran.
2. Outside the window, a packet counts only if it is one of the other capture's first or last
   packets, its edge packets. A token alone does not tell: under a short snap length many packets
   are identical, and one from before the capture began must not pass for one in it. So each edge
   packet has a bound, the furthest time at which its token still counts.

Thus both sides count the same packets, and loss just outside the window is left out rather than
guessed at. Where identical packets leave the count uncertain, `Overlap.unsure` says by how many.
Without matches, or if a file's time runs backwards, every packet counts. Times at a stop are
negated throughout, so that the code for a start serves both ends.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pqm.compare.align.matching import CLOCK_GRAIN, SECOND, Matching
from pqm.compare.arrays import Keys, Mask, Numbers, Rows, find

EDGE_PACKET_ROW = np.dtype([("key", "<u8"), ("bound", "<i8")])  # as in native/classify.h
ALWAYS = (-(1 << 63), (1 << 63) - 1)  # the window that holds every time
# Packets from several CPUs or interfaces are written slightly out of order. A longer step back
# means that the clock was set or files were joined, and the file's ends then tell nothing.
MAX_STEP_BACK = SECOND

# The clock offset at an end comes from the nearest 1/50 of the matches, over which clocks drift
# little, but from at least 256, which are enough to show how the lag varies.
_NEAREST_DIVISOR = 50
_FEWEST_NEAREST = 256
# The range of the usual lags is taken without the outer 5% at each side, which may be mismatches.
_USUAL_QUANTILES = (0.05, 0.95)
# A match is of two packets that are only alike if its lag is further from the median than four
# times that range, which leaves room for a queue's tail. On a steady link the limit is still
# twice the unseen delay; on an erratic one it is 2 s, longer than queues hold a packet.
_OUTLIER_RANGES = 4
_UNSEEN_DELAY = 50_000_000  # what a burst may add to the longest delay that the samples show
_LEAST_OUTLIER_LIMIT = 2 * _UNSEEN_DELAY
_MOST_OUTLIER_LIMIT = 2 * SECOND
# The samples show only some of the variation in delay and of the reordering, so both are doubled.
_SAFETY_FACTOR = 2
# The window starts later by the unseen delay, but a short capture gives up at most 1/20 of itself.
_GRACE_DIVISOR = 20
# A direction without matches has no lag of its own. Under 10 packets may all have been in flight,
# so they get a second, more than a round trip. More than that, all unmatched, are a real loss.
_FEW_PACKETS = 10
_ROUND_TRIP_GRACE = SECOND
# One match may have overtaken packets that the other capture missed; a run of 32 hardly can.
_SEVERAL_MATCHES = 32
# How late a busy host may stamp a packet, even where the sampled lags do not vary.
_JITTER = 2_000_000
# Identical packets make a steady stream from four on, which gives three gaps to average. It was
# already running when the capture began if the first came within two gaps: one may be lost.
_STREAM_PACKETS = 4
_STREAM_START_GAPS = 2


@dataclass(frozen=True, slots=True)
class Overlap:
    """When the other capture ran, in one side's time. Tuples are forward, then reverse."""

    windows: tuple[tuple[int, int], tuple[int, int]]
    edge_packets: Rows
    unsure: tuple[int, ...] = (0, 0)  # identical packets at the ends that may be miscounted


@dataclass(frozen=True, slots=True)
class CaptureEnd:
    """The start or the stop of one capture, and the packets next to it."""

    time: int
    far_time: int  # of its other end
    tokens: Keys  # of the packets next to it
    times: Numbers
    ways: Numbers
    reach: int | None  # how far those go, where the file holds more

    @classmethod
    def of(cls, matching: Matching, directions: Numbers, side: int, sign: int) -> Self:
        scan = matching.scans[side]
        seen = scan.head if sign > 0 else scan.tail
        near, far = sorted((sign * scan.first, sign * scan.last))
        by_iface_pair = np.append(directions[matching.host_pairs[side]] * matching.counted[side], 0)
        times = sign * seen["time"]
        reach = int(times.max()) if scan.packets > len(seen) else None
        return cls(
            near,
            far,
            seen["token"],
            times,
            by_iface_pair[scan.iface_pair_of(seen["iface_pair"])],
            reach,
        )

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
    spread: int  # from the least lag to the greatest

    @property
    def widest(self) -> int:
        """The furthest that a packet is sought from where it is expected."""
        return _SAFETY_FACTOR * (self.spread + _UNSEEN_DELAY)


def find_overlap(matching: Matching, directions: Numbers, side: int) -> Overlap:
    own_times, other_times, ways = _matched_times(matching, directions, side)
    if not len(ways) or any(scan.step_back > MAX_STEP_BACK for scan in matching.scans):
        return Overlap((ALWAYS, ALWAYS), np.empty(0, EDGE_PACKET_ROW))
    bounds, edge_packets, unsure = np.zeros((2, 2), np.int64), [], [0, 0]
    for late, sign in enumerate((1, -1)):
        own, other = (CaptureEnd.of(matching, directions, each, sign) for each in (side, 1 - side))
        for reverse, way in enumerate((1, -1)):
            ordered = bool(np.any(ways == way))
            known = (ways == way) == ordered
            grace = _grace(matching, side, directions == way, ordered)
            offset = _clock_offset(
                other, sign * own_times[known], sign * other_times[known], grace, ordered
            )
            found, uncertain = _find_edge_packets(own, other, way, offset)
            unsure[reverse] += uncertain
            found["key"] += np.uint64(reverse + 2 * late)  # as native/classify.h looks it up
            found["bound"] *= sign
            edge_packets.append(found)
            bounds[reverse, late] = sign * offset.sure
    (a, b), (c, d) = bounds.tolist()
    return Overlap(((a, b), (c, d)), np.concatenate(edge_packets), tuple(unsure))


def _grace(matching: Matching, side: int, host_pairs: Mask, matched: bool) -> int:
    """How far inside the other capture's end the window stays, for packets in flight.

    A direction without matches borrows the other's lag, which is off by a round trip.
    """
    other = matching.scans[1 - side]
    if matched:
        return min(_UNSEEN_DELAY, (other.last - other.first) // _GRACE_DIVISOR)
    return _ROUND_TRIP_GRACE if matching.packets[side][host_pairs].sum() < _FEW_PACKETS else 0


def _matched_times(
    matching: Matching, directions: Numbers, side: int
) -> tuple[Numbers, Numbers, Numbers]:
    """When this side and the other saw each packet that both did, and its direction."""
    own, other = matching.sampled[side].matches, matching.sampled[1 - side].matches
    ways = directions[matching.match_host_pairs]
    if (unambiguous := matching.unambiguous).any():
        return own["first"][unambiguous], other["first"][unambiguous], ways[unambiguous]
    # Only streams of identical packets: they start together, or end together.
    at_start, at_end = other["first"] - own["first"], other["last"] - own["last"]
    lags = np.where(np.abs(at_start) <= np.abs(at_end), at_start, at_end)
    starts = np.maximum(own["first"], other["first"] - lags)
    times = np.concatenate([starts, np.minimum(own["last"], other["last"] - lags)])
    return times, times + np.tile(lags, 2), np.tile(ways, 2)


def _clock_offset(
    end: CaptureEnd, own: Numbers, other: Numbers, grace: int, ordered: bool
) -> ClockOffset:
    """From the matches' times on both sides. `ordered`: they run in the direction in question."""
    count = min(len(own), max(_FEWEST_NEAREST, len(own) // _NEAREST_DIVISOR))
    nearest = np.argpartition(other, count - 1)[:count]
    nearest = nearest[np.lexsort((own[nearest], other[nearest]))]
    own, lags = own[nearest], other[nearest] - own[nearest]
    usual = int(np.sort(lags)[len(lags) // 2])
    low, high = np.quantile(lags - usual, _USUAL_QUANTILES, method="nearest")
    limit = min(max(_OUTLIER_RANGES * int(high - low), _LEAST_OUTLIER_LIMIT), _MOST_OUTLIER_LIMIT)
    alike = np.abs(lags - usual) <= limit
    own, least, most = own[alike], int(lags[alike].min()), int(lags[alike].max())
    # The end in this side's time, by the least lag, with half the spread to spare.
    by_clock = end.time - least + (most - least) // 2 + CLOCK_GRAIN
    sure = by_clock + grace
    if ordered:
        # However long the queues, what follows packets that both saw is in time too. The first
        # alone is no proof: it may have overtaken others, which the other capture then missed.
        allowance = _SAFETY_FACTOR * int(np.max(np.maximum.accumulate(own) - own)) + CLOCK_GRAIN
        first, several = int(own.min()) + allowance, int(own[:_SEVERAL_MATCHES].max()) + allowance
        sure = min(sure, max(first, min(by_clock, several)))
    if end.reach is not None:
        sure = min(sure, max(end.reach - most, end.time - usual))
    return ClockOffset(sure, usual, most - least)


def _find_edge_packets(
    own: CaptureEnd, other: CaptureEnd, way: int, offset: ClockOffset
) -> tuple[Rows, int]:
    """For each token, the earliest time here that counts; and by how many packets that may err."""
    horizon = offset.sure + 2 * offset.widest  # a packet is sought that far to either side
    tokens, times = other.between(other.time, horizon + offset.lag, way)
    times = times - offset.lag
    keys, starts, counts = np.unique(tokens, return_index=True, return_counts=True)
    first, last = times[starts], times[starts + counts - 1]
    tolerance = _SAFETY_FACTOR * offset.spread + _JITTER
    found = np.empty(len(keys), EDGE_PACKET_ROW)
    found["key"], found["bound"] = keys, first - tolerance
    began = other.time - offset.lag + offset.spread + _JITTER  # at the latest
    if own.reach is None:
        here = own.between(other.time - offset.lag - offset.widest, horizon, way)
        ends = (horizon - offset.widest, min(own.far_time, other.far_time - offset.lag) - tolerance)
        _pick_nearest(found, first, *here, offset)
        unsure = ~_pick_by_count(found, counts * (last < min(ends)), *here, min(ends))
        clear = ~np.isin(keys, here[0][here[1] <= began])  # none like it can have been missed
        found["bound"][clear] = began
        unsure &= ~clear
    else:
        gaps = (last - first) // np.maximum(counts - 1, 1)
        steady = (counts >= _STREAM_PACKETS) & (
            first + offset.lag - other.time <= _STREAM_START_GAPS * gaps
        )
        # Halfway to where the packet before the first would be.
        found["bound"][steady] = np.maximum(found["bound"], first - gaps // 2)[steady]
        unsure = (first - tolerance <= began) & (own.time <= began)
    unsure &= counts > 1
    close = np.repeat(unsure, counts) & (times <= began + tolerance)
    return found, int(close.sum())


def _pick_nearest(
    found: Rows, expected: Numbers, tokens: Keys, times: Numbers, offset: ClockOffset
) -> None:
    """Bound each token at its sighting here that is nearest to the expected time."""
    which = find(found["key"], tokens)
    times, which = times[which >= 0], which[which >= 0]
    errors = np.abs(times - expected[which])
    order = np.lexsort((errors, which))
    nearest = order[np.flatnonzero(np.diff(which[order], prepend=-1))]
    nearest = nearest[errors[nearest] <= offset.widest]
    found["bound"][which[nearest]] = times[nearest]


def _pick_by_count(found: Rows, counts: Numbers, tokens: Keys, times: Numbers, end: int) -> Mask:
    """In a burst, jitter outruns the gaps. But a burst that ends can be counted back from there."""
    starts, stops = (np.searchsorted(tokens, found["key"], side) for side in ("left", "right"))
    ended: Mask = (stops > starts) & (counts > 1)
    ended[ended] = times[stops[ended] - 1] < end
    found["bound"][ended] = times[np.maximum(starts, stops - counts)[ended]]
    return ended
