import numpy as np
import pytest

from pqm.flows import similar_incidents
from pqm.flows.evidence import FlowLoss
from pqm.flows.similar_incidents import IncidentIndex, behaviour_vectors

# destination network, port, protocol, packets in a flow, bytes in a packet, share lost
KINDS = [
    ("10.1.0.", 443, 6, 5000, 1400, 0.02),
    ("10.1.0.", 443, 6, 5, 60, 1.0),
    ("10.2.0.", 53, 17, 2, 80, 1.0),
    ("10.3.0.", 5060, 17, 500, 200, 0.1),
    ("2001:db8:1::", 22, 6, 100, 120, 0.3),
]


def incident(kind, rng, flows=12):
    network, port, proto, packets, size, share = KINDS[kind]
    sizes = np.ceil(packets * rng.lognormal(0, 0.5, flows)).astype(int).tolist()
    return [
        FlowLoss(
            f"10.0.0.{rng.integers(250)}",
            int(rng.integers(32768, 61000)),
            f"{network}{rng.integers(1, 250)}",
            port,
            proto,
            max(1, int(rng.binomial(sent, share))),
            sent,
            sent * size,
        )
        for sent in sizes
    ]


def test_incidents_of_the_same_kind_come_first_though_no_flow_recurs():
    rng, index = np.random.default_rng(1), IncidentIndex()
    for number in range(300):
        index.add(number, incident(number % len(KINDS), rng))
    for kind in range(len(KINDS)):
        found = index.similar(incident(kind, rng), top=10)
        assert [alike.incident % len(KINDS) for alike in found] == [kind] * 10
        assert found[-1].likeness > 0.9


def test_unlike_incidents_and_the_excluded_one_are_left_out():
    rng, index = np.random.default_rng(1), IncidentIndex()
    flows = incident(0, rng)
    index.add(1, flows)
    index.add(2, incident(2, rng))
    assert [(a.incident, a.likeness) for a in index.similar(flows)] == [(1, 1.0)]
    assert index.similar(flows, exclude=1) == []


def test_a_wide_incident_is_less_like_a_narrow_one_that_it_contains():
    rng, index = np.random.default_rng(1), IncidentIndex()
    flows = incident(3, rng, flows=1)
    index.add(1, incident(3, rng, flows=1))
    index.add(2, flows + incident(0, rng, 5) + incident(2, rng, 5))
    assert index.similar(flows)[0].incident == 1


def test_adding_replaces_and_the_oldest_make_room(monkeypatch):
    monkeypatch.setattr(similar_incidents, "MAX_INCIDENTS", 3)
    rng, index = np.random.default_rng(1), IncidentIndex()
    assert index.similar(incident(0, rng)) == index.similar([]) == []
    for number in (1, 2, 3, 1, 4):
        index.add(number, incident(0, rng))
    index.add(4, [])
    index.remove(99)
    assert {alike.incident for alike in index.similar(incident(0, rng))} == {1, 3}
    assert (len(index), 2 in index) == (2, False)


def test_any_flow_has_a_unit_vector():
    odd = [FlowLoss("", 0, "", 0, 0, 0, 0, 0), FlowLoss("::", 0, "::1", 0, 58, 2**62, 1, 2**63)]
    assert np.linalg.norm(behaviour_vectors(odd), axis=1) == pytest.approx(1)
    assert behaviour_vectors([]).shape == (0, similar_incidents.DIMENSIONS)
