"""The first schema."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_SERIAL = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    _measurements()
    _findings()


def _measurements() -> None:
    op.create_table(
        "paths",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.Text, nullable=False, unique=True),
        sa.Column("active", sa.Boolean, nullable=False),
        sa.Column("silent_at", sa.Double),
        sa.Column("pruned_to", sa.BigInteger, nullable=False),
        sa.Column("state", sa.LargeBinary, nullable=False),
        sa.Column("filling", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "verdicts",
        sa.Column("path_id", sa.Integer, primary_key=True),
        sa.Column("interval", sa.BigInteger, primary_key=True),
        sa.Column("run", sa.BigInteger, primary_key=True),
        sa.Column("time", sa.Double, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index("verdicts_by_time", "verdicts", ["path_id", "time", "interval"])
    op.create_table(
        "summaries",
        sa.Column("path_id", sa.Integer, primary_key=True),
        sa.Column("period", sa.Integer, primary_key=True),
        sa.Column("start", sa.BigInteger, primary_key=True),
        sa.Column("body", sa.LargeBinary, nullable=False),
        sqlite_with_rowid=False,
    )


def _findings() -> None:
    op.create_table(
        "incidents",
        sa.Column("id", _SERIAL, primary_key=True),
        sa.Column("path_id", sa.Integer, nullable=False),
        sa.Column("closed", sa.Double),
        sa.Column("body", sa.LargeBinary, nullable=False),
        sa.Column("flows", sa.LargeBinary),
        sqlite_autoincrement=True,
    )
    op.create_index("incidents_by_path", "incidents", ["path_id", "id"])
    op.create_index("incidents_by_closing", "incidents", ["closed", "path_id"])
    op.create_table(
        "events",
        sa.Column("id", _SERIAL, primary_key=True),
        sa.Column("path_id", sa.Integer, nullable=False),
        sa.Column("to_path_id", sa.Integer),
        sa.Column("time", sa.Double, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )
    op.create_index("events_by_path", "events", ["path_id", "time"])
    op.create_index("events_by_new_path", "events", ["to_path_id", "time"])
    op.create_index("events_by_time", "events", ["time"])
    op.create_table(
        "outbox",
        sa.Column("id", _SERIAL, primary_key=True),
        sa.Column("incident_id", sa.BigInteger, nullable=False),
        sa.Column("created", sa.Double, nullable=False),
        sa.Column("due", sa.Double, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_index("outbox_by_incident", "outbox", ["incident_id", "id"])
