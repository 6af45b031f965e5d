"""Cables that are down and routers that are dead, each told as one fault.

A cable that goes down also makes the routers at its ends drop packets, until their routes change.
A dead router takes all its cables with it. Those effects are put down to their cause. A router
that reports a cable up is not dead, whatever the other end says.
"""

from dataclasses import dataclass, field

from pqm.network.checks.checks import Reports
from pqm.network.topology import Link, Topology

_SETTLING = 2  # intervals after a cable changes in which a loss beside it is the cable's


@dataclass(slots=True)
class Breaks:
    """One interval's."""

    words: dict[Link, dict[str, bool]]  # by node: whether it says that the link is down
    down: set[Link] = field(default_factory=set)
    cables: list[Link] = field(default_factory=list)  # those that are a fault of their own
    dead: list[str] = field(default_factory=list)
    cut_off: set[str] = field(default_factory=set)  # silent nodes that no working cable reaches
    causes: dict[str, Link] = field(default_factory=dict)  # by the node whose loss it explains

    def saying(self, link: Link, down: bool) -> list[str]:
        return [node for node, word in self.words[link].items() if word == down]


class CableWatch:
    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._down: dict[Link, int] = {}  # since when
        self._dead: dict[str, int] = {}  # when last
        self._losing: set[str] = set()

    def observe(self, reports: Reports) -> Breaks:
        now, topology = reports.interval, self._topology
        words = {link: _words(reports, link) for link in topology.links}
        # A cable of which neither end is heard stays as it was.
        down = [k for k, w in words.items() if any(w.values()) or (not w and k in self._down)]
        self._down = {link: self._down.get(link, now) for link in down}
        breaks = Breaks(words, set(down))
        for node in dict.fromkeys(end.node for link in down for end in link.ends):
            links = topology.links_of[node]
            broken = [link for link in links if link in breaks.down]
            if len(broken) > 1 and not any(breaks.saying(link, down=False) for link in links):
                breaks.dead.append(node)
                self._dead[node] = now
            latest = max(broken, key=self._down.__getitem__)
            if node in self._losing or now - self._down[latest] < _SETTLING:
                breaks.causes[node] = latest
        breaks.cables = [link for link in down if not self._is_a_routers(link, reports)]
        if down:
            breaks.cut_off = self._cut_off(reports, breaks.down)
        return breaks

    def note_losing(self, nodes: set[str]) -> None:
        """Their loss stays the cable's for as long as it goes on without a break."""
        self._losing = nodes

    def _is_a_routers(self, link: Link, reports: Reports) -> bool:
        """A router's cables go down and come back a moment apart, perhaps in two intervals."""
        now = reports.interval
        return any(
            now - self._dead.get(node, -_SETTLING - 1) <= _SETTLING
            or (
                node not in reports.nodes
                and self._down[link] == now
                and len(self._topology.links_of[node]) > 1
            )
            for node, _ in link.ends
        )

    def _cut_off(self, reports: Reports, down: set[Link]) -> set[str]:
        reached, seen = list(reports.nodes), set(reports.nodes)
        for node in reached:
            for link in self._topology.links_of[node]:
                if link not in down:
                    new = {end.node for end in link.ends} - seen
                    seen |= new
                    reached += new
        return self._topology.by_name.keys() - seen


def _words(reports: Reports, link: Link) -> dict[str, bool]:
    return {end.node: port.down for end in link.ends if (port := reports.port(end))}
