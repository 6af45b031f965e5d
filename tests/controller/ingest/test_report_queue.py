import contextlib
import os

import pytest

from controller.ingest.report_queue import GAP_SECONDS, PER_PATH, ReportQueue
from controller.settings import KeyedPath
from pqm.errors import Refused
from pqm.protocol.keys import PathKeys
from pqm.protocol.spec import PathSpec
from tests.support.reports import Traffic

TRAFFIC = Traffic(100)
P, Q = (
    KeyedPath(PathSpec(name, ("a", "b"), victims=0), {1: PathKeys.generate(2)}) for name in "pq"
)


def put(queue, path, interval):
    return queue.put(path, TRAFFIC.report(path.spec, path.keyring[1], interval))


def taken(queue, most=1000):
    return [(queued.key[0], queued.key[2]) for queued in queue.take(most)]


def test_paths_take_turns_and_each_keeps_its_order():
    queue = ReportQueue()
    assert [put(queue, P, interval) for interval in (2, 1, 3, 2)] == [True, True, True, False]
    put(queue, Q, 7)
    assert taken(queue, 3) == [("p", 1), ("q", 7), ("p", 2)]
    assert queue.busy_paths(0.0) == {"p"}


def test_forgeries_take_no_room():
    queue = ReportQueue()
    real = TRAFFIC.report(P.spec, P.keyring[1], 1)
    forgeries = {
        "forged": real[:-1] + bytes([real[-1] ^ 1]),
        "malformed": os.urandom(100),
        "oversize": real + bytes(1 << 20),
        "unknown-path": TRAFFIC.report(Q.spec, Q.keyring[1], 1),
    }
    for reason, data in forgeries.items():
        with pytest.raises(Refused, match=reason):
            queue.put(P, data)
    assert taken(queue) == []


def test_replays_wait_behind_new_reports_and_cannot_crowd_them_out():
    queue = ReportQueue()
    queue.mark_stored("p", 100)
    for interval in range(PER_PATH):
        put(queue, P, interval)
    with pytest.raises(Refused, match="replayed"):
        put(queue, P, 99)
    put(queue, P, 101)
    assert taken(queue, 2) == [("p", 101), ("p", 0)]


def judge(queue, intervals, now=0.0):
    """Those of one sending that may be judged, each of which is then stored."""
    for interval in intervals:
        with contextlib.suppress(Refused):
            put(queue, P, interval)
    judged = []
    for report in queue.take(1000):
        with contextlib.suppress(Refused):
            queue.check_order(report, judged[-1].header if judged else None, now)
            judged.append(report)
    for report in judged:
        queue.mark_stored("p", report.header.interval)
    return [report.header.interval for report in judged]


def test_no_report_overtakes_one_that_found_no_room():
    queue = ReportQueue(new_bytes=1)
    assert judge(queue, [1, 2]) == [1]
    assert judge(queue, [3]) == []
    assert judge(queue, [2]) == [2]


def test_the_tail_of_a_burst_waits_for_its_head_however_slowly_it_comes():
    queue = ReportQueue()
    queue.mark_stored("p", 1)
    assert [judge(queue, [n], now=2.0 * n) for n in range(7, 12)] == [[]] * 5
    assert queue.busy_paths(23.0) == {"p"}
    assert judge(queue, range(2, 12), now=24.0) == list(range(2, 12))
    assert queue.busy_paths(24.0) == set()


def test_a_real_gap_is_passed_at_the_second_sending_or_after_a_time():
    queue = ReportQueue()
    assert judge(queue, [1, 5, 6]) == [1]
    assert judge(queue, [5, 6, 20]) == [5, 6]
    assert judge(queue, [21], now=GAP_SECONDS - 1) == []
    assert judge(queue, [22], now=GAP_SECONDS + 1) == [22]
