"""A whole network with the real agents and controller, on both back ends."""

import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace

import pytest

from controller.history.db.database import Database
from controller.history.traffic.sightings import WIRE, SightingIndex
from pqm.errors import InputError
from sim.scenarios.faults import parse_fault
from sim.scenarios.file import load_scenario
from sim.scenarios.network import Demand, Detour, NetworkFault, NetworkScenario
from sim.scenarios.scenario import Scenario
from sim.simulation import Simulation
from sim.supervisor import Supervisor
from tests.support.namespaces import Namespace
from tests.support.needs import program
from tests.support.simulator import EXAMPLES, need, on_both_backends

DIAMOND = (("a", "b"), ("a", "d"), ("b", "c"), ("d", "c"))


def until(simulation, wanted):
    """The events up to the first that is wanted."""
    events = []

    def came():
        while not (events and wanted(events[-1])) and (event := simulation.monitor.next_event(0)):
            events.append(event)
        return events and wanted(events[-1])

    simulation._supervisor.wait("an event", came)
    return events


def opened(event):
    return event.get("change") == "opened" and event["incident"]["kind"] != "agent-silent"


@on_both_backends
def test_a_liar_and_a_wire_are_named_and_a_failover_is_told(backend):
    need(backend)
    lie, wire = NetworkFault(parse_fault("lie@b:9%")), NetworkFault(parse_fault("drop@d:9%"), "c")
    network = NetworkScenario(DIAMOND, (Demand("a", "c", 40, 1000),), (lie, wire))
    quiet = replace(
        network, faults=tuple(replace(f, fault=replace(f.fault, start=1e6)) for f in network.faults)
    )
    with Supervisor() as supervisor:
        simulation = Simulation(supervisor, Scenario({}, network=quiet), backend)
        simulation.start()
        healthy = until(simulation, lambda e: e.get("verdict") == "ok" and e["edges"]["measured"])
        simulation.apply([lie])
        liar = until(simulation, opened)[-1]["incident"]
        file = supervisor.folder / "nodes/controller/state/history.db"
        with closing(Database(str(file))) as database:
            alike = SightingIndex(database).like(WIRE, "a:eth1 → d:eth0", time.time())
        simulation.apply([wire])
        lossy = until(simulation, opened)[-1]["incident"]
        simulation.apply([Detour(("a", "d"))])
        moved = until(simulation, lambda e: e["event"] == "reroute" and e["node"] == "a")[-1]
    assert not any(map(opened, healthy))
    assert "d:eth1 → c:eth1" in {each.name for each in alike}
    assert (liar["node"], liar["link"]) == ("b", None)
    assert "by its neighbours' reports" in liar["reason"]
    assert (lossy["link"], lossy["wire"]) == (["d", "c"], "d:eth1 → c:eth1")
    assert (moved["from_link"], moved["to_link"]) == ("a:eth1 → d:eth0", "a:eth0 → b:eth0")


def test_agents_attach_to_a_users_whole_mininet():
    need("mininet")
    script = [sys.executable, EXAMPLES / "own_network.py"]
    done = subprocess.run(script, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1].startswith("faulty the firewall on r2 dropped")


def test_the_switches_of_a_users_tree_are_nodes():
    need("mininet")
    program("brctl", "bridge-utils")
    with closing(Namespace()) as machine:  # Mininet makes its switches where the script runs
        told = machine.run(sys.executable, EXAMPLES / "own_tree.py")
    assert told.splitlines()[-1].startswith("faulty the firewall on s1 dropped")


def test_the_example_has_equal_cost_routes_that_a_detour_narrows():
    network = load_scenario(EXAMPLES / "leaf-spine.toml").network
    assert network.next_hops("leaf3", ())["leaf1"] == ["spine1", "spine2"]
    assert network.next_hops("leaf3", network.detours)["leaf1"] == ["spine2"]


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ('faults = [{fault = "modify@b"}]', "Name a wire with `to`"),
        ('faults = [{fault = "drop@b", to = "x"}]', "choose `to` from a, c"),
        ('faults = [{fault = "drop-marker@b"}]', "no markers"),
        ('faults = [{fault = "drop@b", rule = "x"}]', "only filter and filter-flow have a rule"),
        ('faults = [{fault = "filter@b", rule = "x\\" accept"}]', "rule has up to 100"),
        ('faults = [{fault = "lie@a"}]', "is trusted"),
        ('reroutes = [{avoid = ["a", "b"], start = 3}]', "at 3 s, no route"),
    ],
)
def test_a_wrong_network_is_refused_with_its_cause(tmp_path, more, cause):
    links = 'links = [{ends = ["a", "b"]}, {ends = ["b", "c"]}]'
    (file := tmp_path / "s.toml").write_text(
        f'{links}\ntraffic = [{{from = "a", to = "c"}}]\n{more}'
    )
    with pytest.raises(InputError, match=cause):
        load_scenario(file)
