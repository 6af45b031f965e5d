"""The tables as the newest migration leaves them. Only what a query needs has a column."""

import sqlalchemy as sa

metadata = sa.MetaData()

_serial = sa.BigInteger().with_variant(sa.Integer, "sqlite")

paths = sa.Table(
    "paths",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("name", sa.Text, nullable=False, unique=True),
    sa.Column("active", sa.Boolean, nullable=False),
    sa.Column("silent_at", sa.Double),  # null while there is no silence left to notice
    sa.Column("pruned_to", sa.BigInteger, nullable=False),  # intervals up to it were deleted
    sa.Column("state", sa.LargeBinary, nullable=False),
    sa.Column("filling", sa.LargeBinary, nullable=False),  # summaries of the running periods
    # Whatever else gets verdicts, such as a whole network, is a row of another kind.
    sa.Column("kind", sa.Text, nullable=False, server_default="path"),
)
IS_PATH = paths.c.kind == "path"
NETWORK_ROW = " network"  # no path's name starts with a space

verdicts = sa.Table(
    "verdicts",
    metadata,
    sa.Column("path_id", sa.Integer, primary_key=True),
    sa.Column("interval", sa.BigInteger, primary_key=True),
    sa.Column("run", sa.BigInteger, primary_key=True),
    sa.Column("time", sa.Double, nullable=False),
    sa.Column("body", sa.LargeBinary, nullable=False),
    sa.Index("verdicts_by_time", "path_id", "time", "interval"),
    sqlite_with_rowid=False,
)

summaries = sa.Table(
    "summaries",
    metadata,
    sa.Column("path_id", sa.Integer, primary_key=True),
    sa.Column("period", sa.Integer, primary_key=True),
    sa.Column("start", sa.BigInteger, primary_key=True),
    sa.Column("body", sa.LargeBinary, nullable=False),
    sqlite_with_rowid=False,
)

incidents = sa.Table(
    "incidents",
    metadata,
    sa.Column("id", _serial, primary_key=True),
    sa.Column("began", sa.Double, nullable=False, server_default="0"),  # at or before its start
    sa.Column("closed", sa.Double),
    sa.Column("body", sa.LargeBinary, nullable=False),
    sa.Column("flows", sa.LargeBinary),
    sa.Column("silenced", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Index("incidents_by_closing", "closed", "began"),
    sqlite_autoincrement=True,  # a number in someone's ticket must never mean another incident
)

incident_paths = sa.Table(
    "incident_paths",
    metadata,
    sa.Column("path_id", sa.Integer, primary_key=True),
    sa.Column("incident_id", sa.BigInteger, primary_key=True),
    sa.Index("paths_by_incident", "incident_id"),
    sqlite_with_rowid=False,
)

events = sa.Table(
    "events",
    metadata,
    sa.Column("id", _serial, primary_key=True),
    sa.Column("path_id", sa.Integer, nullable=False),
    sa.Column("to_path_id", sa.Integer),
    sa.Column("time", sa.Double, nullable=False),
    sa.Column("body", sa.LargeBinary, nullable=False),
    sa.Index("events_by_path", "path_id", "time"),
    sa.Index("events_by_new_path", "to_path_id", "time"),
    sa.Index("events_by_time", "time"),
)

outbox = sa.Table(
    "outbox",
    metadata,
    sa.Column("id", _serial, primary_key=True),
    sa.Column("incident_id", sa.BigInteger, nullable=False),
    sa.Column("created", sa.Double, nullable=False),
    sa.Column("due", sa.Double, nullable=False),
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("body", sa.LargeBinary, nullable=False),
    sa.Column("destination", sa.Text, nullable=False, server_default="webhook"),
    sa.Index("outbox_by_incident", "incident_id", "id"),
    sqlite_autoincrement=True,
)

silences = sa.Table(
    "silences",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("node", sa.Text, nullable=False),
    sa.Column("peer", sa.Text),
    sa.Column("start", sa.Double, nullable=False),
    sa.Column("until", sa.Double, nullable=False),
    sa.Column("reason", sa.Text, nullable=False),
    sqlite_autoincrement=True,
)

departures = sa.Table(
    "departures",
    metadata,
    sa.Column("id", _serial, primary_key=True),
    sa.Column("expires", sa.Double, nullable=False),
    sa.Column("body", sa.LargeBinary, nullable=False),
    sa.Index("departures_by_expiry", "expires"),
)

departure_bands = sa.Table(
    "departure_bands",
    metadata,
    sa.Column("band", sa.BigInteger, primary_key=True),
    sa.Column("id", sa.BigInteger, primary_key=True),
    sqlite_with_rowid=False,
)

sightings = sa.Table(
    "sightings",
    metadata,
    sa.Column("id", _serial, primary_key=True),
    sa.Column("kind", sa.Text, nullable=False),  # of the place: a path, or a wire of the network
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("since", sa.Double, nullable=False),
    sa.Column("until", sa.Double, nullable=False),
    sa.Column("open", sa.Boolean, nullable=False),  # no other traffic has been seen there since
    sa.Column("signature", sa.LargeBinary, nullable=False),
    sa.Index("sightings_by_place", "kind", "name", "id"),
    sa.Index("sightings_by_age", "until"),
)

sighting_bands = sa.Table(
    "sighting_bands",
    metadata,
    sa.Column("band", sa.BigInteger, primary_key=True),
    sa.Column("id", sa.BigInteger, primary_key=True),
    sa.Index("bands_by_sighting", "id"),
    sqlite_with_rowid=False,
)


def id_of(name: str | sa.BindParameter[str]) -> sa.ScalarSelect[int]:
    return sa.select(paths.c.id).where(paths.c.name == name).scalar_subquery()
