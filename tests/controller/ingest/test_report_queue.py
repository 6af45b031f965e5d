import os

import pytest

from controller.ingest.report_queue import CROWD, GAP_SECONDS, PER_PATH, ReportQueue
from controller.settings import KeyedPath
from pqm.errors import Refused
from pqm.protocol.keys import PathKeys
from pqm.protocol.spec import PathSpec
from tests.support.reports import Traffic

TRAFFIC = Traffic(100)
P, Q = (
    KeyedPath(PathSpec(name, ("a", "b"), victims=0), {1: PathKeys.generate(2)}) for name in "pq"
)


def put(inbox, route, interval, now=0.0):
    return inbox.put(route, TRAFFIC.report(route.spec, route.keyring[1], interval), now)


def taken(inbox, most=1000):
    return [(arrival.key[0], arrival.key[2]) for arrival in inbox.take(most)]


def test_paths_take_turns_and_each_keeps_its_order():
    inbox = ReportQueue()
    assert [put(inbox, P, interval) for interval in (2, 1, 3, 2)] == [True, True, True, False]
    put(inbox, Q, 7)
    assert taken(inbox, 3) == [("p", 1), ("q", 7), ("p", 2)]
    assert inbox.busy_paths(0.0) == {"p"}


def test_forgeries_take_no_room():
    inbox = ReportQueue()
    real = TRAFFIC.report(P.spec, P.keyring[1], 1)
    forgeries = {
        "forged": real[:-1] + bytes([real[-1] ^ 1]),
        "malformed": os.urandom(100),
        "oversize": real + bytes(1 << 20),
        "unknown-path": TRAFFIC.report(Q.spec, Q.keyring[1], 1),
    }
    for reason, data in forgeries.items():
        with pytest.raises(Refused, match=reason):
            inbox.put(P, data, 0.0)
    assert taken(inbox) == []


def test_replays_wait_behind_new_reports_and_cannot_crowd_them_out():
    inbox = ReportQueue()
    inbox.mark_stored("p", 1, 100)
    for interval in range(PER_PATH):
        put(inbox, P, interval)
    with pytest.raises(Refused, match="replayed"):
        put(inbox, P, 99)
    put(inbox, P, 101)
    assert taken(inbox, 2) == [("p", 101), ("p", 0)]


@pytest.mark.parametrize("returns", [True, False])
def test_no_report_overtakes_one_that_found_no_room(returns):
    inbox = ReportQueue(new_bytes=1)
    put(inbox, P, 1)
    with pytest.raises(Refused, match="busy"):
        put(inbox, P, 2)
    assert taken(inbox) == [("p", 1)]
    with pytest.raises(Refused, match="busy"):
        put(inbox, P, 3)
    assert put(inbox, P, 2) if returns else put(inbox, P, 3, now=GAP_SECONDS + 1)


def test_a_gap_is_waited_for_only_in_a_crowd_and_not_for_ever():
    inbox = ReportQueue()
    assert put(inbox, P, 1) and put(inbox, P, 3)
    for interval in range(CROWD):
        put(inbox, Q, interval)
    with pytest.raises(Refused, match="busy"):
        put(inbox, P, 5)
    assert put(inbox, P, 4) and put(inbox, P, 5)
    with pytest.raises(Refused, match="busy"):
        put(inbox, P, 7)
    assert put(inbox, P, 7, now=GAP_SECONDS + 1)


def test_only_the_head_of_a_burst_may_skip_an_interval():
    inbox = ReportQueue()
    inbox.mark_stored("p", 1, 1)
    for interval in 5, 6, 20:
        put(inbox, P, interval)
    head, successor, scout = inbox.take(3)
    inbox.check_order(head, -1)
    inbox.check_order(successor, 5)
    for arrival, judged_to in (successor, -1), (scout, 6):
        with pytest.raises(Refused, match="overtake"):
            inbox.check_order(arrival, judged_to)
    put(inbox, P, 20, now=0.1)
    inbox.check_order(*inbox.take(1), 6)


@pytest.mark.parametrize(("waiting", "trailing"), [(True, True), (False, False)])
def test_a_later_report_trails_one_that_still_waits(waiting, trailing):
    inbox = ReportQueue()
    put(inbox, P, 1)
    inbox.take(not waiting)
    put(inbox, P, 13, now=12.0)
    assert inbox.take(2)[-1].trailing is trailing
