"""Copies a whole ledger to another database."""

import hashlib

from sqlalchemy import Connection, Table, insert, select

from rdexfer.errors import Retryable
from rdexfer.ledger import postgresql
from rdexfer.ledger.tables import metadata

BATCH_ROWS = 1000


def is_empty(db: Connection) -> bool:
    return not any(db.execute(select(table).limit(1)).first() for table in metadata.sorted_tables)


def copy_all(old: Connection, new: Connection) -> int:
    """Copy every table and read it back. Returns the number of rows."""
    for db in old, new:  # each waits while a whole table of the other is read
        postgresql.allow_idling(db)
    return sum(_copy_table(table, old, new) for table in metadata.sorted_tables)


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
