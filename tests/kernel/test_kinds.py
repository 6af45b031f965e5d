"""One network of three agents and a controller, which has every kind at once."""

import functools
import time
from typing import NamedTuple

import pytest

from sim.lab.gateway import open_gateway
from sim.lab.namespace import Namespace
from sim.loopback import Loopback
from sim.monitor import Layout, Monitor
from tests.kernel.kinds import KINDS, ROUNDS
from tests.kernel.lab import Lab, Stream, send
from tests.kernel.programs import ForkingSupervisor, open_vswitch

INTERVALS = 3  # of one second, in each run of traffic
SETTLING = 5  # intervals in which the ends of shared links learn each other's addresses


class Run(NamedTuple):
    streams: dict  # by kind
    verdicts: list

    def places(self, name=None):
        found = [each for verdict in self.verdicts for each in verdict["links"] + verdict["nodes"]]
        return [each for each in found if name in (None, each["name"])]

    def total(self, name, figure):
        return sum(each[figure] for each in self.places(name))

    def lost(self, kind):
        return self.streams[kind].sent - self.streams[kind].answered


class Network:
    def __init__(self, supervisor, lab):
        self.cases = {kind: kind(lab) for kind in KINDS}
        broker, nodes, launchers = Loopback(supervisor).free_tcp_address(), {}, {}
        for machine in lab.a, lab.b, lab.c:
            space = Namespace(machine.name, supervisor.stack.enter_context(machine.shell()).pid)
            open_gateway(supervisor, space, broker)
            nodes[space.name], launchers[space.name] = {"edges": machine.edges}, space.launcher
        monitor = Monitor(supervisor, broker, None)
        monitor.start(Layout(nodes, [], launchers, links=lab.links), {"interval": 1})
        self._verdicts = monitor.verdicts()
        heard = 0
        while heard < SETTLING:
            heard += all(node["state"] == "ok" for node in self._next()["nodes"])
        self.healthy = self._run(KINDS)
        self.faulty = functools.cache(self._break)

    def _break(self, kinds):
        for kind in kinds:
            self.cases[kind].fault()
        return self._run(kinds)

    def _run(self, kinds):
        run = Run({kind: Stream(self.cases[kind].sites) for kind in kinds}, [])
        start = int(time.time()) + 1
        time.sleep(start + 0.05 - time.time())
        send(run.streams.values(), INTERVALS - 0.5)
        while len(run.verdicts) < INTERVALS:
            if (verdict := self._next())["ended"] > start:
                run.verdicts.append(verdict)
        for kind, stream in run.streams.items():
            print(f"{kind.__name__}: the hosts lost {run.lost(kind)} of {stream.sent}")
        return run

    def _next(self):
        verdict = next(self._verdicts)
        print(f"{verdict['verdict']}: {verdict['reason']}")
        for each in verdict["links"] + verdict["nodes"]:
            if each["missing"] or each["unexpected"]:
                figures = f"{each['sent']} -{each['missing']} +{each['unexpected']}"
                print(f"  {each['name']} {figures} {each['status']}: {each['reason']}")
        return verdict


@pytest.fixture(scope="module")
def network():
    lab = Lab()
    with open_vswitch(lab.c.entered), ForkingSupervisor() as supervisor:
        yield Network(supervisor, lab)


def test_the_healthy_network_is_ok_and_no_packet_is_unaccounted_for(network):
    assert {verdict["verdict"] for verdict in network.healthy.verdicts} == {"ok"}
    for each in network.healthy.places():
        assert (each["missing"], each["unexpected"]) == (0, 0), each["name"]


@pytest.mark.parametrize("kind", KINDS)
def test_each_healthy_packet_counts_once(network, kind):
    case, run = network.cases[kind], network.healthy
    assert run.lost(kind) == 0 and case.in_use()
    assert {each["status"] for each in run.places(case.wire)} == {"ok"}
    requests = run.streams[kind].sent / (len(case.sites) - 1)
    assert run.total(case.wire, "sent") == pytest.approx(requests, abs=5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_fault_is_named_with_its_loss(network, kind):
    kinds = next(each for each in ROUNDS if kind in each)
    run, place = network.faulty(kinds), network.cases[kind].faulty
    named = {each["name"] for each in run.places() if each["status"] == "faulty"}
    assert place in named
    assert named <= {network.cases[each].faulty for each in kinds}
    assert run.total(place, "missing") == pytest.approx(run.lost(kind), rel=0.2)
