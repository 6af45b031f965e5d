"""Which links have more on them than one peer, and how their ends tell each other's packets.

A link of two ends is a plain cable, on which every packet counts, unless it has room for
strangers: its ends share a wide subnet, or one of them is a bridge or forwards nothing. Each end
says which addresses are its own. That word sorts the packets of its own wires, and no others: a
trusted node's claim prevails, and the outer sums count what a peer disowns.
"""

from collections import Counter
from collections.abc import Mapping
from typing import TypeAlias

from pqm.network.addresses import unpacked
from pqm.network.messages import EndPlan, LinkPlan
from pqm.network.report import NodeReport, Reach
from pqm.network.topology import End, Link, Topology

Reaches: TypeAlias = dict[str, Reach]  # by end, as NODE:INTERFACE

_SETTLING = 4  # intervals from a report to the first whole one under the plan that it led to
_FEWEST_ADDRESSES = 8  # in a subnet that has room for strangers


class LinkBook:
    def __init__(self, topology: Topology, memory: Reaches) -> None:
        self._topology = topology
        self.link_of = {end: link for link in topology.links for end in link.ends}
        self._reaches = {end: memory[str(end)] for end in self.link_of if str(end) in memory}
        self.plans = {link: plan for link in topology.links if (plan := self._plan(link))}
        self._changed: dict[Link, int] = {}  # when each last did
        self._shrunk: dict[End, int] = {}  # when an address last left it
        self._now = 0

    @property
    def memory(self) -> Reaches:
        return {str(end): reach for end, reach in self._reaches.items()}

    def update(self, interval: int, reports: Mapping[str, NodeReport]) -> bool:
        """Whether any plan has changed."""
        self._now, touched = interval, set()
        for node, report in reports.items():
            for interface, port in report.ports.items():
                end = End(node, interface)
                if end in self.link_of and self._reaches.get(end) != port.reach:
                    touched.add(self.link_of[end])
                    self._reaches.pop(end, None)
                    self._reaches |= {end: port.reach} if port.reach else {}
        plans = dict(self.plans)  # another thread may be reading them
        for link in touched:
            old, new = plans.pop(link, None), self._plan(link)
            plans |= {link: new} if new else {}
            self._changed |= {link: interval} if old != new else {}
            self._shrunk |= {e: interval for e in link.ends if _held(old, e) - _held(new, e)}
        changed, self.plans = plans != self.plans, plans
        return changed

    def has_changed(self, link: Link) -> bool:
        return self._now - self._changed.get(link, -_SETTLING - 1) <= _SETTLING

    def has_shrunk(self, end: End) -> bool:
        """Packets for an address that has moved away are still taken for this end's."""
        return self._now - self._shrunk.get(end, -_SETTLING - 1) <= _SETTLING

    def _plan(self, link: Link) -> LinkPlan | None:
        """None also while any of its agents is of a release that cannot follow one."""
        reaches = {end.node: self._reaches[end] for end in link.ends if end in self._reaches}
        stubs = {node for node in reaches if self._topology.is_stub(node)}
        if len(reaches) < len(link.ends) or not (stubs or _is_shared(list(reaches.values()))):
            return None
        trusted = {node for node in reaches if self._topology.by_name[node].trusted}
        macs = _sole({node: each.macs for node, each in reaches.items()}, trusted)
        prefixes = _apart(
            _sole({n: each.prefixes for n, each in reaches.items()}, trusted), trusted
        )
        ends = {n: EndPlan(macs[n], prefixes[n], r.subnets, n in stubs) for n, r in reaches.items()}
        ethernet = any(reaches[node].ethernet for node in trusted or reaches)
        return LinkPlan(ends, ethernet)


_Claims: TypeAlias = dict[str, tuple[bytes, ...]]


def _is_shared(ends: list[Reach]) -> bool:
    if len(ends) > 2 or any(end.bridge for end in ends):
        return True
    common = set(ends[0].subnets) & set(ends[1].subnets)
    return any(unpacked(subnet).num_addresses >= _FEWEST_ADDRESSES for subnet in common)


def _sole(claims: _Claims, trusted: set[str]) -> _Claims:
    """What two ends claim is neither's, unless only one of them is trusted."""
    by_all = Counter(each for own in claims.values() for each in set(own))
    by_trusted = Counter(each for node in trusted for each in set(claims[node]))
    return {
        node: tuple(sorted({e for e in own if (by_trusted if node in trusted else by_all)[e] == 1}))
        for node, own in claims.items()
    }


def _apart(claims: _Claims, trusted: set[str]) -> _Claims:
    """Of two ends' prefixes that overlap, the untrusted end's gives way, or else the wider."""
    ranges = sorted(
        ((net.version, int(net[0]), -int(net[-1])), node, prefix)
        for node, own in claims.items()
        for prefix in own
        for net in [unpacked(prefix)]
    )
    lost: set[tuple[str, bytes]] = set()
    around: list[tuple[tuple[int, int], str, bytes]] = []  # those that hold the next one
    for (version, first, last), node, prefix in ranges:
        around = [each for each in around if each[0] >= (version, first)]
        for _, other, wider in around:
            if other != node:
                yields = other in trusted and node not in trusted
                lost.add((node, prefix) if yields else (other, wider))
        around.append(((version, -last), node, prefix))
    return {node: tuple(p for p in own if (node, p) not in lost) for node, own in claims.items()}


def _held(plan: LinkPlan | None, end: End) -> set[bytes]:
    return {*plan.ends[end.node].macs, *plan.ends[end.node].prefixes} if plan else set()
