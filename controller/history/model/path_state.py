"""What is true of a path now. It lives in the database, so any controller can carry on from it."""

from collections.abc import Sequence
from itertools import pairwise

from msgspec.structs import replace

from controller.history.model.codec import Codec, Record
from controller.history.model.drop_counts import DropCounts, with_drops
from controller.history.model.gaps import MOST_GAPS, Gap, filled, gap_between, uncounted
from controller.history.model.incident import Link, Span
from controller.history.model.place_state import Lulls, Totals, added_totals, lulls_after
from controller.history.model.stored_verdict import MAX_COUNT, StoredVerdict
from pqm.path.verdict import Verdict
from pqm.protocol.spec import PathSpec
from pqm.protocol.verdict import LinkVerdict, PointState

RECENT = 30  # verdicts whose status the overview shows
MISSED_REPORTS = 3  # intervals without one before a source counts as silent
BELIEVABLE_DELAY = 7 * 86400.0  # a report older than this comes from a wrong clock, not a spool


class Watch(Record, frozen=True):
    """A link that was faulty lately."""

    link: Link
    quiet: int = 0  # ok intervals since its last faulty one
    longest_lull: int = 0  # the longest such run that ended in a relapse


class PathState(Record, frozen=True):
    name: str
    points: tuple[str, ...]
    interval: float
    alpha: float
    beta: float
    patience: float  # seconds without a report after which the source is silent
    since: float  # when the status last changed
    received: float | None = None
    latest: StoredVerdict | None = None
    recent: str = ""  # the first letter of each recent status, oldest first
    totals: tuple[Totals, ...] = ()  # by link
    watches: tuple[Watch, ...] = ()
    memory: bytes = b""  # of the judge, after the latest verdict
    silenced: bool = False  # whether an incident already tells that its reports have stopped
    last_ok: tuple[float, ...] = ()  # by point: when it last measured an interval
    gaps: tuple[Gap, ...] = ()  # the open ones, oldest first
    skipped: int = 0  # intervals that were ever in a gap
    registered: float = 0.0  # when a controller last started or reloaded with this path
    dropped: DropCounts = ()
    payload: bool = True  # whether its agents hash more than headers

    @property
    def links(self) -> list[Link]:
        return list(zip(self.points, self.points[1:], strict=False))

    @property
    def silent_at(self) -> float | None:
        return None if self.received is None else self.received + self.patience

    @property
    def missing_reports(self) -> int:
        return sum(gap.reports for gap in self.gaps)

    def lulls(self, span: Span) -> list[Lulls]:
        links = set(pairwise(span))
        return [(each.quiet, each.longest_lull) for each in self.watches if each.link in links]

    def gap_of(self, sample: StoredVerdict) -> Gap | None:
        return next((gap for gap in self.gaps if gap.holds(sample)), None)

    def precedes(self, verdict: Verdict) -> bool:
        """Whether the verdict is newer than all before it, and of the path as it is now."""
        if tuple(point.name for point in verdict.points) != self.points:
            return False
        if self.latest is None or verdict.interval > self.latest.interval:
            return True
        # A source that lost its state may count from lower down.
        previous = min(self.latest.ended, self.latest.time)
        return verdict.run != self.latest.run and verdict.ended > previous

    def place(self, verdict: Verdict, received: float) -> float:
        """A spooled report belongs where it was made; one from a wrong clock, where it came."""
        earliest = received - BELIEVABLE_DELAY
        if not self.precedes(verdict):
            return min(max(verdict.ended, earliest), received)
        previous = self.latest.time if self.latest else earliest
        return verdict.ended if previous < verdict.ended <= received else max(received, previous)

    def after(self, sample: StoredVerdict, received: float) -> "PathState":
        steady = self.latest is not None and self.latest.status is sample.status
        gaps = [gap for gap in self.gaps if gap.end > sample.time - BELIEVABLE_DELAY]
        gap = gap_between(self.latest, sample)
        lulls_before = {each.link: (each.quiet, each.longest_lull) for each in self.watches}
        last_ok = self.last_ok or (sample.time - self.interval,) * len(self.points)
        return replace(
            self._counting(sample.links),
            since=self.since if steady else sample.time - self.interval,
            received=received,
            latest=sample,
            recent=(self.recent + sample.status[0])[-RECENT:],
            watches=tuple(
                Watch(ends, *lulls)
                for ends, link in zip(self.links, sample.covering, strict=True)
                if (lulls := lulls_after(lulls_before.get(ends), link.status))
            ),
            silenced=False,
            last_ok=tuple(
                sample.time if point.state is PointState.OK and not point.trouble else before
                for point, before in zip(sample.points, last_ok, strict=True)
            ),
            gaps=tuple([*gaps, gap] if gap else gaps)[-MOST_GAPS:],
            skipped=(self.skipped + (gap.reports if gap else 0)) % MAX_COUNT,
        )

    def after_late(self, sample: StoredVerdict) -> "PathState":
        counted = gap.counted if (gap := self.gap_of(sample)) else ()
        links = [uncounted(link) if link.ends in counted else link for link in sample.links]
        return replace(self._counting(links), gaps=filled(self.gaps, sample))

    def _counting(self, links: Sequence[LinkVerdict]) -> "PathState":
        totals = tuple(map(added_totals, self.totals, links))
        return replace(self, totals=totals, dropped=with_drops(self.dropped, links))


STATES = Codec(PathState, deflate=False)  # each report writes it anew


def configured(spec: PathSpec, old: PathState | None, now: float) -> PathState:
    """The state under these settings. It starts afresh where the points have changed."""
    interval, alpha, beta = float(spec.interval), float(spec.alpha), float(spec.beta)
    patience = MISSED_REPORTS * interval + spec.onion_timeout(0) + spec.restart_grace
    if old is None or old.points != spec.points:
        totals = ((0, 0, 0),) * (len(spec.points) - 1)
        old = PathState(spec.name, spec.points, interval, alpha, beta, patience, now, totals=totals)
    old = replace(old, interval=interval, alpha=alpha, beta=beta, payload=spec.payload)
    return replace(old, patience=patience, registered=now)
