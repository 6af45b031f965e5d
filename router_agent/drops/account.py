"""Keeps a router's drops interval by interval, on either side of where its packets are counted."""

import asyncio
import secrets
from collections import Counter
from collections.abc import Callable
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

READING_DELAY = 0.75  # seconds beyond the margin, by which a busy agent has an interval's sketch


class Where(NamedTuple):
    before: bool  # whether the packets were dropped before they were counted
    port: str = ""  # in a network, the interface on whose wire they are missing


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
        self._timer: asyncio.TimerHandle | None = None

    def cut(self, time: float) -> DropAccount:
        """Ends the interval at that time of the event loop."""
        last, following = self._take(time)
        if not (self._packets or self._near or following):
            account, self._complete = DropAccount((), self._complete), self._sees_all
            return account
        near = self._near + following
        kinds = sorted({*+self._packets, *near}, key=lambda k: (k.all_traffic, -self._packets[k]))
        drops = [replace(kind, packets=self._packets[kind], near=near[kind]) for kind in kinds]
        account = DropAccount(
            tuple(drops[:MOST_DROPS]), self._complete and len(drops) <= MOST_DROPS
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
            self.expect_cut(cut)
            if self._is_new and recording.state is not PointState.OK:
                account = None  # the interval began before the agent did
            self._is_new = False
        elif totals:
            self._take(totals.time / SECOND)
        recording.totals = totals and replace(totals, dropped=self.totals())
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

    def _take(self, time: float) -> tuple[Counter[Drop], Counter[Drop]]:
        taken, last, following = self._watch.take(time), Counter[Drop](), Counter[Drop]()
        self._complete &= taken.complete
        self._always_complete &= taken.complete
        for each in taken.drops:
            if (where := self._place(each)) is None:
                continue
            interface = each.interface if names_interface(each.reason) else ""
            kind = Drop(each.reason, 0, interface, where.before, each.all_traffic, port=where.port)
            self._packets[kind] += each.packets
            if not where.port:
                _add_to_totals(self._totals[where.before], kind, each.packets)
            last[kind] += each.just_before
            following[kind] += each.just_after
        return last, following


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
