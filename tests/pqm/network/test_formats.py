"""Samples of a network's formats. Every later release must read them, and hash as their writer."""

from pathlib import Path

from pqm.config.agent import load_agent
from pqm.config.controller import load_controller
from pqm.config.keyfile import load_keys
from pqm.network.addresses import packed
from pqm.network.judging.judge import NetworkJudge
from pqm.network.keys import channel_keys, own_secret
from pqm.network.messages import NodeStatus, open_message
from pqm.network.report import Loop, open_node_report
from pqm.network.topology import End
from pqm.protocol.wire import Message
from router_agent.network import hello
from tests.support.network_lab import FIRST, NetworkLab

SAMPLES = Path(__file__).parents[2] / "formats" / "network-v1"
EXTENDED = SAMPLES.with_name("network-v1-extended")


def recorded():
    lab = NetworkLab("ab", "ab").send("a", "b", 1000, flows=10)
    lab.delay, lab.wires["a", "b"] = 0, lambda packets: packets.only(packets.sports != 1027)
    lab.run(3)
    return lab


def test_a_stored_report_is_judged_with_one_that_is_made_now():
    lab, reports = recorded(), {}
    for node, data in (("a", (SAMPLES / "report").read_bytes()), ("b", lab.sealed["b"])):
        keyring = channel_keys({1: lab.keys[node].own})
        header, report = open_node_report(lab.spec, node, keyring, data)
        reports[node] = header.generation, report
    verdict = NetworkJudge(lab.spec, lab.topology).judge(header.interval, reports).verdict()
    assert verdict.reason == "the wire a:to-b → b:to-a dropped 100 of 1,000 packets (10%)"
    assert [(flow.sport, flow.missing) for flow in verdict.links[0].figures.flows] == [(1027, 100)]


def test_configs_and_keys_still_fit_each_other():
    agent = load_agent(SAMPLES / "a/agent.toml")
    controller = load_controller(SAMPLES / "controller/controller.toml")
    assert agent.network.ports == controller.network.topology.ports["a"]
    root = load_keys(controller).network.roots[1]
    assert load_keys(agent).network.keys[1].own == own_secret(root, "a")


def keyring_of(lab, node):
    return channel_keys({1: lab.keys[node].own})


def shared_link():
    return NetworkLab("ab ac bc", "abc", switch="abc")


def test_a_stored_report_and_memory_of_a_shared_link_are_judged_with_reports_made_now():
    lab = shared_link().send("a", "b", 1000, flows=10).send("a", "c", 500, flows=10)
    lab.delay, lab.wires["a", "b"] = 0, lambda packets: packets.only(packets.sports != 1027)
    lab.run(6)
    reports = {
        node: (1, open_node_report(lab.spec, node, keyring_of(lab, node), data)[1])
        for node, data in (lab.sealed | {"a": (EXTENDED / "report").read_bytes()}).items()
    }
    judge = NetworkJudge(lab.spec, lab.topology, (EXTENDED / "memory").read_bytes())
    assert judge.plan("a", 1, FIRST) == lab.judge.plan("a", 1, FIRST)
    verdict = judge.judge(FIRST + 4, reports).verdict()
    assert verdict.reason.startswith("the wire a:sw → b:sw dropped 100 of 1,000 packets (10%)")


def test_a_report_with_hashed_drops_and_loops():
    lab, data = NetworkLab("ab bc", "abc"), (EXTENDED / "firewall-report").read_bytes()
    _, report = open_node_report(lab.spec, "b", keyring_of(lab, "b"), data)
    (counted,), (hashed,) = report.drops.drops, report.hashed
    assert (counted.rule.comment, counted.arrived, counted.new) == ("old quota", "to-a", True)
    assert (hashed.kind, hashed.tally.packets, report.made) == (counted.kind, 2999, 2999)
    assert report.loops == (Loop(packed("10.9.0.0/24"), 40, 2),)
    assert report.silent_hosts == {packed("10.1.0.7"): 5}
    assert (report.flooded, report.unseen, report.missing) == (3, "XDP on lan", ("eth9",))


def test_a_plan_and_a_status():
    lab = shared_link()
    plan, status = (
        open_message(way, lab.spec.channel("a"), keyring_of(lab, "a"), file.read_bytes())[2]
        for way, file in (
            (Message.TO_NODE, EXTENDED / "plan"),
            (Message.FROM_NODE, EXTENDED / "status"),
        )
    )
    link = plan.links["sw"]
    assert (plan.start, plan.old_agents, link.ethernet) == (FIRST + 9, False, True)
    assert {node: list(end.macs) for node, end in link.ends.items()} == lab.macs
    assert link.ends["b"].subnets == (packed("198.19.0.0/17"),)
    assert status == NodeStatus(3, FIRST, FIRST, plan.digest)


def test_an_agents_first_hello():
    keys = load_keys(load_agent(SAMPLES / "a/agent.toml")).network
    opened = hello._opened(keys, (EXTENDED / "hello").read_bytes())
    assert (opened.nonce, opened.end) == (hello._FIRST, End("a", "to-b"))
