"""Causes in an incident: its sentence, page, JSON, terminal view, log and metrics."""

import re
import time
from contextlib import nullcontext

from msgspec.structs import replace

from controller.terminal import incidents
from pqm.protocol.drops import LossCause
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
