import time
from datetime import UTC, datetime
from urllib.parse import urljoin

import pytest
import sqlalchemy as sa

from controller.history.model.values import Entry, Event
from tests.support.dashboard import Site
from tests.support.histories import spec, verdict
from tests.support.services import Postgres


def walk(site, url):
    """Every item, by following the Link header."""
    items = []
    while url:
        response = site.get(url)
        items += response.json()
        following = response.links.get("next")
        url = following and urljoin(url, following["url"])
    return items


def test_paths_come_worst_first(network):
    paths = network.get("/api/v1/paths").json()
    assert [(path["name"], path["status"], path["link"]) for path in paths] == [
        ("west", "faulty", ["dus", "fra"]),
        ("gone", "stale", None),
        ("unsure", "inconclusive", None),
        ("new", "waiting", None),
        ("calm", "ok", None),
    ]
    link = paths[0]["links"][1]
    assert (link["from"], link["kind"], link["missing"]) == ("dus", "drop", 300)
    assert (link["flows"][0]["dport"], link["same_bytes"]) == (443, 0.94)
    assert paths[0]["incidents"] == [2, 3]


def test_paths_are_filtered_and_paged(network):
    assert [path["name"] for path in network.get("/api/v1/paths", q="FRA dus").json()] == ["west"]
    assert [path["name"] for path in network.get("/api/v1/paths", status="ok").json()] == ["calm"]
    assert network.get("/api/v1/paths", limit=2).headers["x-total-count"] == "5"
    assert walk(network, "/api/v1/paths?limit=2") == network.get("/api/v1/paths").json()
    assert network.get("/api/v1/paths", offset=99).json() == []


def test_incidents_come_newest_first(network):
    found = walk(network, "/api/v1/incidents?limit=1")
    assert [(each["id"], each["kind"], each["open"]) for each in found] == [
        (4, "source-silent", True),
        (3, "drop", True),
        (2, "drop", True),
        (1, "drop", False),
    ]
    assert network.get("/api/v1/incidents", open="false").json() == found[3:]
    assert network.get("/api/v1/incidents", path="west").json() == found[1:3]


def test_one_incident_has_its_flows_and_similar_incidents(network):
    incident = network.get("/api/v1/incidents/2").json()
    assert incident["summary"] == "dus → fra dropped 600 of 20,000 packets (3%)"
    assert incident["also_suspect"] == [["fra", "muc"]]
    assert [(flow["dst"], flow["missing"]) for flow in incident["flows"]] == [("10.1.0.9", 600)]
    assert [past["id"] for past in incident["similar"]] == [1]


def test_history_is_paged_and_cut_by_time(network):
    verdicts = walk(network, "/api/v1/history?path=calm&limit=4")
    assert [each["interval"] for each in verdicts] == list(range(25, 0, -1))
    assert (verdicts[-1]["verdict"], verdicts[-1]["link"]) == ("faulty", ["a", "b"])
    since = datetime.fromtimestamp(verdicts[5]["time"] - 1, UTC).isoformat()
    cut = network.get("/api/v1/history", path="calm", since=since, until=verdicts[3]["time"])
    assert cut.json() == verdicts[3:6]


@pytest.mark.parametrize("limit", [1, 2, 3, 5])
def test_paging_passes_over_verdicts_of_one_time(site, limit):
    site.add({"west": ""})
    now = time.time()
    times = [now - 30, *[now - 20] * 7, now - 10, now - 10, now]
    site.history.store([Entry(verdict(spec(), "...", n, at), at) for n, at in enumerate(times)])
    found = walk(site, f"/api/v1/history?path=west&limit={limit}")
    assert [each["interval"] for each in found] == list(range(10, -1, -1))


@pytest.mark.parametrize(
    ("url", "status", "words"),
    [
        ("paths?limit=0", 400, "limit must be a whole number from 1 to 1000"),
        ("paths?limit=1001", 400, "limit must be"),
        ("paths?limit=²", 400, "limit must be"),
        ("paths?offset=-1", 400, "offset must be"),
        ("paths?status=bad", 400, "faulty, stale"),
        ("paths?limt=5", 400, "takes q, status, limit, offset"),
        ("paths?q=" + "x" * 2000, 400, "at most 1,024"),
        ("incidents?open=maybe", 400, "true, false"),
        ("incidents?path=nowhere", 404, "no path named"),
        ("incidents?path=%00", 400, "NUL"),
        ("incidents/99", 404, "no incident 99"),
        ("incidents/x", 404, "no incident"),
        ("incidents/" + "9" * 19, 404, "no incident"),
        ("incidents/" + "9" * 5000, 404, "no incident"),
        ("history", 400, "path is missing"),
        ("history?path=%ff", 404, "no path named"),
        ("history?path=west&since=nan", 400, "Unix seconds"),
        ("history?path=west&since=1800000000000", 400, "Unix seconds"),
        ("history?path=west&until=yesterday", 400, "Unix seconds"),
        ("nothing", 404, "nothing at this address"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_request_is_told_why(network, url, status, words):
    response = network.get(f"/api/v1/{url}")
    assert (response.status_code, words in response.json()["error"]) == (status, True)


def test_health_follows_the_controller_and_its_database(site):
    assert site.get("/healthz").json() == {"status": "ok", "problems": []}
    site.problems.append("not connected to the broker")
    assert site.get("/healthz").status_code == 503
    assert "not connected to the broker" in site.get("/").text
    site.problems.clear()
    with site.history.database.writing() as connection:
        connection.execute(sa.text("DROP TABLE paths"))
    assert [site.get(url).status_code for url in ("/healthz", "/", "/api/v1/paths")] == [503] * 3
    assert "pqm_database_up 0" in site.get("/metrics").text


def test_every_route_answers_from_postgresql():
    with Postgres() as server, Site(server.new_database()) as site:
        site.add({"west": "d.. ... ... ... .d."})
        site.history.note([Event("shift", "west", "the mix moved", "b")], time.time())
        pages = "/", "/incidents", "/incidents/2", "/path?name=west&window=30d", "/metrics"
        assert [site.get(url).status_code for url in pages] == [200] * 5
        assert len(walk(site, "/api/v1/history?path=west&limit=2")) == 5
        assert site.get("/api/v1/incidents/2").json()["similar"][0]["id"] == 1
        assert site.get("/api/v1/events", path="west").json()[0]["summary"] == "the mix moved"
        assert site.get(f"/api/v1/incidents/{2**62}").status_code == 404
