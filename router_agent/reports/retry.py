"""Which of one path's spooled reports to publish, and when. No I/O but the spool's.

A batch goes out only when the last one has its receipts, so reports are stored in order, and an
absent controller is sent little. But a report that the broker withholds or the controller cannot
open must not hold up the rest. So a silence is answered with the next report too, and a long one
with the newest as a probe. Once a later report is stored, the earlier ones are *overtaken*: they go
on being sent, a few at a time, and hold up nothing. None is ever given up here.
"""

import math
from itertools import islice

from router_agent.reports.spool import ReportId, Spool

BATCH = 8
PROBE_AFTER = 12  # batches without any receipt
_WHILE_SILENT = 2  # reports in such a batch


class RetrySchedule:
    def __init__(self, spool: Spool, path_id: bytes, interval: float) -> None:
        self._spool = spool
        self._path_id = path_id
        self._patience = min(max(interval, 1.0), 10.0)
        self._batch: list[ReportId] = []
        self._resend_at = 0.0
        self._silences = 0
        self._answered = False  # since this batch went out
        self._stored_to = -1  # the highest interval with a receipt
        self._overtaken_at = math.inf  # when those are next sent...
        self._overtaken_to = -1  # ...from this interval on

    @property
    def deadline(self) -> float:
        return min(self._resend_at if self._batch else math.inf, self._overtaken_at)

    def reconnected(self) -> None:
        self._batch, self._silences = [], 0

    def due(self, now: float) -> list[ReportId]:
        return self._overtaken(now) + self._next_batch(now)

    def receipt(self, report_id: ReportId) -> bool:
        """False for a repeat."""
        if report_id not in self._spool:
            return False
        self._spool.remove(report_id)
        self._stored_to, self._answered = max(self._stored_to, report_id.interval), True
        if report_id.interval < self._stored_to and report_id.interval == self._overtaken_to:
            self._overtaken_at = 0.0  # they get through now, so send the next ones at once
        return True

    def _next_batch(self, now: float) -> list[ReportId]:
        waiting = [r for r in self._batch if r in self._spool and r.interval > self._stored_to]
        if waiting and now < self._resend_at:
            return []
        self._silences = self._silences + 1 if waiting and not self._answered else 0
        withheld = self._overtaken_at < math.inf
        size = _WHILE_SILENT if self._silences and not withheld else BATCH
        newer = (r for r in self._spool.of_path(self._path_id) if r.interval > self._stored_to)
        self._batch = list(islice(newer, size))
        probe = self._silences % PROBE_AFTER == PROBE_AFTER - 1
        if (
            probe
            and self._batch
            and (newest := self._spool.newest(self._path_id)) > self._batch[-1]
        ):
            self._batch.append(newest)
        self._resend_at, self._answered = now + self._patience, False
        return list(self._batch)

    def _overtaken(self, now: float) -> list[ReportId]:
        oldest = next(self._spool.of_path(self._path_id), None)
        if oldest is None or oldest.interval > self._stored_to:
            self._overtaken_at = math.inf
        elif self._overtaken_at == math.inf:
            self._overtaken_at = now + self._patience
        if now < self._overtaken_at:
            return []
        every = [r for r in self._spool.of_path(self._path_id) if r.interval <= self._stored_to]
        chosen = ([r for r in every if r.interval > self._overtaken_to] or every)[:BATCH]
        self._overtaken_at, self._overtaken_to = now + self._patience, chosen[-1].interval
        return chosen
