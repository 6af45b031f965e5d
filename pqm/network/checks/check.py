"""Judging one sum, interval after interval: a wire, a router, or what its neighbours saw of it.

The problem: the two sides cut by different clocks, packets take time to cross, reports go missing,
and none of that is loss. Nor may any of it hide loss.

The method: sketches and margins measure an interval as they do on a path's link, with the same
thresholds and averaging of skew. They cannot where packets are later than the margin, which the
timed packets show, or where the loss lies at the interval's very end and may be such lateness
beginning. Those intervals, and those without reports, are covered by the running totals instead:
packets that were only late cancel there.

What always holds: an interval that could not be measured is never ok, and its loss is counted once.
"""

import math
from dataclasses import dataclass, field

import msgspec
import numpy as np
from msgspec.structs import replace

from pqm.judging.measure import (
    SIGMAS,
    Excused,
    LinkMeasure,
    beyond_expected,
    slip_doubt,
)
from pqm.judging.reported_drops import Balance
from pqm.judging.threshold import Threshold
from pqm.network.checks.alike import UnderWay
from pqm.network.checks.sums import Sum
from pqm.network.spec import NetworkSpec
from pqm.protocol.drops import MOST_PACKETS
from pqm.protocol.verdict import Kind, LinkVerdict, Status

LATE, SKEWED, UNSETTLED, TOO_FEW, EXCUSED = "late", "skewed", "unsettled", "too few", "excused"
ALIKE = "alike"

NEARLY = 0.9  # of the margin: the latest of all packets are later than the latest timed one
_LATE_DIFFERENCES = 4  # for each late packet: it differs in two intervals, and samples are few
_LONGEST_QUEUE = 2.0  # seconds. A loss that began longer before the cut is no queue filling
_STEEPER = 1.5  # a loss so much faster after the cut than before it has only just begun
_BY_CHANCE = 2  # standard deviations, on top of that
_ESTIMATE = 2  # a sketch's figure is under this many times the counts', where both are of one loss
_LARGEST = 2**63  # that the judge's memory holds
_BURSTS = 2  # times the average rate, for the packets that may be under way at a cut


