"""Verdicts summed by the minute and the hour, so that a month is drawn as fast as a minute."""

from collections.abc import Iterable, Sequence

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
FILLING = Codec(dict[int, Summary])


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
    links = zip(*(part.links for part in parts), strict=True)
    likeness = zip(*(part.like_past for part in parts), strict=True)
    return Summary(
        start, end, parts[0].points, tuple(map(_merged_link, links)), tuple(map(_least, likeness))
    )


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


def _merged_link(parts: Sequence[LinkSummary]) -> LinkSummary:
    worst = max(parts, key=lambda part: (part.severity, part.differing is not None))
    return LinkSummary(
        sum(part.ok for part in parts),
        sum(part.faulty for part in parts),
        sum(part.inconclusive for part in parts),
        worst.differing,
        worst.threshold,
        _least(part.same_flows for part in parts),
        _least(part.same_bytes for part in parts),
        max(filter(None, (part.delay for part in parts)), key=lambda d: d.rise_ms, default=None),
    )


def _least(values: Iterable[float | None]) -> float | None:
    return min([value for value in values if value is not None], default=None)
