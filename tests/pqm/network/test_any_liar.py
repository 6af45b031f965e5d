"""The guarantee of a network, against nodes that change any field of anything that they send."""

import contextlib

import msgspec
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pqm.errors import Refused
from pqm.network.judging.collector import Collector
from pqm.network.messages import Answer, NodeStatus
from pqm.network.report import NodeReport
from pqm.network.sightings import WireSightings
from pqm.network.spec import NetworkSpec
from pqm.protocol.report import ReportHeader
from pqm.protocol.verdict import Status
from tests.support.lies import cases, lies, told
from tests.support.network_lab import NetworkLab

WITHIN = 8  # intervals for steady harm over β to open an incident: docs/internals/threat-model.md
SHAPES = [
    {"links": "as at cs ct", "sites": "ac"},
    {"links": "am mb bc", "sites": "ac"},
    {"links": "am mb md bc dc", "sites": "ac"},
    {"links": "ab bc ax", "sites": "acx", "switch": "abx"},
    {"links": "am mb md bc", "sites": "acd", "switch": "mbd"},
    {"links": "as sc se", "sites": "ace", "spare": "se"},
    {"links": "am mb bc", "sites": "ac", "switch": "am"},
]
HARMS = {
    "none": lambda lab: lambda packets: packets,
    "drop": lambda lab: lab.drop(0.08),
    "drop all": lambda lab: lab.drop(1),
    "modify": lambda lab: lab.modify(0.08),
    "inject": lambda lab: lab.inject(0.08),
    "doom": lambda lab: lambda p: p.rewritten(22, 2, lab.random.random(len(p)) < 0.1),
    "delay": lambda lab: lambda packets: packets.later(0.15),
    "modify among late ones": lambda lab: (
        lambda p: lab.modify(0.04)(p).later(0.5 * (lab.random.random(len(p)) < 0.2))
    ),
}


def balanced(report):
    return msgspec.structs.replace(report, left=report.entered)


def alarms(verdict):
    """For each fault or failed agent: the nodes that it names or suspects."""
    for link in verdict.links:
        if link.figures.status is Status.FAULTY:
            yield {*link.wire.nodes, *link.suspects}, link.figures.reason
    for node in verdict.nodes:
        if node.figures.status is Status.FAULTY or node.trouble:
            yield {node.name, *node.suspects}, node.trouble or node.figures.reason


liar = st.tuples(
    st.sampled_from(list(HARMS)),
    st.sampled_from(["truly", "balanced", "hides", "silent"]),
    lies(NodeReport),
    lies(Answer, 2),
)


@cases(30)
@given(st.sampled_from(SHAPES), st.lists(liar, min_size=1, max_size=2), st.integers(0, 2**16))
def test_any_liar_is_among_the_suspects_and_hides_no_harm(shape, liars, dice):
    lab = NetworkLab(**shape, seed=dice, max_delay=0.1, victims=20)
    lab.send("a", "c", 1500).send("c", "a", 300)
    inner = lab.topology.untrusted(lab.names)
    names = set(map(str, lab.random.permutation(inner)[: len(liars)]))
    if dice % 2:  # slight loss, on any one wire
        wires = [(x, y) for x in lab.names for y in lab.topology.neighbours(x)]
        lab.wires[wires[dice // 2 % len(wires)]] = lab.drop(0.001)
    lab.start().run(2)
    memory, sightings = len(lab.judge.memory), WireSightings(lab.topology.wires, 1)
    for name, (harm, manner, in_reports, in_answers) in zip(sorted(names), liars, strict=False):
        lab.routers[name] = HARMS[harm](lab)

        def lie(report, manner=manner, these=in_reports):
            report = told(these, balanced(report) if manner == "balanced" else report, lab.interval)
            if manner != "silent" and isinstance(report, NodeReport):
                sightings.observe({name: report}, lab.interval)  # noqa: B023
                return report
            return None

        lab.lies[name] = lie
        lab.answer_lies[name] = lambda answer, these=in_answers: told(these, answer, lab.interval)
        if manner == "hides":
            lab.hides.add(name)
    verdicts = lab.run(1 + WITHIN)
    found = [each for verdict in verdicts for each in alarms(verdict)]
    for nodes, reason in found:
        assert nodes & names, reason
    if any(harm != "none" for harm, *_ in liars[: len(names)]):
        assert found, [verdict.reason for verdict in verdicts]
    assert len(lab.judge.memory) < 2 * memory + 1000
    for verdict in verdicts:
        assert len(msgspec.json.encode(verdict.document())) < 100_000
        msgspec.msgpack.decode(msgspec.msgpack.encode(verdict), type=type(verdict))


@cases(60)
@given(lies(NodeStatus), st.lists(st.integers(0, 2**53) | st.integers(80, 140)), st.booleans())
def test_any_liar_leaves_the_other_nodes_intervals_to_be_judged(in_statuses, numbers, outage):
    spec, judged = NetworkSpec(interval=10), []
    collector = Collector(spec, "abst", -1, 990.0, trusted="ab")
    extra = iter(np.resize(np.array(numbers or [0], np.int64), 400).tolist())
    for now in range(1000, 1400):
        due, first = now // 10 - 1, max(collector.judged + 1, 99)
        heard = not (outage and 1100 < now < 1130)
        for node in "stab" if heard and now % 10 == 1 else ():
            status = NodeStatus(now, now, min(first, due), b"")
            status = told(in_statuses, status, due) if node in "st" else status
            with contextlib.suppress(Refused, msgspec.ValidationError):
                status = msgspec.convert(msgspec.to_builtins(status), NodeStatus)
                collector.status(node, 1, status, now, now)
            for number in range(first, due + 1):
                with contextlib.suppress(Refused):
                    collector.put(node, ReportHeader(b"", 1, 1, number), b"x", now)
        with contextlib.suppress(Refused):
            if heard:
                collector.put("s", ReportHeader(b"", 1, 1, next(extra)), b"x", now)
        collector.useless(now)
        while taken := collector.take(now, now):
            judged += [taken[0]] * ({"a", "b"} <= taken[1].keys())
    assert set(judged) >= set(range(114, 135))
