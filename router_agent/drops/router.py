"""This router's drops: from the tracepoint where BPF is to be had, and else from counters.

Even with BPF two things come from counters. A frame that a network card refuses never reaches the
tracepoint. And the kernel calls a full connection table a firewall's drop, so the table's own
counter says how many of the untracked packets that the firewall seems to have dropped were its.
Likewise a driver's counter tells its drops from a queue's, where the kernel gives neither a reason.
"""

import contextlib
import logging
import socket
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from pqm.errors import PqmError
from pqm.protocol.drops import FIREWALL
from router_agent.drops import counters
from router_agent.drops.base import Dropped, DropWatch, Selector, Stage, Taken, selects
from router_agent.drops.counters import DRIVER_DROPS, Counts, Interfaces
from router_agent.drops.feed import DropFeed
from router_agent.drops.kernel.btf import Unavailable
from router_agent.drops.kernel.buffers import Buffers
from router_agent.drops.kernel.layout import KernelDrop, Sign
from router_agent.drops.kernel.made import MadeFilter
from router_agent.drops.kernel.reasons import reason_for, stage_of
from router_agent.drops.kernel.tracer import TracedDrops, Tracer
from router_agent.firewall.finder import RuleFinder
from router_agent.stack.layers import Stack
from router_agent.system.connections import Connections

log = logging.getLogger(__name__)

_FRESH = 0.005  # seconds for which one sample of the counters serves all watches
_TABLE_FULL = ("conntrack-full", 0)


@dataclass(frozen=True, slots=True)
class _Sample:
    time: float
    interfaces: Interfaces
    counts: Counts


class RouterDrops:
    """What the watches of one agent share."""

    def __init__(self, tracer: Tracer | None = None, why_not: str = "") -> None:
        self.tracer, self.why_not = tracer, why_not
        self.feed: DropFeed | None = None
        self.made: MadeFilter | None = None  # there is one wherever there is a feed
        self.connections: Connections | None = None
        self.finder: RuleFinder | None = None
        self._latest: dict[bool, _Sample] = {}

    @classmethod
    def load(cls, with_packets: bool = False) -> Self:
        """The one step that needs CAP_BPF and CAP_PERFMON."""
        try:
            try:
                return cls._with_packets() if with_packets else cls(Tracer())
            except Unavailable as trouble:
                return cls(Tracer(), str(trouble))
        except Unavailable as trouble:
            return cls(None, str(trouble))

    @classmethod
    def _with_packets(cls) -> Self:
        with contextlib.ExitStack() as loading:
            buffers = loading.enter_context(contextlib.closing(Buffers()))
            made = loading.enter_context(contextlib.closing(MadeFilter()))
            drops = cls(tracer := Tracer(buffers.table))
            drops.feed, drops.made = DropFeed(tracer, buffers), made
            loading.pop_all()
        return drops

    def __str__(self) -> str:
        if self.tracer:
            said = "counted by BPF, with the kernel's reason for each"
            return f"{said}, but not hashed, because {self.why_not}" if self.why_not else said
        return (
            f"read from counters, because {self.why_not}. "
            "Counters cover all traffic together, and do not show a firewall's drops"
        )

    def watch(self, selector: Selector) -> DropWatch:
        return _Watch(self, selector)

    def name_rules(self, user: str = "") -> RuleFinder:
        """Before any watch, and with CAP_NET_ADMIN. The caller starts the finder."""
        if not (tracer := self.tracer):
            raise PqmError(f"a firewall's drops are not counted, because {self.why_not}")
        self.finder = RuleFinder(lambda: _refused_traffic(tracer), user)
        return self.finder

    def close(self) -> None:
        for part in (self.finder, self.tracer, self.feed, self.made, self.connections):
            if part:
                part.close()

    def sample(self, everything: bool) -> _Sample:
        now, latest = time.monotonic(), self._latest.get(everything)
        if latest and now - latest.time < _FRESH:
            return latest
        try:
            interfaces, counts = counters.read_interfaces()
            if everything:
                counts.update(counters.read_queues_and_ip())
        except OSError:  # short of descriptors or memory; the next sample makes up for it
            return latest or _Sample(now, Interfaces(Stack({})), Counts())
        if (refused := counters.read_conntrack_drops()) is not None:
            counts[_TABLE_FULL] = refused
        self._latest[everything] = _Sample(now, interfaces, counts)
        return self._latest[everything]


def _refused_traffic(tracer: Tracer) -> Iterator[str]:
    """The interfaces whose packets the firewall has dropped since the last call."""
    for kind in tracer.rising():
        if reason_for(kind) == FIREWALL:
            with contextlib.suppress(OSError):  # the interface is gone
                yield socket.if_indextoname(kind.came_by) if kind.came_by else ""


