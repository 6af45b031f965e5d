"""Each link's delay, from the packets that the source and each hop timed.

The problem: a hop times packets under its own key, so that no router upstream can tell which to
hurry. But then two hops time different packets, and only the source has the times of them all.

The method: each hop's lags from the source give its rise over a baseline (baseline.py). A link's
rise is its far end's, less its near end's at the same moment, which is interpolated between the
near end's own samples. How well those samples predict each other tells how much of the link's
jitter and 95th percentile is only the upstream links' doing, and how sure its rise is.

Two hops' baselines rest on different packets, so a router upstream that hurries a few can lower one
and not the other. A link's rise is therefore no more than that of its own median lag.

What always holds: the last point's rise rests on the two ends alone, and is judged by itself. A
rise on one link changes the figures of that link alone, and a liar can only move it between its own
two links, or widen the blame to a stretch that it lies in.
"""

import math
from itertools import pairwise

import msgspec
import numpy as np

from pqm.delay import FEWEST_SAMPLES, Delay, Floats, reordered
from pqm.judging.baseline import Floor, RunningBaseline
from pqm.judging.delay import DelayAlarms, with_delay
from pqm.judging.measure import SIGMAS
from pqm.path.sketches import Ends, Judged
from pqm.protocol.onion import Layer
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.protocol.totals import SHORTEST_PAUSE, Totals
from pqm.protocol.verdict import LinkVerdict, Status

_MEDIAN_ERROR = 1.25  # of a median of n normal values, in standard deviations over √n
_FULL_MARGIN = 0.75  # packets that trail their marker by this much of a margin may be beyond it
_LAST_PART = 4  # the last quarter of an interval's samples tell how things stand at its cut
_RATE_DOUBT = 1.5  # how much the rate at a cut may exceed the interval's average
_NO_NOISE = np.zeros(2)
_SAME_TIME = 2  # intervals within which two directions' lags make one round trip


class RoundTrips:
    """Each link's latest lag, for the judge of the path that crosses it the other way."""

    def __init__(self) -> None:
        self._lags: dict[tuple[str, str], tuple[float, float, float]] = {}

    def add(
        self, ends: tuple[str, str], ended: float, lag: float, drift: float, interval: float
    ) -> float | None:
        """The round trip in seconds, in which the clocks' offset cancels, if it is known."""
        self._lags[ends] = ended, lag, drift
        then, back, back_drift = self._lags.get((ends[1], ends[0]), (math.inf, 0.0, 0.0))
        if abs(ended - then) > _SAME_TIME * interval:
            return None
        return max(lag + back + back_drift * (ended - then), 0.0)


class _Samples(msgspec.Struct, frozen=True, gc=False):
    """One hop's, in seconds and in the order in which the source saw them."""

    times: Floats
    lags: Floats
    rises: Floats
    reordered: float


