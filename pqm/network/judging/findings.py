"""Outages, black holes and size limits on a network's wires and in its routers.

The detectors are those of a path. There the source follows the flows that lose everything. Here the
node that sent the packets does, for as long as the controller goes on asking it about that check.
"""

import math
from functools import reduce
from operator import add

from pqm.findings.detector import Detector, Found, LinkInterval
from pqm.findings.finding import FEWEST_PACKETS, Finding
from pqm.findings.suspects import LONGEST_WAIT, Suspects
from pqm.judging.findings import with_findings
from pqm.judging.outages import OutageLog, Pauses, find_outages
from pqm.network.checks.check import Outcome
from pqm.network.checks.sums import Sum
from pqm.network.spec import NetworkSpec
from pqm.protocol.verdict import LinkVerdict, Status


class FindingWatch:
    """Checks go by the name of a wire or a node."""

    def __init__(self, spec: NetworkSpec) -> None:
        self._spec, self._patience = spec, math.ceil(LONGEST_WAIT / spec.interval)
        self._followed: dict[str, tuple[Detector, int]] = {}  # with when each last lost packets
        self._outages = OutageLog()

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
        self, figures: LinkVerdict, check: str, outcome: Outcome, suspects: Suspects | None
    ) -> LinkVerdict:
        total, measure = outcome.sum, outcome.measure
        if total is None or measure is None or not figures.measured:
            return figures
        found, faulty = Found(), figures.status is Status.FAULTY
        if suspects and check in self._followed:
            slack = max(measure.slipped, measure.masked_slips)
            counts = self._spec.end_of(total.interval), total.packets, total.net, slack
            now = LinkInterval(total.interval, *counts, *total.sizes)
            found = self._followed[check][0].judge(now, suspects)
        outages = self._find_outages(check, total, measure.missing, faulty)
        findings = (*outages, *found.findings)
        return with_findings(figures, findings, self._spec.findings, found.missing)

    def _find_outages(self, check: str, total: Sum, missing: int, faulty: bool) -> list[Finding]:
        if missing < FEWEST_PACKETS:
            return []
        ended = self._spec.end_of(total.interval)
        sides = (reduce(add, (tally.totals for tally in side)) for side in (total.sent, total.got))
        near, far = (Pauses.of([totals], totals, ended) for totals in sides)
        window = ended - self._spec.interval, ended
        outages = find_outages(near, far, window, total.packets, missing)
        return self._outages.tell(check, outages, faulty)
