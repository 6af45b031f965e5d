"""Keeps a router's drops interval by interval, on either side of where its packets are counted."""

import asyncio
import math
import secrets
from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from pqm.config.agent import ARRIVING, AgentPath
from pqm.protocol.drops import (
    MOST_DROPS,
    MOST_PACKETS,
    REASONS,
    Drop,
    DropAccount,
    DropTotals,
    names_interface,
)
from pqm.protocol.recording import Recording
from pqm.protocol.verdict import PointState
from router_agent.clock import SECOND
from router_agent.drops.base import Dropped, DropWatch, Selector, Stage
from router_agent.drops.parts import PartTotals
from router_agent.firewall.shares import RuleShares

READING_DELAY = 0.75  # seconds beyond the margin, by which a busy agent has an interval's sketch


class Where(NamedTuple):
    before: bool  # whether the packets were dropped before they were counted
    port: str = ""  # in a network, the interface on whose wire they are missing
    arrived: str = ""  # the operator's name for the interface that they came by, if it has another


Placing = Callable[[Dropped], Where | None]  # None: they explain no loss


class DropMeter:
    """`sees_all` is False where watched packets may be dropped in a form that is not selected."""

    def __init__(self, watch: DropWatch, place: Placing, interval: float, sees_all: bool) -> None:
        self._watch, self._place, self._interval, self._sees_all = watch, place, interval, sees_all
        self._packets: Counter[Drop] = Counter()  # in this interval, by an entry without counts
        self._near: Counter[Drop] = Counter()  # just before this interval
        self._totals: dict[bool, Counter[str]] = {True: Counter(), False: Counter()}
        self._complete = self._always_complete = sees_all
        self._epoch, self._is_new = secrets.randbelow(MOST_PACKETS), True
        self._rules: RuleShares | None = None
        self._parts = PartTotals()
        self._timer: asyncio.TimerHandle | None = None

    def cut(self, time: float, hashed: Mapping[Drop, int] | None = None) -> DropAccount:
        """Ends the interval at that time of the event loop.

        `hashed` has the packets of each kind that were dropped inside the router, if all were
        handed over. They are the better count: each was judged as it was when it arrived.
        """
        last, following = self._take(time, hashed)
        if not (self._packets or self._near or following):
            account, self._complete = DropAccount((), self._complete), self._sees_all
            return account
        near = self._near + following
        kinds = {*+self._packets, *near}
        drops = _fitted([replace(k, packets=self._packets[k], near=near[k]) for k in kinds])
        account = DropAccount(
            self._by_rule(drops[:MOST_DROPS], time), self._complete and len(drops) <= MOST_DROPS
        )
        self._packets, self._near, self._complete = Counter(), last, self._sees_all
        return account

    def totals(self) -> DropTotals:
        before, after = (dict(self._totals[side]) for side in (True, False))
        return DropTotals(self._epoch, before, after, self._always_complete)

    def add_to(self, recording: Recording, cut: float | None) -> Recording:
        """`cut` is None where the recording holds only totals, since its marker is overdue."""
        totals, account = recording.totals, None
        if cut is not None:
            account = self.cut(cut)
            self._parts.add(account.drops)
            self.expect_cut(cut)
            if self._is_new and recording.state is not PointState.OK:
                account = None  # the interval began before the agent did
            self._is_new = False
        elif totals:
            self._take(totals.time / SECOND)
        uncut = [replace(kind, packets=n) for kind, n in self._packets.most_common(MOST_DROPS)]
        parts = self._parts.along_with(self._by_rule(uncut, -math.inf))
        recording.totals = totals and replace(totals, dropped=replace(self.totals(), parts=parts))
        recording.drops = account
        return recording

    def expect_cut(self, last: float) -> None:
        """Counters have no history, so they are read when the next cut is due."""
        if self._timer:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_at(last + self._interval, self._watch.prepare)

    def change(self, watch: DropWatch) -> None:
        """The drops since the last cut go uncounted."""
        self._watch.close()
        self._watch, self._complete = watch, False

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._watch.close()

    def _by_rule(self, drops: list[Drop], time: float) -> tuple[Drop, ...]:
        return tuple(self._rules.split(drops, time) if self._rules and drops else drops)

    def _take(
        self, time: float, hashed: Mapping[Drop, int] | None = None
    ) -> tuple[Counter[Drop], Counter[Drop]]:
        taken, last, following = self._watch.take(time), Counter[Drop](), Counter[Drop]()
        self._rules = taken.rules
        self._complete &= taken.complete
        self._always_complete &= taken.complete
        if any(each.corrected for each in taken.drops):
            hashed = None
        packets = Counter(hashed)
        for each in taken.drops:
            if (where := self._place(each)) is None:
                continue
            kind = kind_of(each, where)
            if self._rules:
                self._rules.know_as(each.arrived, kind.arrived)
            if hashed is None or kind.port or kind.all_traffic:
                packets[kind] += each.packets
            last[kind] += each.just_before
            following[kind] += each.just_after
        self._packets.update(packets)
        for kind, count in packets.items():
            if not kind.port:
                _add_to_totals(self._totals[kind.before], kind, count)
        return last, following


