"""Brings a ledger of any earlier release up to date. Its format version is its Alembic revision."""

import threading
from pathlib import Path

from sqlalchemy import Connection, inspect, text

from rdexfer.stored import NewerFormat

VERSIONS = ("1", "2", "3")
_one_at_a_time = threading.Lock()  # Alembic keeps the running migration in module globals


def is_current(db: Connection) -> bool:
    """Return whether the ledger needs no migration. Raises NewerFormat."""
    if not inspect(db).has_table("alembic_version"):
        return False
    found = db.scalar(text("SELECT version_num FROM alembic_version"))
    if found is not None and found not in VERSIONS:
        raise NewerFormat(
            f"the ledger has format version {found}; this release reads up to {VERSIONS[-1]}. Upgrade rdexfer"
        )
    return bool(found == VERSIONS[-1])


def upgrade(db: Connection) -> None:
    """Run the migrations that are missing, in the caller's transaction."""
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": db})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    with _one_at_a_time:
        command.upgrade(config, VERSIONS[-1])