class _Watch:
    def __init__(self, router: RouterDrops, selector: Selector) -> None:
        self._router, self._tracer, self._number = router, router.tracer, 0
        try:
            self._number = self._tracer.watch(selector) if self._tracer else 0
        except Unavailable as trouble:
            log.warning("some drops are read from counters, because %s", trouble)
            self._tracer = None
        self._last = router.sample(not self._tracer)
        self._prepared: deque[_Sample] = deque(maxlen=2)
        self._rules = router.finder.listen(partial(selects, selector)) if router.finder else None

    def prepare(self) -> None:
        self._prepared.append(self._router.sample(not self._tracer))

    def take(self, until: float) -> Taken:
        before, then = self._last.counts, self._nearest(until)
        self._last, interfaces = then, then.interfaces
        rises = {key: n - before[key] for key, n in then.counts.items() if key in before}
        if not self._tracer:
            return Taken([_counted(key, n, interfaces) for key, n in rises.items() if n > 0])
        reading = self._tracer.take(self._number, until)
        refused = rises.pop(_TABLE_FULL, None)
        drops = _traced(reading, interfaces, refused, rises, self._tracer.names_queues)
        unseen = ((key, n) for key, n in rises.items() if n > 0 and key[0] != DRIVER_DROPS)
        drops += [_counted(*each, interfaces) for each in unseen]
        return Taken(drops, reading.complete, rules=self._rules)

    def _nearest(self, moment: float) -> _Sample:
        """The counters are read afresh only where that comes nearer to the moment."""
        least, nearest = abs(time.monotonic() - moment), None
        for sample in self._prepared:
            if sample.time >= self._last.time and abs(sample.time - moment) <= least:
                least, nearest = abs(sample.time - moment), sample
        return nearest or self._router.sample(not self._tracer)

    def close(self) -> None:
        if self._tracer:
            self._tracer.forget(self._number)


def _counted(key: tuple[str, int], packets: int, interfaces: Interfaces) -> Dropped:
    reason, index = "transmit-errors" if key[0] == DRIVER_DROPS else key[0], key[1]
    came_by = index if reason in ("receive-errors", "tc-ingress") else None
    return replace(_placed(reason, packets, came_by, index, interfaces), all_traffic=True)


def dropped_as(reason: str, kind: KernelDrop, packets: int, interfaces: Interfaces) -> Dropped:
    came_by = kind.device if stage_of(reason) is Stage.ARRIVAL else kind.came_by
    drop = _placed(reason, packets, came_by, kind.device, interfaces)
    return replace(drop, arrived=interfaces.name(came_by), new=Sign.NEW in kind.signs)


def _traced(
    reading: TracedDrops,
    interfaces: Interfaces,
    refused: int | None,
    rises: dict[tuple[str, int], int],
    names_queues: bool,
) -> list[Dropped]:
    """`refused` is how many packets of any traffic found the connection table full."""
    by_driver = {index: n for (name, index), n in rises.items() if name == DRIVER_DROPS}
    drops = []
    for kind, packets in reading.drops.items():
        if (reason := reason_for(kind, names_queues)) is None:
            continue
        other, part = _TABLE_FULL[0], _found_no_room(kind, packets, refused)
        refused = refused and refused - part
        if reason != (or_else := reason_for(kind)) and or_else:
            other, part = or_else, min(packets, max(by_driver.get(kind.device, 0), 0))
            by_driver[kind.device] = by_driver.get(kind.device, 0) - part
        if part:
            drops.append(replace(dropped_as(other, kind, part, interfaces), corrected=True))
        drop = dropped_as(reason, kind, packets - part, interfaces)
        last, following = reading.just_before[kind], reading.just_after[kind]
        drops.append(replace(drop, just_before=last, just_after=following))
    return drops


def _found_no_room(kind: KernelDrop, packets: int, refused: int | None) -> int:
    if kind.reason != "NETFILTER_DROP" or Sign.UNTRACKED not in kind.signs:
        return 0
    if refused is None:
        return packets if counters.conntrack_is_full() else 0
    return min(packets, max(refused, 0))


def _placed(
    reason: str, packets: int, came_by: int | None, device: int, interfaces: Interfaces
) -> Dropped:
    stage = stage_of(reason)
    arrived_on = None if came_by is None else interfaces.stack(came_by)
    # A queue below a VLAN or a bond drops what a capture on that has seen leaving.
    left_on = interfaces.stack(device) if stage is Stage.DEPARTURE else frozenset()
    if reason in ("queue", "tc-egress", "link-down"):
        left_on = interfaces.above(device)
    return Dropped(reason, packets, stage, interfaces.name(device), arrived_on, left_on)
