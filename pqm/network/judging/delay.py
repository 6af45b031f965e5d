"""The delay on each wire and through each router, from the timed packets in the tallies.

A wire's lags are by two clocks, so they are taken over a baseline as on a path. These are wall
clocks, which step. A step raises one direction by as much as it lowers the other, and starts new
baselines. A router's lags are by one clock. They are taken for each interface by which packets
leave, since that is where they queue, and the worst interface stands for the router.
"""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from pqm.delay import FEWEST_SAMPLES, MILLISECOND, Delay, Times, is_clock_step, reordered, summarise
from pqm.errors import InputError
from pqm.judging.baseline import Floor, RunningBaseline
from pqm.judging.delay import DelayAlarms
from pqm.network.checks.check import Outcome
from pqm.network.checks.checks import Reports
from pqm.network.checks.sums import timed_packets
from pqm.network.report import NodeReport
from pqm.network.spec import NetworkSpec
from pqm.network.topology import End, Wire
from pqm.protocol.verdict import PointState

Baselines: TypeAlias = dict[str, tuple[Floor | None, float]]  # each one's lowest floor and drift
_Samples: TypeAlias = tuple[Times, Times]  # when packets were sent, and when they came out


class Timing(NamedTuple):
    delay: Delay
    alarm: bool  # the rise has been too high for long enough


class NetworkDelayWatch:
    def __init__(self, spec: NetworkSpec, memory: Baselines) -> None:
        self._spec = spec
        self._baselines = {name: RunningBaseline(*each) for name, each in memory.items()}
        self._alarms = DelayAlarms(spec.max_delay)
        self._least: dict[Wire, int] = {}  # the least lag of its latest samples
        self._restarted: set[Wire] = set()  # since those

    @property
    def memory(self) -> Baselines:
        return {name: (each.lowest(), each.drift) for name, each in self._baselines.items()}

    def observe(self, reports: Reports, wires: Mapping[Wire, Outcome]) -> dict[str, Timing]:
        """By the name of a wire or a node."""
        samples, found = dict(_wire_samples(wires)), {}
        self._forget_stepped(reports, wires, samples)
        for wire, (sent, got) in samples.items():
            back = samples.get(_back(wire))
            trip = None if back is None else _round_trip_ms((sent, got), back)
            if timing := self._time(wire.name, sent, got, trip):
                found[wire.name] = timing
        for node, report in reports.nodes.items():
            timings = [
                self._time(str(End(node, port)), *times)
                for port, times in self._router_samples(reports.interval, report)
            ]
            if measured := [each for each in timings if each]:
                found[node] = max(measured, key=lambda t: (t.alarm, t.delay.rise_ms))
        return found

    def _time(self, name: str, sent: Times, got: Times, trip: float | None = None) -> Timing | None:
        times, lags = sent / 1e9, (got - sent) / 1e9
        rises = self._baselines.setdefault(name, RunningBaseline()).rises(times, lags)
        if (delay := summarise(rises * 1e9, trip, reordered(sent, got))) is None:
            return None
        return Timing(delay, self._alarms.observe(name, delay.rise_ms))

    def _router_samples(self, interval: int, report: NodeReport) -> Iterator[tuple[str, _Samples]]:
        origin = self._spec.start_ns(interval)
        with contextlib.suppress(InputError):
            if arriving := [t for port in report.ports.values() if (t := port.arriving.wire)]:
                came = timed_packets(arriving, origin)
                for name, port in report.ports.items():
                    if (tally := port.leaving.wire) and tally.timed:
                        sent, got = came.match(timed_packets([tally], origin))
                        if len(sent) >= FEWEST_SAMPLES:
                            yield name, (sent, got)

    def _forget_stepped(
        self, reports: Reports, wires: Iterable[Wire], samples: Mapping[Wire, _Samples]
    ) -> None:
        """With traffic one way only, a step must be told from its node's other wires, or from the
        restart that an agent reports after a large one.
        """
        self._restarted.update(wire for wire in wires if _has_restarted(reports, wire))
        least = {wire: int((got - sent).min()) for wire, (sent, got) in samples.items()}
        changes = {
            wire: lag - self._least[wire] for wire, lag in least.items() if wire in self._least
        }
        both_ways = {wire: changes[_back(wire)] for wire in changes if _back(wire) in changes}
        stepped = {
            wire
            for wire, back in both_ways.items()
            if is_clock_step(changes[wire], back)
            or (wire in self._restarted and min(changes[wire], back) < -MILLISECOND)
        }
        nodes = {node for wire in stepped for node in wire.nodes}
        self._restarted.update(w for w in wires if w not in both_ways and nodes & set(w.nodes))
        for wire in stepped | (self._restarted & (samples.keys() - both_ways.keys())):
            self._baselines.pop(wire.name, None)
        self._least |= least
        self._restarted -= samples.keys()


def _wire_samples(wires: Mapping[Wire, Outcome]) -> Iterator[tuple[Wire, _Samples]]:
    """A link with more than two ends has none, since its packets are timed by many clocks."""
    for wire, outcome in wires.items():
        with contextlib.suppress(InputError):
            if outcome.sum and not wire.shared and len(outcome.sum.times[0]):
                yield wire, outcome.sum.times


def _back(wire: Wire) -> Wire:
    return Wire(wire.ends[::-1])


def _has_restarted(reports: Reports, wire: Wire) -> bool:
    for node, interface in wire.ends:
        port = reports.nodes[node].ports.get(interface) if node in reports.nodes else None
        if port is None or port.arriving.state is PointState.RESTARTED:
            return True
    return False


def _round_trip_ms(*directions: _Samples) -> float:
    medians = (sorted((got - sent).tolist())[len(sent) // 2] for sent, got in directions)
    return round(max(sum(medians), 0) / MILLISECOND, 3)
