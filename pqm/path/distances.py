"""Each point's distance from the source, by a report's sketches and counts."""

import math
from collections import deque

from msgspec.structs import replace

from pqm.judging.measure import SIGMAS, PointMeasure
from pqm.protocol.onion import Layer
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.sketch.estimate import Distance, distance

_REASSEMBLY = 1.0  # seconds for which the parser awaits a fragment


class _RecentLosses:
    """One point's recent losses, whose orphan fragments may still be in reassembly."""

    def __init__(self, spec: PathSpec) -> None:
        self._recent: deque[float] = deque(maxlen=math.ceil(_REASSEMBLY / spec.interval) + 1)
        self.unclaimed = 0.0

    def note(self, lost: float, orphans: float) -> None:
        self._recent.append(max(lost, 0.0))
        self.unclaimed = min(max(self.unclaimed + lost - orphans, 0.0), sum(self._recent))


class Measurer:
    """For one path. Give it each report once, in order."""

    def __init__(self, spec: PathSpec) -> None:
        self._losses = [_RecentLosses(spec) for _ in spec.points[1:]]

    def points(self, report: Report) -> list[PointMeasure | None]:
        """None for a point without a sketch, and for all where the source has none."""
        source, *layers = report.layers
        if not source.sketches:
            return [None] * len(report.layers)
        points: list[PointMeasure | None] = [PointMeasure(Distance(), source.packets)]
        for reference, layer, losses in zip(source.sketches, layers, self._losses, strict=True):
            if not layer.sketches:
                losses.note(0, 0)
                points.append(None)
                continue
            difference = reference - layer.sketches[0]
            found = distance(difference.within, difference.margin)
            orphans = _orphans(found, source, layer, losses.unclaimed)
            losses.note(source.packets - layer.packets + orphans, orphans)
            packets = max(min(found.packets, source.packets + layer.packets) - orphans, 0.0)
            found = replace(found, packets=packets, unbounded=found.unbounded - orphans)
            points.append(
                PointMeasure(
                    found, layer.packets - orphans, source.packets - layer.packets + orphans
                )
            )
        return points


def _orphans(found: Distance, source: Layer, layer: Layer, lost_before: float) -> float:
    """A datagram that lost a fragment is one packet missing, and not one unexpected as well.

    What is left of it is given up a second later, which may be in a later interval. Incomplete
    datagrams that no loss accounts for are injected orphans.
    """
    packets = min(found.packets, source.packets + layer.packets)
    lost = max(packets - abs(source.packets - layer.packets), 0.0) / 2 + lost_before
    orphans = max(layer.incomplete - source.incomplete, 0)
    return orphans if orphans <= lost + SIGMAS * math.sqrt(found.variance) / 2 else lost