class DelayWatch:
    def __init__(self, spec: PathSpec, round_trips: RoundTrips | None) -> None:
        self._spec, self._round_trips = spec, round_trips or RoundTrips()
        self._baselines = [RunningBaseline() for _ in spec.points]
        self._medians = {ends: RunningBaseline() for ends in pairwise(range(1, len(spec.points)))}
        self._samples: dict[int, _Samples] = {}
        self._ends_high = False
        self._in_flight: dict[int, float] = {}
        self._alarms = DelayAlarms(spec.max_delay)  # by the hop that a link leads to, or None

    def remember(self) -> list[tuple[Floor | None, float]]:
        """Each hop's baseline, and then each link's but the first."""
        links = (self._medians[ends] for ends in pairwise(range(1, len(self._baselines))))
        return [(each.lowest(), each.drift) for each in (*self._baselines, *links)]

    def recall(self, memory: list[tuple[Floor | None, float]]) -> None:
        hops, kept = len(self._baselines), [RunningBaseline(*each) for each in memory]
        if len(kept) in (hops, 2 * hops - 2):
            self._baselines = kept[:hops]
            self._medians.update(zip(pairwise(range(1, hops)), kept[hops:], strict=False))

    def observe(self, report: Report) -> dict[int, float]:
        """Gives the hops that packets may still be on their way to, and about how many are."""
        source, self._samples = report.layers[0], {}
        for hop, layer in enumerate(report.layers[1:], 1):
            if layer.timed and len(source.timed) >= hop:
                sent, arrived = source.timed[hop - 1].match(layer.timed[0])
                if len(sent):
                    self._samples[hop] = self._over_baseline(
                        hop, sent / 1e9, (arrived - sent) / 1e9
                    )
        if not self._spec.max_delay:
            return {}
        late = ((hop, self._trailing(source, report.layers[hop], hop)) for hop in self._samples)
        rate = _RATE_DOUBT * source.packets / self._spec.interval
        before, self._in_flight = self._in_flight, {hop: rate * s for hop, s in late if s}
        return before | self._in_flight  # those of the last cut arrive in this interval

    def add_to(self, judged: Judged, report: Report) -> None:
        timed = [hop for hop, each in self._samples.items() if len(each.times) >= FEWEST_SAMPLES]
        for near, far in pairwise([0, *timed]):
            delay, sure_ms = self._measure(report, near, far)
            self._keep(judged, (near, far), delay, self._alarms.observe(far, sure_ms))
        if timed and timed[-1] == len(self._baselines) - 1:
            self._compare_ends(judged, report, timed)

    def _compare_ends(self, judged: Judged, report: Report, timed: list[int]) -> None:
        """A rise that no link owns up to lies between the source and the first hop to show it."""
        rises = {hop: _median(self._samples[hop].rises) for hop in timed}
        waited = self._ends_high  # one interval more, in which a link may show the rise itself
        self._ends_high = self._alarms.observe(None, 1000 * rises[timed[-1]])
        if waited and self._ends_high and not judged.faulty():
            far = next(hop for hop in timed if rises[hop] >= self._spec.max_delay)
            self._keep(judged, (0, far), self._measure(report, 0, far)[0], alarm=True)

    def _over_baseline(self, hop: int, times: Floats, lags: Floats) -> _Samples:
        rises = self._baselines[hop].rises(times, lags)
        return _Samples(times, lags, rises, reordered(times, times + lags))

    def _trailing(self, source: Layer, layer: Layer, hop: int) -> float:
        """By how many seconds the packets trail the marker, if by more than the margin cancels."""
        if not (source.totals and layer.totals):
            return 0.0
        lags = self._samples[hop].lags
        behind = _median(lags[-max(len(lags) // _LAST_PART, 1) :])
        behind -= (layer.totals.time - source.totals.time) / 1e9
        if behind > _FULL_MARGIN * self._spec.margin:
            return behind
        # A queue that has only just begun to hold them shows as a pause that goes on at the cut.
        paused = _paused_for(layer.totals) - _paused_for(source.totals)
        held = _RATE_DOUBT * paused * source.packets / self._spec.interval
        explains = 0 < source.packets - layer.packets <= held
        return paused if paused >= SHORTEST_PAUSE / 1e9 and explains else 0.0

    def _measure(self, report: Report, near: int, far: int) -> tuple[Delay, float]:
        """Also the least that the rise can be, in milliseconds."""
        own = self._samples[far]
        rises, lags, noise, drift = own.rises, own.lags, _NO_NOISE, self._baselines[far].drift
        overtaken = own.reordered
        if before := self._samples.get(near):
            rises = rises - np.interp(own.times, before.times, before.rises)
            lags = lags - np.interp(own.times, before.times, before.lags)
            noise = before.rises[1:-1] - (before.rises[:-2] + before.rises[2:]) / 2
            drift -= self._baselines[near].drift
            overtaken = max(overtaken - before.reordered, 0.0)
        ends = self._spec.points[near], self._spec.points[far]
        trip = self._round_trips.add(ends, report.ended, _median(lags), drift, self._spec.interval)
        error = _MEDIAN_ERROR * math.sqrt(noise @ noise / len(noise) / min(len(rises), len(noise)))
        if before:
            most = self._most_rise((near, far), own.times, _median(lags), SIGMAS * error)
            rises = rises - max(_median(rises) - most, 0.0)
        middle, p95 = _median_and_p95(rises)
        rise = max(middle, 0.0)
        high = max(p95 - max(_median_and_p95(noise)[1], 0.0), rise)
        jitter = math.sqrt(max(_jitter(rises) ** 2 - _jitter(noise) ** 2, 0.0))
        trip_ms = None if trip is None else _ms(trip)
        delay = Delay(_ms(rise), _ms(high), _ms(jitter), trip_ms, round(overtaken, 4))
        return delay, 1000 * (rise - SIGMAS * error)

    def _most_rise(self, ends: Ends, times: Floats, lag: float, doubt: float) -> float:
        """Of the median lag between two hops, over the lowest that it has surely been."""
        baseline = self._medians.setdefault(ends, RunningBaseline())
        return float(baseline.rises(times[-1:], np.array([lag + doubt]))[0])

    def _keep(self, judged: Judged, ends: Ends, delay: Delay, alarm: bool) -> None:
        link = judged.verdicts.get(ends)
        if link is None and alarm:
            link = LinkVerdict(self._spec.points[ends[0]], self._spec.points[ends[1]], Status.OK)
        if link is None:
            judged.delays[ends] = delay
            return
        judged.verdicts[ends] = with_delay(link, delay, alarm)


def _paused_for(totals: Totals) -> float:
    return max((end - start for start, end in totals.pauses if end == totals.time), default=0) / 1e9


def _median(values: Floats) -> float:
    return _median_and_p95(values)[0]


def _median_and_p95(values: Floats) -> tuple[float, float]:
    """NumPy's own cost ten times as much on so few values."""
    ranked, count = values.copy(), len(values)
    ranked.sort()
    median = (ranked.item(count // 2) + ranked.item((count - 1) // 2)) / 2
    return median, ranked.item(round(0.95 * (count - 1)))


def _jitter(values: Floats) -> float:
    return float(np.add.reduce(np.abs(values[1:] - values[:-1]))) / (len(values) - 1)


def _ms(seconds: float) -> float:
    return round(1000 * seconds, 3)
