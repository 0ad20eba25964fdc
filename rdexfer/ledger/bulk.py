"""Reading thousands of rows while the daemon's other threads are busy."""

import json
from typing import Any

from sqlalchemy import Connection, Select, func, select


def all_rows(db: Connection, query: "Select[*tuple[Any, ...]]") -> list[tuple[Any, ...]]:
    """Return a query's rows in any order. Its columns must be text, whole numbers, dates or times.

    Python's SQLite driver gives up the interpreter's lock at every row, and then queues for it behind each
    busy thread. So SQLite is asked for one row that holds them all.
    """
    if db.dialect.name != "sqlite":
        return list(map(tuple, db.execute(query)))
    columns = query.subquery().c
    rows = json.loads(db.scalar(select(func.json_group_array(func.json_array(*columns)))))
    for index, column in enumerate(columns):
        if convert := column.type.dialect_impl(db.dialect).result_processor(db.dialect, None):
            for row in rows:
                row[index] = convert(row[index])
    return list(map(tuple, rows))
