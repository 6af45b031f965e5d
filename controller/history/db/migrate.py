"""Bring a database's schema up to this release's, or check that it is."""

import threading
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from controller.history.db.database import Database
from pqm.errors import InputError

_alembic_globals = threading.Lock()


def migrate(database: Database) -> None:
    if not database.shared:
        Path(database.name).parent.mkdir(parents=True, exist_ok=True)
    with _alembic_globals, database.writing(alone=True) as connection:
        if not _is_current(database, connection):
            config = _config()
            config.attributes["connection"] = connection
            command.upgrade(config, "head")


def require_current(database: Database) -> None:
    """For commands that only read. It creates nothing."""
    if database.shared or Path(database.name).exists():
        with database.reading() as connection:
            if _is_current(database, connection):
                return
    raise InputError(
        f"{database.name}: there is no history of this pqm version yet. Start the controller first"
    )


def _is_current(database: Database, connection: sa.Connection) -> bool:
    known = [script.revision for script in ScriptDirectory.from_config(_config()).walk_revisions()]
    found = MigrationContext.configure(connection).get_current_revision()
    if found is not None and found not in known:
        raise InputError(
            f"{database.name}: the history has schema version {found}, and this pqm knows "
            f"versions up to {known[0]}. Upgrade pqm, or give it another database"
        )
    return found == known[0]


def _config() -> Config:
    config = Config()
    scripts = str(Path(__file__).with_name("migrations"))
    config.set_main_option("script_location", scripts.replace("%", "%%"))
    return config
