"""The metrics, and the alert rules and Grafana dashboard that rest on them."""

import json
import re
import subprocess
import time
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.history import silences
from controller.history.db.database import Database
from controller.history.model.values import Event
from controller.history.store import History
from controller.metrics import ControllerMetrics
from pqm.delay import Delay
from pqm.protocol.drops import LossCause
from tests.support import needs
from tests.support.histories import Feed, amended, spec
from tests.support.network_history import store_network, troubled_network, with_figures

ROOT = Path(__file__).resolve().parents[2]
RULES = ROOT / "deploy/prometheus-alerts.yml"
GRAFANA = ROOT / "deploy/grafana-dashboard.json"
ODD = 'east "1"\\\n'


@pytest.fixture(scope="module")
def exposition(tmp_path_factory):
    """What a controller gives once a little of everything has happened."""
    history = History(str(tmp_path_factory.mktemp("metrics") / "history.db"), webhooks=True)
    silences.add(history.database, silences.Silence("b", "c", 0, 2e10))
    metrics, now = ControllerMetrics(history.database), time.time()
    west, odd, old = spec(interval=600), spec(ODD, interval=600), spec("old")
    history.register([west, odd, old, spec("new")], now - 9000)
    feed = Feed(west, now - 1800)
    entries = [*feed.entries("... .d."), feed.entry(".d?", like_past=(0.9, 0.8, 0.7, None))]
    entries[1] = amended(entries[1], 1, causes=(LossCause("b", "firewall", 250),))
    entries[2] = amended(entries[2], 0, delay=Delay(12.0, 20.0, 3.0, None, 0.0))
    entries += [Feed(odd, now - 600).entry("..."), *Feed(old, now - 930).entries("... " * 4)[::3]]
    metrics.stored(history.store(entries), 0.01)
    history.notice_silence({"old": 0}, now)
    store_network(history, troubled_network(), now)
    metrics.refused("forged")
    metrics.noted([Event("shift", "west", "it moved")])
    metrics.notice("oncall", "ok")
    yield metrics.exposition().decode()
    history.close()


def samples(exposition):
    return [s for family in text_string_to_metric_families(exposition) for s in family.samples]


def values(exposition, name, **labels):
    wanted = labels.items()
    return [s.value for s in samples(exposition) if s.name == name and wanted <= s.labels.items()]


def promtool(*arguments, text=None):
    command = [needs.program("promtool", "prometheus"), *arguments]
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def grafana_queries():
    return [t["expr"] for p in json.loads(GRAFANA.read_text())["panels"] for t in p["targets"]]


def test_metrics_tell_which_link_lost_what(exposition):
    assert values(exposition, "pqm_link_faulty", path="west") == [0, 1]  # c → d is inconclusive
    assert values(exposition, "pqm_link_missing_packets_total", path="west") == [0, 600, 0]
    assert values(exposition, "pqm_link_sent_packets_total", path="west") == [30000, 30000, 20000]
    assert values(exposition, "pqm_incident_open", path="west", to="c", kind="drop") == [1]
    assert values(exposition, "pqm_node_dropped_packets_total", node="b", cause="filter") == [250]
    assert values(exposition, "pqm_link_delay_rise_seconds", to="b") == [0.012]
    assert values(exposition, "pqm_point_trouble", point="d", state="restarted") == [1]
    assert values(exposition, "pqm_point_like_past_ratio") == [0.9, 0.8, 0.7]
    assert values(exposition, "pqm_paths") == [1, 1, 0, 1, 1]
    assert values(exposition, "pqm_verdicts_total", status="faulty") == [2]
    assert values(exposition, "pqm_webhook_pending") == [3]  # one more incident is silenced
    assert values(exposition, "pqm_incident_silenced") == [1]
    assert values(exposition, "pqm_path_status", path=ODD, status="ok") == [1]


def test_metrics_tell_which_router_or_wire_lost_what(exposition):
    assert values(exposition, "pqm_network_status", status="faulty") == [1]
    assert values(exposition, "pqm_router_faulty", node="d") == [1]
    assert values(exposition, "pqm_wire_faulty", wire="a:to-m → m:to-a") == [1]
    assert values(exposition, "pqm_wire_missing_packets_total", wire="m:to-a → a:to-m") == [0]
    assert values(exposition, "pqm_network_incident_open", place="router d", kind="drop") == [1]


