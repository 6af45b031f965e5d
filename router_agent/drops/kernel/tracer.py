"""Loads the BPF program, tells it what to watch, and reads its counts.

Only loading needs a privilege. All that follows goes through shared memory. Totals only rise, and
each drop is handed out once, so a reading at a slightly wrong moment moves drops to the next
interval and loses none.
"""

import contextlib
import itertools
import os
import time
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from router_agent.clock import SECOND
from router_agent.drops.base import Selector
from router_agent.drops.kernel import ebpf, layout, program
from router_agent.drops.kernel.btf import Btf, Unavailable
from router_agent.drops.kernel.layout import MARK, ROW, ROWS, TABLE, TICKS, KernelDrop, Sign
from router_agent.drops.kernel.scratch import SCRATCH_BYTES
from router_agent.drops.kernel.steps import KernelField, compile_steps
from router_agent.drops.kernel.tcx import TcxFinder

_SHORTEST_TICK = 20  # as a power of two of nanoseconds: about a millisecond
_NEAR = 2  # ticks: a packet is captured and dropped within these, unless it waits in a queue
_IDLE_READINGS = 8  # after these a row is freed, since interfaces come and go
_MOST_WATCHES = (1 << layout.WATCH_BITS) - 1
_WORD = 1 << 32


@dataclass(slots=True)
class TracedDrops:
    drops: Counter[KernelDrop] = field(default_factory=Counter)  # since the reading before
    just_before: Counter[KernelDrop] = field(default_factory=Counter)  # the last of those
    just_after: Counter[KernelDrop] = field(default_factory=Counter)  # the first of the next
    complete: bool = True


