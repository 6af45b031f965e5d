import math

import pytest

from router_agent.reports.retry import BATCH, RetrySchedule
from router_agent.reports.spool import ReportId, Spool

PATH = bytes(8)


class Exchange:
    """A source that makes a report each second, and a controller that stores some."""

    def __init__(self, folder):
        self.discards, self.stored, self.sent, self.now = [], [], 0, 0
        self.spool = Spool(
            folder, 1 << 30, lambda report_id, _: self.discards.append(report_id.interval)
        )
        self.retries = RetrySchedule(self.spool, PATH, 1.0)

    def run(self, seconds, stores=lambda interval: True):
        for _ in range(seconds):
            self.spool.add(ReportId(self.now, PATH, 7), b"report")
            while batch := self.retries.due(self.now):
                assert len(batch) <= 2 * BATCH + 1
                self.sent += len(batch)
                for report_id in batch:
                    if stores(report_id.interval) and self.retries.receipt(report_id):
                        self.stored.append(report_id.interval)
            self.now += 1


def test_each_report_is_sent_once_while_all_is_well(folder):
    exchange = Exchange(folder)
    exchange.run(20)
    assert exchange.stored == list(range(20)) and exchange.sent == 20
    assert exchange.retries.deadline == math.inf
    assert not exchange.retries.receipt(ReportId(3, PATH, 7))


@pytest.mark.parametrize("away", range(1, 40, 2))
def test_a_backlog_is_stored_in_order_and_an_absent_controller_is_sent_little(folder, away):
    exchange = Exchange(folder)
    exchange.run(away, stores=lambda _: False)
    assert exchange.sent <= 2.1 * away + 1
    exchange.run(2)
    assert sorted(exchange.stored) == list(range(away + 2)) and not exchange.discards
    assert exchange.stored == sorted(exchange.stored) or away % 12 == 11  # a probe was on its way


@pytest.mark.parametrize("withheld", [{3}, {3, 5}, set(range(3, 88, 2)), set(range(3, 40))])
def test_reports_that_are_withheld_block_no_others_and_are_kept_until_they_get_through(
    folder, withheld
):
    exchange = Exchange(folder)
    exchange.run(90, stores=lambda interval: interval not in withheld)
    assert set(exchange.stored) == set(range(90)) - withheld
    exchange.run(2)
    assert sorted(exchange.stored) == list(range(92)) and not exchange.discards
