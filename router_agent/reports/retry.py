"""Which of one path's spooled reports to publish, and when. No I/O but the spool's."""

import math
from collections import Counter

from router_agent.reports.spool import ReportId, Spool

BATCH = 8
PROBE_AFTER = 12  # batches without any receipt
STRIKES = 3


class RetrySchedule:
    """A batch goes out only when the last has its receipts, so reports are stored in order.

    A report that the controller refuses gets no receipt, and must not hold up the rest for ever.
    After a long silence the newest report is sent as a probe. One that later reports have
    overtaken three times is discarded.
    """

    def __init__(self, spool: Spool, path_id: bytes, interval: float) -> None:
        self._spool = spool
        self._path_id = path_id
        self._patience = min(max(interval, 1.0), 10.0)
        self._batch: list[ReportId] = []
        self._resend_at = 0.0
        self._silences = 0
        self._last_stored = -1  # the highest interval with a receipt since this batch went out
        self._strikes: Counter[ReportId] = Counter()
        self._suspicious = False

    @property
    def deadline(self) -> float:
        return self._resend_at if self._batch else math.inf

    def reconnected(self) -> None:
        self._batch, self._silences = [], 0

    def due(self, now: float) -> list[ReportId]:
        waiting = [report_id for report_id in self._batch if report_id in self._spool]
        if waiting and now < self._resend_at:
            return []
        if self._batch:
            self._review(waiting)
        self._batch = self._spool.oldest(self._path_id, 1 if self._silences else BATCH)
        probe = self._suspicious or self._silences % PROBE_AFTER == PROBE_AFTER - 1
        if (
            self._batch
            and probe
            and (newest := self._spool.newest(self._path_id)) > self._batch[-1]
        ):
            self._batch.append(newest)
        self._resend_at = now + self._patience
        return list(self._batch)

    def receipt(self, report_id: ReportId) -> bool:
        """False for a repeat."""
        if report_id not in self._spool:
            return False
        self._spool.remove(report_id)
        self._last_stored = max(self._last_stored, report_id.interval)
        return True

    def _review(self, waiting: list[ReportId]) -> None:
        stored, self._last_stored = self._last_stored, -1
        self._silences = 0 if stored >= 0 or not waiting else self._silences + 1
        overtaken = [report_id for report_id in waiting if report_id.interval < stored]
        if stored >= 0:
            self._suspicious = bool(overtaken)
        self._strikes.update(overtaken)
        for report_id, strikes in list(self._strikes.items()):
            if report_id in self._spool and strikes >= STRIKES:
                self._spool.drop(report_id, "refused")
            if report_id not in self._spool:
                del self._strikes[report_id]
