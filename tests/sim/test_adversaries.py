"""Every way to cheat, five at once: each on a path of its own through the same three routers."""

from collections import defaultdict
from dataclasses import replace
from itertools import cycle, permutations

import pytest

from sim.scenarios.faults import KINDS, parse_fault
from sim.scenarios.scenario import Scenario, Traffic
from sim.simulation import Simulation
from sim.supervisor import Supervisor
from tests.support.simulator import OK, answers, blames, need, on_both_backends, pqm_sim, reasons

# Each path is source, A, B, sink. For each story: its faults, and the link and kind to be named.
STORIES = {
    "drop": (["drop@A:10%"], ("A", "B", "drop")),
    "modify": (["modify@A:15%"], ("A", "B", "modify")),
    "inject": (["inject@A:15%"], ("A", "B", "inject")),
    "duplicate": (["duplicate@A:10%"], ("A", "B", "inject")),
    "replace": (["replace@A:15%"], ("A", "B", "modify")),
    "drop-data": (["drop-data@A:10%"], ("A", "B", "drop")),
    "lie": (["lie@A:10%"], ("A", "B", "forged")),
    "drop-marker": (["drop-marker@A"], ("A", "B", "silent")),
    "delay-marker": (["delay-marker@A"], ("A", "B", None)),  # it reads as any kind of harm
    "drop-report": (["drop-report@A"], ("A", "B", "silent")),
    "forge-report": (["forge-report@A"], ("A", "B", "forged")),
    "replay-report": (["replay-report@A"], ("A", "B", "forged")),
    "claim-overrun": (["claim-overrun@B"], None),
    "claim-restart": (["claim-restart@B", "drop-data@A:10%"], ("A", "sink", "drop")),
    "colluders": (["drop-data@A:10%", "forge-report@B"], ("A", "B", "drop")),
    "last-point": (["forge-report@sink"], ("B", "sink", "forged")),
    "reorder": (["reorder@A:5%"], None),
    "forge-marker": (["forge-marker@A"], None),
    "replay-marker": (["replay-marker@A"], None),
    "delay-report": (["delay-report@B"], None),
}
ROUTERS = dict(zip(STORIES, cycle(permutations(["r1", "r2", "r3"], 2))))
# All twenty paths at once are more than two slow cores can run.
GROUPS = [list(STORIES)[start : start + 5] for start in range(0, len(STORIES), 5)]
EXCUSED = 5  # intervals in which an excuse is still believed


def cast(story, name):
    return dict(zip("AB", ROUTERS[story], strict=True)).get(name, name)


def faults_of(story):
    faults = map(parse_fault, STORIES[story][0])
    return [replace(fault, node=cast(story, fault.node), path=story) for fault in faults]


def test_the_stories_cover_every_kind():
    told = {fault.name for story in STORIES for fault in faults_of(story)}
    below, on_the_link = (
        {"drop-flow", "drop-both-ways"},
        {"outage", "drop-large", "delay", "delay-data", "filter", "filter-flow"},
    )
    assert KINDS.keys() - told == below | on_the_link  # see test_link_faults.py and test_play.py


@pytest.mark.parametrize("stories", GROUPS, ids=",".join)
@on_both_backends
def test_the_blamed_link_touches_an_adversary(backend, stories):
    need(backend)
    scenario = Scenario(
        {story: ("source", *ROUTERS[story], "sink") for story in stories},
        tuple(Traffic(story, story, flows=20, rate=400) for story in stories),
        tuple(fault for story in stories for fault in faults_of(story)),
    )
    heard = defaultdict(list)
    with Supervisor() as supervisor:
        simulation = Simulation(supervisor, scenario, backend)
        simulation.start()
        for verdict in simulation.counted(20 * len(stories)):
            heard[verdict["path"]].append(verdict)
            if all(len(heard[story]) >= EXCUSED + 2 for story in stories):
                break
        logs = {node: supervisor.log(f"agent on {node}").read_text() for node in scenario.nodes}
    for story in stories:
        check(story, heard[story])
        if reason := {"forge-marker": "forged", "replay-marker": "replayed"}.get(story):
            assert f"{story}: discarded (marker-{reason})" in logs[cast(story, "B")]


def check(story, verdicts):
    why = f"{story}:\n{reasons(verdicts)}"
    assert len(verdicts) >= EXCUSED + 2, why
    adversaries = {fault.node for fault in faults_of(story)}
    points = ["source", *ROUTERS[story], "sink"]
    for near, far in (verdict["link"] for verdict in verdicts if verdict["link"]):
        assert adversaries & set(points[points.index(near) : points.index(far) + 1]), why
    if story == "delay-report":  # on a busy machine it may miss its moment, and is then silent
        assert answers(verdicts) <= OK | blames(*ROUTERS[story], "silent"), why
    elif story == "delay-marker":
        # An interval that is judged faulty uses up no excuse, so a later one may still be excused.
        assert {tuple(v["link"]) for v in verdicts if v["link"]} == {ROUTERS[story]}, why
        assert sum(not v["link"] for v in verdicts[: EXCUSED + 2]) <= EXCUSED, why
        assert "ok" not in {v["verdict"] for v in verdicts}, why
    elif story == "claim-overrun":  # the stretch around it is healthy, so only its agent is named
        assert answers(verdicts) == {("inconclusive", None, None)}, why
        assert [p["name"] for p in verdicts[-1]["points"] if p["trouble"]] == [cast(story, "B")], (
            why
        )
    elif expected := STORIES[story][1]:
        upstream, downstream, kind = expected
        assert answers(verdicts) == blames(cast(story, upstream), cast(story, downstream), kind), (
            why
        )
    else:
        assert answers(verdicts) == OK, why


@on_both_backends
def test_a_link_that_also_loses_markers_and_reports_is_still_measured(backend):
    need(backend)
    fault = "drop-both-ways@hop1:5%"
    verdicts = pqm_sim("run", "--backend", backend, "--hops", 4, "--fault", fault)["intervals"]
    assert answers(verdicts) == blames("hop1", "hop2", "drop"), reasons(verdicts)
    assert all(verdict["points"][-1]["packets"] for verdict in verdicts)  # each report came through
    share = sum(v["missing"] for v in verdicts) / sum(v["sent"] for v in verdicts)
    assert 0.035 < share < 0.065


def test_one_flow_dropped_among_ten_thousand_is_named_first():
    need("mininet")
    load = ("--flows", 10_000, "--rate", 12_500, "--hops", 3, "--intervals", 2)
    fault = ("--fault", "drop-flow@hop1")
    verdicts = pqm_sim("run", "--backend", "mininet", *load, *fault)["intervals"]
    assert answers(verdicts) == blames("hop1", "hop2", "drop"), reasons(verdicts)
    for verdict in verdicts:
        assert [(flow["dst"], flow["dport"]) for flow in verdict["flows"]] == [("198.19.0.1", 5060)]
