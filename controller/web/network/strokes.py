"""The lines of the map: a cable, or a shared link's spokes and its pairs that suffer."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from controller.history.model.path_status import STALE, WAITING
from pqm.network.topology import End, Link, Wire
from pqm.network.verdict import WireVerdict
from pqm.protocol.verdict import Status

Point = tuple[float, float]

ON_TOP = (Status.OK, WAITING, Status.INCONCLUSIVE, STALE, Status.FAULTY)
_THINNEST = 1.2  # pixels
_THICKEST_SPOKE = 2.5
_MOST_PAIRS = 40  # of one shared link, the worst


@dataclass(frozen=True, slots=True)
class Stroke:
    place: str
    start: Point
    end: Point
    width: float
    shade: str
    tip: str
    down: bool = False
    arrow: bool = False  # at its end
    thin: bool = False  # one of many lines, which a fault must not thicken


class Strokes:
    def __init__(
        self,
        wires: Mapping[str, WireVerdict],
        places: Mapping[str, Point],
        interval: float,
        thickest: float,
    ) -> None:
        self._wires, self._places = wires, places
        self._interval, self._thickest = interval, thickest
        self._most = max((w.bytes for w in wires.values() if not w.wire.shared), default=0) or 1

    def of_cable(self, link: Link, middle: Point) -> Iterator[Stroke]:
        """One width and one shade from end to end, so that no line seems to bend at a crossing."""
        load = max(seen.bytes if (seen := self._wires.get(w.name)) else 0 for w in link.wires)
        width = _width(load / self._most, self._thickest)
        worst = max(link.wires, key=lambda wire: ON_TOP.index(self.shade(wire)))
        shade = self.shade(worst)
        down = any(seen.down for w in link.wires if (seen := self._wires.get(w.name)))
        for wire in link.wires:
            shown = wire if self.shade(wire) == shade else worst
            start, arrow = self._places[wire.nodes[0]], self.shade(wire) is Status.FAULTY
            yield Stroke(shown.name, start, middle, width, shade, self.tip(shown), down, arrow)

    def of_shared(self, link: Link) -> Iterator[Stroke]:
        """A spoke is red if the faults have its node in common, or if no pair is to blame."""
        whole, pairs = link.wires[0], self._pairs(link)
        faulty = [pair for pair in pairs if pair.figures.status is Status.FAULTY]
        faults = Counter(end for pair in faulty for end in pair.wire.ends)
        passed = {e for pair in pairs if pair.figures.status is Status.OK for e in pair.wire.ends}
        loads: Counter[End] = Counter()
        for pair in pairs:
            loads.update(dict.fromkeys(pair.wire.ends, pair.bytes))
        most, hub = max(loads.values(), default=0) or 1, self._places[link.name]
        for end in link.ends:
            shade = self.shade(whole)
            if faulty:
                shade = Status.FAULTY if faults[end] == len(faulty) > 1 else Status.OK
            elif shade is Status.INCONCLUSIVE and end in passed:
                shade = Status.OK
            width, start = _width(loads[end] / most, _THICKEST_SPOKE), self._places[end.node]
            tip = f"{end}\n{bit_rate(loads[end], self._interval)}" if pairs else self.tip(whole)
            yield Stroke(whole.name, start, hub, width, shade, tip, thin=not faulty)
        for pair in sorted(faulty, key=lambda pair: -pair.figures.differing)[:_MOST_PAIRS]:
            yield from self._of_pair(pair.wire)

    def shade_of_hub(self, link: Link) -> str:
        wires = [*link.wires, *(pair.wire for pair in self._pairs(link))]
        return max(map(self.shade, wires), key=ON_TOP.index)

    def _pairs(self, link: Link) -> list[WireVerdict]:
        ends = set(link.ends)
        return [w for w in self._wires.values() if not w.wire.shared and w.wire.ends[0] in ends]

    def shade(self, wire: Wire) -> str:
        seen = self._wires.get(wire.name)
        return seen.figures.status if seen else WAITING

    def tip(self, wire: Wire) -> str:
        name = f"A link of {len(wire.ends)} ends" if wire.shared else wire.name
        if (seen := self._wires.get(wire.name)) is None:
            return f"{name}\nnot measured"
        return f"{name}\n{seen.figures.reason or f'ok, {bit_rate(seen.bytes, self._interval)}'}"

    def _of_pair(self, wire: Wire) -> Iterator[Stroke]:
        """Its arrow is near the sender, clear of the hub and of other lines to the receiver."""
        (x, y), (to_x, to_y) = start, end = self._places[wire.nodes[0]], self._places[wire.nodes[1]]
        head, tip = (
            (round(x + 0.35 * (to_x - x), 2), round(y + 0.35 * (to_y - y), 2)),
            self.tip(wire),
        )
        yield Stroke(wire.name, head, end, 2, Status.FAULTY, tip, thin=True)
        yield Stroke(wire.name, start, head, 2, Status.FAULTY, tip, arrow=True, thin=True)


def bit_rate(octets: float, seconds: float) -> str:
    rate = 8 * octets / seconds
    for unit in "bit/s", "kbit/s", "Mbit/s":
        if rate < 999.5:
            return f"{rate:.3g} {unit}"
        rate /= 1000
    return f"{rate:,.1f} Gbit/s"


def _width(load: float, thickest: float) -> float:
    return round(_THINNEST + (thickest - _THINNEST) * math.sqrt(load), 1)
