"""Where reports wait to be judged.

Only authentic ones get in, replays cannot take the room of new ones, and the paths take turns.
Turning a report away loses nothing: its source sends it again until it has a receipt.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from controller.settings import KeyedPath
from pqm.errors import Refused
from pqm.protocol.report import ReportHeader, verify_report

NEW_BYTES, OLD_BYTES = 64 << 20, 16 << 20
PER_PATH = 64  # new reports, and as many old ones: eight times what a source sends at once
CROWD = 32  # new reports waiting, from which on the broker may be dropping others
GAP_SECONDS = 25.0  # long enough for a source to send a report twice more
BURST_SECONDS = 0.5  # a source sends a batch at once, and waits a second or more to repeat it
_LARGEST = 2**63 - 1  # that both databases hold; a larger number would fail its whole batch


@dataclass(frozen=True, slots=True)
class QueuedReport:
    route: KeyedPath
    header: ReportHeader
    data: bytes
    trailing: bool = False  # it came behind another, so it may not be its source's oldest

    @property
    def key(self) -> tuple[str, int, int]:
        return self.route.spec.name, self.header.run, self.header.interval


_Pile = dict[tuple[int, int], QueuedReport]  # by interval and run


@dataclass(slots=True)
class _PathQueue:
    """One path's reports. The old ones are no newer than a report that is stored."""

    new: _Pile = field(default_factory=dict)
    old: _Pile = field(default_factory=dict)
    stored_to: int = -1
    newest: tuple[int, int] = (-1, -1)  # the interval and run of the newest that got in
    gap_until: float | None = None  # how long the report after that one is waited for
    previous: tuple[int, float] = (-1, -math.inf)  # the last new one's interval, and when it came

    def __len__(self) -> int:
        return len(self.new) + len(self.old)


class ReportQueue:
    def __init__(self, new_bytes: int = NEW_BYTES) -> None:
        self._new_room, self._old_room = new_bytes, OLD_BYTES
        self._new_count = 0
        self._crowded_until = -math.inf
        self._trays: dict[str, _PathQueue] = {}
        self._turns: deque[str] = deque()  # the paths that have reports waiting

    def busy_paths(self, now: float) -> set[str]:
        """Those whose source has been heard, though no verdict shows it yet."""
        held_up = (name for name, tray in self._trays.items() if now < (tray.gap_until or now))
        return {*self._turns, *held_up}

    def put(self, route: KeyedPath, data: bytes, now: float) -> bool:
        """False where the same report is waiting already. Raises Refused."""
        header = verify_report(route.spec, route.keyring, data)
        if max(header.run, header.interval) > _LARGEST:
            raise Refused("malformed", "its run or interval number is beyond 63 bits")
        tray = self._tray(route.spec.name)
        key = header.interval, header.run
        if key in tray.new or key in tray.old:
            return False
        trailing = False
        if header.interval > tray.stored_to:
            self._admit_new(tray, key, len(data), now)
            interval, came = tray.previous
            trailing = header.interval > interval and (bool(tray.new) or now < came + BURST_SECONDS)
            tray.previous = header.interval, now
            pile = tray.new
        elif len(tray.old) < PER_PATH and self._old_room > 0:
            self._old_room -= len(data)
            pile = tray.old
        else:
            raise Refused("replayed", "old reports come faster than they can be looked up")
        if not tray:
            self._turns.append(route.spec.name)
        pile[key] = QueuedReport(route, header, data, trailing)
        return True

    def take(self, most: int) -> list[QueuedReport]:
        """Each path's in the order of its intervals."""
        taken: list[QueuedReport] = []
        while self._turns and len(taken) < most:
            name = self._turns.popleft()
            tray = self._trays[name]
            if tray.new:
                taken.append(tray.new.pop(min(tray.new)))
                self._new_room += len(taken[-1].data)
                self._new_count -= 1
            else:
                taken.append(tray.old.pop(min(tray.old)))
                self._old_room += len(taken[-1].data)
            if tray:
                self._turns.append(name)
        return taken

    def check_order(self, arrival: QueuedReport, judged_to: int) -> None:
        """Raises Refused for a scout, or for the tail of a batch whose head was not judged here.

        Storing it would keep all that it overtakes out of the incidents. A real gap passes the
        next time, since a source begins each batch with its oldest report.
        """
        reached = max(self._tray(arrival.route.spec.name).stored_to, judged_to)
        if arrival.trailing and arrival.header.interval > reached + 1:
            raise Refused("busy", "it would overtake an earlier report; its source sends it again")

    def mark_stored(self, path: str, run: int, interval: int) -> None:
        tray = self._tray(path)
        tray.stored_to = max(tray.stored_to, interval)
        tray.newest = max(tray.newest, (interval, run))

    def _tray(self, path: str) -> _PathQueue:
        if path not in self._trays:
            self._trays[path] = _PathQueue()
        return self._trays[path]

    def _admit_new(self, tray: _PathQueue, key: tuple[int, int], size: int, now: float) -> None:
        """In a crowd, a report that skips an interval would overtake one that was dropped."""
        full = len(tray.new) >= PER_PATH or self._new_room <= 0
        if full or self._new_count >= CROWD:
            self._crowded_until = now + GAP_SECONDS
        skips = key[1] == tray.newest[1] and key[0] > tray.newest[0] + 1
        if full or (skips and now < self._crowded_until):
            tray.gap_until = tray.gap_until or now + GAP_SECONDS
            if full or now < tray.gap_until:
                raise Refused("busy", "too many reports came at once; its source sends it again")
        if key > tray.newest:
            tray.newest, tray.gap_until = key, None
        self._new_room -= size
        self._new_count += 1
