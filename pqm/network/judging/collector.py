"""Gathers the nodes' reports, and says when an interval can be judged.

The problem: intervals must be judged in order and with every report that exists, though after an
outage the reports come from spools in any order. Yet a dead node must not hold the others up, nor
may one that lies or whose clock is wrong.

The method: a node's status says from which interval on it still has reports, and shows its clock.
The oldest interval is judged once no node is awaited, or once half of them have waited out the
patience. A node that has used the patience up lately gets it only from the interval's end, so that
it cannot make the controller fall further behind.

`now` is monotonic time, and `wall` Unix time. Only differences between clocks matter: the nodes
need not agree with the controller's.
"""

import math
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field
from statistics import median_high, median_low

from pqm.errors import Refused
from pqm.network.messages import NodeStatus
from pqm.network.spec import NetworkSpec
from pqm.protocol.report import ReportHeader

MOST_BYTES = 256 << 20  # of reports that wait. Those of the next two intervals always get in
_MOST_PER_NODE = 32  # reports: four times what a node sends at once
_SHORT_WAIT = 0.5  # seconds
_PENALTY = 30  # intervals
_CLOCK_READINGS = 10  # statuses, of which the one that was delayed least counts
_LEAST_WRONG = 1.0  # seconds. Packets that cross the links measure smaller offsets better
# A busy node or broker delays statuses by varying times, and a clock is behind by a steady one.
_STEADY_READINGS, _STEADY = 3, 0.1
_UNEVEN = 2.0  # seconds by which a live node may report later than it did the last time
_RECONNECT = 5.0  # seconds that a node may take to find the broker again


@dataclass(slots=True)
class _Node:
    heard: float
    run: int = -1
    serial: int = -1
    first: int = 0
    readings: deque[float] = field(default_factory=lambda: deque(maxlen=_CLOCK_READINGS))
    slow_until: int = -1
    waiting: int = 0

    @property
    def is_steady(self) -> bool:
        best = sorted(self.readings)[-_STEADY_READINGS:]
        return len(best) == _STEADY_READINGS and best[-1] - best[0] < _STEADY


Held = dict[str, tuple[ReportHeader, bytes]]  # by node


class Collector:
    def __init__(
        self,
        spec: NetworkSpec,
        nodes: Collection[str],
        judged: int,
        now: float,
        trusted: Collection[str] = (),
    ) -> None:
        """`judged` is the latest interval that has a verdict, or -1. The `trusted` nodes, or all
        if there are none, say what the time is and where the intervals start.
        """
        self.judged = judged
        self.wrong_clocks: dict[str, float] = {}  # seconds ahead, as of the last `take`
        self.ahead = 0.0  # of the controller's clock, the median one
        self._spec = spec
        self._nodes = {name: _Node(now) for name in nodes}
        self._trusted = set(trusted or nodes)
        self._latest = math.inf  # no later interval has begun
        self._held: dict[int, Held] = {}
        self._bytes = 0
        self._quorum: tuple[int, float] | None = None  # an interval, and since when it has had one
        self.listen(now)

    def listen(self, now: float) -> None:
        """The controller may have missed what was sent before now."""
        self._deaf_until = now + _RECONNECT
        self._quorum = None

    def status(self, name: str, run: int, status: NodeStatus, now: float, wall: float) -> None:
        node = self._nodes[name]
        if run != node.run:
            node.readings.clear()
        elif status.serial <= node.serial:
            raise Refused("replayed", "a status that has been seen")
        node.run, node.serial, node.first, node.heard = run, status.serial, status.first, now
        node.readings.append(status.time - wall)

    def put(self, name: str, header: ReportHeader, data: bytes, now: float) -> bool:
        """False for a report that is of no use: it needs only its receipt. Raises Refused."""
        node, interval = self._nodes[name], header.interval
        node.heard = now
        if interval <= self.judged:
            return False
        if name in self._held.get(interval, ()):
            return True
        urgent = interval <= min(self._held, default=interval) + 1
        if node.waiting >= _MOST_PER_NODE or (self._bytes > MOST_BYTES and not urgent):
            raise Refused("busy", "too many reports came at once; its node sends it again")
        self._held.setdefault(interval, {})[name] = header, data
        self._bytes += len(data)
        node.waiting += 1
        return True

    def useless(self, wall: float) -> list[tuple[str, ReportHeader]]:
        """Removes the reports that a wrong clock or a liar has put into the wrong intervals."""
        offsets = {name: max(n.readings) for name, n in self._nodes.items() if n.readings}
        # Of two in the middle, the one that is nearer to the controller's clock.
        steady = {n: by for n, by in offsets.items() if by > 0 or self._nodes[n].is_steady}
        votes = [0.0, *(steady.get(name, 0.0) for name in offsets if name in self._trusted)]
        self.ahead = min(median_low(votes), median_high(votes), key=abs)
        limit = max(self._spec.interval / 2, _LEAST_WRONG)
        errors = {name: offset - self.ahead for name, offset in offsets.items()}
        self.wrong_clocks = {
            name: error
            for name, error in errors.items()
            if abs(error) > limit and (offsets[name] > limit or self._nodes[name].is_steady)
        }
        firsts = (self._nodes[name].first for name in offsets if name in self._trusted)
        earliest = min(firsts, default=0) - _MOST_PER_NODE
        latest = self._latest = (wall + max(self.ahead, 0) + limit) / self._spec.interval
        gone = [
            (name, header)
            for interval, held in self._held.items()
            for name, (header, _) in held.items()
            if name in self.wrong_clocks
            or (interval > latest and name in offsets)
            or (interval < earliest and self._trusted.isdisjoint(held))
        ]
        for name, header in gone:
            self._remove(header.interval, name)
        return gone

    def take(self, now: float, wall: float) -> tuple[int, Held] | None:
        """The next interval to be judged, if its time has come. Call `useless` first."""
        if not self._held or min(self._held) > self._latest:
            return None
        spec, interval = self._spec, min(self._held)
        quiet = spec.interval + max(spec.restart_grace, _UNEVEN)
        live = {
            name: node
            for name, node in self._nodes.items()
            if name not in self.wrong_clocks and now - max(node.heard, self._deaf_until) < quiet
        }
        held = self._held[interval]
        awaited = [n for name, n in live.items() if name not in held and n.first <= interval]
        # Its sender may have skipped ahead, to probe for a controller.
        skips = interval > self.judged + 1 > 0 and any(n.first < interval for n in live.values())
        if awaited or skips:
            ended = wall + self.ahead > spec.end_of(interval)
            if not ended or (2 * len(awaited) > len(live) and not self._is_overdue(interval, wall)):
                return None
            if self._quorum is None or self._quorum[0] != interval:
                self._quorum = interval, now
            patient = skips or any(node.slow_until < interval for node in awaited)
            since = max(self._quorum[1], self._deaf_until)
            hurried = not patient and self._is_overdue(interval, wall)
            if now - since < (min(_SHORT_WAIT, spec.interval / 2) if hurried else spec.patience):
                return None
        for node in awaited:
            node.slow_until = interval + _PENALTY
        taken = dict(held)
        for name in taken:
            self._remove(interval, name)
        self.judged = interval
        return interval, taken

    def _is_overdue(self, interval: int, wall: float) -> bool:
        return wall + self.ahead > self._spec.end_of(interval) + self._spec.patience

    def _remove(self, interval: int, name: str) -> None:
        self._bytes -= len(self._held[interval].pop(name)[1])
        self._nodes[name].waiting -= 1
        if not self._held[interval]:
            del self._held[interval]