class Mark(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The totals at the end of the last interval whose loss has been counted."""

    interval: int
    epochs: int
    sent: int
    got: int
    slack: int  # no more packets were under way


@dataclass(slots=True)
class Outcome:
    figures: LinkVerdict
    why: str = ""  # where it is inconclusive
    sum: Sum | None = None
    measure: LinkMeasure | None = None  # of this interval, even if it could not be judged by it
    lag: float = 0.0  # seconds, where packets were late
    averaged: bool = False  # it was too skewed to be judged alone, and counts in an average
    doubt: int = 0  # where headers are alike: so many that differ may only be under way...
    unproven: int = 0  # ...and so many have differed lately, without passing that
    slow: bool = False  # an outer sum's delay is over the limit
    suspects: set[str] = field(default_factory=set)  # nodes whose lies would give this fault too
    outside: "Outcome | None" = None  # the outer sum that gave a router these figures

    @property
    def faulty(self) -> bool:
        return self.figures.status is Status.FAULTY

    @property
    def differing(self) -> int:
        """As far as is known, whether or not that was enough to judge by."""
        if self.figures.measured or self.measure is None:
            return self.figures.differing
        return self.measure.missing + self.measure.unexpected


class Check:
    def __init__(self, spec: NetworkSpec, ends: tuple[str, str], mark: Mark | None = None) -> None:
        self.mark = mark
        self._spec, self._ends = spec, ends
        self.threshold = Threshold(spec.guarantee, ends)
        self._balance, self._excused_in = Balance(), -2
        self._unsettled = -1  # the last interval that was
        self._alike = None if spec.payload else UnderWay(spec.margin)

    def unmeasured(self, why: str = "", total: Sum | None = None) -> Outcome:
        return Outcome(LinkVerdict(*self._ends, Status.INCONCLUSIVE), why, total)

    def judge(self, total: Sum, excused: int = 0, expired: int = 0) -> Outcome:
        """By a node's own word, `excused` packets differ for a harmless reason. That never makes
        the check pass: it leaves it open. Up to `expired` packets had too few hops to live.
        """
        outcome = self._by_sketches(total, excused, expired)
        explained = min(expired + excused * (outcome.why == EXCUSED), max(total.net, 0))
        if self.mark and explained:  # the totals hold those packets too
            self.mark = replace(self.mark, sent=min(self.mark.sent + explained, _LARGEST))
        if outcome.why != UNSETTLED:
            outcome = self._with_totals(outcome, total, explained)
        if outcome.faulty:
            self.settle(outcome)
        return outcome

    def judge_counts(self, total: Sum) -> Outcome:
        """For tallies without sketches. A queue that fills is told from loss as time goes on."""
        sent, got = total.totals
        if self.mark is None or self.mark.epochs != total.epochs:
            start = sent - total.packets, got - total.packets + total.beyond_expected
            self.mark = Mark(total.interval - 1, total.epochs, *start, 0)
        packets, lost = sent - self.mark.sent, sent - got - (self.mark.sent - self.mark.got)
        outcome = self.unmeasured(UNSETTLED, total)
        early = min(max(-lost, 0), total.trailing[1])  # they will be missing from the next interval
        lost -= min(self.mark.slack, max(lost, 0))
        threshold = self.threshold.at(max(packets, 0))
        if lost < threshold or lost - total.trailing[1] >= threshold:
            status = Status.OK if lost < threshold else Status.FAULTY
            outcome = Outcome(self._counted(status, packets, lost), sum=total)
            self.mark = Mark(total.interval, total.epochs, sent, got, early)
        return outcome

    def settle(self, outcome: Outcome) -> None:
        """What has been blamed must not count again."""
        self.threshold.clear()
        if self._alike and outcome.sum:
            self._alike.blamed(outcome.sum.interval)
        if outcome.sum and self.mark and self.mark.interval < outcome.sum.interval:
            self._set_mark(outcome, outcome.sum)

    def _beyond_expected(self, total: Sum) -> LinkMeasure:
        """Beside expected drops, and in the interval after them, loss is taken from the counts."""
        measure, expected = total.measure, total.expected
        if expected.packets or expected.near:
            self._excused_in = total.interval
        if total.interval > self._excused_in + 1:
            return measure
        doubt = slip_doubt(measure.near, measure.far) + expected.near
        lost = self._balance.settle(total.beyond_expected, doubt, total.to_pass * self._spec.alpha)
        if answers := expected.answers:  # with the packet that it refuses, each looks modified
            noise = round(SIGMAS * math.sqrt(measure.far.distance.variance) / 2)
            measure = replace(measure, unexpected=max(measure.unexpected - answers - noise, 0))
        excused = Excused(
            min(expected.packets, max(total.net + answers, 0)), expected.near, lost, True
        )
        return beyond_expected(replace(measure, far=replace(measure.far, excused=excused)))

    def _by_sketches(self, total: Sum, excused: int, expired: int) -> Outcome:
        measure, packets = self._beyond_expected(total), total.to_pass
        if expired := min(expired, measure.missing):
            differing = max(measure.differing - expired, 0.0)
            measure = replace(measure, differing=differing, missing=measure.missing - expired)
        outcome = Outcome(LinkVerdict(*self._ends, Status.INCONCLUSIVE), "", total, measure)
        threshold, sure = self.threshold, measure.differing - SIGMAS * measure.cut_noise
        clear = threshold.is_clear(packets, measure)
        if alike := self._alike:
            net, allowed = total.beyond_expected - expired, packets * threshold.share
            under_way = alike.may_explain(total, measure, net, allowed)
            outcome.doubt, outcome.unproven = alike.doubt, alike.unproven
            if under_way and threshold.matters(packets, measure.differing):
                outcome.why, outcome.averaged = ALIKE, True
                return outcome
        if not clear or threshold.matters(packets, sure):
            excess = measure.differing - threshold.at(packets)
            outcome.why = self._other_cause(outcome, total, excess, excused)
            if outcome.why:
                return outcome
        far = replace(measure.far, excused=Excused(measure.expected + expired))
        averaged = threshold.add_to_average(packets, replace(measure, far=far))
        if clear:
            outcome.figures = threshold.judge(packets, measure)
            outcome.why = TOO_FEW if outcome.figures.status is Status.INCONCLUSIVE else ""
        elif averaged and (average := threshold.judge_average(packets, measure)):
            outcome.figures = average
        elif averaged and threshold.passes_on_average():
            outcome.figures = threshold.figures(Status.OK, packets, measure)
        else:
            outcome.why, outcome.averaged = SKEWED, averaged
        return outcome

    def _other_cause(self, outcome: Outcome, total: Sum, excess: float, excused: int) -> str:
        """Why the differences may be no fault, if there is such a reason."""
        spec = self._spec
        if excused and excess < excused:
            return EXCUSED
        lags = np.abs(total.lags)
        late = np.count_nonzero(lags > NEARLY * spec.margin)
        most = max(total.packets, total.packets - total.net)
        if late and excess < _LATE_DIFFERENCES * (late + 1) / len(lags) * most:
            outcome.lag = float(lags.max())
            return LATE
        admitted = total.admitted >= self.threshold.at(total.to_pass)
        if not admitted and excess < _ESTIMATE * total.net and self._may_be_queueing(total):
            self._unsettled = total.interval
            return UNSETTLED
        return ""

    def _may_be_queueing(self, total: Sum) -> bool:
        """Whether the loss began just before the cut, and the next totals can tell what it is."""
        spec, (sent, got) = self._spec, total.trailing
        usual = max(total.net, 0) * spec.margin / spec.interval
        recent = 0 < total.net <= (sent - got) / spec.margin * _LONGEST_QUEUE
        steeper = sent - got > usual * _STEEPER + _BY_CHANCE * math.sqrt(usual)
        counting = self.mark is not None and self.mark.epochs == total.epochs
        return recent and steeper and counting and self._unsettled != total.interval - 1

    def _with_totals(self, outcome: Outcome, total: Sum, explained: int) -> Outcome:
        """Adds the loss since the last mark that no sketch has covered."""
        mark, measured = self.mark, outcome.figures.measured or outcome.why == ALIKE
        if mark is None or mark.epochs != total.epochs or mark.interval >= total.interval:
            self._set_mark(outcome, total)
            return outcome
        sent, got = total.totals
        packets, lost = sent - mark.sent, sent - got - (mark.sent - mark.got)
        if measured:
            packets, lost = (
                packets + explained - total.packets,
                lost + explained - total.beyond_expected,
            )
        sure = lost - mark.slack - self._under_way(outcome, total)
        faulty = packets > 0 and sure >= self.threshold.at(packets)
        if measured or faulty:
            self._set_mark(outcome, total)
        if faulty:
            own = outcome.figures
            counted = self._counted(Status.FAULTY, packets + own.sent, lost + own.missing)
            kind = Kind.DROP if own.kind in (None, Kind.DROP) else Kind.MIXED
            outcome.why = ""
            outcome.figures = replace(
                counted, kind=kind, unexpected=own.unexpected, counts_only=not outcome.faulty
            )
        return outcome

    def _set_mark(self, outcome: Outcome, total: Sum) -> None:
        sent, got = (min(count, _LARGEST) for count in total.totals)
        self.mark = Mark(total.interval, total.epochs, sent, got, self._under_way(outcome, total))

    def _under_way(self, outcome: Outcome, total: Sum) -> int:
        measure = outcome.measure
        if measure and outcome.figures.measured and not outcome.figures.counts_only:
            return measure.slipped + measure.masked_slips + outcome.doubt
        seconds = max(outcome.lag, self._spec.margin)
        steady = total.packets * seconds / self._spec.interval
        return min(round(_BURSTS * max(steady, *total.trailing)), MOST_PACKETS)

    def _counted(self, status: Status, packets: int, lost: int) -> LinkVerdict:
        packets = min(max(packets, 0), MOST_PACKETS)
        return LinkVerdict(
            *self._ends,
            status,
            Kind.DROP if status is Status.FAULTY else None,
            measured=True,
            sent=packets,
            missing=min(max(lost, 0), packets),
            threshold=self.threshold.at(packets),
            counts_only=True,
        )
