"""Cuts one point's stream of packets into intervals.

The problem: two points must put each packet into the same interval without agreeing on the time,
though packets overtake markers and markers get lost.

The method: an interval ends where its marker stands in the capture. Each packet goes into the
sketch of the current interval. Near a cut it also goes into the *margin* sketch of the interval on
the other side, under that interval's key, so that a packet which two points put on different sides
cancels. Three intervals are therefore open at once: the closing one, the current one and the next.

What always holds: each accepted marker but a run's first yields one recording, in order, and a
recording whose packets may be incomplete says so in its state.

Times are nanoseconds in the frames' own timebase, and never step or fall. Margins are timed from
the cut that began an interval, not the one that ends it: a late marker then moves the cut but not
the margin's far edge, and the packets between cancel even if they are all alike.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pqm.packets.identity import Batch
from pqm.protocol.keys import Keyring
from pqm.protocol.marker import Marker
from pqm.protocol.recording import IntervalSketcher, Recording, Where
from pqm.protocol.spec import PathSpec
from pqm.protocol.totals import Totals, TotalsCounter
from pqm.protocol.verdict import PointState
from pqm.sketch.hashing import tokens_of

MAX_CLOSING = 8  # intervals in their trailing margin at once; there is normally one
_ABANDON_AFTER_NS = 60 * 10**9  # without a marker, beyond the interval's own length


@dataclass(slots=True)
class _Interval:
    sketcher: IntervalSketcher
    no_leading_margin: bool
    state: PointState = PointState.OK
    ring_drops: int = 0
    until: int = 0  # the end of its trailing margin
    totals: Totals | None = None

    def is_named(self, run: int, interval: int) -> bool:
        return (self.sketcher.run, self.sketcher.interval) == (run, interval)

    def finish(self) -> Recording:
        recording = self.sketcher.finish()
        recording.state, recording.ring_drops = self.state, self.ring_drops
        recording.no_leading_margin, recording.totals = self.no_leading_margin, self.totals
        return recording


class Recorder:
    def __init__(self, spec: PathSpec, hop: int, keyring: Keyring) -> None:
        self.spec, self.hop, self.keyring = spec, hop, keyring
        self._length, self._margin = round(spec.interval * 1e9), round(spec.margin * 1e9)
        self._closing: list[_Interval] = []
        self._current: _Interval | None = None
        self._next: _Interval | None = None
        self._due = 0  # when the current interval should end
        self._ready: list[Recording] = []
        self._why_unseen = PointState.RESTARTED
        self._unseen_drops = 0
        self._counter = TotalsCounter()

    def add(self, batch: Batch, where: Where = None) -> None:
        if not len(batch):
            return
        times = batch.records["time"]
        self._counter.add(times if where is None else times[where])
        shares = [(self._current.sketcher, where, False)] if self._current else []
        first, last, lead = int(times[0]), int(times[-1]), self._due - self._margin
        for closing in self._closing:
            if first < closing.until:
                inside = where if last < closing.until else _chosen(times < closing.until, where)
                shares.append((closing.sketcher, inside, True))
        if self._next and last >= lead:
            inside = where if first >= lead else _chosen(times >= lead, where)
            shares.append((self._next.sketcher, inside, True))
        tokens = tokens_of(batch, [hasher for each, _, _ in shares for hasher in each.hashers])
        for sketcher, chosen, margin in shares:
            keys = len(sketcher.hashers)
            sketcher.add(batch, chosen, margin, tokens[:keys])
            del tokens[:keys]

    def cut(self, marker: Marker, time: int) -> None:
        totals = self._counter.cut(time)
        if not marker.first:
            self._close(marker, totals)
        following = self._next
        if not (following and following.is_named(marker.run, marker.interval + 1)):
            following = self._open(marker, 1)
        self._current, self._next = following, self._open(marker, 2)
        self._due = time + self._length
        self._why_unseen, self._unseen_drops = PointState.LATE, 0

    def overrun(self, dropped: int) -> None:
        """The ring dropped packets about here, perhaps just before the last cut."""
        self._spoil(PointState.OVERRUN)
        self._counter.start_epoch()
        for closing in self._closing:
            closing.totals = None
        self._unseen_drops += dropped
        if self._current:
            self._current.ring_drops += dropped

    def interrupted(self, blind: bool = True) -> None:
        """The capture stopped for a while. Unless it was `blind`, no packet passed meanwhile."""
        self._spoil(PointState.RESTARTED)
        if blind:
            self._counter.start_epoch()

    def totals(self, time: int) -> Totals:
        """Between two cuts, given that the capture has been read up to `time`."""
        return self._counter.read(time)

    @property
    def due(self) -> float:
        """When `collect` next has a recording, if no cut comes first."""
        return self._closing[0].until if self._closing else math.inf

    def collect(self, time: int) -> list[Recording]:
        """The recordings that are whole, given that the capture has been read up to `time`."""
        while self._closing and (
            self._closing[0].until <= time or len(self._closing) > MAX_CLOSING
        ):
            self._ready.append(self._closing.pop(0).finish())
        if time > self._due + self._length + _ABANDON_AFTER_NS:
            self._current = self._next = None
        ready, self._ready = self._ready, []
        return ready

    def _open(self, marker: Marker, ahead: int) -> _Interval | None:
        keys = self.keyring.get(marker.generations[ahead])
        if keys is None:
            return None
        sketcher = IntervalSketcher(self.spec, keys, self.hop, marker.run, marker.interval + ahead)
        return _Interval(sketcher.time_packets(), no_leading_margin=ahead == 1)

    def _close(self, marker: Marker, totals: Totals) -> None:
        ended, time = self._current, totals.time
        if ended and ended.is_named(marker.run, marker.interval):
            on_time = self._due + self._margin
            ended.until = min(max(on_time, time + self._margin // 2), time + 2 * self._margin)
            ended.totals = totals
            self._closing.append(ended)
            return
        self._ready.extend(closing.finish() for closing in self._closing)
        self._closing.clear()
        self._ready.append(
            Recording(
                marker.run,
                marker.interval,
                marker.generations[0],
                self._why_unseen,
                self._unseen_drops,
                totals=None if self._unseen_drops else totals,
            )
        )

    def _spoil(self, state: PointState) -> None:
        self._why_unseen = state
        for interval in (*self._closing, self._current):
            if interval:
                interval.state = state
        if self._next:
            self._next.no_leading_margin = True  # its leading margin may have a hole


def _chosen(inside: NDArray[np.bool], where: Where) -> NDArray[np.bool]:
    if where is not None:
        chosen = np.zeros_like(inside)
        chosen[where] = True
        inside &= chosen
    return inside
