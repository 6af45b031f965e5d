"""When an interval is judged, and with which reports."""

import pytest

from pqm.errors import Refused
from pqm.network.judging.collector import Collector
from pqm.network.messages import NodeStatus
from pqm.network.spec import NetworkSpec
from pqm.protocol.report import ReportHeader

SPEC = NetworkSpec(interval=10)  # so the patience is 15 s


class Controller:
    """It starts at 1,000 s, when interval 99 has just ended and 98 is judged."""

    def __init__(self, judged=98, spec=SPEC):
        self.now, self.serial = 1000.0, 0
        self.collector, self.taken = Collector(spec, "abc", judged, self.now - 60), []
        self.status("abc", judged + 1)

    def status(self, nodes, first, ahead=0.0):
        self.serial += 1
        for node in nodes:
            status = NodeStatus(self.serial, self.now + ahead, first, b"")
            self.collector.status(node, 1, status, self.now, self.now)

    def put(self, nodes, *intervals):
        for node in nodes:
            for interval in intervals:
                self.collector.put(node, ReportHeader(b"", 1, 1, interval), b"x", self.now)
        return self.wait(0)

    def wait(self, seconds):
        """The intervals that were judged meanwhile, each with the nodes that it had."""
        found = []
        for step in range(seconds + 1):
            self.now += bool(step)
            self.useless = self.collector.useless(self.now)
            while taken := self.collector.take(self.now, self.now):
                found.append((taken[0], "".join(sorted(taken[1]))))
        return found


def test_a_whole_interval_is_judged_at_once_and_a_late_report_is_waited_for():
    controller = Controller()
    assert controller.put("ab", 99) == controller.wait(5) == []
    assert controller.put("c", 99) == [(99, "abc")]


def test_a_node_that_reports_a_little_later_than_last_time_is_awaited_without_any_grace():
    controller = Controller(spec=NetworkSpec(interval=10, restart_grace=0))
    controller.put("abc", 99)
    controller.wait(10)
    assert controller.put("ab", 100) == controller.wait(1) == []
    assert controller.put("c", 100) == [(100, "abc")]


def test_a_dead_node_is_waited_for_only_once():
    controller = Controller()
    controller.put("ab", 99)
    assert controller.wait(16) == [(99, "ab")]
    assert controller.put("ab", 100) == [(100, "ab")]


def test_a_restarted_node_is_not_awaited_for_what_it_never_recorded():
    controller = Controller()
    controller.status("c", first=100)
    assert controller.put("ab", 99) == [(99, "ab")]


def test_spools_are_judged_in_order_whichever_comes_first():
    controller = Controller(judged=89)
    assert (
        controller.put("abc", 99)
        == controller.put("a", 90, 91)
        == controller.put("b", 91, 90)
        == []
    )
    assert controller.put("c", 91, 90) == [(90, "abc"), (91, "abc")]
    assert [n for n, _ in controller.put("abc", *range(98, 91, -1))] == list(range(92, 100))


def test_a_node_that_withholds_its_reports_delays_verdicts_by_a_bounded_time():
    controller, judged = Controller(), []
    for interval in range(99, 130):
        controller.status("abc", first=99)
        judged += controller.put("ab", interval) + controller.wait(10)
    assert [n for n, _ in judged] == list(range(99, 129))


def test_an_early_report_does_not_use_up_the_others_time():
    controller = Controller()
    controller.put("abc", 99)
    assert controller.put("c", 100) == controller.wait(10) == []
    assert controller.put("ab", 100) == [(100, "abc")]


@pytest.mark.parametrize("ahead", [-40, 3600])
def test_a_wrong_clock_is_found_and_its_reports_are_set_aside(ahead):
    controller = Controller()
    for _ in range(10):
        controller.status("c", 0, ahead)
    controller.put("c", 99)
    assert [node for node, _ in controller.useless] == ["c"]
    assert controller.collector.wrong_clocks == {"c": ahead}
    assert controller.put("ab", 99) == [(99, "ab")]


@pytest.mark.parametrize("delayed", ["c", "bc"])
def test_delayed_statuses_are_no_wrong_clock(delayed):
    controller = Controller()
    for delay in range(6, 16):
        controller.status(delayed, 99, -delay)
        controller.status("a", 99)
    assert controller.put("abc", 99) == [(99, "abc")]


def test_a_replayed_status_and_a_flood_of_reports_are_refused():
    controller = Controller()
    with pytest.raises(Refused, match="replayed"):
        controller.collector.status("a", 1, NodeStatus(1, 0.0, 500, b""), 0, 0)
    with pytest.raises(Refused, match="busy"):
        for interval in range(100, 200):
            controller.collector.put("a", ReportHeader(b"", 1, 1, interval), b"x", 0)


def test_a_report_of_a_far_future_interval_is_never_judged():
    controller = Controller()
    controller.collector = Collector(SPEC, "abc", 98, controller.now)  # c sends no status
    assert controller.put("c", 2**40) == controller.wait(60) == []
    assert controller.put("abc", 99) == [(99, "abc")]
