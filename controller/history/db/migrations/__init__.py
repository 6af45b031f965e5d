"""Alembic's scripts. They run when a controller starts."""
