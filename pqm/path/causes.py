"""Which of a path's routers' drops explain which link's loss.

A point's drops lie before its capture or after it. Those after it explain the link that follows,
and those before it the link that leads to it. So a middle point, which counts on arrival, explains
its downstream link with its firewall and queues, and its upstream link with its receive errors.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from pqm.judging.reported_drops import ReportedDrops
from pqm.protocol.drops import MOST_PACKETS, Drop, DropAccount, DropTotals
from pqm.protocol.rule import Rule
from pqm.protocol.spec import PathSpec
from pqm.protocol.totals import Totals


def reported_between(
    points: Sequence[str], accounts: Sequence[DropAccount | None], near: int, far: int
) -> ReportedDrops:
    drops = [
        (points[hop], drop)
        for hop in range(near, far + 1)
        if (account := accounts[hop])
        for drop in account.drops
        if hop != (near if drop.before else far)
    ]
    return ReportedDrops(drops, all(each and each.complete for each in accounts[near : far + 1]))


def accounts_since(
    start: Sequence[Totals | None], end: Sequence[Totals | None]
) -> list[DropAccount | None]:
    """Each point's drops between two readings of the running totals."""
    return [
        _difference(old.dropped, new.dropped)
        if old and new and old.dropped and new.dropped
        else None
        for old, new in zip(start, end, strict=True)
    ]


def _difference(old: DropTotals, new: DropTotals) -> DropAccount:
    """If the agent has restarted meanwhile, all that it has counted is new."""
    is_same = old.epoch == new.epoch
    rises = {
        Drop(kind.partition(" ")[0], 0, kind.partition(" ")[2], before): rise
        for before, earlier, later in (
            (True, old.before, new.before),
            (False, old.after, new.after),
        )
        for kind, total in later.items()
        if (rise := total - is_same * earlier.get(kind, 0)) > 0
    }
    earlier_parts = {_key(part): part.packets for part in old.parts if is_same}
    drops = []
    for part in new.parts:  # each is taken out of its reason's total, and adds nothing to it
        whole = Drop(part.reason, 0, part.interface, part.before)
        whole = whole if whole in rises else replace(whole, interface="")
        rise = part.packets - earlier_parts.get(_key(part), 0)
        if (rise := min(rise, rises.get(whole, 0))) > 0:
            drops.append(replace(part, packets=rise, near=0))
            rises[whole] -= rise
    drops += [replace(whole, packets=rise) for whole, rise in rises.items() if rise]
    return DropAccount(tuple(drops), is_same and new.complete)


def _key(part: Drop) -> tuple[Drop, Rule | None]:
    """A layer that is too large leaves out the texts of its rules."""
    return part.kind, part.rule and replace(part.rule, text="")


class ExpectedTotals:
    """The expected drops on each link so far, to go with the points' running totals of packets."""

    def __init__(self, spec: PathSpec) -> None:
        self._spec = spec
        self._latest: list[Totals | None] = [None] * len(spec.points)
        self._by_link = [0] * (len(spec.points) - 1)

    def recall(self, totals: Sequence[Totals | None], by_link: Sequence[int]) -> None:
        self._latest, self._by_link = list(totals), list(by_link or self._by_link)

    def read(self, totals: Sequence[Totals | None]) -> tuple[int, ...]:
        if not self._spec.expected_drops:
            return ()
        accounts = accounts_since(self._latest, totals)
        for hop in range(len(self._by_link)):
            reported = reported_between(self._spec.points, accounts, hop, hop + 1)
            self._by_link[hop] += reported.split(self._spec.expected_drops)[0].packets
        self._latest = [new or old for old, new in zip(self._latest, totals, strict=True)]
        return tuple(min(packets, MOST_PACKETS) for packets in self._by_link)
