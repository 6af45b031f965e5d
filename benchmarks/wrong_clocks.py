"""The delay benchmark's rows on wrong clocks, made in one process so that no real clock changes.

The middle point of three has the wrong clock. Its packets go through the real parser, recorder,
reports and judge. For a step, their times first go through the agent's walk of a capture ring,
stamped with the wall clock as the kernel stamps them. libfaketime would not do: it leaves the
kernel's stamps alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from benchmarks.table import Row
from pqm.protocol.verdict import Status
from tests.support.clock_steps import times_across_step
from tests.support.lab import MILLI, SECOND, Lab, Stream

Clock = Callable[[np.ndarray], np.ndarray]  # sorted true times to a point's own, in nanoseconds


def drifting(ppm: int) -> Clock:
    return lambda times: times + times * ppm // 1_000_000


def stepping(by: int, at: int) -> Clock:
    return lambda times: times_across_step(times, by, at)


class WrongClockLab(Lab):
    def __init__(self, clock: Clock, interval: int, rate: int) -> None:
        super().__init__(3, rate, interval=interval, findings=True, max_delay=0.1)
        self._clock = clock
        self.links = {hop: self.delay(1, MILLI // 5) for hop in range(2)}  # a little jitter

    def record(self, hop: int, stream: Stream) -> dict:
        if hop == 1:
            times = np.append(stream.times, [time for time, _ in stream.markers])
            order, count = np.argsort(times, kind="stable"), len(stream.times)
            times[order] = self._clock(times[order])
            markers = zip(times[count:].tolist(), (data for _, data in stream.markers), strict=True)
            stream = replace(stream, times=times[:count], markers=tuple(markers))
        return super().record(hop, stream)


def _row(what: str, lab: Lab, intervals: int) -> Row:
    verdicts = lab.verdicts(intervals)
    not_ok = sum(verdict.status is not Status.OK for verdict in verdicts)
    rise = max(link.delay.rise_ms for v in verdicts for link in v.links if link.delay)
    figure = f"{not_ok} of {intervals} intervals not ok; a rise of at most {rise:.2f} ms"
    return what, figure, "", "no alarm", not not_ok


def rows(quick: bool) -> Iterator[Row]:
    intervals = 150 if quick else 720  # either way, the drift adds up to more than `max_delay`
    for ppm in (100, -100):
        yield _row(f"Drift of {ppm:+} ppm", WrongClockLab(drifting(ppm), 10, 20), intervals)
    for seconds in (1, -1):
        for where, at in (("within an interval", 5530 * MILLI), ("at a cut", 6030 * MILLI)):
            lab = WrongClockLab(stepping(seconds * SECOND, at), 1, 2000)
            yield _row(f"A step of {seconds:+} s, {where}", lab, 12)
