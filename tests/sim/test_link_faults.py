"""Outages, size black holes and delays on Linux routers, and an outage's verdicts."""

import socket
import time
from dataclasses import replace

import pytest

from sim.flows import Addresses
from sim.lab.network import Network
from sim.scenarios.faults import parse_fault
from sim.scenarios.scenario import Scenario, Traffic, chain
from sim.simulation import Simulation, Step
from sim.supervisor import Supervisor
from sim.tamper import CONTROL_PORT
from tests.support.simulator import answers, blames, need, on_both_backends, pqm_sim, reasons

UDP_SEGMENT = 103  # from linux/udp.h


class Routers:
    """Two routers with no agents, and a cable between them."""

    def __init__(self, supervisor, faults):
        self.faults = tuple(map(parse_fault, faults))
        scenario = Scenario(chain(2), (Traffic("made", "chain"),), self.faults)
        self._network, self._stack = Network(supervisor, scenario), supervisor.stack

    def begin(self, *numbers):
        self._network.set_faults([self.faults[number] for number in numbers])

    def pair(self, port):
        sender, receiver = (
            self._stack.enter_context(node.socket(socket.AF_INET, socket.SOCK_DGRAM))
            for node in self._network.nodes.values()
        )
        receiver.bind((Addresses(0).receiver(), port))
        receiver.settimeout(30)
        sender.connect(receiver.getsockname())
        return sender, receiver


def test_sizes_and_delays_on_linux_routers():
    need("mininet")
    faults = ["drop-large@hop0:1000", "delay@hop0:300ms", "delay-data@hop0:1s"]
    with Supervisor() as supervisor:
        routers = Routers(supervisor, faults)
        (data, sink), (control, agent) = routers.pair(9), routers.pair(CONTROL_PORT)

        routers.begin(0, 1)
        sent = time.monotonic()
        data.send(bytes(1001 - 28))
        data.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1000 - 28)
        data.send(bytes(3 * (1000 - 28)))  # one offloaded frame, of packets that just fit
        assert [len(sink.recv(9999)) + 28 for _ in range(3)] == [1000] * 3
        assert time.monotonic() - sent >= 0.3
        sent = time.monotonic()
        control.send(b"waits")
        assert agent.recv(99) == b"waits" and time.monotonic() - sent >= 0.3

        routers.begin(2)
        sent = time.monotonic()
        data.send(b"waits")
        control.send(b"hurries")
        assert agent.recv(99) == b"hurries" and time.monotonic() - sent < 1
        assert sink.recv(99) == b"waits" and time.monotonic() - sent >= 1


@on_both_backends
def test_an_outage_in_each_interval_is_found_on_its_link(backend):
    need(backend)
    load = ("--hops", 3, "--intervals", 3, "--rate", 1000, "--fault", "outage@hop1:40%")
    verdicts = pqm_sim("run", "--backend", backend, *load)["intervals"]
    assert answers(verdicts) == blames("hop1", "hop2", "drop"), reasons(verdicts)
    share = sum(v["missing"] for v in verdicts) / sum(v["sent"] for v in verdicts)
    assert share == pytest.approx(0.4, abs=0.1), reasons(verdicts)
    found = {each["kind"] for verdict in verdicts for each in verdict["links"][1]["findings"]}
    assert found == {"outage"}, reasons(verdicts)


@on_both_backends
def test_an_outage_across_markers_is_one_incident_with_its_length_and_count(backend):
    need(backend)
    fault = replace(parse_fault("outage@hop1"), start=1.5, end=4)
    scenario = Scenario(chain(3), (Traffic("made", "chain", rate=1000),), (fault,))
    steps, changes = [], []
    with Supervisor() as supervisor:
        simulation = Simulation(supervisor, scenario, backend)
        simulation.start()
        apply = simulation.apply

        def timed(faults):  # on a busy machine, changing the rules can take a second
            before = time.time()
            apply(faults)
            steps.append((before, time.time()))

        simulation.apply = timed
        for _, event in simulation.play():
            if not isinstance(event, Step) and event["event"] == "incident":
                changes.append(event)
                if event["change"] == "closed":
                    break
    assert {each["incident"]["id"] for each in changes} == {1}, changes
    incident = changes[-1]["incident"]
    assert (incident["link"], incident["kind"]) == (["hop1", "hop2"], "drop")
    (finding,) = (each for each in incident["findings"] if each["kind"] == "outage")
    for found, (before, after) in zip((finding["start"], finding["end"]), steps, strict=True):
        assert before - 0.5 < found < after + 0.5
    (began, begun), (ending, ended) = steps
    assert 700 * (ending - begun) < incident["missing"] < 1300 * (ended - began)


@on_both_backends
def test_a_firewall_admits_to_its_drops_and_nobody_to_those_of_a_link(backend):
    need(backend)
    faults = ("--fault", "filter@hop1:10%", "--fault", "drop-data@hop0:10%")
    load = ("--hops", 3, "--intervals", 2, "--rate", 1000, *faults)
    for verdict in pqm_sim("run", "--backend", backend, *load)["intervals"]:
        wire, router = verdict["links"][:2]
        assert not wire["causes"] and wire["unadmitted"] == wire["missing"] > 0
        (cause,) = router["causes"]
        assert (cause["node"], cause["cause"]) == ("hop1", "filter")
        assert cause["packets"] == pytest.approx(router["missing"], rel=0.2)


def test_a_delay_that_begins_is_named_on_its_link():
    fault = replace(parse_fault("delay@hop1:300ms"), start=1)
    scenario = Scenario(chain(3), (Traffic("made", "chain", rate=500),), (fault,), interval=0.5)
    with Supervisor() as supervisor:
        simulation = Simulation(supervisor, scenario, "local")
        simulation.start()
        events = (event for _, event in simulation.play() if not isinstance(event, Step))
        verdict = next(each for each in events if each.get("verdict") == "faulty")
    assert (verdict["link"], verdict["kind"]) == (["hop1", "hop2"], "delay"), verdict["reason"]
    before, slow = (link["delay"]["rise_ms"] for link in verdict["links"])
    assert before < 100 and slow > 250  # a busy machine makes the wire later still
