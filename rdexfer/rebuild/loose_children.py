"""Replays child rows that outlive a changed parent and are deleted singly (`Format.loose_children`)."""

import sqlite3
from collections.abc import Callable, Sequence

from rdexfer.model.child_rows import form_of, row_key
from rdexfer.model.csv_definitions import Definition
from rdexfer.model.keys import SEPARATOR, comparable
from rdexfer.model.relations import ParentLink
from rdexfer.rebuild import csv_objects
from rdexfer.rebuild.csv_reader import Row, column
from rdexfer.rebuild.tombstones import QUALIFIED, UNQUALIFIED, Batch, Tombstones

_NEVER = 2**62
_Match = tuple[str, tuple[str, ...]]  # the field that names the parent, and the fields that must agree


class LooseChildren:
    """Works out which child rows remain at the end of a chain."""

    def __init__(
        self, endings: Tombstones, database: sqlite3.Connection, warn: Callable[[str], None]
    ) -> None:
        self._endings = endings
        self._database = database
        self._warn = warn
        self._matches: dict[str, dict[_Match, None]] = {}  # by table name, since a csvDelete has no namespace
        # Unlike `Tombstones`, this keeps every change, since only a parent's next one says what became of it.
        database.execute("CREATE TABLE change (name TEXT, position INTEGER, successor TEXT)")
        database.execute("CREATE INDEX change_name ON change (name, position)")
        # The versions of parents that may share their name with others (`ObjectType.key_qualifier`).
        database.execute("CREATE TABLE namesake (tag, field, name, start, end, is_deleted)")
        database.execute("CREATE INDEX namesake_name ON namesake (name)")

    def note_parents(self, batch: Batch[Row], *, deleted: bool) -> None:
        """Record that these rows delete or replace earlier parents."""
        kind = batch.kind
        keys = list(map(SEPARATOR.join, zip(*map(batch.column, kind.key), strict=True)))
        for field, values in self._endings.names(batch, kind.deleted_by if deleted else kind.key):
            changes = (
                (f"{kind.xml_tag} {field} {value}", position, None if deleted else key)
                for value, position, key in zip(values, batch.positions, keys, strict=True)
                if value
            )
            self._database.executemany("INSERT INTO change VALUES (?, ?, ?)", changes)

    def note_rows(self, definition: Definition, link: ParentLink, rows: list[Row], position: int) -> None:
        """Record that these rows, added or deleted, end the earlier ones that they match."""
        key = row_key(definition, link)
        match = link.fields[0], tuple(name for name, index in key.items() if index is not None)
        self._matches.setdefault(definition.name, {})[match] = None
        values = _values(definition, link, match, rows)
        self._endings.add(_scope(definition, link, match), ((value, position) for value in values))

    def cascade(self, parents: Batch[Row], ended: set[int]) -> None:
        """End the rows of parents that were deleted, and those that know a parent by a name it has lost."""
        kind, last = parents.kind, parents.kind.key[-1]
        namesakes: set[int] = set()
        if kind.key_qualifier:
            scope = kind.xml_tag, UNQUALIFIED
            namesakes = self._endings.named_later(scope, parents.column(last), parents.positions)
        names = _names(parents) if ended or namesakes else []
        for index in ended | namesakes:
            marks = ", ".join("?" * len(names[index]))
            start = parents.positions[index]
            position, successor = self._database.execute(
                f"SELECT min(position), successor FROM change WHERE name IN ({marks}) AND position > ?",
                (*names[index], start),
            ).fetchone()
            is_deleted = position is not None and successor is None
            if index in namesakes:
                version = (
                    kind.xml_tag,
                    last,
                    parents.column(last)[index],
                    start,
                    position or _NEVER,
                    is_deleted,
                )
                self._database.execute("INSERT INTO namesake VALUES (?, ?, ?, ?, ?, ?)", version)
            if position is None:
                continue
            kept = [None] * len(kind.key) if is_deleted else successor.split(SEPARATOR)
            for field, new in zip(kind.key, kept, strict=True):
                is_shared = is_deleted and field == last and index in namesakes
                if (old := parents.column(field)[index]) != new and not is_shared:
                    fate = "deleted" if is_deleted else "renamed"
                    self._endings.add((f"{fate} {kind.xml_tag}", field), [(old, position)])

    def cascade_namesakes(self) -> None:
        """End the rows that give only a shared name, where the last parent with that name was deleted."""
        for tag, field, name, position in self._database.execute("""
            SELECT tag, field, name, end FROM namesake d WHERE is_deleted AND NOT EXISTS (
                SELECT 1 FROM namesake WHERE name = d.name AND tag = d.tag AND start < d.end AND end > d.end)
        """):
            self._endings.add((f"deleted {tag}", field), [(name, position)])

    def ended(
        self, definition: Definition, link: ParentLink, rows: list[Row], positions: Sequence[int]
    ) -> set[int]:
        """Return the indexes of the child rows that a later row or a change to their parent ends."""
        batch = csv_objects.child_batch(link, definition, rows, positions)
        kind, field, table, ended = batch.kind, link.fields[0], definition.name, set()
        for match in self._matches.get(table, ()):
            if match[0] not in kind.key:
                continue
            index = definition.column(kind.field(match[0]).csv)
            if index is None:
                self._warn(
                    f"{table} names a {kind.name} now by name and now by ROID; such rows were not matched"
                )
                continue
            values = _values(definition, ParentLink(kind, match[:1], (index,)), match, rows)
            ended |= self._endings.named_later(_scope(definition, link, match), values, positions)
        parents = batch.column(field)
        ended |= self._endings.named_later((f"deleted {kind.xml_tag}", field), parents, positions)
        renamed = self._endings.named_later((f"renamed {kind.xml_tag}", field), parents, positions)
        if lost := renamed - ended:
            name = parents[min(lost)]
            self._warn(f"rows of {table} were left out with the old name of a {kind.name}, {name}")
        return ended | renamed


def _names(batch: Batch[Row]) -> list[list[str]]:
    """Return, for each object, every name by which a later row can delete or replace it."""
    kind = batch.kind
    fields = (*kind.deleted_by, QUALIFIED, UNQUALIFIED) if kind.key_qualifier else kind.deleted_by
    return [
        [f"{kind.xml_tag} {field} {value}" for field, value in zip(fields, values, strict=True) if value]
        for values in zip(*map(batch.values, fields), strict=True)
    ]


def _scope(definition: Definition, link: ParentLink, match: _Match) -> tuple[str, str]:
    parent = link.parent.name if link.parent else ""
    return f"rows of {parent} {definition.name}", " ".join((match[0], *match[1]))


def _values(definition: Definition, link: ParentLink, match: _Match, rows: list[Row]) -> list[str]:
    key = row_key(definition, link)
    columns = [csv_objects.child_batch(link, definition, rows, ()).column(link.fields[0])]
    for index in map(key.get, match[1]):
        if index is None:
            columns.append([""] * len(rows))
        else:
            columns.append(comparable(column(rows, definition.sep, index), form_of(definition, index)))
    return list(map(SEPARATOR.join, zip(*columns, strict=True)))
