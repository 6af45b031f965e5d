import numpy as np
import pytest

from pqm.findings.finding import beyond_chance, black_hole, merged, outage
from pqm.findings.groups import dead_groups, fewest
from pqm.flows.meter import FLOW


def told(*rows):
    """Each row: the last two bytes of the destination, the ports, packets sent and lost."""
    flows = np.zeros(len(rows), FLOW)
    for flow, (dst, sport, dport, _, _) in zip(flows, rows, strict=True):
        flow["src"], flow["dst"] = (
            bytes(a).ljust(16, b"\0") for a in ((10, 0, 0, 1), (10, 1, *dst))
        )
        flow["sport"], flow["dport"], flow["proto"], flow["version"] = sport, dport, 17, 4
    sent, lost = np.array([row[3:] for row in rows]).T
    dead = dict(dead_groups(flows, sent, lost))
    return [(str(group), dead[group]) for group in fewest(list(dead), flows)]


HEALTHY = ((0, 1), 1, 80, 1000, 3)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([((0, 1), 2, 80, 9, 9)], [("UDP from 10.0.0.1:2 to 10.1.0.1:80", 9)]),
        ([((0, 1), n, 53, 1, 1) for n in range(2, 7)], [("UDP to 10.1.0.1:53", 5)]),
        ([((n, 1), n + 2, 53, 1, 1) for n in range(5)], [("UDP to port 53", 5)]),
        ([((7, n), n + 2, 80, 2, 2) for n in range(3)], [("traffic to 10.1.7.0/24", 6)]),
        ([((0, 2), 2, 80, 9, 8)], []),
    ],
)
def test_the_narrowest_group_that_holds_all_the_dead_flows_is_told(rows, expected):
    assert told(HEALTHY, *rows) == expected


def test_a_run_of_losses_counts_only_if_the_links_own_rate_would_not_make_it():
    assert beyond_chance(4, others_sent=10_000, others_lost=0, tried=100)
    assert not beyond_chance(4, others_sent=10_000, others_lost=500, tried=100)
    assert not beyond_chance(2, others_sent=10**9, others_lost=0, tried=1)


def test_a_finding_replaces_its_own_earlier_state_and_no_other():
    findings = []
    for new in outage(1, 2, 10), black_hole("x", 3, 1, 2), outage(1, 4, 30), outage(7, 8, 10):
        findings = merged(findings, new)
    assert findings == [black_hole("x", 3, 1, 2), outage(1, 4, 30), outage(7, 8, 10)]