class Tracer:
    """For the network namespace of the thread that makes it. Making one raises Unavailable."""

    def __init__(self, buffers: int | None = None) -> None:
        """`buffers` is the table of those into which it hands packets over."""
        with contextlib.ExitStack() as loading:
            scratch = ebpf.memory_per_cpu(SCRATCH_BYTES)
            loading.callback(os.close, scratch)
            btf = Btf.of_this_kernel()
            self._reasons = _reason_names(btf)
            self.names_queues = "QDISC_CONGESTED" in self._reasons.values()
            descriptors, arrays = [], []
            for kind, number in ((TABLE, 1), (ROW, ROWS), (MARK, ROWS * TICKS)):
                descriptor, memory = ebpf.shared_memory(kind.itemsize * number)
                loading.callback(os.close, descriptor)
                descriptors.append(descriptor)
                arrays.append(np.frombuffer(memory, kind))
            self._table, self._rows, self._history = arrays[0][0], arrays[1], arrays[2]
            self._taken, self._idle = [0] * ROWS, [0] * ROWS
            self._glimpsed = self._rows["total"].copy()
            self._watches: dict[int, Selector] = {}
            self._uncounted: dict[int, int] = {}
            self._numbers = itertools.cycle(range(1, _MOST_WATCHES + 1))
            self._install({})
            namespace = os.stat("/proc/thread-self/ns/net").st_ino
            table, rows, history = descriptors
            maps = program.Maps(scratch, table, rows, history, buffers)
            code = program.drop_counter(btf, maps, namespace)
            self._link = ebpf.attach(ebpf.assemble(code), btf.typedef("btf_trace_kfree_skb"))
        self.tcx: TcxFinder | None = None
        with contextlib.suppress(Unavailable):
            self.tcx = TcxFinder(btf)

    def close(self) -> None:
        os.close(self._link)
        if self.tcx:
            self.tcx.close()

    def watch(self, selector: Selector) -> int:
        """Starts to count, and returns the watch's number. Raises Unavailable if it has no room."""
        number = next(each for each in self._numbers if each not in self._watches)
        self._free_rows_of(number)  # a drop may have been under way when it was last forgotten
        self._install(self._watches | {number: selector})
        self._uncounted[number] = int(self._table["uncounted"])
        return number

    def forget(self, watch: int) -> None:
        self._install({number: each for number, each in self._watches.items() if number != watch})
        self._free_rows_of(watch)

    def take(self, watch: int, until: float) -> TracedDrops:
        """The drops up to a moment of the monotonic clock, which have not been taken yet."""
        shift, uncounted = _tick_shift(self._watches[watch]), int(self._table["uncounted"])
        reading = TracedDrops(complete=uncounted == self._uncounted[watch])
        self._uncounted[watch] = uncounted
        tick = round(until * SECOND / (1 << shift))
        for row in self._rows_of(watch):
            kind, taken = self.decode(int(self._rows["key"][row])), self._taken[row]
            if int(self._rows["total"][row]) == taken:
                self._idle[row] += 1
                if self._idle[row] >= _IDLE_READINGS:
                    self._free(row)
                continue
            early, total, late = (
                max(taken, self._total_before(row, tick + step, shift))
                for step in (-_NEAR, 0, _NEAR)
            )
            reading.drops[kind] += total - taken
            reading.just_before[kind] += max(total - early, 0)
            reading.just_after[kind] += max(late - total, 0)
            self._taken[row], self._idle[row] = total, 0
        return reading

    def allow(self, more: int, most: int) -> None:
        """Lets it hand over `more` bytes, and at `most` so many from now on."""
        spent = int(self._table["spent"])
        self._table["allowed"] = min(max(int(self._table["allowed"]), spent) + more, spent + most)

    @property
    def missed(self) -> int:
        """The packets so far that it could not hand over."""
        return int(self._table["missed"])

    def rising(self) -> list[KernelDrop]:
        """The kinds of drop of which there have been more since the last call, for any watch."""
        totals, before = self._rows["total"].copy(), self._glimpsed
        self._glimpsed = totals
        return [self.decode(key) for key in self._rows["key"][totals != before].tolist() if key]

    def _total_before(self, row: int, tick: int, shift: int) -> int:
        marks = self._history[row * TICKS :][:TICKS].copy()
        total, now = int(self._rows["total"][row]), time.monotonic_ns() >> shift
        after = marks["tick"] - np.uint32(tick % _WORD)  # wraps, so older marks come out huge
        first = int(after.argmin())
        if int(after[first]) > now - tick:
            return total
        return total - (total - int(marks["total"][first])) % _WORD

    def _install(self, watches: dict[int, Selector]) -> None:
        steps = compile_steps(watches)
        if len(steps) > layout.MOST_STEPS or len(watches) >= _MOST_WATCHES:
            raise Unavailable("the paths have more prefixes and `ignore` words than BPF can hold")
        base = 0 if self._table["start"] >= layout.MOST_STEPS else layout.MOST_STEPS
        entries = []
        for kind, low, high, yes, no in steps:
            value = low
            if kind == KernelField.MATCH:
                value |= _tick_shift(watches[low]) << 32 | watches[low].wanted << 40
            entries.append((value, max(high - low, 0), kind, base + yes, base + no, 0))
        self._table["steps"][base:][: len(steps)] = entries
        self._table["start"] = base + len(steps) - 1
        self._watches = watches

    def _rows_of(self, watch: int) -> list[int]:
        rows: list[int] = (self._rows["key"] & _MOST_WATCHES == watch).nonzero()[0].tolist()
        return rows

    def _free_rows_of(self, watch: int) -> None:
        for row in self._rows_of(watch):
            self._free(row)

    def _free(self, row: int) -> None:
        self._history[row * TICKS :][:TICKS] = 0
        self._taken[row], self._idle[row] = int(self._rows["total"][row]), 0
        self._rows["key"][row] = 0

    def decode(self, key: int) -> KernelDrop:
        return KernelDrop(
            self._reasons.get(key >> layout.REASON_AT & (1 << layout.REASON_BITS) - 1, "UNKNOWN"),
            Sign(key >> layout.SIGNS_AT & (1 << layout.SIGN_BITS) - 1),
            key >> layout.CAME_BY_AT & layout.INDEX_MASK,
            key >> layout.DEVICE_AT,
        )


def _tick_shift(selector: Selector) -> int:
    """The shortest tick with which the history reaches back far enough."""
    return max(_SHORTEST_TICK, int(selector.lag * SECOND / TICKS).bit_length())


def _reason_names(btf: Btf) -> dict[int, str]:
    try:
        numbers = btf.enum("skb_drop_reason")
    except Unavailable:
        numbers = {}
    if "SKB_DROP_REASON_PKT_TOO_BIG" not in numbers:  # the last of forwarding's to get a name
        raise Unavailable(
            "the kernel does not say why it drops packets, as Linux 5.19 and later do"
        )
    return {number: name.removeprefix("SKB_DROP_REASON_") for name, number in numbers.items()}
