"""Outages, black holes and size limits on a network's wires and in its routers.

The detectors are those of a path. There the source follows the flows that lose everything. Here the
node that sent the packets does, for as long as the controller goes on asking it about that check.
"""

import math
from functools import reduce
from operator import add

from msgspec.structs import replace

from pqm.findings.detector import Detector, Found, LinkInterval
from pqm.findings.finding import FEWEST_PACKETS, Finding
from pqm.findings.suspects import LONGEST_WAIT, Suspects
from pqm.judging.outages import Outage, Pauses, find_outages
from pqm.network.checks.check import Outcome
from pqm.network.checks.sums import Sum
from pqm.network.spec import NetworkSpec
from pqm.protocol.verdict import Kind, LinkVerdict, Status

_JOINED = 0.001  # seconds: each interval's pauses end at its cuts, so two that touch are one


class FindingWatch:
    """Checks go by the name of a wire or a node."""

    def __init__(self, spec: NetworkSpec) -> None:
        self._spec, self._patience = spec, math.ceil(LONGEST_WAIT / spec.interval)
        self._followed: dict[str, tuple[Detector, int]] = {}  # with when each last lost packets
        self._outages: dict[str, Outage] = {}

    def follows(self, check: str, outcome: Outcome) -> bool:
        """Whether its sender should be asked. It must also hear of the intervals without loss."""
        total, measure = outcome.sum, outcome.measure
        if total is None or measure is None or not outcome.figures.measured:
            return False
        detector, lossy = self._followed.get(check, (None, -math.inf))
        if measure.missing or total.net > measure.slipped:
            self._followed[check] = detector or Detector(self._spec.interval), total.interval
        elif total.interval - lossy > self._patience:
            self._followed.pop(check, None)
        return check in self._followed

    def add_to(
        self,
        figures: LinkVerdict,
        check: str,
        subject: str,
        outcome: Outcome,
        suspects: Suspects | None,
    ) -> LinkVerdict:
        total, measure = outcome.sum, outcome.measure
        if total is None or measure is None or not figures.measured:
            return figures
        found, faulty = Found(), figures.status is Status.FAULTY
        if suspects and check in self._followed:
            slack = max(measure.slipped, measure.masked_slips)
            counts = self._spec.end_of(total.interval), total.packets, total.net, slack
            now = LinkInterval(total.interval, *counts, total.sent[0].sizes, total.got[0].sizes)
            found = self._followed[check][0].judge(now, suspects)
        outages = self._find_outages(check, total, measure.missing, faulty)
        if not (findings := (*outages, *found.findings)):
            return figures
        missing = max(figures.missing, min(found.missing, figures.sent))
        figures = replace(figures, findings=findings, missing=missing)
        if self._spec.findings and not faulty:
            reason = f"{subject}: {findings[0].text}"
            return replace(figures, status=Status.FAULTY, kind=Kind.DROP, reason=reason)
        return figures

    def _find_outages(self, check: str, total: Sum, missing: int, faulty: bool) -> list[Finding]:
        if missing < FEWEST_PACKETS:
            return []
        ended, findings = self._spec.end_of(total.interval), []
        sides = (reduce(add, (tally.totals for tally in side)) for side in (total.sent, total.got))
        near, far = (Pauses.of([totals], totals, ended) for totals in sides)
        window = ended - self._spec.interval, ended
        for outage in find_outages(near, far, window, total.packets, missing):
            if (before := self._outages.get(check)) and abs(outage.start - before.end) < _JOINED:
                packets, exact = before.packets + outage.packets, before.exact and outage.exact
                outage = Outage(before.start, outage.end, packets, exact, True)
            if outage.certain or faulty:
                self._outages[check] = outage
                findings.append(outage.finding())
        return findings
