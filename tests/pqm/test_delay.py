"""Delay figures hold whatever the two clocks do."""

import numpy as np
import pytest

from pqm import delay
from pqm.delay import Lags

START = 1_700_000_000 * 10**9
SECONDS = np.arange(0, 30, 0.02)
NONE = Lags.of(*np.empty((2, 0), np.int64))


def link(extra=0.0, clock=lambda t: 0 * t, jitter=0.0005):
    """10 ms each way. `extra` is added on the way out, and `clock` is the far clock's error."""
    dice = np.random.default_rng(1)
    out, home = (0.01 + dice.uniform(0, jitter, len(SECONDS)) for _ in range(2))

    def stamps(times, far=False):
        return START + ((times + far * clock(times)) * 1e9).astype(np.int64)

    return (
        Lags.of(stamps(SECONDS), stamps(SECONDS + out + extra, far=True)),
        Lags.of(stamps(SECONDS, far=True), stamps(SECONDS + home), by_arrival=True),
    )


CLOCKS = {
    "true": lambda t: 0 * t,
    "offset and drift": lambda t: -400 + 3e-4 * t,
    "step up": lambda t: 0.3 * (t > 24),
    "step down and drift": lambda t: -0.08 * (t > 5) - 1e-4 * t,
}


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
def test_no_clock_makes_a_rise(clock):
    out, back = link(clock=clock)
    for one, other in ((out, back), (back, out)):
        times, rises = delay.over_baseline(one, other)
        assert delay.summarise(rises).p95_rise_ms < 1
        assert delay.find_rises(times, rises) == []
    assert delay.round_trip(out, back) == pytest.approx(20.5, abs=0.2)


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
def test_a_rise_has_its_direction_size_and_times(clock):
    out, back = link(0.25 * ((SECONDS >= 10) & (SECONDS < 20)), clock)
    (rise,) = delay.find_rises(*delay.over_baseline(out, back))
    assert rise.rise_ms == pytest.approx(250, abs=1)
    assert (rise.start - START, rise.end - START) == pytest.approx((10e9, 20e9), abs=0.05e9)
    assert delay.find_rises(*delay.over_baseline(back, out)) == []


@pytest.mark.parametrize("extra", [0.1 * (SECONDS > 8), SECONDS / 150], ids=["stays", "grows"])
def test_a_lasting_rise_is_not_taken_for_drift(extra):
    out, _ = link(extra)
    assert delay.summarise(delay.over_baseline(out, NONE)[1]).rise_ms == pytest.approx(100, abs=2)


def test_steady_jitter_is_measured_and_is_no_rise():
    times, rises = delay.over_baseline(*link(jitter=0.03))
    assert delay.summarise(rises).jitter_ms == pytest.approx(10, rel=0.1)
    assert delay.find_rises(times, rises) == []


def test_reordering_counts_the_packets_that_were_overtaken():
    assert delay.reordered(np.arange(5), np.array([10, 14, 12, 13, 15])) == 0.2
    assert delay.reordered(np.array([1, 1, 2]), np.array([6, 5, 6])) == 0


def test_too_few_samples_give_no_figures():
    assert delay.summarise(delay.over_baseline(NONE, NONE)[1]) is None
    assert delay.round_trip(link()[0], NONE) is None
