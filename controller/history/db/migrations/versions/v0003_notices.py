"""A notice has a destination, and a silence may hold it back."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column(
        "outbox", sa.Column("destination", sa.Text, nullable=False, server_default="webhook")
    )
    op.add_column(
        "incidents", sa.Column("silenced", sa.Boolean, nullable=False, server_default=sa.false())
    )
    op.create_table(
        "silences",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("node", sa.Text, nullable=False),
        sa.Column("peer", sa.Text),
        sa.Column("start", sa.Double, nullable=False),
        sa.Column("until", sa.Double, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sqlite_autoincrement=True,
    )
