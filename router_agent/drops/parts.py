"""Running totals of a point's drops by kind and rule, for narrow `expected_drops` in a gap."""

from collections.abc import Iterable

from msgspec.structs import replace

from pqm.protocol.drops import MOST_SHARES, Drop


class PartTotals:
    """Only so many are kept. The one that rose longest ago gives way."""

    def __init__(self) -> None:
        self._totals: dict[Drop, int] = {}

    def add(self, drops: Iterable[Drop]) -> None:
        self._totals = self._with(drops)

    def along_with(self, uncut: Iterable[Drop]) -> tuple[Drop, ...]:
        """`uncut` are those of an interval that has not ended, and will be added when it does."""
        return tuple(replace(part, packets=n) for part, n in self._with(uncut).items())

    def _with(self, drops: Iterable[Drop]) -> dict[Drop, int]:
        totals = dict(self._totals)
        for drop in drops:
            if drop.packets and (drop.arrived or drop.new or drop.rule):
                part = replace(drop, packets=0, near=0)
                totals[part] = totals.pop(part, 0) + drop.packets
        return dict(list(totals.items())[-MOST_SHARES:])
