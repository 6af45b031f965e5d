"""The chain of five routers with a twin beside hop2, and flows hashed over the two.

pqm watches it as a network, from hop1 to hop3. hop0 and hop4 are the hosts beyond its edges.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from benchmarks.lab import ENDS, POINTS, Lab, open_scenario
from sim.scenarios.faults import parse_fault
from sim.scenarios.scenario import Scenario, Traffic

_SENDER, _FORK, _MEMBER, _JOIN, _RECEIVER = POINTS
_TWIN = "twin"
_BY_PORTS = 1  # of fib_multipath_hash_policy
_PINGS_TABLE = 100


@contextmanager
def open_ecmp(fault: str, rate: int, pings_cross_hop2: bool) -> Iterator[Lab]:
    """A hash keeps one host's pings on one member. A rule chooses which, so that both are tried."""
    paths = {"chain": POINTS, "twin": (_FORK, _TWIN, _JOIN)}
    faults = (replace(parse_fault(fault), start=1),)
    with open_scenario(Scenario(paths, (Traffic("made", "chain", rate=rate),), faults)) as lab:
        _spread(lab, _MEMBER if pings_cross_hop2 else _TWIN)
        lab.watch_as_network([_FORK, _MEMBER, _TWIN, _JOIN])
        yield lab


def _spread(lab: Lab, pinged: str) -> None:
    nodes, address, receivers = lab.network.nodes, lab.network.link_address, ENDS.receivers()
    nodes[_TWIN].ip(
        [
            f"route add {receivers} via {address(_JOIN, _TWIN)}",
            f"route add {ENDS.senders()} via {address(_FORK, _TWIN)}",
        ]
    )
    members = " ".join(f"nexthop via {address(each, _FORK)}" for each in (_MEMBER, _TWIN))
    nodes[_FORK].tune({"ipv4/fib_multipath_hash_policy": _BY_PORTS})
    nodes[_FORK].ip(
        [
            f"route replace {receivers} {members}",
            f"route add {receivers} via {address(pinged, _FORK)} table {_PINGS_TABLE}",
            f"rule add ipproto icmp table {_PINGS_TABLE}",
        ]
    )
