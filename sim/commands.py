"""What `pqm-sim run`, `play` and `demo` do with their arguments."""

import json
import math
import sys
from argparse import Namespace
from dataclasses import replace

from pqm.config.parse import values
from pqm.errors import InputError
from sim.monitor import VERDICTS, Event
from sim.narration import Narrator, step_document, verdict_line
from sim.scenarios.faults import parse_fault
from sim.scenarios.file import load_scenario
from sim.scenarios.scenario import Scenario, Traffic, chain
from sim.simulation import Simulation, Step
from sim.supervisor import Supervisor

MAX_INTERVALS = 100_000

_BRISK_HOPS = 10  # up to this many, an interval is one second
_LOG_FIELDS = ("event", "time", "level", "text")


def run(arguments: Namespace) -> int:
    if not 1 <= arguments.intervals <= MAX_INTERVALS:
        raise InputError(f"--intervals must be from 1 to {MAX_INTERVALS:,}")
    paths = chain(arguments.hops)
    traffic = [Traffic(p, p, arguments.flows, arguments.rate, arguments.pcap) for p in paths]
    faults = tuple(map(parse_fault, arguments.fault))
    # Reports grow steeply with the path's length, and here one machine relays them all.
    interval = math.ceil((arguments.hops / _BRISK_HOPS) ** 2)
    scenario = Scenario(paths, tuple(traffic), faults, interval=interval)
    verdicts = []
    with Supervisor() as supervisor:
        simulation = Simulation(supervisor, scenario, arguments.backend, arguments.seed)
        if not arguments.json:
            doing = "; ".join(fault.sentence() for fault in scenario.faults) or "no faults"
            _note(f"Simulator ({arguments.backend}, {arguments.hops} points): {doing}.")
            _note("Starting the agents and the controller. The verdicts are the controller's.")
        simulation.start()
        for verdict in simulation.counted(arguments.intervals):
            if arguments.json:
                verdicts.append(_fields(verdict))
            else:
                print(verdict_line(verdict), flush=True)
    if arguments.json:
        print(json.dumps({"intervals": verdicts}))
    return 0


def play(arguments: Namespace) -> int:
    scenario = load_scenario(arguments.scenario)
    if arguments.duration is not None:
        scenario = replace(scenario, duration=_duration(arguments.duration))
    if not 0 <= (arguments.port or 0) <= 65535:
        raise InputError("--port must be from 0 to 65535")
    with Supervisor() as supervisor:
        simulation = Simulation(supervisor, scenario, arguments.backend, arguments.seed)
        agents = len(scenario.nodes + scenario.routers)
        _note(f"Starting {agents} agents and a controller ({arguments.backend}).")
        simulation.start(arguments.port)
        if arguments.json:
            _record(simulation)
        else:
            _narrate(simulation)
    return 0


def _narrate(simulation: Simulation) -> None:
    narrator = Narrator(simulation.scenario)
    print(narrator.opening(simulation.monitor.dashboard), flush=True)
    for moment, happening in simulation.play():
        if line := narrator.tell(moment, happening):
            print(line, flush=True)
    print(narrator.closing())


def _record(simulation: Simulation) -> None:
    if address := simulation.monitor.dashboard:
        _note(f"Dashboard: {address}")
    record: dict[str, list[Event]] = {"steps": [], "intervals": [], "events": []}
    for moment, happening in simulation.play():
        at = {"at": round(moment, 2)}
        if isinstance(happening, Step):
            record["steps"].append(at | step_document(happening))
        elif happening["event"] in VERDICTS:
            record["intervals"].append(at | _fields(happening))
        else:
            record["events"].append(at | happening)
    print(json.dumps(record))


def _duration(text: str) -> float:
    try:
        return values.seconds(text)
    except InputError as error:
        raise InputError(f"--duration: {error}") from None


def _fields(verdict: Event) -> Event:
    return {key: value for key, value in verdict.items() if key not in _LOG_FIELDS}


def _note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
