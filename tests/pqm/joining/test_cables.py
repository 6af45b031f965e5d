from collections import defaultdict

from pqm.joining.cables import find_cables
from pqm.joining.messages import Interface, Survey
from pqm.joining.proposal import propose
from pqm.network.topology import End, Link, Node, Topology

EMPTY = Topology((), ())


def ends(text):
    return tuple(End(*word.split(":")) for word in text.split())


def surveys(*segments, nat="", **more):
    """The ends of a segment all hear each other. `more` has fields by NODE_INTERFACE."""
    heard = defaultdict(set, {End(*key.split("_")): set() for key in more})
    for segment in map(ends, segments):
        for end in segment:
            heard[end] |= set(segment) - {end}
    found = defaultdict(list)
    for (node, name), far in heard.items():
        fields = {"heard": tuple(far)} | more.get(f"{node}_{name}", {})
        found[node].append(Interface(name, **fields))
    return {node: Survey(tuple(each), node in nat) for node, each in found.items()}


def names(links):
    return [" ".join(map(str, link.ends)) for link in links]


def test_a_link_needs_both_ends():
    liar = {"heard": ends("a:lan nobody:x")}
    found = find_cables(surveys("a:1 b:1", "b:2 c:2 d:2", a_lan={}, d_x=liar))
    assert names(found.links) == ["a:1 b:1", "b:2 c:2 d:2"]
    assert found.one_sided == (ends("d:x a:lan"),)


def test_the_management_network_is_no_link_unless_they_route_over_it():
    on = {f"{n}_m": {"to_broker": True, "addresses": (f"10.0.0.{ord(n)}/24",)} for n in "abc"}
    found = find_cables(surveys("a:m b:m c:m", "a:1 b:1", **on))
    assert (names(found.links), names(found.management)) == (["a:1 b:1"], ["a:m b:m c:m"])
    assert len(propose(EMPTY, surveys("a:m b:m c:m", **on), with_management=True).added) == 1
    on["a_m"]["gateways"] = ("10.0.0.98",)
    assert names(find_cables(surveys("a:m b:m c:m", **on)).links) == ["a:m b:m c:m"]
    assert find_cables(surveys("a:1 b:1", a_1={"to_broker": True})).links


def test_layers_of_one_cable_are_one_link_and_an_overlay_is_another():
    vlan = {"lies_on": ("1",)}
    found = surveys("a:1 b:1", "a:v b:v", "a:vx b:vx", a_v=vlan, b_v=vlan)
    assert names(find_cables(found).links) == ["a:1 b:1", "a:vx b:vx"]
    described = Topology((Node("a"), Node("b")), (Link(ends("a:v b:v")), Link(ends("a:vx b:vx"))))
    proposal = propose(described, found)
    assert not (proposal.changes or proposal.unheard)


def test_a_macvlan_that_overhears_its_parents_cable_is_no_disagreement():
    found = find_cables(surveys("a:1 b:1", a_mv={"lies_on": ("1",), "heard": ends("b:1")}))
    assert (names(found.links), found.one_sided) == (["a:1 b:1"], ())


def test_a_node_that_bridges_has_a_cable_on_each_port():
    port = {"bridge": "br0"}
    found = surveys("a:1 s:p", "b:1 s:q", "a:1 b:1", s_p=port, s_q=port)
    assert names(find_cables(found).links) == ["a:1 s:p", "b:1 s:q"]


def test_tunnels_without_hellos_agree_by_subnet_or_by_routes():
    def tunnel(address, *gateways):
        return {"tunnel": True, "addresses": (address,), "gateways": gateways}

    found = surveys(
        a_wg=tunnel("10.9.0.1/30"),
        b_wg=tunnel("10.9.0.2/30"),
        a_f=tunnel("10.1.0.0/32", "10.2.0.0", "10.3.0.0"),
        b_f=tunnel("10.2.0.0/32", "10.1.0.0"),
        c_f=tunnel("10.3.0.0/32"),
    )
    assert names(find_cables(found).links) == ["a:f b:f", "a:wg b:wg"]


def test_only_the_operator_gives_edges_and_nat():
    used = {"addresses": ("10.0.0.1/24",)}
    found = surveys("a:1 b:1", "b:2 c:1", nat="ab", a_1=used, a_lan=used, a_idle={}, b_lan=used)
    proposal = propose(EMPTY, found, "ac")
    assert (proposal.edges, proposal.nat) == ({"a": ("lan",), "c": ("*",)}, ("a",))


def test_drift_replaces_a_moved_cable_and_keeps_a_silent_one():
    links = tuple(Link(ends(each)) for each in ("a:1 b:1", "b:2 c:2", "a:s b:s hand:s"))
    described = Topology((Node("a", ("lan", "3")), Node("b"), Node("c"), Node("hand")), links)
    found = surveys("a:1 c:1", "a:3 d:3", "a:s b:s d:s", b_1={}, b_2={}, c_2={})
    proposal = propose(described, found)
    assert names(proposal.added) == ["a:1 c:1", "a:3 d:3", "a:s b:s d:s hand:s"]
    assert names(proposal.replaced) == ["a:1 b:1", "a:s b:s hand:s"]
    assert names(proposal.unheard) == ["b:2 c:2"]
    assert proposal.edges == {"a": ("lan",)}


def test_a_described_link_across_other_routers_is_no_drift():
    described = Topology((Node("a"), Node("b")), (Link(ends("a:1 b:1")),))
    for far, silent in ("10.0.9.2/24", False), ("10.0.0.2/24", True):
        found = surveys(a_1={"addresses": ("10.0.0.1/24",)}, b_1={"addresses": (far,)})
        assert bool(propose(described, found).unheard) == silent
