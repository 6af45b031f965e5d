"""A link's delay, from packets that both its ends saw, by clocks that need not agree.

A packet's *lag* is its time downstream less its time upstream: the delay, plus the offset between
the two clocks. The offset is unknown, drifts, and sometimes steps, so the delay itself cannot be
had. Two figures are true all the same. The *rise* is the lag over the link's own baseline, which is
the line that the least lags follow. The *round trip* is the sum of the two directions' lags, in
which the offset cancels. A clock step raises one direction and lowers the other by as much, so it
starts a new baseline and is no rise. With traffic one way only, a step cannot be told from a rise.

Times are in nanoseconds, as 64-bit integers. Nothing here keeps state or reads a clock.
"""

from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

Times: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]

MILLISECOND = 1_000_000
FEWEST_SAMPLES = 5  # a median of fewer says little

MOST_DRIFT = 500e-6  # NTP gives up on a worse clock; a steeper slope is a queue that fills
_SLICES = 200  # of time, at most. Each has a floor: its least lag
_SLICE_SAMPLES = 4  # on average, so that most slices hold a packet that did not queue
# Slopes are taken between floors this part of the whole apart: far enough to be steady, and near
# enough that few of them span the edge of a rise.
_SLOPE_DIVISOR = 8
_LEAST_STEP = MILLISECOND
_STEP_MISMATCH = 0.25  # the share by which a step may differ between the two directions
_LEAST_RISE = 10 * MILLISECOND  # less is felt by hardly any application
# A rise must be ten times the 10th percentile, which jitter that is always there does not reach.
_QUIET_QUANTILE, _QUIET_FACTOR = 0.1, 10
_SAME_RISE = 1000 * MILLISECOND  # a shorter lull does not end a rise


