"""Adds to an interval's verdicts what the running totals show: loss in gaps, and outages."""

from collections.abc import Sequence

from msgspec.structs import replace

from pqm.judging.findings import with_findings
from pqm.judging.outages import Outage, OutageLog, Pauses, find_outages
from pqm.judging.reported_drops import with_causes
from pqm.path.causes import accounts_since, reported_between
from pqm.path.gaps import GapCounter, GapLoss
from pqm.path.sketches import Ends, Judged
from pqm.protocol.report import Report
from pqm.protocol.spec import PathSpec
from pqm.protocol.status import NO_MARKER, AgentStatus
from pqm.protocol.totals import Totals
from pqm.protocol.verdict import Kind, LinkVerdict, Status


class LossWatch:
    def __init__(self, spec: PathSpec, memory: bytes) -> None:
        self._spec = spec
        self._gaps = GapCounter(spec)
        self._gaps.recall(memory)
        self._outages = OutageLog()  # by the hop at which nothing arrived
        self.remember = self._gaps.remember

    def add_to(self, judged: Judged, report: Report, statuses: Sequence[AgentStatus]) -> list[Ends]:
        """Gives the links and stretches whose gaps it found lossy."""
        for ends, link in judged.verdicts.items():
            if link.missing > link.unexpected and ends in judged.measures:
                outages = self._in_interval(report, ends, link)
                judged.verdicts[ends] = self._with_outages(link, ends, outages)
        losses = self._gaps.count(report, judged, self._overdue(report, statuses), self._is_outage)
        for loss in losses:
            link = self._with_gap(judged.verdicts.get(loss.ends), loss)
            judged.verdicts[loss.ends] = self._with_outages(link, loss.ends, _in_gap(loss))
        return [loss.ends for loss in losses]

    def _overdue(self, report: Report, statuses: Sequence[AgentStatus]) -> dict[int, Totals]:
        """The totals of points that got no marker, and said so."""
        offered: dict[int, list[Totals]] = {}
        for status in statuses:
            if status.interval == NO_MARKER and status.body.totals:
                offered.setdefault(status.hop, []).append(status.body.totals)
        return {
            hop: totals
            for hop, each in offered.items()
            if report.layers[hop].totals is None
            and (totals := self._gaps.after_the_cut(report, hop, each))
        }

    def _is_outage(self, loss: GapLoss) -> bool:
        return self._spec.findings and any(outage.certain for outage in _in_gap(loss))

    def _in_interval(self, report: Report, ends: Ends, link: LinkVerdict) -> list[Outage]:
        near, far = (report.layers[hop].totals for hop in ends)
        if not (near and far):
            return []
        before, after = (Pauses.of([totals], totals, report.ended) for totals in (near, far))
        source, layer = report.layers[0], report.layers[ends[1]]
        if source.totals and layer.timed and len(source.timed) >= ends[1]:
            timed, offset = source.timed[ends[1] - 1], report.ended - source.totals.time / 1e9
            arrived = timed.match(layer.timed[0])[0]
            after = after.without_waits(timed.times / 1e9 + offset, arrived / 1e9 + offset)
        window = report.ended - self._spec.interval, report.ended
        return find_outages(before, after, window, link.sent, link.missing - link.unexpected)

    def _with_gap(self, link: LinkVerdict | None, loss: GapLoss) -> LinkVerdict:
        near, far = (self._spec.points[hop] for hop in loss.ends)
        link = link or LinkVerdict(near, far, Status.FAULTY)
        link = replace(
            link,
            status=Status.FAULTY,
            kind=Kind.DROP if link.kind in (None, Kind.DROP) else Kind.MIXED,
            measured=True,
            sent=link.sent + max(loss.sent, loss.missing),
            missing=link.missing + loss.missing,
            threshold=link.threshold + loss.threshold,
            flows_complete=False,
            counts_only=True,
            reason="",
        )
        accounts = accounts_since(loss.readings[0].totals, loss.readings[-1].totals)
        reported = reported_between(self._spec.points, accounts, *loss.ends)
        return with_causes(link, loss.missing, reported.split(self._spec.expected_drops)[1])

    def _with_outages(self, link: LinkVerdict, ends: Ends, outages: list[Outage]) -> LinkVerdict:
        findings = self._outages.tell(ends[1], outages, link.status is Status.FAULTY)
        return with_findings(link, findings, self._spec.findings)


def _in_gap(loss: GapLoss) -> list[Outage]:
    first, *later = loss.readings
    pauses = []
    for hop in loss.ends:
        tie = first.totals[hop]
        assert tie
        read = [t for reading in later if (t := reading.totals[hop]) and t.epoch == tie.epoch]
        pauses.append(Pauses.of(read, tie, first.time_of(hop)))
    window, goes_on = (first.ended, later[-1].ended), loss.ends[1] in first.overdue
    return find_outages(pauses[0], pauses[1], window, loss.sent, loss.missing, goes_on)
