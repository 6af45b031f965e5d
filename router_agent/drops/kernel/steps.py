"""Compiles selectors to the table of steps that the BPF program walks for each dropped packet.

The rules are data and not code, so that a reload can change them after the right to load programs
is gone. A step tests whether one field lies in a range, and names the step to take next, always a
later one. A prefix is a range too. The table is built backwards, so each target already exists.
"""

from collections.abc import Iterable, Mapping
from enum import IntEnum
from ipaddress import ip_network
from typing import NamedTuple

from pqm.packets import ignore
from pqm.packets.rules import Network
from router_agent.drops.base import Selector

ABSENT = (1 << 64) - 1  # a field that the packet lacks, outside every range of ports or IPv4

_UDP = 17
_MESSAGE_START = int.from_bytes(b"pqm\1")
_LOCAL_SRC = tuple(map(ip_network, ("169.254.0.0/16", "0.0.0.0/32", "fe80::/10", "::/128")))
_LOCAL_DST = tuple(map(ip_network, ("169.254.0.0/16", "224.0.0.0/3", "fe80::/10", "ff00::/8")))


class KernelField(IntEnum):
    """The first four are numbered as in `ignore`."""

    VERSION, PROTO, SPORT, DPORT = range(4)
    SRC4, SRC_HIGH, SRC_LOW = range(4, 7)
    DST4, DST_HIGH, DST_LOW = range(7, 10)
    UDP_START = 10  # the payload's first four bytes
    UNROUTED_FRAME = 11  # 1 for a frame without a route, as in an ingress shaper
    MATCH = 16  # no field: the packet is one of the watch `low`
    STOP = 17


class KernelStep(NamedTuple):
    field: int
    low: int = 0
    high: int = 0
    yes: int = 0
    no: int = 0


def compile_steps(watches: Mapping[int, Selector]) -> list[KernelStep]:
    """The walk starts at the last step, and stops at step 0."""
    table = _Table()
    start = 0
    for number, selector in watches.items():
        start = table.selector(
            selector, table.add(KernelStep(KernelField.MATCH, number, yes=start)), start
        )
    table.any_of(
        KernelField.SRC4, _LOCAL_SRC, 0, table.any_of(KernelField.DST4, _LOCAL_DST, 0, start)
    )
    return table.steps


class _Table:
    """Each method adds a test that leads to `yes` or `no`, and returns its first step."""

    def __init__(self) -> None:
        self.steps = [KernelStep(KernelField.STOP)]

    def add(self, step: KernelStep) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def selector(self, selector: Selector, yes: int, no: int) -> int:
        at = self._ignored(selector.ignore, no, yes)
        if port := selector.control_port:
            ours = self.add(
                KernelStep(KernelField.UDP_START, _MESSAGE_START, _MESSAGE_START, no, at)
            )
            ours = self.add(KernelStep(KernelField.PROTO, _UDP, _UDP, ours, at))
            at = self.add(KernelStep(KernelField.DPORT, port, port, ours, at))
        own = no
        if selector.behind_nat:
            own = self.add(KernelStep(KernelField.UNROUTED_FRAME, 1, 1, at, no))
        at = self.any_of(KernelField.DST4, selector.not_to, own, at)
        at = self.any_of(KernelField.SRC4, selector.src, at, no) if selector.src else at
        return self.any_of(KernelField.DST4, selector.dst, at, no) if selector.dst else at

    def any_of(self, side: KernelField, networks: Iterable[Network], yes: int, no: int) -> int:
        for network in networks:
            no = self._within(side, network, yes, no)
        return no

    def _within(self, side: KernelField, network: Network, yes: int, no: int) -> int:
        first, last = int(network.network_address), int(network.broadcast_address)
        if network.version == 4:
            return self.add(KernelStep(side, first, last, yes, no))
        if network.prefixlen > 64:
            yes = self.add(KernelStep(side + 2, first & ABSENT, last & ABSENT, yes, no))
        if last >> 64 == ABSENT:  # which an IPv4 packet has there
            yes = self.add(KernelStep(KernelField.VERSION, 6, 6, yes, no))
        return self.add(KernelStep(side + 1, first >> 64, last >> 64, yes, no))

    def _ignored(self, expression: str, yes: int, no: int) -> int:
        steps = ignore.compile_ignore(expression)
        places = {len(steps): yes, len(steps) + 1: no}
        for at, step in reversed(list(enumerate(steps))):
            targets = places[step.yes], places[step.no]
            if step.network:
                side = KernelField.SRC4 if step.field is ignore.Field.SRC else KernelField.DST4
                places[at] = self._within(side, step.network, *targets)
            else:
                places[at] = self.add(KernelStep(step.field, step.low, step.high, *targets))
        return places[0] if steps else no
