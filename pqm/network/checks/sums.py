"""Adding up the tallies on the two sides of a check, with no judgement."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add

import numpy as np
from numpy.typing import NDArray

from pqm.errors import InputError
from pqm.flows.summary import FlowSummary, FlowTable
from pqm.judging.measure import LinkMeasure, PointMeasure, measure_between
from pqm.network.checks.causes import Expected
from pqm.network.report import Tally
from pqm.network.spec import NetworkSpec
from pqm.sketch.estimate import Distance, distance
from pqm.sketch.samples import TimedPackets
from pqm.sketch.sketch import Sketch


@dataclass
class Sum:
    """What was sent into a wire or a router, and what came out. A tally may be anything that a
    liar sealed, so what reads its bytes raises InputError.
    """

    spec: NetworkSpec
    interval: int
    sent: Sequence[Tally]
    got: Sequence[Tally]
    expected: Expected = field(default_factory=Expected)

    @cached_property
    def packets(self) -> int:
        return sum(tally.packets for tally in self.sent)

    @cached_property
    def net(self) -> int:
        return self.packets - sum(tally.packets for tally in self.got)

    @property
    def beyond_expected(self) -> int:
        return self.net - self.expected.packets

    @property
    def trailing(self) -> tuple[int, int]:
        """The packets sent and got in the margin after the interval."""
        return sum(t.trailing for t in self.sent), sum(t.trailing for t in self.got)

    @property
    def totals(self) -> tuple[int, int]:
        """Expected drops count as got."""
        sent, got = (sum(t.totals.packets for t in side) for side in (self.sent, self.got))
        return sent, got + self.expected.so_far

    @property
    def epochs(self) -> int:
        """Totals can be subtracted from earlier ones only while this stays the same."""
        tallies = (*self.sent, *self.got)
        own = sum(t.totals.epoch + int.from_bytes(t.basis) for t in tallies)
        return (own + self.expected.epochs) % (1 << 63)

    @cached_property
    def measure(self) -> LinkMeasure:
        found = distance(self._difference("within"), self._difference("margin"))
        got = self.packets - self.net
        if found.packets > self.packets + got:
            found = Distance(self.packets + got, unbounded=self.packets + got)
        near, far = PointMeasure(Distance(), self.packets), PointMeasure(found, got, self.net)
        threshold = self.packets * self.spec.guarantee.threshold
        return measure_between(self.packets, near, far, threshold, 0.0)

    @cached_property
    def times(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """When a few packets were sent, and when they came out, each by its own node's clock."""
        origin = self.spec.start_ns(self.interval)
        return timed_packets(self.sent, origin).match(timed_packets(self.got, origin))

    @property
    def lags(self) -> NDArray[np.float64]:
        """In seconds."""
        sent, got = self.times
        return (got - sent) / 1e9

    def table(self, tallies: Sequence[Tally]) -> FlowTable:
        victims, seed = self.spec.victims, self.spec.flow_seed(self.interval)
        limit = FlowSummary.limit(victims)
        tables = [
            FlowTable.of_a_point(_inflated(t.flows, limit), victims, seed)
            for t in tallies
            if t.flows
        ]
        return reduce(add, tables) if tables else FlowTable.sized_for(victims, seed)

    def _difference(self, part: str) -> Sketch:
        ours, theirs = ([getattr(t, part) for t in side] for side in (self.sent, self.got))
        total = Sketch(self.spec.bins)
        if ours != theirs:  # as they are on a healthy wire between good clocks
            for data in filter(None, ours):
                total.counters += Sketch.from_bytes(data, total.bins).counters
            for data in filter(None, theirs):
                total.counters -= Sketch.from_bytes(data, total.bins).counters
        return total


def timed_packets(tallies: Sequence[Tally], origin: int) -> TimedPackets:
    """Those of all the tallies, but for a packet that is in two."""
    parts = [TimedPackets.from_bytes(t.timed or b"\0", origin) for t in tallies]
    if len(parts) == 1:
        return parts[0]
    every = np.concatenate([part.ids for part in parts])
    ids, places, copies = np.unique(every, return_index=True, return_counts=True)
    times = np.concatenate([part.times for part in parts])
    return TimedPackets(ids[copies == 1], times[places[copies == 1]])


def _inflated(data: bytes, limit: int) -> bytes:
    try:
        return zlib.decompressobj().decompress(data, limit)
    except zlib.error:
        raise InputError("the flow table is damaged") from None
