"""Causes and expected drops in a network."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from pqm.network.judging.judge import NetworkJudge
from pqm.protocol.drops import Cause, Drop, DropAccount, DropTotals
from pqm.protocol.verdict import Status
from tests.support.network_lab import NetworkLab, blamed, named


class Routers(NetworkLab):
    """Each node reports what `dropping` took. `inflate` multiplies its claims."""

    def __init__(self, expected="", **settings):
        super().__init__("ab bc cd", "ad", **settings)
        nodes = [
            structs.replace(node, expected_drops=(Cause.FILTER,) * (node.name in expected))
            for node in self.topology.nodes
        ]
        self.judge = NetworkJudge(self.spec, replace(self.topology, nodes=tuple(nodes)))
        self.dropped, self.inflate, self.unheard = [], 1, set()
        self.lies = {
            node: lambda report, node=node: self._told(node, report) for node in self.names
        }
        self.send("a", "d", pps=3000)

    def dropping(self, node, drop, share):
        def change(packets):
            hit = self.random.random(len(packets)) < share
            self.dropped.append((node, drop, packets.times[hit]))
            return packets.only(~hit)

        return change

    def _told(self, node, report):
        ends = (self.spec.start_ns(self.interval - back) for back in (2, 1))
        start, end = (time - round(self.clocks[node] * 1e9) for time in ends)
        drops, totals = [], {}
        for drop in {drop for owner, drop, _ in self.dropped if owner == node}:
            times = np.concatenate(
                [t for owner, d, t in self.dropped if (owner, d) == (node, drop)]
            )
            packets = int(((times >= start) & (times < end)).sum()) * self.inflate
            drops.append(structs.replace(drop, packets=packets))
            totals[drop.reason] = int((times < end).sum()) * self.inflate
        said = {"drops": DropAccount(tuple(drops), True), "dropped": DropTotals(1, after=totals)}
        return None if node in self.unheard else structs.replace(report, **said)


def router(verdict, name):
    return next(node.figures for node in verdict.nodes if node.name == name)


def wire(verdict, *nodes):
    return next(link.figures for link in verdict.links if link.wire.nodes == nodes)


def firewall(lab, node="b", share=0.3):
    lab.routers[node] = lab.dropping(node, Drop("firewall", 0), share)
    return lab


def test_a_router_explains_its_own_check_and_its_interfaces_their_wires():
    lab = firewall(Routers().start(), share=0.05)
    errors = Drop("receive-errors", 0, "to-b", before=True, port="to-b")
    lab.wires = {("b", "c"): lab.dropping("c", errors, 0.05), ("c", "d"): lab.drop(0.05)}
    verdict = lab.run(4)[-1]
    assert blamed(verdict) == {"b", ("b", "c"), ("c", "d")}
    assert router(verdict, "b").reason.startswith("the firewall on b dropped")
    assert wire(verdict, "b", "c").reason.endswith(": at c, receive errors on to-b")
    assert wire(verdict, "c", "d").reason.endswith(": no router admits to the loss")


@pytest.mark.parametrize(("node", "nat", "skew"), [("b", "", 0), ("b", "", 0.05), ("a", "a", 0)])
def test_expected_drops_are_shown_and_fail_no_check(node, nat, skew):
    lab = Routers(node, nat=nat, interval=2 if skew else 1)
    lab.clocks["b"] = skew
    verdicts = firewall(lab.start(), node).run(7)
    assert not blamed(*verdicts) and verdicts[-1].status is Status.OK
    (cause,) = router(verdicts[-1], node).causes
    assert cause.expected and cause.packets > 700 and not router(verdicts[-1], node).missing


@pytest.mark.parametrize("where", ["b", "c", ("b", "c")])
def test_loss_beyond_them_alarms_in_its_own_place(where):
    lab = firewall(Routers("b").start())
    faults = lab.routers if isinstance(where, str) else lab.wires
    earlier = faults.get(where, lambda same: same)
    faults[where] = lambda packets: lab.drop(0.04)(earlier(packets))
    assert blamed(*lab.run(6)) == {where}


def test_a_router_that_overstates_them_hides_no_liar_beside_it():
    lab = firewall(Routers("b").start(), share=0.03)
    lab.inflate, lab.routers["c"], lab.hides = 1000, lab.drop(0.05), {"c"}
    assert "c" in named(lab.run(4)[-1])


def test_its_agents_silence_is_borne_for_the_grace_only():
    lab = firewall(Routers("b").start())
    lab.run(3)
    lab.unheard = {"b"}
    assert not blamed(*lab.run(3))
    lab.unheard = set()
    assert not blamed(*lab.run(3))
    lab.unheard = {"b"}
    assert blamed(lab.run(6)[-1]) == {"b"}
