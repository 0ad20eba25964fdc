"""Carries rows from a worker to the SQLite export, as the image of a small database with the same tables.

SQLite copies rows between tables that are declared alike without decoding them. So the one process that can
write the export does next to no work for each row.
"""

import math
import sqlite3
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain

from rdexfer.rebuild.layout import OTHER, OTHER_COLUMNS, TABLES

NULL = math.nan  # SQLite stores it as NULL. For each None, Python's sqlite3 first searches for an adapter.
ROWS_PER_INSERT = 32  # times the columns of the widest table, it is below the 999 that any SQLite can bind

SqlColumn = list[str | float]


@dataclass(frozen=True)
class DatabasePart:
    """Some rows of the export."""

    image: bytes
    tables: tuple[str, ...]  # those that have rows


def empty_as_null(values: Iterable[str | None]) -> SqlColumn:
    return [value or NULL for value in values]


def create_tables(database: sqlite3.Connection) -> None:
    """Create the tables that have a deposit's objects, without indexes."""
    database.execute(f"CREATE TABLE {OTHER} ({', '.join(f'{name} TEXT' for name in OTHER_COLUMNS)})")
    for table in TABLES:
        caseless = table.caseless
        columns = (
            f"{name} TEXT COLLATE NOCASE" if name in caseless else f"{name} TEXT" for name in table.names
        )
        database.execute(f"CREATE TABLE {table.name} ({', '.join(columns)})")


class PartWriter:
    """Makes parts, one after another, in one database in memory so that its statements stay prepared."""

    def __init__(self) -> None:
        self._database = sqlite3.connect(":memory:", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        create_tables(self._database)

    def write(self, tables: Mapping[str, Mapping[str, SqlColumn]]) -> DatabasePart:
        """Return a part with the given columns of each table. Any other column is NULL."""
        try:
            for table, columns in tables.items():
                self._insert(table, columns)
            return DatabasePart(self._database.serialize(), tuple(tables))
        finally:
            self._database.rollback()

    def _insert(self, table: str, columns: Mapping[str, SqlColumn]) -> None:
        width = len(columns)
        values = list(chain.from_iterable(zip(*columns.values(), strict=True)))
        insert, row = f"INSERT INTO {table} ({', '.join(columns)}) VALUES ", f"({', '.join('?' * width)})"
        start = 0
        for count in (ROWS_PER_INSERT, 1):
            step = count * width
            starts = range(start, len(values) - step + 1, step)
            self._database.executemany(
                insert + ", ".join([row] * count), (values[n : n + step] for n in starts)
            )
            start += len(starts) * step


def attach_parts(database: sqlite3.Connection) -> None:
    """Prepare `database` for `append_part`."""
    database.execute("ATTACH ':memory:' AS part")


def append_part(database: sqlite3.Connection, part: DatabasePart) -> None:
    """Add the part's rows to the end of their tables."""
    database.deserialize(part.image, name="part")
    for table in part.tables:
        database.execute(f"INSERT INTO main.{table} SELECT * FROM part.{table}")
    database.commit()  # the next image cannot replace one that a transaction has read
