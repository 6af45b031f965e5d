"""Verdicts summed by the minute and the hour, so that a month is drawn as fast as a minute."""

from collections.abc import Sequence
from itertools import starmap

from controller.history.model.codec import Codec, Record
from controller.history.model.stored_verdict import StoredVerdict
from pqm.delay import Delay
from pqm.protocol.verdict import LinkVerdict, Status

MINUTE = 60
HOUR = 3600
PERIODS = (MINUTE, HOUR)


class LinkSummary(Record, frozen=True):
    ok: int  # intervals of each status
    faulty: int
    inconclusive: int
    # An average would hide a short fault, so these come from the worst interval.
    differing: float | None  # missing + unexpected, as a share of the packets sent
    threshold: float | None  # likewise
    same_flows: float | None
    same_bytes: float | None
    delay: Delay | None = None  # of the interval with the highest rise

    @property
    def status(self) -> Status:
        if self.faulty:
            return Status.FAULTY
        return Status.OK if self.ok >= self.inconclusive else Status.INCONCLUSIVE

    @property
    def severity(self) -> float:
        """The differing packets over their threshold: from 1 on, the link is faulty."""
        return self.differing / self.threshold if self.differing and self.threshold else 0.0


class Summary(Record, frozen=True):
    start: float
    end: float
    points: tuple[str, ...]
    links: tuple[LinkSummary, ...]
    like_past: tuple[float | None, ...]


SUMMARIES = Codec(Summary)
FILLING = Codec(dict[int, Summary], deflate=False)  # each report writes it anew


def summary_of(sample: StoredVerdict, start: float, end: float) -> Summary:
    return Summary(
        start,
        end,
        tuple(point.name for point in sample.points),
        tuple(map(_link_summary, sample.covering)),
        tuple(point.like_past for point in sample.points),
    )


def merged(parts: Sequence[Summary], start: float, end: float) -> Summary:
    """One summary for several of the same points."""
    links, likeness = parts[0].links, parts[0].like_past
    for part in parts[1:]:
        links = tuple(starmap(_joined, zip(links, part.links, strict=True)))
        likeness = tuple(starmap(_lesser, zip(likeness, part.like_past, strict=True)))
    return Summary(start, end, parts[0].points, links, likeness)


def _link_summary(link: LinkVerdict) -> LinkSummary:
    base = max(link.sent, link.unexpected) if link.measured else 0
    return LinkSummary(
        int(link.status is Status.OK),
        int(link.status is Status.FAULTY),
        int(link.status is Status.INCONCLUSIVE),
        (link.missing + link.unexpected) / base if base else None,
        link.threshold / base if base else None,
        link.same_flows,
        link.same_bytes,
        link.delay,
    )


def _joined(a: LinkSummary, b: LinkSummary) -> LinkSummary:
    worse = (b.severity, b.differing is not None) > (a.severity, a.differing is not None)
    slower = b.delay and (not a.delay or b.delay.rise_ms > a.delay.rise_ms)
    return LinkSummary(
        a.ok + b.ok,
        a.faulty + b.faulty,
        a.inconclusive + b.inconclusive,
        b.differing if worse else a.differing,
        b.threshold if worse else a.threshold,
        _lesser(a.same_flows, b.same_flows),
        _lesser(a.same_bytes, b.same_bytes),
        b.delay if slower else a.delay,
    )


def _lesser(a: float | None, b: float | None) -> float | None:
    return b if a is None or (b is not None and b < a) else a
