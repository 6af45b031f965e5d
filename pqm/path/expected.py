"""Lets the routers of a path drop what `expected_drops` says they may, and no more.

The problem: a firewall may drop a third of the traffic. The sketches' noise on that is far above
the threshold, on its own link and on every later one, and would both fake and hide other loss.

The method: from the first such router on, loss is taken from the points' counts, which are exact
but for packets near a cut. The path is split at the points that were measured, and each piece's
count is settled against its own routers' expected drops (reported_drops.py). The sketches still
tell of modified and injected packets that stand out from their noise.

What always holds: a router's word excuses only the piece that it lies in, and no more than that
piece lost. So it cannot cover for another link, in the comparison of the ends either.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from msgspec.structs import replace

from pqm.findings.suspects import DeadGroup, Suspects
from pqm.judging.measure import Excused, LinkMeasure, PointMeasure, slip_doubt
from pqm.judging.reported_drops import Balance, ReportedDrops, with_causes
from pqm.path.causes import reported_between
from pqm.protocol.drops import DropAccount, LossCause
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import LinkVerdict, PointState

_SPARE_INTERVALS = 2  # the one in which an agent stopped, and the one in which it came back
_HEADROOM = 1.5  # times its last share of the traffic, which a restarting router is taken to drop
_COVERED = 0.8  # of a dead group's packets must be lost beyond what is expected; cuts blur the rest
_ALL = 0.98  # dead groups that make up this much of the expected drops are those drops


class ExpectedLoss:
    """For one path. Give it each report once, in order."""

    def __init__(self, spec: PathSpec) -> None:
        self._spec = spec
        self._trusted = [h for h, n in enumerate(spec.points) if n in dict(spec.expected_drops)]
        self._balances: dict[tuple[int, int], Balance] = {}
        self._unheard = dict.fromkeys(self._trusted, 0)  # intervals in a row
        self._shares: dict[int, float] = {}  # of the traffic, that each last said it dropped
        self._first_before = len(spec.points)  # where excusing began in the interval before

    def excuse(
        self, report: Report, points: list[PointMeasure | None]
    ) -> list[PointMeasure | None]:
        if not self._trusted or points[0] is None:
            return points
        accounts, restarting = _accounts(report), self._restarting(report)
        measured = [(hop, point) for hop, point in enumerate(points) if point]
        found, so_far, first = list(points), Excused(), len(points)
        found[0] = replace(points[0], excused=so_far)
        for (near, a), (far, b) in pairwise(measured):
            expected, _ = _reported(self._spec, accounts, near, far)
            net = a.packets - b.packets
            presumed = a.packets * sum(s for hop, s in restarting.items() if near <= hop <= far)
            claimed = expected.packets + min(presumed, max(net, 0))
            lost = self._balances.setdefault((near, far), Balance()).settle(
                net - claimed, slip_doubt(a, b) + expected.near, self._fair(report, far - near)
            )
            first = min(first, far) if claimed or expected.near else first
            so_far = Excused(
                so_far.packets + min(claimed, max(net, 0)),
                so_far.near + expected.near,
                so_far.lost + lost,
                by_counts=far >= min(first, self._first_before),
            )
            found[far] = replace(b, excused=so_far)
        self._first_before = first
        return found

    def _fair(self, report: Report, links: int) -> float:
        return report.layers[0].packets * self._spec.alpha * links / self._spec.guarantee.links

    def _restarting(self, report: Report) -> dict[int, float]:
        """The share that each is presumed to drop while its agent is down, for `restart_grace`.

        Such a point is unmeasured, so the path is inconclusive meanwhile and not ok.
        """
        grace = math.ceil(self._spec.restart_grace / self._spec.interval) + _SPARE_INTERVALS
        presumed = {}
        for hop in self._trusted:
            layer = report.layers[hop]
            if layer.drops:
                own = ReportedDrops([(self._spec.points[hop], drop) for drop in layer.drops.drops])
                packets = own.split(self._spec.expected_drops)[0].packets
                self._shares[hop] = packets / max(report.layers[0].packets, 1)
            self._unheard[hop] = 0 if layer.drops else self._unheard[hop] + 1
            if 0 < self._unheard[hop] <= grace and layer.state is not PointState.OK:
                presumed[hop] = _HEADROOM * self._shares.get(hop, 1.0)
        return presumed


def explained(
    spec: PathSpec, report: Report, ends: tuple[int, int], link: LinkVerdict
) -> LinkVerdict:
    """The link with its causes, expected ones too."""
    accounts, causes = _accounts(report), list[LossCause]()
    counted = [h for h in range(ends[0], ends[1] + 1) if h in ends or report.layers[h].sketches]
    for near, far in pairwise(counted) if spec.expected_drops else ():
        lost = report.layers[near].packets - report.layers[far].packets
        causes += _reported(spec, accounts, near, far)[0].up_to(lost, expected=True)
    return with_causes(link, link.missing, _reported(spec, accounts, *ends)[1], causes)


@dataclass(slots=True)
class _Tally:
    packets: float = 0.0  # of a dead group
    beyond: float = 0.0  # lost beyond what was expected, in the intervals in which it tried


class SuspectScreen:
    """Keeps what a router is expected to drop from being found a black hole. For one stretch.

    Routers do not say whose packets they dropped. But a black hole that is no policy must show as
    loss beyond the expected drops, in the intervals in which its flows tried.
    """

    def __init__(self) -> None:
        self._tallies: dict[object, _Tally] = {}

    def unexpected(self, number: int, suspects: Suspects, measure: LinkMeasure) -> Suspects:
        if not (measure.expected or self._tallies):
            return suspects
        beyond = measure.near.packets - measure.far.packets - measure.expected
        doubt = measure.far.excused.near - measure.near.excused.near
        tries = [dict(each.tries).get(number, 0) for each in suspects.dead]
        are_the_policy = _ALL * measure.expected <= sum(tries) <= measure.expected + doubt
        may_be_policy = sum(tries) <= measure.expected + doubt
        before, self._tallies, dead = self._tallies, {}, list[DeadGroup]()
        for each, packets in zip(suspects.dead, tries, strict=True):
            key = each.group, each.since
            tally = self._tallies[key] = before.get(key, _Tally())
            if packets:
                tally.packets += packets
                tally.beyond += 0 if are_the_policy else beyond
            is_covered = tally.beyond - doubt >= _COVERED * tally.packets > 0
            is_most_of_it = 2 * tally.packets >= tally.beyond
            if is_covered and (is_most_of_it or not may_be_policy):
                dead.append(each)
        oversize = None if measure.expected and beyond <= doubt else suspects.oversize
        return replace(suspects, dead=tuple(dead), oversize=oversize)


def _accounts(report: Report) -> list[DropAccount | None]:
    return [layer.drops for layer in report.layers]


def _reported(
    spec: PathSpec, accounts: Sequence[DropAccount | None], near: int, far: int
) -> tuple[ReportedDrops, ReportedDrops]:
    return reported_between(spec.points, accounts, near, far).split(spec.expected_drops)
