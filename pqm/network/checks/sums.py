"""Adding up the tallies on the two sides of a check, with no judgement."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add
from typing import TypeAlias

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from pqm.delay import FEWEST_SAMPLES, Times
from pqm.errors import InputError
from pqm.flows.sizes import Sizes
from pqm.flows.summary import FlowSummary, FlowTable
from pqm.judging.measure import LinkMeasure, PointMeasure, measure_between
from pqm.network.checks.causes import Expected
from pqm.network.report import Tally
from pqm.network.spec import NetworkSpec
from pqm.network.topology import End, Wire
from pqm.sketch.estimate import Distance, distance
from pqm.sketch.samples import TimedPackets
from pqm.sketch.sketch import Sketch

Samples: TypeAlias = tuple[Times, Times]  # when packets were sent and came out, each by its clock


@dataclass
class Sum:
    """What was sent into a wire or a router, and what came out."""

    spec: NetworkSpec
    interval: int
    sent: Sequence[Tally]
    got: Sequence[Tally]
    expected: Expected = field(default_factory=Expected)
    ends: tuple[Sequence[End], Sequence[End]] = ((), ())  # whose those tallies are
    doomed: int = 0  # packets that came out with a TTL that was cut short, which no identity holds
    cancelled: Sequence[Tally] = ()  # packets that were rightly dropped, and count as got
    refused: int = 0  # of the packets sent, those that a router was meant to drop
    admitted: int = 0  # and the others that it says it dropped, which are not just late

    @property
    def to_pass(self) -> int:
        """What a threshold is a share of, so that a flood of scans does not raise it."""
        return max(self.packets - self.refused, 0)

    @property
    def accounted(self) -> list[Tally]:
        return [*self.got, *self.cancelled]

    @property
    def sizes(self) -> tuple[Sizes | None, Sizes | None]:
        """Of the packets sent, and of those accounted for."""
        far = [tally.sizes for tally in self.accounted if tally.sizes]
        return self.sent[0].sizes, reduce(add, far) if far else None

    @cached_property
    def packets(self) -> int:
        return sum(tally.packets for tally in self.sent)

    @cached_property
    def net(self) -> int:
        return self.packets - sum(tally.packets for tally in self.accounted)

    @property
    def beyond_expected(self) -> int:
        return self.net + self.expected.answers - self.expected.packets

    @property
    def trailing(self) -> tuple[int, int]:
        """The packets sent and got in the margin after the interval."""
        return sum(t.trailing for t in self.sent), sum(t.trailing for t in self.accounted)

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
        if (doomed := min(self.doomed - found.slipped, got)) > 0:  # each is one modified packet
            more = found.packets + 2 * doomed, found.unbounded + 2 * doomed
            found = replace(found, packets=more[0], unbounded=more[1])
        near, far = PointMeasure(Distance(), self.packets), PointMeasure(found, got, self.net)
        threshold = self.packets * self.spec.guarantee.threshold
        return measure_between(self.packets, near, far, threshold, 0.0)

    @cached_property
    def between_ends(self) -> dict[Wire, Samples]:
        """The timed packets, by the end that sent them and the end that got them."""
        (sent, got), senders, receivers = self._matched
        if not len(sent):
            return {}
        pairs, (froms, tos) = senders * len(self.got) + receivers, self.ends
        found, counts = np.unique(pairs, return_counts=True)
        if len(froms) * len(tos) > 1:  # most of a large sum's pairs have too few to go by
            found = found[counts >= FEWEST_SAMPLES]
        return {
            Wire((froms[pair // len(tos)], tos[pair % len(tos)])): (sent[at], got[at])
            for pair in found.tolist()
            for at in [pairs == pair]
        }

    @property
    def lags(self) -> NDArray[np.float64]:
        """In seconds."""
        sent, got = self._matched[0]
        return (got - sent) / 1e9

    @cached_property
    def _matched(self) -> tuple[Samples, NDArray[np.intp], NDArray[np.intp]]:
        """The packets that both sides timed, and the place of each one's tally on either side."""
        origin = self.spec.start_ns(self.interval)
        (ours, senders), (theirs, receivers) = (
            timed_packets(side, origin) for side in (self.sent, self.got)
        )
        here, there = ours.places_in(theirs)
        return (ours.times[here], theirs.times[there]), senders[here], receivers[there]

    def table(self, tallies: Sequence[Tally]) -> FlowTable:
        """Raises InputError: flow tables are large and seldom read, so they are checked here."""
        victims, seed = self.spec.victims, self.spec.flow_seed(self.interval)
        limit = FlowSummary.limit(victims)
        tables = [
            FlowTable.of_a_point(_inflated(t.flows, limit), victims, seed)
            for t in tallies
            if t.flows
        ]
        return reduce(add, tables) if tables else FlowTable.sized_for(victims, seed)

    def _difference(self, part: str) -> Sketch:
        ours, theirs = ([getattr(t, part) for t in side] for side in (self.sent, self.accounted))
        total = Sketch(self.spec.bins)
        if ours != theirs:  # as they are on a healthy wire between good clocks
            for data in filter(None, ours):
                total.counters += Sketch.from_bytes(data, total.bins).counters
            for data in filter(None, theirs):
                total.counters -= Sketch.from_bytes(data, total.bins).counters
        return total


def timed_packets(tallies: Sequence[Tally], origin: int) -> tuple[TimedPackets, NDArray[np.intp]]:
    """Those of all the tallies, but for a packet that is in two, and the place of each's tally."""
    parts = [TimedPackets.from_bytes(t.timed or b"\0", origin) for t in tallies]
    if len(parts) == 1:
        return parts[0], np.zeros(len(parts[0].ids), np.intp)
    every = np.concatenate([part.ids for part in parts])
    ids, places, copies = np.unique(every, return_index=True, return_counts=True)
    times, sole = np.concatenate([part.times for part in parts]), places[copies == 1]
    owners = np.repeat(np.arange(len(parts)), [len(part.ids) for part in parts])
    return TimedPackets(ids[copies == 1], times[sole]), owners[sole]


def _inflated(data: bytes, limit: int) -> bytes:
    try:
        return zlib.decompressobj().decompress(data, limit)
    except zlib.error:
        raise InputError("the flow table is damaged") from None
