"""What a link's verdict does not cover, added up over the rounds."""

from collections import Counter

import numpy as np

from pqm.compare.align.plan import Plan
from pqm.compare.align.selection import Treatment
from pqm.compare.arrays import Numbers, Rows, total
from pqm.compare.read.scan import address_of
from pqm.compare.result import LeftOut, OneSided, Reason

MAX_ONE_SIDED = 50


class LeftOutCounts:
    def __init__(self, names: tuple[str, str]) -> None:
        self.names = names
        self.one_sided: list[OneSided] = []
        # By side and direction.
        self.suspect = np.zeros((2, 2), np.int64)  # packets that may be blackholed
        self.payload = np.zeros((2, 2), np.int64)  # judged bytes
        self.longest = np.zeros((2, 2), np.int64)  # judged packet
        self.silence = np.zeros((2, 2), np.int64)  # the longest time without a judged packet
        self.outside = np.zeros(2, np.int64)  # by direction: packets outside the overlap
        self._left_out: Counter[tuple[int, Reason]] = Counter()

    def add(self, plan: Plan, side: int, rules: Rows) -> None:
        """`rules` has the counts of that side's classifier."""
        matching = plan.matching
        iface_pairs, counted = matching.scans[side].iface_pairs, matching.counted[side]
        host_pairs = matching.host_pairs[side][counted]
        treatments, incomplete = (
            plan.selection.treatments[host_pairs],
            iface_pairs["incomplete"][counted],
        )
        seen = rules["inside"] + rules["outside"] + rules["expiring"]
        one_end = (treatments == Treatment.ELSEWHERE) | (treatments == Treatment.SUSPECT)
        listed = one_end & (rules["inside"] > 0)
        for reason, packets in {
            Reason.OUTSIDE_OVERLAP: rules["outside"][(one_end & ~listed) | rules["judged"]].sum(),
            Reason.ONE_END: seen[listed].sum(),
            Reason.LOCAL: seen[treatments == Treatment.LOCAL].sum(),
            Reason.UNSELECTED: seen[treatments == Treatment.UNSELECTED].sum(),
            Reason.COPY: iface_pairs["packets"].sum() - seen.sum(),
            Reason.EXPIRING: rules["expiring"].sum(),
            Reason.INCOMPLETE: seen[(treatments == Treatment.JUDGED) & incomplete].sum(),
        }.items():
            self._left_out[side, reason] += int(packets)
        for reverse in range(2):
            way = rules["reverse"] == reverse
            self.suspect[side, reverse] += rules["inside"][
                way & (treatments == Treatment.SUSPECT)
            ].sum()
            self.payload[side, reverse] += rules["payload"][way & rules["judged"]].sum()
            self.outside[reverse] += rules["outside"][way & rules["judged"]].sum()
            self.silence[side, reverse] = rules["silence"][way].max(initial=0)
            longest = iface_pairs["longest"][counted][way & rules["judged"]].max(initial=0)
            self.longest[side, reverse] = max(self.longest[side, reverse], longest)
        if listed.any():
            self._list(plan, side, total(host_pairs, seen * listed, matching.count))

    def leave_out(self, side: int, reason: Reason, packets: int) -> None:
        """A negative number is of packets that were judged after all."""
        self._left_out[side, reason] = max(self._left_out[side, reason] + packets, 0)

    def entries(self) -> list[LeftOut]:
        return [
            LeftOut(self.names[side], self.names[1 - side], reason, packets)
            for (side, reason), packets in self._left_out.items()
            if packets
        ]

    def _list(self, plan: Plan, side: int, packets: Numbers) -> None:
        matching = plan.matching
        answered = matching.of_opposite((matching.packets[side] > 0) & ~matching.shared)
        iface_pair_of = np.zeros(matching.count, np.int64)
        iface_pair_of[matching.host_pairs[side]] = np.arange(len(matching.host_pairs[side]))
        host_pairs = np.flatnonzero(packets)
        for host_pair in host_pairs[
            np.lexsort((-packets[host_pairs], answered[host_pairs]))[:MAX_ONE_SIDED]
        ]:
            iface_pair = matching.scans[side].iface_pairs[iface_pair_of[host_pair]]
            src, dst = (address_of(iface_pair, end) for end in ("src", "dst"))
            ends = self.names[side], self.names[1 - side]
            self.one_sided.append(
                OneSided(
                    src, dst, int(packets[host_pair]), *ends, answered=bool(answered[host_pair])
                )
            )
        self.one_sided.sort(key=lambda each: (each.answered, -each.packets, each.src, each.dst))
        del self.one_sided[MAX_ONE_SIDED:]
