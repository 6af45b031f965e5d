"""One scenario, running: a back end's network with the real programs watching it."""

import json
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

from pqm.config import names
from sim.loopback import Loopback
from sim.monitor import VERDICTS, Event, Layout, Monitor, orders_file
from sim.scenarios.faults import Fault
from sim.scenarios.network import NetworkFault, NetworkScenario
from sim.scenarios.scenario import Change, Scenario
from sim.supervisor import Supervisor

_GRACE = 10.0  # seconds for an agent that starts late or stalls: all share one machine


class Backend(Protocol):
    layout: Layout

    def apply(self, changes: Collection[Change]) -> None:
        """Put exactly these faults and reroutes in force."""

    def agents_started(self) -> None: ...


@dataclass(frozen=True, slots=True)
class Step:
    """Something that the simulator did."""

    change: Change
    begins: bool


class Simulation:
    def __init__(
        self, supervisor: Supervisor, scenario: Scenario, backend: str, seed: int = 1
    ) -> None:
        self.scenario = scenario
        self._supervisor = supervisor
        self._loopback = Loopback(supervisor)
        self._broker = self._loopback.free_tcp_address()
        self._cheats = {fault.node for fault in _faults(scenario.changes) if fault.kind.cheats}
        self._seed = seed
        self._ended: dict[str, float] = {}
        self.backends = [self._open(backend)] if scenario.paths else []
        if scenario.network:
            self.backends.append(self._open_network(backend, scenario.network))
        self.backend = self.backends[0]
        self.monitor: Monitor
        self.began = 0.0  # the Unix time at which the warm-up ends

    def start(self, dashboard_port: int | None = None, **defaults: object) -> None:
        """Start the programs, with whatever begins at time 0 already in force."""
        interval = self.scenario.interval
        self.apply(self._in_force(0))
        self.monitor = Monitor(self._supervisor, self._broker, dashboard_port)
        settings: dict[str, object] = {
            "interval": interval,
            "hop_timeout": max(interval, 1),
            "restart_grace": _restart_grace(self.scenario),
            **names.document(self.scenario.names),
        }
        layout = sum((each.layout for each in self.backends[1:]), self.backend.layout)
        if layout.links:  # a network's agents start one after another, and each reports alone
            settings |= {"network": {"restart_grace": _GRACE}}
        self.monitor.start(layout, settings | defaults, self._cheats)
        for backend in self.backends:
            backend.agents_started()
        # The first whole interval has no earlier one to cancel its slips against.
        self.began = time.time() + 1.5 * interval

    def apply(self, changes: Collection[Change]) -> None:
        for backend in self.backends:
            backend.apply(changes)
        for node in self._cheats:
            faults = [fault for fault in _faults(changes) if fault.node == node]
            orders = {"seed": self._seed, "faults": [(f.name, f.rate, f.path) for f in faults]}
            file = orders_file(self._supervisor, node)
            file.with_suffix(".new").write_text(json.dumps(orders))
            file.with_suffix(".new").replace(file)

    def counted(self, count: int) -> Iterator[Event]:
        """The first verdicts on intervals that lie wholly after the warm-up."""
        patience = 90 + (len(self.scenario.nodes) + 3) * self.scenario.interval
        return islice(filter(self._counts, self.monitor.verdicts(patience)), count)

    def play(self) -> Iterator[tuple[float, Step | Event]]:
        """Follow the scenario's timetable. Gives each step and controller event with its time."""
        self.monitor.wait_for_controller()
        zero = time.monotonic() + max(0, self.began - time.time())
        active: list[Change] = []
        while (now := max(0, time.monotonic() - zero)) < self.scenario.duration:
            if (wanted := self._in_force(now)) != active:
                self.apply(wanted)
                yield from ((now, Step(c, False)) for c in active if c not in wanted)
                yield from ((now, Step(c, True)) for c in wanted if c not in active)
                active = wanted
            event = self.monitor.next_event(0.05)
            if event and (event["event"] not in VERDICTS or self._counts(event)):
                yield max(0, time.monotonic() - zero), event

    def _counts(self, verdict: Event) -> bool:
        """An interval starts where the last one ended: a stalled source makes it longer."""
        started = self._ended.get(verdict.get("path", ""), 0.0)
        self._ended[verdict.get("path", "")] = verdict["ended"]
        return started >= self.began

    def _in_force(self, now: float) -> list[Change]:
        return [change for change in self.scenario.changes if change.start <= now < change.end]

    def _open(self, backend: str) -> Backend:
        # Imported here, since Scapy takes a second to load and only `local` needs it.
        if backend == "mininet":
            from sim.lab.backend import LabBackend

            return LabBackend(self._supervisor, self.scenario, self._seed, self._broker)
        from sim.local.backend import LocalBackend

        return LocalBackend(self._supervisor, self.scenario, self._seed, self._loopback)

    def _open_network(self, backend: str, network: NetworkScenario) -> Backend:
        arguments = self._supervisor, network, self.scenario.interval, self._seed
        if backend == "mininet":
            from sim.lab.fabric import Fabric

            return Fabric(*arguments, self._broker)
        from sim.local.fabric import LocalFabric

        return LocalFabric(*arguments)


def _restart_grace(scenario: Scenario) -> float:
    """None where a fault is meant to silence a point, so that a short run shows it."""
    paths = scenario.paths.values()
    sources = {points[0] for points in paths}
    mutual = any(sources.intersection(points[1:]) for points in paths)  # none can start last
    return 0.0 if any(fault.silences for fault in scenario.faults) and not mutual else _GRACE


def _faults(changes: Collection[Change]) -> list[Fault]:
    unwrapped = (each.fault if isinstance(each, NetworkFault) else each for each in changes)
    return [each for each in unwrapped if isinstance(each, Fault)]
