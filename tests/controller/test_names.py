"""Names beside addresses, wherever the controller shows them."""

import json
import time
from contextlib import nullcontext
from ipaddress import ip_network

import pytest

from controller.history.model.values import Change
from controller.history.reader import HistoryReader
from controller.log import Log
from controller.names import Names
from controller.notices.notice import Notice
from controller.terminal import incidents
from pqm.findings.finding import black_hole, routing_loop
from tests.support.dashboard import INTERVAL, Site
from tests.support.histories import amended
from tests.support.network_history import store_network, troubled_network, with_figures

GIVEN = {
    "10.1.0.0/24": "office",
    "10.1.0.9": "<i>printer",
    "10.0.0.0/8": "site",
    "2001:db8::/32": "lab",
    "2001:db8::7": "not 10.1.0.1",
    "::/96": "low",
}
NAMES = Names({ip_network(prefix): name for prefix, name in GIVEN.items()})
SHOWN = "10.1.0.9 (<i>printer)"


@pytest.mark.parametrize(
    "named",
    [
        "to 10.1.0.8 (office), port 443",
        "10.1.0.8:5000 (office) → 10.2.0.1:53 (site).",
        "10.1.0.0/24 (office) and 10.1.0.128/25 (office), in 10.1.0.0/16 (site): all",
        "10.0.0.0/7, 11.1.0.8, 0.0.0.7, 10.1.0.999, 10.1.0.8.1, v10.1.0.8 and 10.1.0.8-core",
        "[2001:db8::1]:443 (lab) → [2001:db9::1]:80",
        "2001:db8::/64 (lab), 2001:db8:: (lab), ::1 (low) and 2001:db8:1:2:3:4:5:6 (lab): all",
        "at 12:30:45, from 02:00:00:00:00:01",
    ],
)
def test_the_longest_prefix_that_holds_all_of_an_address_names_it(named):
    bare = named
    for name in GIVEN.values():
        bare = bare.replace(f" ({name})", "")
    assert NAMES.in_text(bare) == named


def test_an_address_within_a_name_is_left_alone():
    assert NAMES.in_text("2001:db8::7.") == "2001:db8::7 (not 10.1.0.1)."


def without_names(document):
    if isinstance(document, list):
        return list(map(without_names, document))
    if isinstance(document, dict):
        added = ("names", "src_name", "dst_name")
        return {key: without_names(value) for key, value in document.items() if key not in added}
    return document


def test_a_paths_incident_has_names_for_every_reader(tmp_path, monkeypatch, capsys):
    with Site(tmp_path / "history.db") as site:
        site.history.notices.destinations, site.history.notices.names = ("webhook",), NAMES
        site.add({"west": "..."}, age=2 * INTERVAL)
        dead = (black_hole("traffic to 10.1.0.9", 40),)
        entries = [amended(e, 1, findings=dead) for e in site.feeds["west"].entries(".d. .d.")]
        site.history.store(entries)
        before, site.names = site.get("/api/v1/incidents/1").json(), NAMES
        after = site.get("/api/v1/incidents/1").json()
        pages = [site.client.get(r).text for r in ("/", "/incidents/1", "/path?name=west")]
        (queued,) = site.history.notices.claim(time.time() + INTERVAL)
        (incident,) = HistoryReader(site.history.database).incidents()
        monkeypatch.setattr(incidents, "opened", lambda _: nullcontext(site.history.database))
        monkeypatch.setattr(incidents, "names_in", lambda _: NAMES)
        incidents.show_incident(None, 1, as_json=False)
    assert without_names(after) == before
    assert after["names"] == after["findings"][0]["names"] == {"10.1.0.9": "<i>printer"}
    assert after["flows"][0]["dst_name"] == "<i>printer" and "src_name" not in after["flows"][0]
    assert all("10.1.0.9 (&lt;i&gt;printer)" in page and "<i>pr" not in page for page in pages)
    assert "10.1.0.9:443 (&lt;i&gt;printer)" in pages[1]
    assert "10.1.0.9:443 (<i>printer)" in capsys.readouterr().out
    notice = Notice(queued.body)
    assert SHOWN in notice.title and f"Flows: all to {SHOWN}" in notice.text

    lines = []
    log = Log(as_json=True, write=lambda line: lines.append(json.loads(line)))
    log.names = NAMES
    log.changes([Change("opened", incident)])
    log.verdict(entries[0])
    assert SHOWN in lines[0]["text"] and lines[0]["incident"]["summary"] == before["summary"]
    assert lines[1]["flows"][0]["dst_name"] == "<i>printer"


def test_a_networks_findings_have_names(tmp_path):
    topology, (*_, last) = troubled_network()
    last = with_figures(last, findings=(routing_loop("10.1.0.0/24", ["c", "d"], 40),))
    with Site(tmp_path / "history.db") as site:
        store_network(site.history, (topology, [last]), time.time())
        site.names = NAMES
        assert "10.1.0.0/24 (office)" in site.get("/incidents/1").text
        assert '"names":{"10.1.0.0/24":"office"}' in site.get("/api/v1/network").text
