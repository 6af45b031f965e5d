"""The history of each wire and router, as one row of figures for the whole network at a time.

A row for each of thousands of wires in each interval would swamp the database. Rows of intervals
are kept only for the latest ones, and rows of minutes and hours for as long as verdicts are.
"""

import hashlib
import math
from functools import lru_cache

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from controller.history.db.database import Database
from controller.history.db.schema import NETWORK_ROW, id_of, summaries
from controller.history.model.codec import Codec, Record
from controller.history.model.rollups import PERIODS, LinkSummary, Summary
from pqm.delay import Delay
from pqm.judging.place import Place
from pqm.network.verdict import NetworkVerdict
from pqm.protocol.verdict import LinkVerdict, Status

INTERVALS = 0  # in place of a period. Such a row's `start` is its end in tenths of a second
KEPT_INTERVALS = 360

# Columns: intervals of each status; shares of the worst interval; delay of the slowest. NaN: none.
_COUNTS, _LOSS, _DELAY = slice(0, 3), slice(3, 5), slice(5, 9)
_COLUMNS = 9
_STATUSES = (Status.OK, Status.FAULTY, Status.INCONCLUSIVE)


class _Row(Record, frozen=True):
    start: float
    end: float
    ids: bytes  # of the places, rising
    figures: bytes  # by column, which deflates better
    packets: bytes = b""  # only in the row of one interval: sent, missing and unexpected, by column

    def arrays(self) -> tuple[NDArray[np.uint64], NDArray[np.float32]]:
        ids = np.frombuffer(self.ids, "<u8")
        return ids, np.frombuffer(self.figures, "<f4").reshape(_COLUMNS, len(ids))


_ROWS = Codec(_Row)


def add(
    connection: sa.Connection, row_id: int, verdict: NetworkVerdict, time: float, interval: float
) -> None:
    listed = sorted(((_id(p.key), link) for p, link in verdict.places()), key=lambda each: each[0])
    ids = np.array([number for number, _ in listed], "<u8")
    figures = np.array([_figures(link) for _, link in listed], "<f4").T
    packets = np.array([(f.sent, f.missing, f.unexpected) for _, f in listed], "<f4").T.tobytes()
    ours = summaries.c.path_id == row_id
    old = summaries.c.start < (time - KEPT_INTERVALS * interval) * 10
    connection.execute(sa.delete(summaries).where(ours, summaries.c.period == INTERVALS, old))
    for period in (INTERVALS, *PERIODS):
        start = time // period * period if period else time - interval
        key = {"path_id": row_id, "period": period, "start": int(start if period else time * 10)}
        found = sa.delete(summaries).filter_by(**key).returning(summaries.c.body)
        body = connection.scalar(found)
        every, both = (
            _merged(*_ROWS.unpack(body).arrays(), ids, figures) if body else (ids, figures)
        )
        end, own = start + (period or interval), b"" if period or body else packets
        row = _Row(start, end, every.tobytes(), both.tobytes(), own)
        connection.execute(sa.insert(summaries), key | {"body": _ROWS.pack(row)})


def read(
    database: Database, place: str, ends: tuple[str, str], period: int, since: float, until: float
) -> list[Summary]:
    """Oldest first, as if the place were a path of one link."""
    bounds = (since - period, until) if period else (since * 10, until * 10)
    query = sa.select(summaries.c.body).where(
        summaries.c.path_id == id_of(NETWORK_ROW),
        summaries.c.period == period,
        summaries.c.start.between(int(bounds[0]), int(bounds[1])),
    )
    found, wanted = [], np.uint64(_id(place))
    with database.reading() as connection:
        for body in connection.scalars(query.order_by(summaries.c.start)):
            ids, figures = (row := _ROWS.unpack(body)).arrays()
            if (at := np.searchsorted(ids, wanted)) < len(ids) and ids[at] == wanted:
                link = _summary(figures[:, at].tolist())
                found.append(Summary(row.start, row.end, ends, (link,), (None, None)))
    return found


def latest_ok(database: Database, place: Place, intervals: int) -> list[LinkVerdict]:
    """Its packets in those of the latest intervals that were measured and ok, oldest first."""
    ours = summaries.c.path_id == id_of(NETWORK_ROW), summaries.c.period == INTERVALS
    query = sa.select(summaries.c.body).where(*ours).order_by(summaries.c.start.desc())
    found, ends = [], (place.nodes[0], place.nodes[-1])
    with database.reading() as connection:
        for row in map(_ROWS.unpack, connection.scalars(query.limit(intervals))):
            ids, figures = row.arrays()
            for at in np.flatnonzero(ids == _id(place.key)) if row.packets else ():
                if (link := _summary(figures[:, at].tolist())).ok and link.differing is not None:
                    packets = np.frombuffer(row.packets, "<f4").reshape(3, -1)[:, at]
                    sent, missing, unexpected = map(int, packets)
                    ok = LinkVerdict(*ends, Status.OK, None, True, sent, missing, unexpected)
                    found.append(ok)
    return found[::-1]


@lru_cache(maxsize=1 << 16)
def _id(place: str) -> int:
    return int.from_bytes(hashlib.sha256(place.encode()).digest()[:5])


def _figures(link: LinkVerdict) -> list[float]:
    base = max(link.sent, link.unexpected) if link.measured else 0
    loss = [link.differing / base, link.threshold / base] if base else [math.nan] * 2
    delay = [math.nan] * 4
    if found := link.delay:
        trip = math.nan if found.round_trip_ms is None else found.round_trip_ms
        delay = [found.rise_ms, found.p95_rise_ms, found.jitter_ms, trip]
    return [*(float(link.status is status) for status in _STATUSES), *loss, *delay]


def _merged(
    ids: NDArray[np.uint64],
    figures: NDArray[np.float32],
    new_ids: NDArray[np.uint64],
    new_figures: NDArray[np.float32],
) -> tuple[NDArray[np.uint64], NDArray[np.float32]]:
    every = np.union1d(ids, new_ids)
    old, new = np.full((2, _COLUMNS, len(every)), np.nan, "<f4")
    old[:, np.searchsorted(every, ids)], new[:, np.searchsorted(every, new_ids)] = (
        figures,
        new_figures,
    )
    old[_COUNTS] = np.nan_to_num(old[_COUNTS]) + np.nan_to_num(new[_COUNTS])
    with np.errstate(invalid="ignore", divide="ignore"):
        ranks = [(each[_LOSS][0] / each[_LOSS][1], each[_DELAY][0]) for each in (old, new)]
    for columns, before, now in zip((_LOSS, _DELAY), *ranks, strict=True):
        old[columns] = np.where(np.isnan(before) | (now > before), new[columns], old[columns])
    return every, old


def _summary(figures: list[float]) -> LinkSummary:
    differing, threshold = (None if math.isnan(v) else round(v, 7) for v in figures[_LOSS])
    rise, p95, jitter, trip = (round(value, 3) for value in figures[_DELAY])
    delay = (
        None if math.isnan(rise) else Delay(rise, p95, jitter, None if math.isnan(trip) else trip)
    )
    ok, faulty, inconclusive = map(int, figures[_COUNTS])
    return LinkSummary(ok, faulty, inconclusive, differing, threshold, None, None, delay)
