"""Reading thousands of rows while the daemon's other threads are busy."""

import json
from collections.abc import Callable
from typing import Any

from sqlalchemy import JSON, ColumnElement, Connection, Dialect, Select, TypeDecorator, func, select


def all_rows(db: Connection, query: "Select[*tuple[Any, ...]]") -> list[tuple[Any, ...]]:
    """Return a query's rows in any order. It must have no binary or floating-point column.

    Python's SQLite driver gives up the interpreter's lock at every row, and then queues for it behind each
    busy thread. So SQLite is asked for one row that holds them all.
    """
    if db.dialect.name != "sqlite":
        return list(map(tuple, db.execute(query)))
    columns = query.subquery().c
    row = func.json_array(*(func.json(column) if _is_json(column) else column for column in columns))
    rows = json.loads(db.scalar(select(func.json_group_array(row))))
    for index, column in enumerate(columns if rows else ()):
        if convert := _converter(column, db.dialect):
            for values in rows:
                values[index] = convert(values[index])
    return list(map(tuple, rows))


def _is_json(column: ColumnElement[Any]) -> bool:
    kind = column.type
    return isinstance(kind.impl if isinstance(kind, TypeDecorator) else kind, JSON)


def _converter(column: ColumnElement[Any], dialect: Dialect) -> Callable[[Any], Any] | None:
    """Return what makes the column's Python value from its value in the JSON, if anything is needed."""
    kind = column.type
    if not _is_json(column):
        return kind.dialect_impl(dialect).result_processor(dialect, None)
    if isinstance(kind, TypeDecorator):
        return lambda value: kind.process_result_value(value, dialect)
    return None
