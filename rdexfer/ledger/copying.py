"""Copies a whole ledger to another database."""

import hashlib
import sqlite3
from contextlib import closing
from pathlib import Path

from sqlalchemy import Connection, Table, insert, select, text

from rdexfer.config import Config
from rdexfer.errors import Retryable
from rdexfer.ledger import postgresql
from rdexfer.ledger.database import BUSY_SECONDS, SQLITE_FILE, Ledger
from rdexfer.ledger.tables import metadata

BATCH_ROWS = 1000


def is_empty(db: Connection) -> bool:
    return not any(db.execute(select(table).limit(1)).first() for table in metadata.sorted_tables)


def copy_all(old: Connection, new: Connection) -> int:
    """Copy every table and read it back. Returns the number of rows."""
    for db in old, new:  # each waits while a whole table of the other is read
        postgresql.allow_idling(db)
    return sum(_copy_table(table, old, new) for table in metadata.sorted_tables)


def snapshot(config: Config, folder: Path) -> bool:
    """Copy the ledger, as it is at one moment, to SQLite in `folder`. Return whether there is a ledger.

    Writers are not held up.
    """
    if config.ledger.url is None:
        if not (source := config.daemon.state_dir / SQLITE_FILE).exists():
            return False
        copy_sqlite(source, folder / SQLITE_FILE)
        return True
    with (
        closing(Ledger.open(config)) as ledger,
        closing(Ledger.open(config, folder)) as copy,
        ledger.read() as old,
        copy.write() as new,
    ):
        old.execute(text("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"))
        copy_all(old, new)
    return True


def copy_sqlite(source: Path, target: Path) -> None:
    """Copy an SQLite database that may be in use, and check that the copy is intact."""
    try:
        with (
            closing(sqlite3.connect(f"{source.as_uri()}?mode=rw", BUSY_SECONDS, uri=True)) as old,
            closing(sqlite3.connect(target)) as new,
        ):
            old.backup(new)
            [verdict] = new.execute("PRAGMA quick_check(1)").fetchone()
    except sqlite3.Error as error:
        raise Retryable(f"cannot copy the database {source}: {error}") from error
    if verdict != "ok":
        raise Retryable(f"the database {source} is damaged: {verdict}")


def _copy_table(table: Table, old: Connection, new: Connection) -> int:
    count, keys = 0, table.c.keys()
    for rows in old.execute(select(table).execution_options(yield_per=BATCH_ROWS)).partitions():
        new.execute(insert(table), [dict(zip(keys, row, strict=True)) for row in rows])
        count += len(rows)
    if _fingerprint(table, old) != _fingerprint(table, new):
        raise Retryable(f"the table {table.name} did not read back as it was written; nothing was committed")
    return count


def _fingerprint(table: Table, db: Connection) -> int:
    """Digest the rows in a way that ignores their order, since the back ends sort text differently."""
    rows = db.execute(select(table).execution_options(yield_per=BATCH_ROWS))
    return sum(int.from_bytes(hashlib.sha256(repr(tuple(row)).encode()).digest()) for row in rows)
