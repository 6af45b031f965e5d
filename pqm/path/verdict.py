"""The answer for one path and interval."""

from collections.abc import Sequence
from dataclasses import dataclass

from pqm.formatting import count
from pqm.judging.place import Place
from pqm.protocol.verdict import LinkVerdict, PointState, PointVerdict, Status


@dataclass(frozen=True, slots=True)
class Verdict:
    path: str
    run: int  # random, under 2**63, new at each start of the source
    interval: int  # rises across runs, under 2**53
    ended: float  # Unix time by the source's clock
    status: Status
    reason: str  # one plain sentence
    links: tuple[LinkVerdict, ...]
    points: tuple[PointVerdict, ...]
    stretches: tuple[LinkVerdict, ...] = ()  # across points that could not be judged
    remark: str = ""  # what an operator should know of a path that may well be ok
    reroute: str = ""  # a sentence, where the source's traffic has just left the path or come back

    def places(self) -> list[tuple[Place, LinkVerdict]]:
        return places(self.points, self.links + self.stretches)

    def suspects(self, span: Sequence[str]) -> tuple[str, ...]:
        """The untrusted points of a link or stretch, whose lies would look like its fault."""
        return tuple(point.name for point in self.points[1:-1] if point.name in span)

    def accusers(self, hop: int) -> tuple[str, ...]:
        """The untrusted points that can make that point's agent seem to have failed."""
        state = self.points[hop].state
        before = {PointState.SILENT: self.points[hop - 1 : hop], PointState.LATE: self.points[:hop]}
        return self.suspects([point.name for point in before.get(state, ())])

    @property
    def blamed(self) -> LinkVerdict | None:
        """The upstream-most faulty link or stretch, which the guarantee covers."""
        return next(iter(faults(self.points, self.links + self.stretches)), None)


def faults(points: Sequence[PointVerdict], links: Sequence[LinkVerdict]) -> list[LinkVerdict]:
    """The faulty ones among a path's links and stretches: upstream first, then shortest first."""
    faulty = [link for link in links if link.status is Status.FAULTY]
    if len(faulty) > 1:
        hops = {point.name: hop for hop, point in enumerate(points)}
        faulty.sort(key=lambda link: (hops[link.upstream], hops[link.downstream]))
    return faulty


def places(
    points: Sequence[PointVerdict], links: Sequence[LinkVerdict]
) -> list[tuple[Place, LinkVerdict]]:
    names = [point.name for point in points]
    return [
        (Place.along(names[names.index(link.upstream) : names.index(link.downstream) + 1]), link)
        for link in links
    ]


def conclude(links: Sequence[LinkVerdict], packets: int) -> tuple[Status, str]:
    """A path's status and sentence: those of the first of its links with the worst status."""
    for status in (Status.FAULTY, Status.INCONCLUSIVE):
        for link in links:
            if link.status is status:
                return status, link.reason
    if differing := sum(link.differing for link in links):
        figures = f"{differing:,} of {count(packets, 'packet')}"
        return Status.OK, f"every link stayed under its threshold, with {figures} differing"
    if packets:
        return Status.OK, f"every point agrees on {count(packets, 'packet')}"
    return Status.OK, "the path is idle, and every point answered"
