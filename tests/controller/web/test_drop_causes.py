"""Causes in an incident: its sentence, page, JSON, terminal view, log and metrics."""

import json
import re
import time
from collections import defaultdict
from contextlib import nullcontext

from msgspec.structs import replace

from controller.history.network_reader import NetworkReader
from controller.names import NO_NAMES
from controller.notices.notice import Notice
from controller.terminal import incidents
from controller.terminal.access import show
from controller.terminal.network import network_view
from pqm.findings.finding import routing_loop
from pqm.protocol.drops import LossCause
from pqm.protocol.rule import Rule
from tests.support.dashboard import INTERVAL, Site
from tests.support.histories import amended
from tests.support.network_history import store_network, troubled_network

CAUSES = (
    LossCause("b", "firewall", 195),
    LossCause("b", "queue", 5, "<i>eth1"),
    LossCause("b", "ttl", 900, expected=True),
)


def with_causes(site):
    site.add({"west": "..."}, age=2 * INTERVAL)
    entries = site.feeds["west"].entries(".d. .d.")
    site.history.store([amended(each, 1, causes=CAUSES, unadmitted=100) for each in entries])


def test_an_incident_sums_its_causes_and_says_what_to_run(tmp_path, monkeypatch, capsys):
    with Site(tmp_path / "history.db") as site:
        with_causes(site)
        (incident,) = site.get("/api/v1/incidents").json()
        page, path, metrics = (
            site.client.get(r).text for r in ("/incidents/1", "/path?name=west", "/metrics")
        )
        monkeypatch.setattr(incidents, "opened", lambda _: nullcontext(site.history.database))
        monkeypatch.setattr(incidents, "names_in", lambda _: NO_NAMES)
        incidents.show_incident(None, 1, as_json=False)
    assert incident["summary"] == (
        "b → c dropped 600 of 20,000 packets (3%): at b, its firewall (390), "
        "a full queue on <i>eth1 (10); no router admits to another 200, which points to the wire"
    )
    listed = [(each["cause"], each["packets"], each["expected"]) for each in incident["causes"]]
    assert listed == [("filter", 390, False), ("queue", 10, False), ("ttl", 1800, True)]
    assert incident["next_steps"] == [
        "On b, run: nft list ruleset",
        "On b and c, run: ip -s -s link show",
        "On b, run: tc -s qdisc show dev '<i>eth1'",
    ]
    assert "<code>nft list ruleset</code>" in page and "<i>eth1" not in page + path
    assert "As expected" in path
    assert 'dropped_packets_total{cause="ttl",expected="true",node="b",path="west"} 1800' in metrics
    assert "Next     On b, run: nft list ruleset" in capsys.readouterr().out


def test_a_routers_causes_reach_the_map_its_incident_and_the_metrics(tmp_path):
    def explained(node):
        causes = tuple(replace(each, node="d", packets=7) for each in CAUSES[::2])
        return replace(node, figures=replace(node.figures, causes=causes))

    topology, (*_, last) = troubled_network()
    last = replace(last, nodes=tuple(explained(n) if n.name == "d" else n for n in last.nodes))
    with Site(tmp_path / "history.db") as site:
        store_network(site.history, (topology, [last]), time.time())
        (incident,) = (each for each in site.get("/api/v1/incidents").json() if each["node"] == "d")
        page, metrics = site.get("/").text, site.get("/metrics").text
    assert incident["summary"].endswith("%): its firewall (7)")
    assert "As expected, <bdi>d</bdi> dropped 7 packets" in page
    assert re.search(r'node_dropped_packets_total\{.*cause="filter".*\} 7\b', metrics)


def test_rules_loops_remarks_and_suspects_reach_every_reader_as_text(tmp_path, monkeypatch, capsys):
    comment = '<b>"old"\n\x1b[2J'
    rule = Rule("inet", "fw", "forward", 7, comment, "<u>udp drop")
    causes = tuple(LossCause("d", "firewall", 3, arrived=name, rule=rule) for name in "xy")
    loop = routing_loop("10.9.0.0/24", ["c", "d"], 40)

    def told(node):
        if node.name != "d":
            return replace(node, remark="the host <10.0.0.5> is off" * (node.name == "a"))
        figures = replace(node.figures, causes=causes, findings=(loop,))
        return replace(node, figures=figures, suspects=("c",))

    topology, (*_, last) = troubled_network()
    links = tuple(replace(link, suspects=("e",)) for link in last.links)
    last = replace(last, nodes=tuple(map(told, last.nodes)), links=links)
    with Site(tmp_path / "history.db") as site:
        store_network(site.history, (topology, [last]), time.time())
        listed = site.get("/api/v1/incidents").json()
        incident, wire = (next(i for i in listed if is_it(i)) for is_it in (_on_d, _on_a_wire))
        page, wires = (site.get(f"/incidents/{each['id']}").text for each in (incident, wire))
        home, metrics = site.get("/").text, site.get("/metrics").text
        monkeypatch.setattr(incidents, "opened", lambda _: nullcontext(site.history.database))
        monkeypatch.setattr(incidents, "names_in", lambda _: NO_NAMES)
        incidents.show_incident(None, incident["id"], as_json=False)
        network = NetworkReader(site.history.database).status(time.time())
        show(network_view(network, defaultdict(str), time.time(), 20, NO_NAMES))
    terminal = capsys.readouterr().out
    notice = Notice(json.dumps({"event": "opened", "incident": incident}).encode()).text

    (cause,) = incident["causes"]
    assert (cause["packets"], cause["in"]) == (6, None)
    assert cause["rule"] == {
        "family": "inet",
        "table": "fw",
        "chain": "forward",
        "handle": 7,
        "comment": comment,
        "text": rule.text,
    }
    for text in terminal, notice:
        assert """rule '<b>"old"\\n\\x1b[2J' in inet fw forward""" in text and "\x1b" not in text
        assert 'expected_drops = [{ cause = "filter", in = "x", rule = "<b>' in text
        assert loop.text in text and re.search("Suspect:? +c", text)
    assert "&lt;u&gt;udp drop # handle 7" in page and "expected_drops = [" in page
    assert '<b>"old' not in page + home and "\x1b" not in page + home
    assert "Lies by <bdi>e</bdi>" in wires
    assert "the host &lt;10.0.0.5&gt; is off" in home
    assert "a: the host <10.0.0.5> is off" in terminal
    assert re.search(r'pqm_incident_rule_packets\{chain="forward".*table="fw"\} 6', metrics)
    assert re.search(r'pqm_incident_finding\{.*kind="loop"\} 1', metrics)
    assert 'pqm_node_remark{node="a"} 1' in metrics


def _on_d(incident):
    return incident["node"] == "d"


def _on_a_wire(incident):
    return incident["wire"]
