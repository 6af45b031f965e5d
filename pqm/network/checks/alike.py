"""Telling loss from packets under way, where only headers are hashed and many packets are alike.

A distinct packet that crosses a cut cancels in the margins. Alike ones do not: a UDP stream that
starts on a long link leaves one link's worth of packets missing, exactly as if they were lost. But
what is under way is bounded, and follows the rate at the cut, while loss adds up. So the loss over
the threshold is summed from interval to interval, and is believed once it passes that bound.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pqm.judging.measure import SIGMAS, LinkMeasure
from pqm.network.checks.sums import Sum
from pqm.sketch.sketch import Sketch

_SWINGS, _FEWEST_SWINGS = 16, 3  # intervals that show how much the packets under way vary
_BURSTS = 2  # times the margin's average rate, just before a cut
_LASTING = 8  # intervals in a row
_RELAPSE = 2  # intervals after a fault in which a difference needs no more proof

_Rates: TypeAlias = tuple[int, int]  # the packets sent and got in the margin after a cut


@dataclass(slots=True)
class _Excess:
    """Missing packets, or unexpected ones, beyond the threshold since there last were none."""

    packets: float = 0.0
    rates: _Rates = (0, 0)  # these and the swing are as they were before the first of them
    swing: float = 0.0


class UnderWay:
    """For one check."""

    def __init__(self, margin: float) -> None:
        self._margin = margin
        self._lag: float | None = None  # of the latest timed packets, which are distinct ones
        self._rates: _Rates | None = None
        self._swings: deque[int] = deque(maxlen=_SWINGS)
        self._excesses = {1: _Excess(), -1: _Excess()}
        self._blamed_in = self._repeats_in = -math.inf
        self._changing = 0
        self.doubt = 0  # how many more packets may be under way now than at the cut before
        self.unproven = 0  # the difference that has been summed, and not yet blamed

    def may_explain(self, total: Sum, measure: LinkMeasure, net: int, allowed: float) -> bool:
        """Whether all that differs beyond `allowed` may be alike packets under way.

        Call it for every interval. `net` is the unexplained loss by the counts.
        """
        if len(lags := total.lags):
            self._lag = float(np.abs(lags).max())
        if (measure.differing or measure.slipped) and _has_repeats(total):
            self._repeats_in = total.interval
        alike = total.interval - self._repeats_in <= _SWINGS
        rates = total.trailing
        before, self._rates = self._rates or rates, rates
        both = max(before) + max(rates)
        swing = self._swing(both)
        self.doubt = round(swing + self._share * _change(before, rates)) * alike
        proven, relapse = False, total.interval - self._blamed_in <= _RELAPSE
        for sign, excess in self._excesses.items():
            if not excess.packets:
                excess.rates, excess.swing = before, swing
            excess.packets = max(excess.packets + sign * net - allowed, 0.0)
            doubt = excess.swing + self._share * _change(excess.rates, rates)
            proven |= sign * net > allowed and (relapse or excess.packets > doubt)
        self._swings.append(abs(net))
        changed = self._changed(measure, net, both, allowed)
        proven |= changed > 0 and changed + min(abs(net), allowed) >= allowed
        self.unproven = round(max(each.packets for each in self._excesses.values())) * alike
        return alike and not proven

    def blamed(self, interval: int) -> None:
        self._blamed_in = interval
        self._excesses = {1: _Excess(), -1: _Excess()}
        if self._swings:
            self._swings.pop()

    @property
    def _share(self) -> float:
        """Of a margin's packets, those that may be under way."""
        return 1.0 if self._lag is None else min(_BURSTS * self._lag / self._margin, 1.0)

    def _swing(self, rates: int) -> float:
        """Until it has been seen, it is taken to be that of packets sent at random times."""
        if len(self._swings) < _FEWEST_SWINGS:
            return SIGMAS * math.sqrt(self._share * rates)
        return SIGMAS * max(self._swings)

    def _changed(self, measure: LinkMeasure, net: int, rates: int, allowed: float) -> float:
        """The differences that look like changed headers, less those of flows that start and stop.

        Where nothing was ever timed there are no short flows, and what lasts is believed.
        """
        changed = measure.differing - abs(net) - measure.far.distance.slipped
        self._changing = self._changing + 1 if changed > allowed else 0
        lasting = self._lag is None and self._changing >= _LASTING
        return changed if lasting else changed - self._share * rates


def _change(before: _Rates, now: _Rates) -> int:
    sent, got = now[0] - before[0], now[1] - before[1]
    return max(abs(sent), abs(got), abs(sent - got))


def _has_repeats(total: Sum) -> bool:
    """Whether a packet came twice in the interval, or once in it and once in its margins."""
    for tally in (*total.sent, *total.got):
        within, margin = (_counters(each, total.spec.bins) for each in (tally.within, tally.margin))
        moment, noise = within @ within, SIGMAS / math.sqrt(len(within))
        if moment > tally.packets * (1 + math.sqrt(2) * noise):
            return True
        if within @ margin > noise * math.sqrt(moment * (margin @ margin)):
            return True
    return False


def _counters(data: bytes, bins: int) -> NDArray[np.float64]:
    return Sketch.from_bytes(data, bins).counters.astype(float) if data else np.zeros(bins)
