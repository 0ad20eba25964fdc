"""Reads the identifiers of the CSV model's rows in batches."""

from collections.abc import Sequence
from functools import cache, partial

from rdexfer.model.csv_definitions import Definition
from rdexfer.model.keys import comparable, compound
from rdexfer.model.objects import ObjectType
from rdexfer.model.profile_objects import ProfileType
from rdexfer.model.relations import ParentLink, property_columns
from rdexfer.rebuild.csv_reader import Row, column
from rdexfer.rebuild.tombstones import Batch


def batch(kind: ObjectType, definition: Definition, rows: list[Row], positions: Sequence[int]) -> Batch[Row]:
    """Return rows of objects, or of deletes, as a batch."""
    return Batch(kind, definition.uri, rows, positions, cache(partial(_column, kind, definition, rows)))


def child_batch(
    link: ParentLink, definition: Definition, rows: list[Row], positions: Sequence[int]
) -> Batch[Row]:
    """Return child rows as a batch of their parents, of which only the linking field is known."""
    kind = link.parent
    assert kind is not None, "rows without a parent table have no batch"

    def parent_column(name: str) -> list[str]:
        if name != link_field(link):
            return [""] * len(rows)
        if isinstance(kind, ProfileType):
            return _compound(kind, definition, rows, dict(zip(link.fields, link.columns, strict=True)))
        return comparable(column(rows, definition.sep, link.columns[0]), kind.field(name).form)

    return Batch(kind, definition.uri, rows, positions, cache(parent_column))


def link_field(link: ParentLink) -> str:
    """Return the parent's field by which a child table names it."""
    return link.parent.field_for(link.fields) if isinstance(link.parent, ProfileType) else link.fields[0]


def _column(kind: ObjectType, definition: Definition, rows: list[Row], name: str) -> list[str]:
    if isinstance(kind, ProfileType):
        columns, wanted = property_columns(definition), kind.properties_of(name)
        if columns.keys() >= set(wanted):
            return _compound(kind, definition, rows, {each: columns[each] for each in wanted})
    for field in kind.fields:
        if field.name == name and not field.table and (index := definition.column(field.csv)) is not None:
            return comparable(column(rows, definition.sep, index), field.form)
    return [""] * len(rows)


def _compound(
    kind: ProfileType, definition: Definition, rows: list[Row], columns: dict[str, int]
) -> list[str]:
    parts = [
        comparable(column(rows, definition.sep, index), kind.comparison(name))
        for name, index in columns.items()
    ]
    return list(map(compound, zip(*parts, strict=True)))
