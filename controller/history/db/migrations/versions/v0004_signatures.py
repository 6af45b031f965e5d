"""Signatures of traffic, and their bands."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    serial = sa.BigInteger().with_variant(sa.Integer, "sqlite")
    op.create_table(
        "departures",
        sa.Column("id", serial, primary_key=True),
        sa.Column("expires", sa.Double, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )
    op.create_index("departures_by_expiry", "departures", ["expires"])
    op.create_table(
        "sightings",
        sa.Column("id", serial, primary_key=True),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("since", sa.Double, nullable=False),
        sa.Column("until", sa.Double, nullable=False),
        sa.Column("open", sa.Boolean, nullable=False),
        sa.Column("signature", sa.LargeBinary, nullable=False),
    )
    op.create_index("sightings_by_place", "sightings", ["kind", "name", "id"])
    op.create_index("sightings_by_age", "sightings", ["until"])
    for name in "departure_bands", "sighting_bands":
        op.create_table(
            name,
            sa.Column("band", sa.BigInteger, primary_key=True),
            sa.Column("id", sa.BigInteger, primary_key=True),
            sqlite_with_rowid=False,
        )
    op.create_index("bands_by_sighting", "sighting_bands", ["id"])
