"""Running counts of the drops that routers admit to, for the metrics."""

from collections import Counter
from collections.abc import Iterable

from controller.history.model.stored_verdict import MAX_COUNT
from pqm.protocol.verdict import LinkVerdict

DropCounts = tuple[tuple[tuple[str, str, bool], int], ...]  # by node, cause and whether expected


def with_drops(counts: DropCounts, links: Iterable[LinkVerdict]) -> DropCounts:
    """They wrap, which Prometheus takes for a counter's reset."""
    if not (causes := [cause for link in links if link.measured for cause in link.causes]):
        return counts
    sums = Counter(dict(counts))
    for each in causes:
        sums[each.node, each.cause.value, each.expected] += each.packets
    return tuple((key, packets % MAX_COUNT) for key, packets in sums.items())
