"""The same stories on a path's link and on a network's wire give the same incidents and metrics."""

import re
import time
from contextlib import closing
from dataclasses import replace as with_fields

import pytest
from msgspec.structs import replace
from prometheus_client.parser import text_string_to_metric_families

from controller.history.documents import incident_document
from controller.history.model.values import Entry
from controller.history.network_reader import NetworkReader
from controller.history.network_store import NetworkHistory
from controller.history.reader import HistoryReader
from controller.history.store import History
from controller.metrics import ControllerMetrics
from pqm.config.network import NetworkConfig
from pqm.delay import Delay
from pqm.findings.finding import OUTAGE, Finding
from pqm.network.spec import NetworkSpec
from pqm.network.topology import End, Link, Node, Topology
from pqm.network.verdict import NetworkVerdict, NodeVerdict, WireVerdict
from pqm.protocol.verdict import Kind, PointState, Status
from tests.support import histories
from tests.support.histories import LOST, SENT

INTERVAL = 10.0
FLOW = histories.flow()
TROUBLE = "its agent is not heard"
DROP = {"link": ("a", "b"), "node": None, "kind": "drop", "open": False, "start": 10}
SILENT = {"link": None, "node": "b", "kind": "agent-silent", "start": 10, "sent": 0}

# One letter for each interval of a → b: ok (.), a drop, an outage, a rise in delay (l), b's agent
# silent, or a config without b (c). Then the incidents, with times from the story's start, and
# the metrics of a → b.
STORIES = {
    "a drop": (
        ".dd...",
        [
            DROP
            | {"end": 30, "intervals": 2, "sent": 2 * SENT, "missing": 2 * LOST, "flow_count": 1}
        ],
        {"faulty": 0, "sent_packets_total": 6 * SENT, "missing_packets_total": 2 * LOST},
    ),
    "a drop that goes on": (".dd", [DROP | {"open": True, "end": None}], {"faulty": 1}),
    "a relapse must outlast its lull": (".d..d....", [DROP | {"open": True}], {"faulty": 0}),
    "a relapse": (".d..d.....", [DROP | {"end": 50, "intervals": 2}], {"faulty": 0}),
    "a second fault": (".d...d", [DROP | {"end": 20}, {"start": 50, "open": True}], {"faulty": 1}),
    "an outage": (".o...", [DROP | {"start": 14, "end": 14.5}], {"missing_packets_total": LOST}),
    "a delay": (
        ".ll",
        [DROP | {"kind": "delay", "open": True, "rise_ms": 150, "missing": 0}],
        {"faulty": 1, "delay_rise_seconds": 0.15},
    ),
    "a silent agent": (".ss", [SILENT | {"open": True}], {"faulty": None}),
    "an agent that is back": (".ss.", [SILENT | {"end": 30}], {"sent_packets_total": 2 * SENT}),
    "a changed config": (".dc", [DROP | {"missing": LOST}], {"missing_packets_total": None}),
}


def figures(ends, letter, ended):
    link = histories.link(*ends, {"o": "d", "s": "?", "l": "."}.get(letter, letter), [FLOW])
    if letter == "o":
        outage = Finding(OUTAGE, "nothing passed", ended - 6, ended - 5.5, LOST)
        return replace(link, findings=(outage,))
    if letter == "l":
        return replace(link, status=Status.FAULTY, kind=Kind.DELAY, delay=Delay(150.0, 180.0, 3.0))
    return link


class OnPath:
    sort = "link"

    def __init__(self, history):
        self.history = history

    def configure(self, far, now):
        self.spec = histories.spec("west", ("a", far), INTERVAL)
        self.history.register([self.spec], now)

    def store(self, letter, number, ended):
        link = figures(self.spec.points, letter, ended)
        blank = histories.verdict(self.spec, ".", number, ended)
        entry = Entry(with_fields(blank, status=link.status, links=(link,)), ended)
        self.history.store([histories.troubled(entry, "b", TROUBLE) if letter == "s" else entry])