@pytest.mark.parametrize(("sort", "label"), [("wire", "from"), ("router", "node")])
def test_wires_and_routers_have_delay_series(tmp_path, sort, label):
    history, (topology, verdicts) = History(str(tmp_path / "history.db")), troubled_network()
    slow = with_figures(verdicts[0], delay=Delay(150.0, 180.0, 3.0))
    store_network(history, (topology, [slow]), time.time())
    text = ControllerMetrics(history.database).exposition().decode()
    history.close()
    assert set(values(text, f"pqm_{sort}_delay_rise_seconds", **{label: "m"})) == {0.15}
    assert set(values(text, f"pqm_{sort}_jitter_seconds")) == {0.003}
    assert values(text, f"pqm_{sort}_round_trip_seconds") == []


def test_grafanas_panels_have_their_own_ids_and_room():
    panels = json.loads(GRAFANA.read_text())["panels"]
    assert len({panel["id"] for panel in panels}) == len(panels)
    cells = [
        (box["x"] + x, box["y"] + y)
        for box in (panel["gridPos"] for panel in panels)
        for x in range(box["w"])
        for y in range(box["h"])
    ]
    assert len(set(cells)) == len(cells)


def test_a_stale_path_does_not_pass_for_healthy(exposition):
    assert values(exposition, "pqm_link_faulty", path="old") == []
    assert values(exposition, "pqm_path_status", path="old", status="stale") == [1]
    assert values(exposition, "pqm_incident_open", path="old", kind="source-silent") == [1]


def test_metrics_tell_of_missing_reports(exposition):
    assert values(exposition, "pqm_path_missing_reports", path="old") == [2]
    assert values(exposition, "pqm_path_skipped_reports_total", path="west") == [0]
    assert len(values(exposition, "pqm_path_last_gap_timestamp_seconds")) == 1


def test_metrics_are_served_without_the_database(tmp_path):
    text = ControllerMetrics(Database(str(tmp_path / "gone/history.db"))).exposition().decode()
    assert values(text, "pqm_database_up") == [0]
    assert values(text, "pqm_paths") == []


def test_metrics_follow_the_conventions(exposition):
    assert all(sample.name.startswith("pqm_") for sample in samples(exposition))
    promtool("check", "metrics", text=exposition)


def test_the_manual_lists_exactly_the_metrics(exposition):
    given = set(re.findall(r"^# TYPE (?!pqm_process_)(\w+)", exposition, re.M))
    named = re.findall(r"`(pqm_\w+)`", (ROOT / "docs/reference/dashboard.md").read_text())
    listed = {name.replace("PLACE", sort) for name in named for sort in ("link", "wire", "router")}
    assert listed == given


def test_alert_rules_are_valid_and_fire_when_they_should():
    promtool("check", "rules", RULES)
    promtool("test", "rules", Path(__file__).with_name("alert-cases.yml"))


@pytest.mark.parametrize("file", [RULES, GRAFANA], ids=lambda file: file.name)
def test_only_metrics_and_labels_that_exist_are_used(exposition, file):
    text = file.read_text()
    used = set(re.findall(r"pqm_\w+", text))
    assert len(used) > 8
    assert used <= {sample.name for sample in samples(exposition)}
    for query in grafana_queries() if file is GRAFANA else re.findall(r"expr: (.*)", text):
        names = re.findall(r"pqm_\w+", query)
        offered = {label for s in samples(exposition) if s.name in names for label in s.labels}
        grouped = re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", query)))
        assert {*grouped, *re.findall(r"{(\w+)[!=]", query)} <= offered | {"instance"}, query


def test_grafanas_queries_parse(tmp_path):
    rules = [
        {"record": f"panel{number}", "expr": re.sub(r"\$__\w+", "5m", query)}
        for number, query in enumerate(grafana_queries())
    ]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "g", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules.yml")
