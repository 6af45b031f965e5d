import time
from functools import partial

import pytest

from controller.history.traffic.sightings import WIRE, SightingIndex
from pqm.network.sightings import WireSightings
from tests.support.moves import Flows
from tests.support.network_history import store_network
from tests.support.network_lab import NetworkLab
from tests.support.traffic import Watchers


def test_a_paths_page_and_the_api_list_where_else_its_traffic_is(site):
    paths = {"west": range(100), "<b>east": range(100), "north": range(100, 200)}
    site.add(dict.fromkeys(paths, "..."))
    watchers, now = Watchers(site.history.database), int(time.time())
    for ended in now - 10, now:
        watchers.report((name, "ab", ended, Flows.of(ids)) for name, ids in paths.items())

    assert site.get("/api/v1/same-traffic", path="west").json() == [
        {
            "kind": "path",
            "name": "<b>east",
            "same_flows": 1,
            "start": now - 10,
            "end": now,
            "current": True,
        }
    ]
    listed = site.get("/path", name="west").text.partition('id="same-traffic"')[2]
    assert "<bdi>&lt;b&gt;east</bdi>" in listed.partition("</section>")[0]
    assert "same-traffic" not in site.get("/path", name="north").text
    assert site.get("/api/v1/same-traffic", path="south").status_code == 404
    assert site.get("/api/v1/same-traffic").status_code == 400


def test_a_wires_page_and_the_api_list_the_wires_before_and_behind_it(site):
    lab, reports, now = NetworkLab().send("a", "c").send("c", "a").start(), {}, time.time()
    lab.lies = {name: partial(reports.__setitem__, name) for name in "ambdc"}
    store_network(site.history, (lab.topology, lab.run(1)), now)
    seen = WireSightings(lab.topology.wires, 1).observe(reports, now)
    SightingIndex(site.history.database).add(WIRE, seen)

    # The flows split at m, so each branch has about half of them, and none of the other's.
    found = site.get("/api/v1/same-traffic", wire="m:to-b → b:to-m").json()
    alike = {each["name"]: each["same_flows"] for each in found if each["kind"] == "wire"}
    assert alike == {"b:to-c → c:to-b": 1, "a:to-m → m:to-a": pytest.approx(0.5, abs=0.2)}
    page = site.get("/place", name="m:to-b → b:to-m").text.partition('id="same-traffic"')[2]
    assert "place?name=b%3Ato-c" in page.partition("</section>")[0]
    assert site.get("/api/v1/same-traffic", wire="b → x").status_code == 404
