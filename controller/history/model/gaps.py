"""Reports that never came. A run numbers its intervals in a row, so a skipped range shows them."""

from collections.abc import Sequence
from itertools import pairwise

from msgspec.structs import replace

from controller.history.model.codec import Record
from controller.history.model.incident import Link, Span
from controller.history.model.stored_verdict import StoredVerdict
from pqm.formatting import count
from pqm.protocol.verdict import LinkVerdict, Status

MOST_GAPS = 50  # open on one path; past it the oldest are forgotten


class Gap(Record, frozen=True):
    run: int
    first: int  # intervals, both included
    last: int
    start: float
    end: float
    noticed: float  # the time of the verdict that followed it
    counted: tuple[Link, ...] = ()  # links whose loss in the gap that verdict has counted
    blamed: tuple[Link, ...] = ()  # those of them on which it has also gone into an incident

    @property
    def reports(self) -> int:
        return self.last - self.first + 1

    @property
    def sentence(self) -> str:
        numbers = f"#{self.first}" + (f" to #{self.last}" if self.reports > 1 else "")
        verb = "has" if self.reports == 1 else "have"
        return f"{count(self.reports, 'report')} {verb} not come ({numbers})"

    def holds(self, sample: StoredVerdict) -> bool:
        return sample.run == self.run and self.first <= sample.interval <= self.last


def gap_between(before: StoredVerdict | None, after: StoredVerdict) -> Gap | None:
    if before is None or before.run != after.run or after.interval <= before.interval + 1:
        return None
    length = (after.time - before.time) / (after.interval - before.interval)
    lossy = [
        (ends, link.status)
        for link in after.links + after.stretches
        if link.counts_only and link.missing
        for ends in pairwise(after.span(link))
    ]
    return Gap(
        after.run,
        before.interval + 1,
        after.interval - 1,
        before.time,
        after.time - length,
        after.time,
        tuple(ends for ends, _ in lossy),
        tuple(ends for ends, status in lossy if status is Status.FAULTY),
    )


def filled(gaps: Sequence[Gap], sample: StoredVerdict) -> tuple[Gap, ...]:
    """The gaps that are left once this late verdict has come."""
    left = []
    for gap in gaps:
        if not gap.holds(sample):
            left.append(gap)
            continue
        length = (gap.end - gap.start) / gap.reports
        began = gap.start + length * (sample.interval - gap.first)
        before = replace(gap, last=sample.interval - 1, end=began)
        after = replace(gap, first=sample.interval + 1, start=began + length)
        left += [rest for rest in (before, after) if rest.reports]
    return tuple(left[-MOST_GAPS:])


def touches(span: Span, links: Sequence[Link]) -> bool:
    return any(ends in links for ends in pairwise(span))


def uncounted(link: LinkVerdict) -> LinkVerdict:
    """What a comparison of counts cannot have seen of it: the packets that were replaced."""
    replaced = min(link.missing, link.unexpected)
    link = replace(link, causes=tuple(each for each in link.causes if each.expected), unadmitted=0)
    return replace(link, sent=0, missing=replaced, unexpected=replaced, threshold=0.0)