def kind_of(drop: Dropped, where: Where) -> Drop:
    interface = drop.interface if names_interface(drop.reason) else ""
    kind = Drop(drop.reason, 0, interface, where.before, drop.all_traffic, port=where.port)
    arrived = (where.arrived or drop.arrived)[:32]
    return kind if where.port else replace(kind, arrived=arrived, new=drop.new)


def _fitted(drops: list[Drop]) -> list[Drop]:
    """The largest first. If they are too many, the smallest are joined, and say less."""

    def size(drop: Drop) -> tuple[bool, int]:
        return drop.all_traffic, -drop.packets

    entries = {drop.kind: drop for drop in drops}
    for keeps_state in (True, False):
        for kind in sorted(entries, key=lambda k: size(entries[k]), reverse=True):
            joined = replace(kind, arrived="", new=kind.new and keeps_state)
            if len(entries) > MOST_DROPS and joined != kind:
                one, other = entries.pop(kind), entries.get(joined, joined)
                packets, near = one.packets + other.packets, one.near + other.near
                entries[joined] = replace(joined, packets=packets, near=near)
    return sorted(entries.values(), key=size)


def _add_to_totals(totals: Counter[str], kind: Drop, packets: int) -> None:
    """Totals are never forgotten, so only so many keep their interface or the kernel's name."""
    name = f"{kind.reason} {kind.interface}".strip()
    if name not in totals and len(totals) >= MOST_DROPS:
        name = kind.reason if kind.reason in REASONS else "other"
    if packets:
        totals[name] += packets


def point_selector(point: AgentPath, control_port: int) -> Selector:
    lag = point.spec.margin + READING_DELAY
    return Selector(point.src, point.dst, point.spec.ignore, control_port, lag=lag)


def point_meter(point: AgentPath, watch: DropWatch) -> DropMeter:
    """Drops before a path's first capture, or after its last, are in no link's loss."""
    useless = {0: True, len(point.spec.points) - 1: False}.get(point.hop)

    def place(drop: Dropped) -> Where | None:
        before = _is_before_capture(point, drop)
        return None if before is None or before is useless else Where(before)

    # A packet may be dropped while it is still in its tunnel, or with its addresses translated.
    return DropMeter(watch, place, point.spec.interval, not (point.tunnels or point.spec.nat))


def _is_before_capture(point: AgentPath, drop: Dropped) -> bool | None:
    if point.direction != ARRIVING:
        if point.interface in drop.left_on:
            return False
        return None if drop.all_traffic and drop.stage is Stage.DEPARTURE else True
    is_ours = drop.arrived_on is None or point.interface in drop.arrived_on
    if drop.stage is Stage.ARRIVAL:
        return True if is_ours else None
    return False if is_ours or point.tunnels else None  # what a tunnel gave up arrives anew
