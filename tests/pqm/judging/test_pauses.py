"""What pauses make an outage, whoever reports them."""

import numpy as np
import pytest

from pqm.judging.outages import Pauses, find_link_down, find_outages
from pqm.protocol.totals import MOST_PAUSES, Totals, TotalsCounter

WINDOW = (0.0, 10.0)


def pauses(seconds):
    counter = TotalsCounter()
    counter.add((seconds * 1e9).astype(np.int64))
    totals = counter.cut(10**10)
    return Pauses.of([totals], totals, 10.0)


def outages(times, lost, skew=0.0):
    far = pauses(times[~lost] + skew)
    return find_outages(pauses(times), far, WINDOW, len(times), int(lost.sum()))


def test_any_pauses_give_outages_that_are_in_order():
    random = np.random.default_rng(1)
    times = np.r_[np.arange(0, 13) * 10**9, 2**62]

    def forged():
        spans = random.choice(times, (random.integers(MOST_PAUSES + 1), 2)).tolist()
        totals = Totals(0, 0, int(random.choice(times)), tuple(map(tuple, spans)))
        return Pauses.of([totals], totals, 10.0)

    for _ in range(2000):
        far = forged()
        find_link_down(far, WINDOW, 400)
        found = find_outages(forged(), far, WINDOW, 4000, int(random.integers(4000)))
        edges = [edge for each in found for edge in (each.start, each.end)]
        assert edges == sorted(edges)


def test_tail_drops_whose_senders_then_wait_are_no_outage():
    random = np.random.default_rng(2)
    for _ in range(700):
        times = np.arange(0, 10, 1 / random.choice([200, 400, 2000]))
        start, length = random.uniform(0.1, 9.9), random.uniform(0.005, 0.035)  # 0.2% on average
        times = times[(times < start + length) | (times > start + length + random.uniform(0.2, 1))]
        lost = (times >= start) & (times < start + length)
        assert outages(times, lost, random.uniform(0, 0.015)) == []


def test_an_outage_does_not_include_the_wait_after_it():
    times = np.arange(0, 10, 0.001)
    times = times[(times < 5.1) | (times > 5.4)]
    (found,) = outages(times, (times >= 5) & (times < 5.1))
    assert (found.start, found.end) == pytest.approx((5, 5.1), abs=0.003)


def test_an_outage_lasts_through_the_waits_between_lost_retransmissions():
    times = np.r_[np.arange(0, 3.01, 0.001), 3.2, 3.6, 4.4, np.arange(6, 10, 0.001)]
    (found,) = outages(times, (times >= 3) & (times < 5.9))
    assert (found.start, found.end) == pytest.approx((3, 6), abs=0.003)
