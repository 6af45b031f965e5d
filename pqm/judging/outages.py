"""Telling an outage from scattered loss, and giving it its times.

Each point reports the longest pauses between its packets. An outage is a pause at a stretch's far
end during which the near end went on seeing packets, and about as many are missing. A queue that
suddenly grows makes such a pause too, but loses nothing. Time in which the near end sent nothing,
before the first lost packet or after the last, does not make a pause an outage.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from pqm.delay import Floats
from pqm.findings.finding import FEWEST_PACKETS, Finding, beyond_chance, outage
from pqm.protocol.totals import MOST_PAUSES, SHORTEST_PAUSE, Pause, Totals

Span: TypeAlias = tuple[float, float]  # in Unix time, by the source's clock

_SHORTEST_OUTAGE = 0.05  # seconds: what protection switching is allowed to take
_ALIGNMENT = 0.02  # seconds by which two points' times may differ, where a marker ties them
_TOUCHING = 0.001  # seconds between the parts of a pause that a cut has split
_FEWEST_WAITING = 2  # one may be the packet before or after the pause
_ENOUGH_MISSING = 0.5  # of what the usual rate would have sent meanwhile
_ALL_MISSING = 1.5  # times that: up to here, all the missing packets are put down to the outage


@dataclass(frozen=True, slots=True)
class Pauses:
    """One point's, over some time."""

    listed: tuple[Span, ...]  # in order, none empty, and no two overlap
    unlisted: float  # no other pause was longer than this

    @classmethod
    def of(cls, readings: Sequence[Totals], tie: Totals, ended: float) -> "Pauses":
        """`tie` was read when the source's clock showed `ended`. The pauses may be a liar's."""
        spans: list[Pause] = []
        unlisted = SHORTEST_PAUSE
        for totals in readings:
            spans += totals.pauses  # one that goes on is listed again, longer
            if len(totals.pauses) == MOST_PAUSES:
                unlisted = max(unlisted, min(end - start for start, end in totals.pauses))
        offset = ended - tie.time / 1e9
        listed = _joined((a / 1e9 + offset, b / 1e9 + offset) for a, b in spans)
        return cls(listed, unlisted / 1e9)

    def without_waits(self, sent: Floats, arrived: Floats) -> "Pauses":
        """Leaves out those in which packets only waited: most that were sent meanwhile did come.

        `sent` is when the source sent its timed packets, and `arrived` the same of those that came.
        """

        def waited(start: float, end: float) -> bool:
            tried, came = (int(((each > start) & (each < end)).sum()) for each in (sent, arrived))
            return came >= _FEWEST_WAITING and 2 * came > tried

        return Pauses(tuple(span for span in self.listed if not waited(*span)), self.unlisted)

    def within(self, start: float, end: float) -> tuple[int, float]:
        """How many packets the point surely saw in that time, and how long it was busy."""
        inside = [(max(a, start), min(b, end)) for a, b in self.listed if a < end and b > start]
        edges = [start, *(edge for span in inside for edge in span), end]
        parts = [max(b - a, 0.0) for a, b in zip(edges[::2], edges[1::2], strict=True)]
        # Each pause that ends in that time ends with a packet, and no other gap is long.
        packets = sum(b < end for _, b in inside) + sum(int(p / self.unlisted) for p in parts)
        return packets, sum(parts)

    def sending(self, start: float, end: float) -> Span:
        """Another point's pause, less this point's own pauses at its start and at its end.

        Where two pauses share a packet, their lengths are compared, which needs no common clock.
        """
        first, last = start, end
        for a, b in self.listed:
            if a < end - _ALIGNMENT < b:
                last = end - (b - a) if b < end + _ALIGNMENT else a
            elif a < start + _ALIGNMENT < b:
                first = start + (b - a) if a > start - _ALIGNMENT else b
        return first, last


