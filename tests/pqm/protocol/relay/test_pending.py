import math

import pytest

from pqm.protocol.relay.endpoint import in_flight_limit, lifetime
from pqm.protocol.relay.pending import PendingOnions
from pqm.protocol.spec import PathSpec

SPEC = PathSpec("p", ("a", "b", "c", "d"), interval=1.0)


def waits(hop, discards=None):
    return PendingOnions(SPEC, hop, ([] if discards is None else discards).append)


def test_the_onion_may_come_before_or_after_the_cut():
    hop = waits(1)
    hop.offer(7, 1, b"early", 0.0)
    assert hop.poll(0.0) == []
    hop.expect(7, 1, "one", 0.0)
    hop.expect(7, 2, "two", 1.0)
    hop.offer(8, 2, b"of another run", 1.1)
    assert hop.poll(1.1) == [("one", b"early")]
    hop.offer(7, 2, b"after", 1.2)
    assert hop.poll(1.2) == [("two", b"after")]
    assert hop.deadline == math.inf


@pytest.mark.parametrize("number", [0, 1, 2])
def test_time_outs_nest(number):
    hop = waits(number)
    hop.expect(7, 1, "own", 5.0)
    assert hop.deadline == 5.0 + SPEC.onion_timeout(number)
    assert hop.poll(hop.deadline - 0.001) == []
    assert hop.poll(hop.deadline) == [("own", None)]


def test_only_the_source_holds_a_later_interval_back():
    for number, expected in ((1, [("two", b"x")]), (0, [])):
        hop = waits(number)
        hop.expect(7, 1, "one", 0.0)
        hop.expect(7, 2, "two", 1.0)
        hop.offer(7, 2, b"x", 1.1)
        assert hop.poll(1.1) == expected
    assert hop.poll(hop.deadline) == [("one", None), ("two", b"x")]


def test_a_stall_is_made_good_once_and_the_time_outs_still_nest():
    hops = [waits(number) for number in range(3)]
    for hop in hops:
        hop.expect(7, 1, "own", 0.0)
        assert hop.poll(60.0) == []
    assert hops[0].deadline > hops[1].deadline > hops[2].deadline > 60.0
    hops[0].offer(7, 1, b"x", 60.1)
    assert hops[0].poll(90.0) == [("own", b"x")]
    assert hops[1].poll(90.0) == [("own", None)]


def test_what_nobody_claims_is_bounded_and_counted():
    discards, limit = [], in_flight_limit(SPEC)
    hop = waits(1, discards)
    hop.expect(7, 0, "own", 0.0)
    for interval in range(limit + 3):
        hop.offer(7, interval, b"x", 0.0)
    assert discards == ["unclaimed-onion"] * 2
    assert hop.poll(lifetime(SPEC)) == [("own", b"x")]
    assert len(discards) == limit + 2
    for interval in range(limit + 1):
        hop.expect(8, interval, "own", 0.0)
    assert discards[-1] == "wait-queue-full" and len(hop) == limit
