"""An incident may have many paths, or none."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "incident_paths",
        sa.Column("path_id", sa.Integer, primary_key=True),
        sa.Column("incident_id", sa.BigInteger, primary_key=True),
        sqlite_with_rowid=False,
    )
    op.create_index("paths_by_incident", "incident_paths", ["incident_id"])
    op.execute(
        "INSERT INTO incident_paths (path_id, incident_id) SELECT path_id, id FROM incidents"
    )
    op.drop_index("incidents_by_path", "incidents")
    op.drop_index("incidents_by_closing", "incidents")
    op.drop_column("incidents", "path_id")
    op.add_column("incidents", sa.Column("began", sa.Double, nullable=False, server_default="0"))
    op.create_index("incidents_by_closing", "incidents", ["closed", "began"])
    op.add_column("paths", sa.Column("kind", sa.Text, nullable=False, server_default="path"))
