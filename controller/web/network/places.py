"""The history of one wire or router, as the charts take it."""

from controller.history import network_series
from controller.history.db.database import Database
from controller.history.model.network_state import NetworkState
from controller.history.model.rollups import HOUR, MINUTE
from controller.history.network_series import INTERVALS, KEPT_INTERVALS
from controller.web.timeline import Timeline, in_columns, trimmed
from pqm.judging.place import Place

_MOST_MINUTES = 360  # rows that one page reads. Each holds the whole network


def timeline(
    database: Database, state: NetworkState, place: Place, since: float, until: float
) -> Timeline:
    """From the finest rows that reach back so far, and without the time before the first."""
    period = MINUTE if until - since <= _MOST_MINUTES * MINUTE else HOUR
    if since >= state.time - KEPT_INTERVALS * state.interval:
        period = INTERVALS
    ends, unit = (place.nodes[0], place.nodes[-1]), period or state.interval
    parts = network_series.read(database, place.key, ends, period, since, until)
    return trimmed(in_columns(parts, ends, unit, since, until))
