"""One tally while it is being counted."""

import zlib
from collections.abc import Iterable
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pqm.flows.changes.signature import Signature
from pqm.flows.meter import FlowMeter
from pqm.flows.sizes import LargestPackets, SizeCounter
from pqm.flows.summary import FlowTable
from pqm.network.report import Tally
from pqm.network.spec import NetworkSpec
from pqm.protocol.totals import Totals, TotalsCounter
from pqm.sketch import _counters
from pqm.sketch.samples import Sampler
from pqm.sketch.sketch import Sketch

LEADING, WITHIN, TRAILING = range(3)  # where packets lie: in an interval, or in either margin


class Counter:
    """Times are Unix nanoseconds. Only one `with_flows` counts flows and pauses."""

    def __init__(self, spec: NetworkSpec, interval: int, with_flows: bool) -> None:
        self._spec, self._interval, self._with_flows = spec, interval, with_flows
        self.packets = self.size = self.trailing = self.short_lived = self.expiring = 0
        self.meter: FlowMeter | None = None  # made by the first packet, as the sketches are
        self.sizes: SizeCounter | None = None
        self.largest: LargestPackets | None = None
        self._sketches: tuple[Sketch, Sketch] | None = None
        self._sampler = Sampler()
        self._pauses = TotalsCounter()
        self._pauses.read(spec.start_ns(interval))
        self._joined: list[Totals] = []  # the pauses of the counters that were added to it

    def add(
        self,
        part: int,
        records: NDArray[np.void],
        tokens: NDArray[np.uint64],
        times: NDArray[np.int64],
        where: NDArray[np.bool] | None,
    ) -> None:
        if not (count := len(records) if where is None else int(np.count_nonzero(where))):
            return
        if count == len(records):
            where = None
        keyed = tokens, self._both()[part != WITHIN].counters, self._sampler.memory, None, 0
        self.trailing += count * (part == TRAILING)
        self.packets += count * (part == WITHIN)
        if part != WITHIN or not self._with_flows:
            _counters.count([keyed], where, times)
            return
        if self.sizes is None or self.largest is None:
            self.sizes, self.largest = SizeCounter(), LargestPackets()
        by_size = self.sizes.counts, self.largest.cells
        self.size += _counters.count([keyed], where, times, records, *by_size)[1]
        self._pauses.add(times if where is None else times[where])
        if self._spec.victims:
            self._own_meter().add(records, where)

    @classmethod
    def sum(cls, counters: Iterable[Self]) -> Self:
        """Of counters under one key, which stay as they are."""
        first, *_ = parts = list(counters)
        total = cls(first._spec, first._interval, first._with_flows)
        if len(used := [part for part in parts if part._sketches]) == 1:
            return used[0]
        for part in used:
            total.packets += part.packets
            total.size += part.size
            total.trailing += part.trailing
            total.short_lived += part.short_lived
            total.expiring += part.expiring
            for ours, theirs in zip(total._both(), part._both(), strict=True):
                ours.counters += theirs.counters
            total._sampler.merge(part._sampler)
            total._joined.append(part._read_pauses())
            if part.sizes and part.largest:
                total.sizes = total.sizes + part.sizes if total.sizes else part.sizes
                total.largest = total.largest + part.largest if total.largest else part.largest
            if part.meter:
                total._own_meter().merge(part.meter)
        return total

    def tally(self, epoch: int, total: int, basis: bytes = b"") -> Tally:
        pauses = self._read_pauses().pauses if self._with_flows else ()
        totals = Totals(epoch, total, self._spec.start_ns(self._interval + 1), pauses)
        if self._sketches is None:
            return Tally(0, 0, 0, totals, basis=basis)
        within, margin = (s.to_bytes() if s.counters.any() else b"" for s in self._sketches)
        timed = self._sampler.packets().to_bytes(self._spec.start_ns(self._interval))
        flows = zlib.compress(self.table().to_bytes(), 1) if self.meter else b""
        counts = self.packets, self.size, self.trailing
        sketches, sizes = (within, margin, timed, flows), self.sizes.sizes() if self.sizes else None
        return Tally(*counts, totals, *sketches, basis, self.short_lived, sizes, self.expiring)

    def signature(self) -> bytes | None:
        if not self._spec.victims:
            return None
        return (Signature.of_meter(self.meter) if self.meter else Signature()).to_bytes()

    def table(self) -> FlowTable:
        if self.meter and self.meter.forgotten:
            return self.meter.summary().table
        # Its summary would also sample the traffic mix, which costs more than the table.
        table = FlowTable.sized_for(self._spec.victims, self._spec.flow_seed(self._interval))
        if self.meter:
            flows = self.meter.flows()
            table.add_flows(flows["id"], flows["packets"])
        return table

    def _read_pauses(self) -> Totals:
        return sum(self._joined, self._pauses.read(self._spec.start_ns(self._interval + 1)))

    def _both(self) -> tuple[Sketch, Sketch]:
        if self._sketches is None:
            self._sketches = Sketch(self._spec.bins), Sketch(self._spec.bins)
        return self._sketches

    def _own_meter(self) -> FlowMeter:
        if self.meter is None:
            seed = self._spec.flow_seed(self._interval)
            self.meter = FlowMeter(self._spec.victims, seed, keep_names=True)
        return self.meter
