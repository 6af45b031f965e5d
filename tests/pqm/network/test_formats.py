"""Samples of a network's formats. Every later release must read them, and hash as their writer."""

from pathlib import Path

from pqm.config.agent import load_agent
from pqm.config.controller import load_controller
from pqm.config.keyfile import load_keys
from pqm.network.judging.judge import NetworkJudge
from pqm.network.keys import channel_keys, own_secret
from pqm.network.report import open_node_report
from tests.support.network_lab import NetworkLab

SAMPLES = Path(__file__).parents[2] / "formats" / "network-v1"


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
