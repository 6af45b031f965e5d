"""The rules for any place's totals, relapses and closing, on a path or in a network. No I/O."""

from controller.history.model.stored_verdict import MAX_COUNT
from pqm.judging.place import Place, PlaceKind
from pqm.protocol.verdict import LinkVerdict, Status

CLEAR_AFTER = 3  # ok intervals that close an incident
MEMORY = 30  # ok intervals after which a place's relapses are forgotten

Totals = tuple[int, int, int]  # packets sent, missing and unexpected
# Of a place that was faulty lately: its ok intervals since, and the longest such run that ended in
# a relapse.
Lulls = tuple[int, int]


def added_totals(totals: Totals, link: LinkVerdict) -> Totals:
    if not link.measured:
        return totals
    # They wrap, which Prometheus takes for a counter's reset.
    sent, missing, unexpected = totals
    return (
        (sent + link.sent) % MAX_COUNT,
        (missing + link.missing) % MAX_COUNT,
        (unexpected + link.unexpected) % MAX_COUNT,
    )


def lulls_after(lulls: Lulls | None, status: Status) -> Lulls | None:
    """After one more interval. An inconclusive one changes nothing."""
    if status is Status.FAULTY:
        return 0, max(lulls or (0,))
    if lulls is None or status is Status.INCONCLUSIVE:
        return lulls
    return (lulls[0] + 1, lulls[1]) if lulls[0] < MEMORY else None


def progress(each: list[Lulls]) -> tuple[int, int]:
    """The ok intervals that the slowest of a place's parts has had, and those that will clear it.

    One that relapsed must outlast its longest lull, so an on-and-off fault does not flap.
    """
    had = [(quiet, min(longest + CLEAR_AFTER, MEMORY)) for quiet, longest in each]
    return min(had, key=lambda pair: pair[0] - pair[1], default=(MEMORY, MEMORY))


def why_clear(place: Place, each: list[Lulls]) -> str:
    """Empty while the place holds its incident open."""
    quiet, needed = progress(each)
    what = "router" if place.kind is PlaceKind.ROUTER else "link"
    return f"the {what} was ok for {quiet} intervals" if quiet >= needed else ""