def _joined(spans: Iterable[Span]) -> tuple[Span, ...]:
    joined: list[Span] = []
    for start, end in sorted(span for span in spans if span[0] < span[1]):
        if joined and start < joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        else:
            joined.append((start, end))
    return tuple(joined)


@dataclass(frozen=True, slots=True)
class Outage:
    start: float
    end: float
    packets: int
    exact: bool
    certain: bool  # random loss would not have made it
    at_the_cut: bool = False  # it had not ended when the interval did


class OutageLog:
    """Each place's latest outage, so that one that spans intervals is told as one."""

    def __init__(self) -> None:
        self._latest: dict[Hashable, Outage] = {}

    def tell(self, key: Hashable, outages: Iterable[Outage], faulty: bool) -> list[Finding]:
        """One that chance may have made is told only of a place that is faulty anyway."""
        findings = []
        for each in outages:
            if (earlier := self._latest.get(key)) and _goes_on(earlier, each):
                packets, exact = each.packets + earlier.packets, each.exact and earlier.exact
                each = Outage(earlier.start, each.end, packets, exact, True, each.at_the_cut)
            if each.certain or faulty:
                self._latest[key] = each
                findings.append(outage(each.start, each.end, each.packets, each.exact))
        return findings


def _goes_on(earlier: Outage, later: Outage) -> bool:
    return later.start <= earlier.end + (_TOUCHING if earlier.at_the_cut else -_ALIGNMENT)


def find_outages(
    near: Pauses, far: Pauses, window: Span, sent: int, missing: int, goes_on: bool = False
) -> list[Outage]:
    """Of the packets `sent` in the window, `missing` were lost.

    Where an outage `goes_on` from the window before, some of its earlier packets may be among them.
    """
    rate = sent / max(window[1] - window[0], _SHORTEST_OUTAGE)
    dense = near.unlisted <= SHORTEST_PAUSE / 1e9
    # In dense traffic, a few lost packets can make a pause only next to the near end's own.
    tried = MOST_PAUSES if dense else sent
    found = []
    for start, end in far.listed:
        first, last = near.sending(start, end)
        if last - first < _SHORTEST_OUTAGE:
            continue
        # A sender that backs off tells of the outage's end only by its first packet to pass.
        if not any(first < (a + b) / 2 < last for a, b in near.listed):
            start, end = first, end if end > window[1] - _TOUCHING else last
        inside = max(start, window[0]), min(end, window[1])
        fewest, busy = near.within(inside[0] + _ALIGNMENT, inside[1] - _ALIGNMENT)
        likely = max(rate * busy if dense else 0.0, fewest)
        if inside[0] < inside[1] and likely > 1 and missing >= _ENOUGH_MISSING * likely:
            found.append((start, end, inside[1] - inside[0], fewest, likely))
    length = sum(each[2] for each in found)
    exact = len(found) == 1 and (goes_on or missing <= _ALL_MISSING * rate * length)
    outages = []
    for start, end, inside_length, fewest, likely in found:
        packets = missing if exact else round(min(rate, missing / length) * inside_length)
        in_a_row = min(round(max(fewest, _ENOUGH_MISSING * likely)), missing)
        certain = beyond_chance(
            in_a_row, others_sent=sent - in_a_row, others_lost=missing - in_a_row, tried=tried
        )
        if packets >= FEWEST_PACKETS:
            outages.append(Outage(start, end, packets, exact, certain, end > window[1] - _TOUCHING))
    return outages


def find_link_down(source: Pauses, window: Span, rate: float) -> Outage | None:
    """A source counts nothing while its own interface is down, so the rate before must tell."""
    start, end = max(source.listed, key=lambda span: span[1] - span[0], default=(0.0, 0.0))
    packets = round(rate * (end - max(start, window[0])))
    if end - start < _SHORTEST_OUTAGE or packets < FEWEST_PACKETS:
        return None
    return Outage(start, end, packets, exact=False, certain=True)
