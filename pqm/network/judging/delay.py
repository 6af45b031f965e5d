"""The delay across each check, from the timed packets in its tallies.

Lags between two ends are by two clocks, so they are taken over a baseline as on a path. These are
wall clocks, which step. A step raises one direction by as much as it lowers the other, and starts
new baselines. A router's own lags are by one clock. They are taken for each interface by which
packets leave, since that is where they queue, and the worst interface stands for the router.

A router knows which packets its wires time, and could hurry those. So its neighbours and the edges
time their own, between each two of their ends, and the worst pair stands for their sum.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from msgspec.structs import replace

from pqm.delay import FEWEST_SAMPLES, MILLISECOND, Delay, is_clock_step, reordered, summarise
from pqm.judging.baseline import Floor, RunningBaseline
from pqm.judging.delay import DelayAlarms, with_delay
from pqm.network.checks.check import Outcome
from pqm.network.checks.checks import Outcomes, Reports
from pqm.network.checks.sums import Samples, timed_packets
from pqm.network.report import NodeReport
from pqm.network.spec import NetworkSpec
from pqm.network.topology import End, Wire
from pqm.protocol.verdict import PointState

Baselines: TypeAlias = dict[str, tuple[Floor | None, float]]  # each one's lowest floor and drift


class _Timing(NamedTuple):
    delay: Delay
    alarm: bool  # the rise has been too high for long enough


class NetworkDelayWatch:
    def __init__(self, spec: NetworkSpec, memory: Baselines) -> None:
        self._spec = spec
        self._baselines = {name: RunningBaseline(*each) for name, each in memory.items()}
        self._alarms = DelayAlarms(spec.max_delay)
        self._steps: dict[str, _ClockSteps] = {}  # by what goes before the names of its series

    @property
    def memory(self) -> Baselines:
        return {name: (each.lowest(), each.drift) for name, each in self._baselines.items()}

    def add_to(self, outcomes: Outcomes, reports: Reports) -> None:
        cables = [each for wire, each in outcomes.wires.items() if not wire.shared]
        for wire, timing in self._between_ends("", reports, cables).items():
            outcomes.wires[wire].figures = with_delay(outcomes.wires[wire].figures, *timing)
        for node, report in reports.nodes.items():
            ports = self._router_samples(reports.interval, report)
            if worst := _worst(self._time(str(End(node, port)), times) for port, times in ports):
                outcomes.routers[node].figures = with_delay(outcomes.routers[node].figures, *worst)
        outer = {f"around {node} ": each for node, each in outcomes.neighbours.items()}
        for prefix, each in (outer | {"edges ": outcomes.edges}).items():
            timed = self._between_ends(prefix, reports, [each]) if each else {}
            if each and (worst := _worst(timed.values())):
                each.figures, each.slow = replace(each.figures, delay=worst.delay), worst.alarm

    def _between_ends(
        self, prefix: str, reports: Reports, outcomes: Iterable[Outcome]
    ) -> dict[Wire, _Timing]:
        if prefix and not self._spec.max_delay:  # an outer sum's delay serves only the alarm
            return {}
        samples = {w: s for each in outcomes if each.sum for w, s in each.sum.between_ends.items()}
        for wire in self._steps.setdefault(prefix, _ClockSteps()).observe(reports, samples):
            self._baselines.pop(prefix + wire.name, None)
        found = {}
        for wire, times in samples.items():
            back = samples.get(_back(wire))
            trip = None if back is None else _round_trip_ms(times, back)
            if timing := self._time(prefix + wire.name, times, trip):
                found[wire] = timing
        return found

    def _time(self, name: str, samples: Samples, trip: float | None = None) -> _Timing | None:
        sent, got = samples
        baseline = self._baselines.setdefault(name, RunningBaseline())
        rises = baseline.rises(sent / 1e9, (got - sent) / 1e9)
        if (delay := summarise(rises * 1e9, trip, reordered(sent, got))) is None:
            return None
        return _Timing(delay, self._alarms.observe(name, delay.rise_ms))

    def _router_samples(self, interval: int, report: NodeReport) -> Iterator[tuple[str, Samples]]:
        origin = self._spec.start_ns(interval)
        if arriving := [t for port in report.ports.values() if (t := port.arriving.wire)]:
            came, _ = timed_packets(arriving, origin)
            for name, port in report.ports.items():
                if (tally := port.leaving.wire) and tally.timed:
                    sent, got = came.match(timed_packets([tally], origin)[0])
                    if len(sent) >= FEWEST_SAMPLES:
                        yield name, (sent, got)


class _ClockSteps:
    """For pairs of ends, by the word of those ends alone."""

    def __init__(self) -> None:
        self._least: dict[Wire, int] = {}  # the least lag of its latest samples
        self._restarted: set[Wire] = set()  # since those

    def observe(self, reports: Reports, samples: Mapping[Wire, Samples]) -> set[Wire]:
        """Those whose baselines must start anew.

        With traffic one way only, a step must be told from its node's other pairs, or from the
        restart that an agent reports after a large one.
        """
        least = {wire: int((got - sent).min()) for wire, (sent, got) in samples.items()}
        wires = self._least.keys() | least.keys()
        self._restarted.update(wire for wire in wires if _has_restarted(reports, wire))
        changes = {w: lag - self._least[w] for w, lag in least.items() if w in self._least}
        both_ways = {wire: changes[_back(wire)] for wire in changes if _back(wire) in changes}
        stepped = {
            wire
            for wire, back in both_ways.items()
            if is_clock_step(changes[wire], back)
            or (wire in self._restarted and min(changes[wire], back) < -MILLISECOND)
        }
        nodes = {node for wire in stepped for node in wire.nodes}
        self._restarted.update(w for w in wires if w not in both_ways and nodes & set(w.nodes))
        stepped |= self._restarted & (samples.keys() - both_ways.keys())
        self._least |= least
        self._restarted -= samples.keys()
        return stepped


def _worst(timings: Iterable[_Timing | None]) -> _Timing | None:
    measured = (each for each in timings if each is not None)
    return max(measured, key=lambda each: (each.alarm, each.delay.rise_ms), default=None)


def _back(wire: Wire) -> Wire:
    return Wire(wire.ends[::-1])


def _has_restarted(reports: Reports, wire: Wire) -> bool:
    ports = map(reports.port, wire.ends)
    return any(port is None or port.arriving.state is PointState.RESTARTED for port in ports)


def _round_trip_ms(*directions: Samples) -> float:
    medians = (sorted((got - sent).tolist())[len(sent) // 2] for sent, got in directions)
    return round(max(sum(medians), 0) / MILLISECOND, 3)
