"""What a finding is, when a pattern counts as one, and the words for it.

One dead service among healthy traffic stays under any threshold. A *finding* is a pattern that
random loss at the link's own rate would almost never make, allowing for how many patterns were
tried. Whoever finds one, in capture files or live, tests it and words it here.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
from msgspec.structs import replace

from pqm.formatting import count

BLACK_HOLE, SIZE, OUTAGE = "black-hole", "size", "outage"
LOOP = "loop"
DOWN = "down"  # a cable is down, or a router dead

# That chance makes a finding in one look at one link. A path is looked at 8,640 times a day, so
# this is one false finding in years.
_BY_CHANCE = 1e-7
FEWEST_PACKETS = 3  # two in a row are lost by any queue that overflows for an instant


class Finding(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The history stores its fields by position: add new ones at the end, with a default."""

    kind: str
    text: str  # a clause that follows the link's name and a colon
    start: float | None = None  # Unix time
    end: float | None = None
    packets: int | None = None
    subject: str = ""  # whose packets. Findings of one kind and subject tell of the same thing
    sizes: tuple[int, int] | None = None  # of a size limit: the largest that passed, and the next
    exact: bool = True  # whether `packets` was counted, and not estimated

    def with_more(self, packets: int) -> "Finding":
        """The same, with the packets that another path lost to it."""
        total = (self.packets or 0) + packets
        if self.kind == BLACK_HOLE:
            return black_hole(self.subject, total, self.start, self.end)
        if self.kind == OUTAGE and self.start is not None and self.end is not None:
            return outage(self.start, self.end, total, self.exact)
        return size_limit(*self.sizes, total, self.start, self.end) if self.sizes else self

    def document(self) -> dict[str, Any]:
        names = ("kind", "text", "start", "end", "packets")
        return {name: getattr(self, name) for name in names}


def beyond_chance(in_a_row: int, *, others_sent: int, others_lost: int, tried: int) -> bool:
    """Whether `in_a_row` packets, all lost, are too many for the loss that the others suffered."""
    rate = min((max(others_lost, 0) + 1) / (max(others_sent, 0) + 2), 1.0)  # Laplace's estimate
    chance = in_a_row * math.log(rate) + math.log(max(tried, 1))
    return in_a_row >= FEWEST_PACKETS and chance < math.log(_BY_CHANCE)


def black_hole(
    subject: str, packets: int, start: float | None = None, end: float | None = None
) -> Finding:
    """`subject` is a phrase such as "TCP to port 5432"."""
    text = f"{subject} lost all {count(packets, 'packet')} (a black hole)"
    return Finding(BLACK_HOLE, text, start, end, packets, subject)


def size_limit(
    passed: int, lost: int, packets: int, start: float | None = None, end: float | None = None
) -> Finding:
    """`passed` is the size of the largest IP packet that arrived, `lost` of the next larger."""
    text = (
        f"all {count(packets, 'packet')} of {lost:,} bytes or more were lost, and the largest "
        f"that passed had {passed:,} (a path-MTU black hole)"
    )
    return Finding(SIZE, text, start, end, packets, sizes=(passed, lost))


def routing_loop(prefix: str, routers: Sequence[str], packets: int) -> Finding:
    """Its `packets` are one interval's, since a loop has no start that all its routers agree on."""
    *others, last = routers
    where = f"between {', '.join(others)} and {last}" if others else f"through {last}"
    text = f"packets for {prefix} circle {where} until their TTL ends (a routing loop)"
    return Finding(LOOP, text, packets=packets, subject=f"traffic to {prefix}")


def outage(start: float, end: float, packets: int, exact: bool = True) -> Finding:
    length = end - start
    lasted = f"{length * 1000:.0f} ms" if length < 1 else f"{length:,.1f} s"
    lost = f"{'' if exact else 'about '}{count(packets, 'packet')}"
    text = f"nothing passed for {lasted}, which lost {lost} (an outage)"
    return Finding(OUTAGE, text, start, end, packets, exact=exact)


def merged(findings: Iterable[Finding], new: Finding) -> list[Finding]:
    """Adds a finding to a list. A finding's figures run from its start, so it replaces the one
    that told of the same thing when that was shorter.
    """
    kept = []
    for old in findings:
        if (old.kind, old.subject) != (new.kind, new.subject) or _apart(old, new):
            kept.append(old)
        elif (old.packets or 0) > (new.packets or 0):
            new = replace(old, end=max(old.end or 0, new.end or 0) or None)
    return [*kept, new]


def _apart(a: Finding, b: Finding) -> bool:
    if a.start is None or a.end is None or b.start is None or b.end is None:
        return False
    return a.end < b.start or b.end < a.start