class Delay(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The history stores its fields by position: add new ones at the end, with a default."""

    rise_ms: float  # the median, over the link's own baseline
    p95_rise_ms: float
    jitter_ms: float  # the mean difference between one sample's delay and the next's
    round_trip_ms: float | None = None  # the median; None without traffic both ways
    reordered: float = 0.0  # the share of the samples that a later one overtook

    def document(self) -> dict[str, Any]:
        return msgspec.structs.asdict(self)


@dataclass(frozen=True, slots=True)
class Lags:
    """One direction's samples, in order of time."""

    times: Times  # by one end's clock, which must be the same for both directions
    lags: Times

    @classmethod
    def of(cls, sent: Times, arrived: Times, by_arrival: bool = False) -> Self:
        """Give `by_arrival` for the reverse direction, so that both go by one clock."""
        times = arrived if by_arrival else sent
        order = np.argsort(times, kind="stable")
        return cls(times[order], (arrived - sent)[order])

    def __len__(self) -> int:
        return len(self.times)

    def where(self, chosen: NDArray[np.bool]) -> Self:
        return type(self)(self.times[chosen], self.lags[chosen])


@dataclass(frozen=True, slots=True)
class Baseline:
    """The lag of a packet that does not queue."""

    time: int
    lag: int  # at that time
    drift: float

    @classmethod
    def fit(cls, samples: Lags, drift: float | None = None) -> Self:
        """The samples may also be the least lags of many intervals. There must be one at least."""
        drift = fit_drift(samples) if drift is None else drift
        line = cls(int(samples.times[0]), int(samples.lags[0]), drift)
        return cls(line.time, line.lag + int(line.rises(samples).min()), drift)

    def rises(self, samples: Lags) -> Floats:
        return (samples.lags - self.lag) - self.drift * (samples.times - self.time)


@dataclass(frozen=True, slots=True)
class Rise:
    """A time during which the delay stayed well above the baseline."""

    start: int
    end: int
    rise_ms: float  # the median


def fit_drift(samples: Lags, back: Lags | None = None) -> float:
    """How fast the lag grows for the clocks' sake. A queue slants one direction only."""
    slopes = [_slope(samples), None if back is None else _slope(back, -1)]
    drift = min((slope for slope in slopes if slope is not None), key=abs, default=0.0)
    return drift if abs(drift) <= MOST_DRIFT else 0.0


def is_clock_step(change: Any, change_back: Any) -> Any:
    """Whether those changes in the two directions' least lags are a step. Arrays will do."""
    return (abs(change) >= _LEAST_STEP) & (
        abs(change + change_back) <= _STEP_MISMATCH * abs(change)
    )


def clock_steps(samples: Lags, back: Lags) -> list[tuple[int, int]]:
    """For each step, the times between which it lies."""
    if (slices := min(len(samples), len(back)) // _SLICE_SAMPLES) < 3:
        return []
    fewer = min(samples, back, key=len).times
    edges = fewer[np.linspace(0, len(fewer) - 1, min(slices, _SLICES) + 1).astype(np.int64)]
    (filled, floors), (filled_back, floors_back) = _floors(samples, edges), _floors(back, edges)
    both, here, there = np.intersect1d(filled, filled_back, return_indices=True)
    ours, theirs = samples.lags[floors[here]], back.lags[floors_back[there]]
    # The slice that holds a step has the lower floor of each direction, so look across it.
    change, passed = ours[2:] - ours[:-2], edges[both[2:] + 1] - edges[both[:-2]]
    stepped = is_clock_step(change, theirs[2:] - theirs[:-2]) & (abs(change) > MOST_DRIFT * passed)
    steps: list[tuple[int, int]] = []
    for at in np.flatnonzero(stepped):
        start, end = int(edges[both[at]]), int(edges[both[at + 2] + 1])
        steps.append((steps.pop()[0] if steps and start <= steps[-1][1] else start, end))
    return steps


def over_baseline(samples: Lags, back: Lags) -> tuple[Times, Floats]:
    """The samples' times and rises, without those next to a clock step. `back` may be empty."""
    bounds = np.array(clock_steps(samples, back), np.int64).ravel()
    parts, parts_back = (np.searchsorted(bounds, each.times) for each in (samples, back))
    times, rises = [samples.times[:0]], [np.empty(0)]
    for number in range(0, len(bounds) + 1, 2):
        if len(part := samples.where(parts == number)):
            drift = fit_drift(part, back.where(parts_back == number))
            times.append(part.times)
            rises.append(Baseline.fit(part, drift).rises(part))
    return np.concatenate(times), np.concatenate(rises)


def round_trip(samples: Lags, back: Lags) -> float | None:
    """The median, in milliseconds. Each sample is added to the next one that came back."""
    if not (len(samples) and len(back)):
        return None
    fewer, more = sorted((samples, back), key=len)
    near = np.minimum(np.searchsorted(more.times, fewer.times), len(more) - 1)
    drifted = fit_drift(more, fewer) * (more.times[near] - fewer.times)
    return _ms(max(float(np.median(fewer.lags + more.lags[near] - drifted)), 0.0))


def reordered(sent: Times | Floats, arrived: Times | Floats) -> float:
    """The share of packets that arrived after one which was sent later (as in RFC 4737)."""
    if not np.count_nonzero((sent[1:] < sent[:-1]) | (arrived[1:] < arrived[:-1])):
        return 0.0
    in_order = sent[np.lexsort((sent, arrived))]
    return int(np.count_nonzero(in_order < np.maximum.accumulate(in_order))) / max(len(sent), 1)


def summarise(
    rises: Floats,
    round_trip_ms: float | None = None,
    reordered: float = 0.0,
    fewest: int = FEWEST_SAMPLES,
) -> Delay | None:
    """`rises` are in order of time. None where they are too few."""
    if len(rises) < fewest:
        return None
    median, high = np.quantile(np.maximum(rises, 0), (0.5, 0.95))
    jitter = np.abs(np.diff(rises)).sum() / max(len(rises) - 1, 1)
    return Delay(_ms(median), _ms(high), _ms(jitter), round_trip_ms, round(reordered, 4))


def find_rises(times: Times, rises: Floats) -> list[Rise]:
    """In order of time. A few late packets by themselves are jitter."""
    if len(rises) < FEWEST_SAMPLES:
        return []
    limit = max(_LEAST_RISE, _QUIET_FACTOR * float(np.quantile(rises, _QUIET_QUANTILE)))
    edges = np.flatnonzero(np.diff(rises > limit, prepend=False, append=False)).reshape(-1, 2)
    spans: list[tuple[int, int]] = []
    for start, stop in edges[edges[:, 1] - edges[:, 0] >= FEWEST_SAMPLES].tolist():
        goes_on = spans and times[start] - times[spans[-1][1] - 1] < _SAME_RISE
        spans.append((spans.pop()[0] if goes_on else start, stop))
    return [
        Rise(int(times[start]), int(times[stop - 1]), _ms(np.median(part[part > limit])))
        for start, stop in spans
        for part in [rises[start:stop]]
    ]


def _floors(samples: Lags, edges: Times) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The slices that hold a sample, and the place of the least lag in each."""
    slices = np.searchsorted(edges[1:-1], samples.times, "right")
    starts = np.flatnonzero(np.diff(slices, prepend=-1))
    parts = np.split(samples.lags, starts[1:])
    return slices[starts], starts + np.array([part.argmin() for part in parts])


def _slope(samples: Lags, sign: int = 1) -> float | None:
    if (slices := min(len(samples) // _SLICE_SAMPLES, _SLICES)) < 2:
        return None
    edges = samples.times[np.linspace(0, len(samples) - 1, slices + 1).astype(np.int64)]
    floors = _floors(samples, edges)[1]
    apart = max(len(floors) // _SLOPE_DIVISOR, 1)
    early, late = floors[:-apart], floors[apart:]
    if not len(early):
        return None
    passed = np.maximum(samples.times[late] - samples.times[early], 1)
    return sign * float(np.median((samples.lags[late] - samples.lags[early]) / passed))


def _ms(nanoseconds: Any) -> float:
    return round(float(nanoseconds) / MILLISECOND, 3)
