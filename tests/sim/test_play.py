"""Timed scenarios: the demo, and the examples."""

import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import sim
from sim.narration import Narrator
from sim.scenarios.file import load_scenario
from sim.simulation import Simulation, Step
from sim.supervisor import Supervisor
from tests.support.simulator import EXAMPLES, PQM_SIM, need, pqm_sim

DEMO = Path(sim.__file__).with_name("demo.toml")


def test_the_demo_names_a_rule_a_wire_and_a_liar_and_ends_by_itself():
    scenario = load_scenario(DEMO)
    assert len(scenario.nodes + scenario.routers) < 11
    command = [*PQM_SIM, "demo", "--duration", "35"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        address = demo.stdout.readline().removeprefix("Dashboard: ").strip()
        story = ""
        for line in demo.stdout:
            story += line
            if "incident 1 closed" in line:
                break
        with build_opener(ProxyHandler({})).open(f"{address}/api/v1/incidents/1") as answer:
            incident = json.load(answer)
        story += demo.stdout.read()
    assert demo.returncode == 0 and "Done." in story
    assert [cause["rule"]["comment"] for cause in incident["causes"]] == ["block old SIP"]
    assert [flow["dst_name"] for flow in incident["flows"]] == ["phone system"]
    assert "incident" not in story.partition("SIMULATOR did")[0]
    opened = re.findall(r"incident \d+ opened: (.*?) dropped", story)
    assert opened == [
        "The firewall on leaf3",
        "The wire spine1:eth2 → leaf3:eth0",
        "The router spine2",
    ], story
    assert "by its neighbours' reports" in story


def test_each_part_of_the_two_paths_is_named_and_cleared():
    named = [
        (["madrid", "datacenter"], "drop"),
        (["office", "madrid"], "delay"),
        (None, "agent-silent"),
    ]
    events, told = [], []
    with Supervisor() as supervisor:
        simulation = Simulation(
            supervisor, hurried(load_scenario(EXAMPLES / "two-paths.toml")), "local"
        )
        simulation.start()
        narrator = Narrator(simulation.scenario)
        for moment, event in simulation.play():
            told.append(narrator.tell(moment, event) or "")
            events += [] if isinstance(event, Step) else [event]
            if reroutes(events) and sum(what == "closed" for what, *_ in incidents(events)) >= len(
                named
            ):
                break
    opened = [link for what, link, _ in incidents(events) if what == "opened"]
    assert opened == [link for link, _ in named]  # an outage may be silent before it is counted
    assert [(link, kind) for what, link, kind in incidents(events) if what == "closed"] == named
    assert reroutes(events)[0] == ("north", "south")
    story = "\n".join(told)
    assert story.count("a finding on madrid → datacenter: nothing passed for") == 1, story
    assert "the stretch office → paris is judged as a whole, across london, and is ok" in story
    assert "london's agent leaves too many intervals unmeasured" in story


def test_the_diamond_on_linux_routers_shows_loss_and_then_where_the_traffic_went():
    need("mininet")
    record = pqm_sim("play", EXAMPLES / "diamond.toml", "--backend", "mininet")
    steps = [(step["step"], step["begins"]) for step in record["steps"]]
    assert steps == [("fault", True), ("fault", False), ("reroute", True)]
    assert incidents(record["events"]) == [(c, ["b", "d"], "drop") for c in ("opened", "closed")]
    assert reroutes(record["events"]) == [("upper", "lower")]
    assert {v["verdict"] for v in record["intervals"] if v["path"] == "lower"} == {"ok"}


def test_agents_attach_to_a_users_own_mininet():
    need("mininet")
    script = [sys.executable, EXAMPLES / "own_mininet.py"]
    done = subprocess.run(script, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1].startswith(
        "faulty ['router', 'server'] the firewall on router dropped"
    )


def hurried(scenario):
    """The same story in three quarters of the time."""

    def sooner(changes):
        return tuple(
            replace(each, start=each.start * 0.75, end=each.end * 0.75) for each in changes
        )

    faults, reroutes = sooner(scenario.faults), sooner(scenario.reroutes)
    return replace(scenario, faults=faults, reroutes=reroutes)


def incidents(events):
    changes = [(e["change"], e["incident"]) for e in events if e["event"] == "incident"]
    return [(change, incident["link"], incident["kind"]) for change, incident in changes]


def reroutes(events):
    return [(event["path"], event["to_path"]) for event in events if event["event"] == "reroute"]
