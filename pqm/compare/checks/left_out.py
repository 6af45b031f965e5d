"""What a link's verdict does not cover, added up over the rounds."""

from collections import Counter
from ipaddress import ip_address

import numpy as np

from pqm.compare.align.plan import Plan
from pqm.compare.align.selection import Treatment
from pqm.compare.arrays import Numbers, Rows, total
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
        self.outside = np.zeros(2, np.int64)  # by direction: packets outside the span
        self._left_out: Counter[tuple[int, Reason]] = Counter()

    def add(self, plan: Plan, side: int, routes: Rows) -> None:
        """`rules` has the counts of that side's classifier."""
        pairing = plan.pairing
        every_view, counted = pairing.surveys[side].views, pairing.counted[side]
        lanes = pairing.lanes[side][counted]
        fates, incomplete = plan.crossing.fates[lanes], every_view["incomplete"][counted]
        seen = routes["inside"] + routes["outside"] + routes["expiring"]
        one_end = (fates == Treatment.ELSEWHERE) | (fates == Treatment.SUSPECT)
        listed = one_end & (routes["inside"] > 0)
        for reason, packets in {
            Reason.OUTSIDE_SPAN: routes["outside"][(one_end & ~listed) | routes["judged"]].sum(),
            Reason.ONE_END: seen[listed].sum(),
            Reason.LOCAL: seen[fates == Treatment.LOCAL].sum(),
            Reason.UNSELECTED: seen[fates == Treatment.UNSELECTED].sum(),
            Reason.COPY: every_view["packets"].sum() - seen.sum(),
            Reason.EXPIRING: routes["expiring"].sum(),
            Reason.INCOMPLETE: seen[(fates == Treatment.JUDGED) & incomplete].sum(),
        }.items():
            self._left_out[side, reason] += int(packets)
        for reverse in range(2):
            way = routes["reverse"] == reverse
            self.suspect[side, reverse] += routes["inside"][
                way & (fates == Treatment.SUSPECT)
            ].sum()
            self.payload[side, reverse] += routes["payload"][way & routes["judged"]].sum()
            self.outside[reverse] += routes["outside"][way & routes["judged"]].sum()
            longest = every_view["longest"][counted][way & routes["judged"]].max(initial=0)
            self.longest[side, reverse] = max(self.longest[side, reverse], longest)
        if listed.any():
            self._list(plan, side, total(lanes, seen * listed, pairing.count))

    def left_out(self) -> list[LeftOut]:
        return [
            LeftOut(self.names[side], self.names[1 - side], reason, packets)
            for (side, reason), packets in self._left_out.items()
            if packets
        ]

    def _list(self, plan: Plan, side: int, packets: Numbers) -> None:
        pairing = plan.pairing
        answered = pairing.of_opposite((pairing.packets[side] > 0) & ~pairing.shared)
        view_of = np.zeros(pairing.count, np.int64)
        view_of[pairing.lanes[side]] = np.arange(len(pairing.lanes[side]))
        lanes = np.flatnonzero(packets)
        for lane in lanes[np.lexsort((-packets[lanes], answered[lanes]))[:MAX_ONE_SIDED]]:
            view = pairing.surveys[side].views[view_of[lane]]
            size = 4 if view["version"] == 4 else 16
            src, dst = (str(ip_address(bytes(view[end])[:size])) for end in ("src", "dst"))
            ends = self.names[side], self.names[1 - side]
            self.one_sided.append(
                OneSided(src, dst, int(packets[lane]), *ends, answered=bool(answered[lane]))
            )
        self.one_sided.sort(key=lambda lane: (lane.answered, -lane.packets, lane.src, lane.dst))
        del self.one_sided[MAX_ONE_SIDED:]
