"""Plans that a stalled controller or agent holds up are no fault of a router."""

import pytest

from pqm.network.recording.recording import IntervalPlan
from pqm.protocol.verdict import Status
from tests.support.network_lab import NetworkLab


def chain():
    return NetworkLab("ab bc", "ac", victims=0).send("a", "c", 300)


def troubled(verdicts):
    assert Status.FAULTY not in {verdict.status for verdict in verdicts}
    return {node.name: node.trouble for v in verdicts for node in v.nodes if node.trouble}


def test_an_agent_without_a_plan_is_named_and_not_the_router_that_it_checks():
    lab = chain()
    adopted, none = lab._adopted, IntervalPlan(1, lab.keys["a"])
    lab._adopted = lambda node, interval: none if node == "a" else adopted(node, interval)
    ((node, why),) = troubled(lab.run(14)[2:]).items()
    assert node == "a" and "no plan from the controller" in why


@pytest.mark.parametrize("first_plans_came", [False, True])
def test_the_wait_for_a_stalled_controller_counts_against_nobody(first_plans_came):
    lab = chain()
    old = {
        n: lab._adopted(n, 0) if first_plans_came else IntervalPlan(1, lab.keys[n]) for n in "abc"
    }
    adopted, back = lab._adopted, lab.interval + 12
    lab._adopted = lambda node, interval: old[node] if interval < back else adopted(node, interval)
    lab.judge.await_plans(back)
    verdicts = lab.run(16)[2:]
    assert not troubled(verdicts) and verdicts[-1].status is Status.OK
