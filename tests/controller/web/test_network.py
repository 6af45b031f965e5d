"""The network's pages and API routes, and what its verdicts make of incidents."""

import time
from itertools import combinations

import pytest
from msgspec.structs import replace

from controller.history.model.values import Event
from controller.history.network_store import NetworkHistory
from controller.web.network.layout import lay_out
from pqm.config.network import NetworkConfig
from pqm.network.spec import NetworkSpec
from pqm.network.topology import End, Link, Node, Topology
from pqm.protocol.spec import PathSpec
from tests.support.dashboard import Site
from tests.support.network_history import INTERVAL, store_network, troubled_network, with_figures

WIRE = "a:to-m → m:to-a"


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("map") / "history.db") as site:
        store_network(site.history, troubled_network(), time.time())
        yield site


def topology_of(pairs, sites):
    names = dict.fromkeys(name for pair in pairs for name in pair)
    nodes = tuple(Node(name, ("lan",) * (name in sites)) for name in names)
    return Topology(nodes, tuple(Link((End(a, b), End(b, a))) for a, b in pairs))


def test_the_first_page_is_the_map_with_its_faults_marked(troubled):
    page = troubled.get("/").text
    assert "1 router and 1 wire are faulty" in page
    assert page.count('class="router faulty"') == page.count("url(#arrow)") == 1
    assert page.count('class="cable"') == 10


@pytest.mark.parametrize("window", ["live", "1d", "30d"])
@pytest.mark.parametrize("name", ["router d", WIRE])
def test_each_router_and_wire_has_its_history(troubled, name, window):
    page = troubled.get("/place", name=name, window=window).text
    assert 'class="cell faulty"' in page.partition('class="heat-row"')[2]


def test_the_pages_say_when_payloads_are_not_seen(site, troubled):
    words = "changed payloads are not seen"
    network = NetworkConfig(NetworkSpec(payload=False), topology_of(["ab"], "ab"))
    NetworkHistory(site.history).register(network, time.time())
    site.history.register([PathSpec("bulk", ("a", "b"), payload=False)], time.time())
    assert words in site.get("/").text and words not in troubled.get("/").text
    assert words in site.get("/place", name="router a").text
    assert words in site.get("/path", name="bulk").text
    assert site.get("/api/v1/network").json()["payload"] is False


def test_incidents_have_pages_and_name_their_place(troubled):
    found = troubled.get("/api/v1/incidents").json()
    assert {(i["node"], i["wire"], i["path"], i["kind"]) for i in found} == {
        ("d", None, None, "drop"),
        (None, WIRE, None, "drop"),
    }
    for incident in found:
        page = troubled.get(f"/incidents/{incident['id']}").text
        assert ("lies inside" if incident["node"] else "lies between the interfaces") in page
        assert "the link" not in page
    assert "The router" in troubled.get("/incidents").text


def test_the_api_gives_the_network_its_verdicts_and_one_places_series(troubled):
    network = troubled.get("/api/v1/network").json()
    assert [n["name"] for n in network["nodes"] if n["status"] == "faulty"] == ["d"]
    assert [link["name"] for link in network["links"] if link["status"] == "faulty"] == [WIRE]
    history = troubled.get("/api/v1/network/history", limit=3).json()
    assert [each["verdict"] for each in history] == ["faulty", "faulty", "ok"]
    series = troubled.get("/api/v1/network/series", wire=WIRE).json()
    assert [column["faulty"] for column in series] == [0, 0, 1, 1]
    assert series[-1]["differing"] == pytest.approx(0.05, abs=0.02)
    assert troubled.get("/api/v1/network/series", node="nobody").status_code == 404
    assert troubled.get("/api/v1/network/series").status_code == 400


@pytest.mark.parametrize("name", ["router d", WIRE])
@pytest.mark.parametrize("late", [False, True])
def test_slight_loss_is_shown_unless_the_packets_were_only_late(site, name, late):
    topology, (ok, *_) = troubled_network()
    lossy = with_figures(ok, sent=1000, missing=2, unexpected=0)
    after = with_figures(ok, sent=1000, missing=0, unexpected=2 * late)
    store_network(site.history, (topology, [lossy, after] * 3), time.time())
    page = site.get("/place", name=name).text
    assert ("Slight loss on the" in page) is not late
    assert ("6 of 6,000 packets" in page) is not late


def test_without_a_network_its_routes_say_so(site):
    assert (
        site.get("/api/v1/network").status_code == site.get("/place", name="x").status_code == 404
    )


def test_incidents_close_and_silence_is_one_incident(site):
    topology, (ok, _, _, faulty) = troubled_network()
    now, network = time.time() - 10 * INTERVAL, NetworkHistory(site.history)
    changes = store_network(site.history, (topology, [faulty, ok, ok, ok]), now)
    assert [change.event for change in changes] == ["opened"] * 2 + ["closed"] * 2
    assert network.store(replace(faulty, ended=now), [], b"", now + 1).network is None
    (silence,) = network.notice_silence(now, time.time())
    assert network.notice_silence(now, time.time()) == []
    assert "The network stopped reporting" in site.get("/").text
    assert "Every node" in site.get(f"/incidents/{silence.incident.id}").text
    moved = [Event("reroute", "", "<b>40 flows</b> moved", "m")]
    (closed,) = network.store(replace(ok, ended=time.time() - 1), moved, b"", time.time()).changes
    assert closed.incident.ending == "the agents report again"
    assert "&lt;b&gt;40 flows" in site.get("/").text
    site.history.prune(now + 1)
    assert len(site.get("/api/v1/network/history").json()) == 1


def test_a_fabric_is_drawn_in_tiers():
    leaves = [f"leaf{n}" for n in range(4)]
    places = lay_out(topology_of([(x, y) for x in leaves for y in ("s1", "s2")], leaves)).places
    assert places["s1"][1] == places["s2"][1] < min(places[leaf][1] for leaf in leaves)


@pytest.mark.parametrize("size", [2, 4, 100])
def test_no_two_nodes_share_a_cell(size):
    layout = lay_out(topology_of([(f"r{n // 3}", f"r{n}") for n in range(1, size)], ["r0"]))
    for (x, y), (other_x, other_y) in combinations(layout.places.values(), 2):
        assert abs(x - other_x) > 99 / layout.columns or abs(y - other_y) > 99 / layout.rows
