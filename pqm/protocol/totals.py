"""What a point counts across intervals: its running total of packets, and the pauses in them.

Sketches cover one interval, so a missed marker or a lost report would hide whatever happened
meanwhile, and an outage causes both. A total needs no marker: two points' totals at any later cut
tell how many packets went missing between them. The longest pauses tell when.
"""

import secrets
from typing import Annotated, TypeAlias

import msgspec
import numpy as np
from numpy.typing import NDArray

from pqm.protocol.drops import DropTotals
from pqm.sketch import _counters

SHORTEST_PAUSE = 20_000_000  # nanoseconds; interrupts and schedulers make shorter ones
MOST_PAUSES = 8  # enough for the gaps between TCP's retransmissions in a long outage
_EPOCHS = 1 << 53

Count: TypeAlias = Annotated[int, msgspec.Meta(ge=0, le=2**53)]
_Time: TypeAlias = Annotated[int, msgspec.Meta(ge=0)]
Pause: TypeAlias = tuple[_Time, _Time]  # the packets before and after it


class Totals(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """Times are nanoseconds by the point's own clock, which does not step."""

    epoch: Count  # totals of one epoch can be subtracted: no packet went uncounted between them
    packets: Count
    time: _Time
    pauses: Annotated[tuple[Pause, ...], msgspec.Meta(max_length=MOST_PAUSES)] = ()
    dropped: DropTotals | None = None  # by its router; the agent adds them

    def __add__(self, other: "Totals") -> "Totals":
        """Joins the shares of two capture workers."""
        both = ((max(a, c), min(b, d)) for a, b in self.pauses for c, d in other.pauses)
        return Totals(
            (self.epoch + other.epoch) % _EPOCHS,
            self.packets + other.packets,
            max(self.time, other.time),
            _longest([(start, end) for start, end in both if end - start >= SHORTEST_PAUSE]),
        )


class TotalsCounter:
    def __init__(self) -> None:
        self._packets = 0
        self._last: int | None = None  # the latest packet's time
        self._pauses: tuple[Pause, ...] = ()  # since the last cut
        self.start_epoch()

    def start_epoch(self) -> None:
        """Some packets may have gone uncounted."""
        self._epoch = secrets.randbelow(_EPOCHS)

    def add(self, times: NDArray[np.int64]) -> None:
        if not len(times):
            return
        self._packets += len(times)
        before, last = int(times[0]) if self._last is None else self._last, int(times[-1])
        if last - before >= SHORTEST_PAUSE and (
            found := _counters.pauses(times, before, SHORTEST_PAUSE)
        ):
            self._pauses = _longest([*self._pauses, *found])
        self._last = max(before, last)

    def read(self, time: int) -> Totals:
        """A pause that goes on counts up to `time`."""
        pauses = list(self._pauses)
        if self._last is None:
            self._last = time
        elif time - self._last >= SHORTEST_PAUSE:
            pauses.append((self._last, time))
        return Totals(self._epoch, self._packets, time, _longest(pauses))

    def cut(self, time: int) -> Totals:
        totals, self._pauses = self.read(time), ()
        return totals


def _longest(pauses: list[Pause]) -> tuple[Pause, ...]:
    if len(pauses) > MOST_PAUSES:
        pauses = sorted(pauses, key=lambda pause: pause[0] - pause[1])[:MOST_PAUSES]
    return tuple(sorted(pauses))
