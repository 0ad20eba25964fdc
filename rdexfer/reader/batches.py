"""Many objects of one type, with a list of values for each property. It is the column form of `Record`.

Work on a whole list is done by the interpreter's own loops, which is several times faster than a call for
each object. The values may be personal data.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import Literal, Self

from rdexfer.model.objects import ObjectType
from rdexfer.reader.records import Record, RecordRow

Column = list[str | None]  # None where an object or row does not have the property
Columns = dict[str, Column]  # by the property's name. One that no row has may be left out.


@dataclass(slots=True)
class ChildRows:
    """The rows of one child table, in the order of their objects."""

    parents: list[int]  # for each row, its object's position in the batch
    columns: Columns

    def column(self, name: str) -> Column:
        return self.columns.get(name) or [None] * len(self.parents)

    def taken(self, positions: Sequence[int]) -> "ChildRows":
        """Return the rows at `positions`, in that order."""
        return ChildRows([self.parents[each] for each in positions], _taken(self.columns, positions))

    def merged(self, other: "ChildRows") -> "ChildRows":
        """Return the rows of both in the order of their objects. Within an object, ours come first."""
        parents = self.parents + other.parents
        columns = {name: self.column(name) + other.column(name) for name in self.columns | other.columns}
        return ChildRows(parents, columns).taken(sorted(range(len(parents)), key=parents.__getitem__))


@dataclass(slots=True)
class ObjectBatch:
    """Objects of one type from one file, in the file's order."""

    kind: ObjectType
    model: Literal["xml", "csv"]
    file: str
    lines: list[int]  # where each object starts
    columns: Columns = field(default_factory=dict)  # the properties of the parent row
    tables: dict[str, ChildRows] = field(default_factory=dict)  # named as in `Record.rows`

    def __len__(self) -> int:
        return len(self.lines)

    def column(self, name: str) -> Column:
        """Return a property of the parent row, for each object."""
        return self.columns.get(name) or [None] * len(self)

    def rows(self, name: str) -> ChildRows:
        """Return the child table that has the property `name`."""
        return self.tables.get(self.kind.by_name[name].table or name) or ChildRows([], {})

    def joined(self, name: str, separator: str) -> list[str]:
        """Return for each object all the values of a property of a child table, as one string."""
        rows, joined = self.rows(name), [""] * len(self)
        for parent, value in zip(rows.parents, rows.column(name), strict=True):
            if value:
                joined[parent] = f"{before}{separator}{value}" if (before := joined[parent]) else value
        return joined

    @classmethod
    def of_records(cls, records: Sequence[Record]) -> Self:
        """Return records of one type and file, of which there must be at least one, as a batch."""
        rows: dict[str, list[RecordRow]] = {}
        parents: dict[str, list[int]] = {}
        for position, record in enumerate(records):
            for table, own in record.rows.items():
                rows.setdefault(table, []).extend(own)
                parents.setdefault(table, []).extend([position] * len(own))
        first, lines = records[0], [record.line for record in records]
        tables = {table: ChildRows(parents[table], _columns(rows[table])) for table in rows}
        return cls(first.kind, first.model, first.file, lines, _columns([r.values for r in records]), tables)

    def records(self) -> Iterator[Record]:
        """Yield each object as a record."""
        rows: list[dict[str, list[RecordRow]]] = [{} for _ in self.lines]
        for table, child in self.tables.items():
            for parent, row in zip(child.parents, _rows(child.columns, len(child.parents)), strict=True):
                rows[parent].setdefault(table, []).append(row)
        for values, own, line in zip(_rows(self.columns, len(self)), rows, self.lines, strict=True):
            yield Record(self.kind, self.model, values, own, self.file, line)

    def followed_by(self, other: "ObjectBatch") -> "ObjectBatch":
        """Return the objects of both batches."""
        columns = {name: self.column(name) + other.column(name) for name in self.columns | other.columns}
        tables = dict(self.tables)
        for name, rows in other.tables.items():
            moved = ChildRows([parent + len(self) for parent in rows.parents], rows.columns)
            tables[name] = tables[name].merged(moved) if name in tables else moved
        return ObjectBatch(self.kind, self.model, self.file, self.lines + other.lines, columns, tables)

    def taken(self, positions: Sequence[int]) -> "ObjectBatch":
        """Return the objects at `positions`, in that order. No position may be given twice."""
        new_position = {old: new for new, old in enumerate(positions)}
        tables = {}
        for name, rows in self.tables.items():
            parents = [new_position.get(parent, -1) for parent in rows.parents]
            kept = sorted((row for row, parent in enumerate(parents) if parent >= 0), key=parents.__getitem__)
            tables[name] = ChildRows(parents, rows.columns).taken(kept)
        lines = [self.lines[each] for each in positions]
        return ObjectBatch(self.kind, self.model, self.file, lines, _taken(self.columns, positions), tables)


def _taken(columns: Columns, positions: Sequence[int]) -> Columns:
    return {name: [column[each] for each in positions] for name, column in columns.items()}


def _columns(rows: Sequence[RecordRow]) -> Columns:
    return {name: list(map(dict.get, rows, repeat(name))) for name in sorted(set[str]().union(*rows))}


def _rows(columns: Columns, count: int) -> list[RecordRow]:
    rows: list[RecordRow] = [{} for _ in range(count)]
    for name, column in columns.items():
        for row, value in zip(rows, column, strict=True):
            if value is not None:
                row[name] = value
    return rows
