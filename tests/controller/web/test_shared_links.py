"""Shared links and single routers, on the map and in the API."""

import re
import time

from msgspec.structs import replace

from pqm.network.topology import End, Link, Node, Topology
from tests.support.network_history import store_network, troubled_network


def story(topology, is_faulty, pairs=()):
    """Verdicts on any topology, with figures from the troubled network's."""
    _, (ok, _, _, faulty) = troubled_network()
    good = max(ok.links, key=lambda link: link.bytes)
    bad = next(link for link in faulty.links if link.figures.status == "faulty")
    links = []
    for number, wire in enumerate([*topology.wires, *pairs]):
        like = bad if is_faulty(wire) else good
        figures = replace(like.figures, upstream=wire.nodes[0], downstream=wire.nodes[-1])
        links.append(replace(like, wire=wire, figures=figures, bytes=10**7 * (1 + number % 7)))
    nodes = tuple(replace(ok.nodes[0], name=node.name) for node in topology.nodes)
    return topology, [replace(faulty, links=tuple(links), nodes=nodes)]


def overlay(is_faulty):
    nodes = tuple(Node(f"worker-{n}", ("cali*",)) for n in range(20))
    link = Link(tuple(End(node.name, "flannel.1") for node in nodes))
    return story(Topology(nodes, (link,)), lambda w: not w.shared and is_faulty(w), link.pairs)


def fabric():
    leaves, spines = [f"leaf{n}" for n in range(1, 5)], ["spine1", "spine2"]
    nodes = tuple(Node(name, ("lan",) * (name in leaves)) for name in leaves + spines)
    links = tuple(Link((End(a, b), End(b, a))) for a in leaves for b in spines)
    return story(Topology(nodes, links), lambda wire: wire.nodes == ("leaf2", "spine2"))


def test_the_pair_that_suffers_is_shown_everywhere(site):
    store_network(site.history, overlay(lambda w: w.nodes == ("worker-3", "worker-9")), time.time())
    name, page = "worker-3:flannel.1 → worker-9:flannel.1", site.get("/").text
    assert page.count('class="cable"') == 20 + 2
    assert page.count("url(#small-arrow)") == 1
    assert f'class="faulty thin" tabindex="-1" aria-label="{name}' in page
    assert 'class="hub faulty"' in page
    assert "worker-1:flannel.1 and 18 more ends" in site.get("/place", name=name).text
    links = {link["name"]: link for link in site.get("/api/v1/network").json()["links"]}
    assert (links[name]["status"], links[name]["to"]) == ("faulty", "worker-9")
    assert [c["faulty"] for c in site.get("/api/v1/network/series", wire=name).json()] == [1]
    assert 'class="cell faulty"' in site.get("/place", name=name).text
    assert re.search(f'pqm_wire_faulty{{.*wire="{name}".*}} 1', site.get("/metrics").text)


def test_a_cable_has_one_width_from_end_to_end(site):
    store_network(site.history, fabric(), time.time())
    halves = re.findall(r'(x2="\S+ y2="\S+) (stroke-width="[\d.]+")', site.get("/").text)
    assert len(halves) == 16
    assert all(halves.count(half) % 2 == 0 for half in halves)


def test_one_router_has_a_map(site):
    store_network(site.history, story(Topology((Node("a", ("*",)),), ()), bool), time.time())
    assert site.get("/").text.count('class="router ok"') == 1
    assert site.get("/place", name="router a").status_code == 200