class InNetwork:
    sort = "wire"

    def __init__(self, history):
        self.history = NetworkHistory(history)

    def configure(self, far, now):
        nodes = Node("a", ("lan",)), Node(far, ("lan",))
        self.topology = Topology(nodes, (Link((End("a", "out"), End(far, "in"))),))
        self.history.register(NetworkConfig(NetworkSpec(interval=INTERVAL), self.topology), now)

    def store(self, letter, number, ended, suspects=()):
        there, back = (
            WireVerdict(wire, figures(wire.nodes, own, ended), suspects=suspects)
            for wire, own in zip(self.topology.wires, (letter, "."), strict=True)
        )
        a, b = (
            NodeVerdict(node.name, PointState.OK, figures((node.name,) * 2, ".", ended))
            for node in self.topology.nodes
        )
        if letter == "s":
            b = replace(b, state=PointState.SILENT, trouble=TROUBLE, suspects=suspects)
        verdict = NetworkVerdict(number, ended, there.figures.status, "", (there, back), (a, b))
        self.history.store(verdict, [], b"", ended)


@pytest.fixture
def history(tmp_path):
    with closing(History(str(tmp_path / "history.db"))) as history:
        yield history


def documents(history, start):
    for incident in reversed(HistoryReader(history.database).incidents()):
        document = incident_document(incident)
        yield document | {key: document[key] and document[key] - start for key in ("start", "end")}


@pytest.mark.parametrize("where", [OnPath, InNetwork])
@pytest.mark.parametrize("story", STORIES)
def test_a_story_is_the_same_on_any_place(history, story, where):
    letters, incidents, metrics = STORIES[story]
    place, start = where(history), int(time.time()) - len(letters) * INTERVAL
    place.configure("b", start)
    for number, letter in enumerate(letters, 1):
        if letter == "c":
            place.configure("c", start + (number - 1) * INTERVAL)
        place.store(letter.replace("c", "."), number, start + number * INTERVAL)
    for document, expected in zip(documents(history, start), incidents, strict=True):
        assert {key: document[key] for key in expected} == expected
    text = ControllerMetrics(history.database).exposition().decode()
    values = {
        sample.name: sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
        if not sample.labels or (sample.labels.get("from"), sample.labels.get("to")) == ("a", "b")
    }
    assert {name: values.get(f"pqm_{place.sort}_{name}") for name in metrics} == metrics
    assert values["pqm_incidents_open"] == sum(each["open"] for each in documents(history, start))


@pytest.mark.parametrize("letter", "ds")
def test_a_wires_or_an_agents_incident_names_the_other_suspects(history, letter):
    network = InNetwork(history)
    network.configure("b", 0.0)
    network.store(letter, 1, INTERVAL, suspects=("a",))
    assert [each["suspect_nodes"] for each in documents(history, 0)] == [("a",)]


def test_a_wire_between_two_ends_of_a_shared_link_is_a_place_like_any(history):
    switch, now = Link(tuple(End(name, "sw") for name in "abc")), time.time()
    topology, pair = Topology(tuple(map(Node, "abc")), (switch,)), switch.pairs[0]
    network = NetworkHistory(history)
    network.register(NetworkConfig(NetworkSpec(interval=INTERVAL), topology), now)
    links = (WireVerdict(pair, figures(pair.nodes, "d", now)),)
    network.store(NetworkVerdict(1, now, Status.FAULTY, "", links, ()), [], b"", now)
    assert [each["wire"] for each in documents(history, 0)] == [pair.name]
    listed = NetworkReader(history.database).status(now).document()["links"]
    assert [each["name"] for each in listed] == [switch.name, pair.name]
    text = ControllerMetrics(history.database).exposition().decode()
    assert re.search(f'pqm_wire_faulty{{.*"{pair.name}".*}} 1', text)
