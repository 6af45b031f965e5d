"""Where reports wait to be judged.

Only authentic ones get in, replays cannot take the room of new ones, and the paths take turns.
Turning a report away loses nothing: its source sends it again until it has a receipt.

A path's reports should be judged in order, but a controller may come to a burst halfway: it has
just taken the path over, or the broker dropped some. So a report that skips an interval is turned
away once. Its source begins each sending with its oldest report, so if it comes again and still
skips, the gap is real.
"""

from collections import deque
from dataclasses import dataclass, field

from controller.settings import KeyedPath
from pqm.errors import Refused
from pqm.protocol.report import ReportHeader, verify_report

NEW_BYTES, OLD_BYTES = 64 << 20, 16 << 20
PER_PATH = 64  # new reports, and as many old ones: eight times what a source sends at once
GAP_SECONDS = 25.0  # long enough for a source to send a report twice more
_LARGEST = 2**63 - 1  # that both databases hold; a larger number would fail its whole batch


@dataclass(frozen=True, slots=True)
class QueuedReport:
    path: KeyedPath
    header: ReportHeader
    data: bytes

    @property
    def key(self) -> tuple[str, int, int]:
        return self.path.spec.name, self.header.run, self.header.interval


@dataclass(slots=True)
class _PathQueue:
    """One path's reports, by interval and run. The old ones are no newer than a stored one."""

    new: dict[tuple[int, int], QueuedReport] = field(default_factory=dict)
    old: dict[tuple[int, int], QueuedReport] = field(default_factory=dict)
    stored_to: int = -1
    turned_away: set[int] = field(default_factory=set)  # intervals that skipped an earlier one
    gap_until: float | None = None  # how long that earlier one is waited for

    def __len__(self) -> int:
        return len(self.new) + len(self.old)


class ReportQueue:
    def __init__(self, new_bytes: int = NEW_BYTES) -> None:
        self._new_room, self._old_room = new_bytes, OLD_BYTES
        self._paths: dict[str, _PathQueue] = {}
        self._turns: deque[str] = deque()  # the paths that have reports waiting

    def busy_paths(self, now: float) -> set[str]:
        """Those whose source has been heard, though no verdict shows it yet."""
        held_up = (name for name, each in self._paths.items() if now < (each.gap_until or now))
        return {*self._turns, *held_up}

    def put(self, path: KeyedPath, data: bytes) -> bool:
        """False where the same report is waiting already. Raises Refused."""
        header = verify_report(path.spec, path.keyring, data)
        if max(header.run, header.interval) > _LARGEST:
            raise Refused("malformed", "its run or interval number is beyond 63 bits")
        queue = self._queue_of(path.spec.name)
        key = header.interval, header.run
        if key in queue.new or key in queue.old:
            return False
        if header.interval > queue.stored_to:
            if len(queue.new) >= PER_PATH or self._new_room <= 0:
                raise Refused("busy", "too many reports came at once; its source sends it again")
            self._new_room -= len(data)
            waiting = queue.new
        elif len(queue.old) < PER_PATH and self._old_room > 0:
            self._old_room -= len(data)
            waiting = queue.old
        else:
            raise Refused("replayed", "old reports come faster than they can be looked up")
        if not queue:
            self._turns.append(path.spec.name)
        waiting[key] = QueuedReport(path, header, data)
        return True

    def take(self, most: int) -> list[QueuedReport]:
        """Each path's in the order of its intervals."""
        taken: list[QueuedReport] = []
        while self._turns and len(taken) < most:
            name = self._turns.popleft()
            queue = self._paths[name]
            if queue.new:
                taken.append(queue.new.pop(min(queue.new)))
                self._new_room += len(taken[-1].data)
            else:
                taken.append(queue.old.pop(min(queue.old)))
                self._old_room += len(taken[-1].data)
            if queue:
                self._turns.append(name)
        return taken

    def check_order(self, report: QueuedReport, judged: ReportHeader | None, now: float) -> None:
        """Raises Refused for a report that skips an interval which may yet come.

        `judged` is the path's latest report that is judged and not yet stored.
        """
        queue, header = self._queue_of(report.path.spec.name), report.header
        reached = max(queue.stored_to, judged.interval if judged else -1)
        if header.interval <= reached:
            return
        if header.interval > reached + 1 > 0:
            queue.gap_until = queue.gap_until or now + GAP_SECONDS
            if header.interval not in queue.turned_away and now < queue.gap_until:
                queue.turned_away.add(header.interval)
                raise Refused("busy", "an earlier report has not come; its source sends it again")
        queue.gap_until = None
        queue.turned_away = {later for later in queue.turned_away if later > header.interval}

    def is_overtaken(self, path: str, header: ReportHeader) -> bool:
        return header.interval < self._queue_of(path).stored_to

    def mark_stored(self, path: str, interval: int) -> None:
        queue = self._queue_of(path)
        queue.stored_to = max(queue.stored_to, interval)

    def _queue_of(self, path: str) -> _PathQueue:
        if path not in self._paths:
            self._paths[path] = _PathQueue()
        return self._paths[path]
