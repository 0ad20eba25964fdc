"""Child rows that outlive a change to their parent, and are deleted singly (`Format.loose_children`)."""

import sqlite3
from collections.abc import Callable, Sequence

from rdexfer.model.child_rows import form_of, row_key
from rdexfer.model.csv_definitions import Definition
from rdexfer.model.objects import Field, ObjectType
from rdexfer.rebuild import csv_objects
from rdexfer.rebuild.csv_objects import Link
from rdexfer.rebuild.csv_reader import Row, column
from rdexfer.rebuild.tombstones import Batch, Tombstones, comparable

_BETWEEN = "\x1f"
_Match = tuple[Field, tuple[str, ...]]  # the link to the parent, and the fields that must agree


class LooseChildren:
    def __init__(
        self, endings: Tombstones, database: sqlite3.Connection, warn: Callable[[str], None]
    ) -> None:
        self._endings = endings
        self._database = database
        self._warn = warn
        self._matches: dict[tuple[str, str], dict[_Match, None]] = {}  # by table
        # Unlike `Tombstones`, this keeps every change, since only a parent's next one says what became of it.
        database.execute("CREATE TABLE change (name TEXT, position INTEGER, successor TEXT)")
        database.execute("CREATE INDEX change_name ON change (name, position)")

    def note_parents(self, batch: Batch[Row], *, deleted: bool) -> None:
        kind = batch.kind
        names = _names(batch, kind.deleted_by if deleted else kind.key)
        keys = map(_BETWEEN.join, zip(*map(batch.column, kind.key), strict=True))
        changes = (
            (own[0], position, None if deleted else key)
            for own, position, key in zip(names, batch.positions, keys, strict=True)
            if own
        )
        self._database.executemany("INSERT INTO change VALUES (?, ?, ?)", changes)

    def note_rows(self, definition: Definition, link: Link, rows: list[Row], position: int) -> None:
        """Rows that are added or deleted end the earlier ones that they match."""
        key = row_key(definition, link[1])
        match = link[1], tuple(name for name, index in key.items() if index is not None)
        self._matches.setdefault((definition.uri, definition.name), {})[match] = None
        values = _values(definition, link[0], match, rows)
        self._endings.add(_scope(definition, match), ((value, position) for value in values))

    def cascade(self, parents: Batch[Row], ended: set[int]) -> None:
        """End the rows of parents that were deleted, and those that know a parent by a name it has lost."""
        kind = parents.kind
        names = _names(parents, kind.deleted_by) if ended else []
        for index in ended:
            marks = ", ".join("?" * len(names[index]))
            change = self._database.execute(
                f"SELECT min(position), successor FROM change WHERE name IN ({marks}) AND position > ?",
                (*names[index], parents.positions[index]),
            ).fetchone()
            position, successor = change
            if position is None:
                continue
            kept = successor.split(_BETWEEN) if successor is not None else [None] * len(kind.key)
            for field, new in zip(kind.key, kept, strict=True):
                if (old := parents.column(field)[index]) != new:
                    fate = "deleted" if new is None else "renamed"
                    self._endings.add((f"{fate} {kind.xml_tag}", field), [(old, position)])

    def ended(
        self, definition: Definition, link: Link, rows: list[Row], positions: Sequence[int]
    ) -> set[int]:
        (kind, field), table, ended = link, definition.name, set()
        for match in self._matches.get((definition.uri, table), ()):
            if definition.column(match[0].csv) is None:
                self._warn(
                    f"{table} names a {kind.name} now by name and now by ROID; such rows were not matched"
                )
                continue
            values = _values(definition, kind, match, rows)
            ended |= self._endings.named_later(_scope(definition, match), values, positions)
        parents = csv_objects.batch(kind, definition, rows, positions, field).column(field.name)
        ended |= self._endings.named_later((f"deleted {kind.xml_tag}", field.name), parents, positions)
        renamed = self._endings.named_later((f"renamed {kind.xml_tag}", field.name), parents, positions)
        for index in sorted(renamed - ended)[:1]:
            self._warn(f"rows of {table} were left out with the old name of a {kind.name}, {parents[index]}")
        return ended | renamed


def _names(batch: Batch[Row], fields: Sequence[str]) -> list[list[str]]:
    """For each object, those of `fields` that have a value."""
    return [
        [
            f"{batch.kind.xml_tag} {field} {value}"
            for field, value in zip(fields, values, strict=True)
            if value
        ]
        for values in zip(*map(batch.column, fields), strict=True)
    ]


def _scope(definition: Definition, match: _Match) -> tuple[str, str]:
    return f"rows of {definition.uri} {definition.name}", " ".join((match[0].name, *match[1]))


def _values(definition: Definition, kind: ObjectType, match: _Match, rows: list[Row]) -> list[str]:
    link, names = match
    key = row_key(definition, link)
    columns = [csv_objects.batch(kind, definition, rows, (), link).column(link.name)]
    for index in map(key.get, names):
        if index is None:
            columns.append([""] * len(rows))
        else:
            columns.append(comparable(column(rows, definition.sep, index), form_of(definition, index)))
    return list(map(_BETWEEN.join, zip(*columns, strict=True)))
