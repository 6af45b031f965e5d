"""Setting what routers say they dropped against a measured loss, on a path or in a network.

A cause is a router's own word. It explains no more than was measured, and it excuses a loss only
under that router's `expected_drops`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from pqm.protocol.drops import Drop, ExpectedDrops, LossCause, add_causes, is_expected
from pqm.protocol.verdict import LinkVerdict


@dataclass(frozen=True, slots=True)
class ReportedDrops:
    """What the routers of one link or stretch say of it."""

    drops: Sequence[tuple[str, Drop]] = ()  # each with its node
    complete: bool = False  # whether each of them counted all that it can have dropped there

    def split(self, expected: ExpectedDrops) -> tuple["ReportedDrops", "ReportedDrops"]:
        """Those that are expected, and the others."""
        parts: dict[bool, list[tuple[str, Drop]]] = {True: [], False: []}
        for node, drop in self.drops:
            parts[is_expected(expected, node, drop)].append((node, drop))
        return ReportedDrops(parts[True], self.complete), ReportedDrops(parts[False], self.complete)

    @property
    def packets(self) -> int:
        return sum(drop.packets for _, drop in self.drops)

    @property
    def near(self) -> int:
        return sum(drop.near for _, drop in self.drops)

    def up_to(self, most: float, expected: bool = False) -> list[LossCause]:
        """Where they claim more, the doubtful claims give way first, and equals in proportion."""
        causes, left = [], max(round(most), 0)
        for doubtful in (False, True):
            rank = [each for each in self.drops if _is_doubtful(each[1]) is doubtful]
            claimed = sum(drop.packets for _, drop in rank)
            for node, drop in rank:
                packets = min(drop.packets, round(drop.packets * left / claimed) if claimed else 0)
                where = drop.interface, expected, drop.arrived, drop.new, drop.rule
                causes.append(LossCause(node, drop.reason, packets, *where))
                left, claimed = left - packets, claimed - drop.packets
        return causes


def _is_doubtful(drop: Drop) -> bool:
    """No point counts traceroute's packets, and so they are in no measured loss."""
    return drop.all_traffic or drop.reason == "ttl"


def with_causes(
    link: LinkVerdict, missing: int, reported: ReportedDrops, expected: Iterable[LossCause] = ()
) -> LinkVerdict:
    """Adds the causes of `missing` of the link's packets."""
    if not (missing or expected):
        return link
    causes = reported.up_to(missing)
    lost = missing - link.unexpected  # a modified packet is missing, and nobody dropped it
    unadmitted = max(lost - reported.packets - reported.near, 0) if reported.complete else 0
    return replace(
        link,
        causes=add_causes([*link.causes, *causes, *expected]),
        unadmitted=link.unadmitted + unadmitted,
    )


class Balance:
    """One link's or router's loss beyond its expected drops, by counts.

    Expected drops may be many times the threshold, and then so may the error of their difference
    from the loss, since a packet near a cut is counted in one interval here and in the next there.
    Such errors cancel in the next interval, and real loss does not. So a difference within the
    doubt is carried forward, and the doubt is allowed for once and not in every interval.
    """

    def __init__(self) -> None:
        self._carried = 0.0

    def settle(self, beyond: float, doubt: float, fair: float) -> float:
        """Up to `fair` of what stays carried is let through, so slight loss never piles up."""
        owed = self._carried + beyond
        lost = max(owed - doubt, min(self._carried, owed, fair), 0.0)
        self._carried = max(owed - lost, -doubt)
        return lost
