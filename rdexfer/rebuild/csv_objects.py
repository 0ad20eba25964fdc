"""Says which object each row of the CSV model belongs to (RFC 9022 section 4.6.1)."""

from collections.abc import Iterable, Sequence
from functools import cache, partial

from rdexfer.model.csv_definitions import Definition
from rdexfer.model.formats import Format
from rdexfer.model.objects import Field, ObjectType
from rdexfer.rebuild.csv_reader import Row, column
from rdexfer.rebuild.tombstones import Batch, comparable

Link = tuple[ObjectType, Field]


class Relations:
    """The parent and child tables among all of a chain's definitions."""

    def __init__(self, definitions: Iterable[Definition], format: Format) -> None:
        self._kinds = format.kinds
        distinct = {(each.uri, each.name, each.deletes, each.fields): each for each in definitions}
        self._definitions = list(distinct.values())
        self._parents = {(kind.csv_uri, kind.tables[0].name): kind for kind in self._kinds if kind.tables}
        for definition in self._definitions:
            is_root = definition.fields and not definition.deletes and not _marked(definition)
            if is_root and definition.kind is None and (definition.uri, definition.name) not in self._parents:
                self._parents[definition.uri, definition.name] = self._profile_kind(definition)

    def parent_kind(self, definition: Definition) -> ObjectType | None:
        """The kind of the rows of a parent table, or of a table of deletes."""
        return self._parents.get((definition.uri, definition.name))

    def is_counted(self, kind: ObjectType) -> bool:
        """The header counts a namespace's primary objects (section 5.9.1): those of its first table."""
        return kind is next(each for each in self._parents.values() if each.csv_uri == kind.csv_uri)

    def link(self, child: Definition) -> Link | None:
        """The kind that a child table's rows belong to, and the field that says to which object."""
        own = [kind for kind in self._parents.values() if kind.csv_uri == child.uri]
        marked = _marked(child)
        # A profile's own namespace may hold further rows of the standard objects.
        for kind in own if child.kind else (*own, *self._kinds):
            for field in map(kind.field, kind.key):
                if field.csv in (marked or [each.tag for each in child.fields]):
                    return kind, field
        if own and marked:
            return own[0], _field(own[0], marked[0])
        return None

    def _profile_kind(self, parent: Definition) -> ObjectType:
        """Its key is the field that its deletes or its children name, or else its first."""
        related = [each for each in self._definitions if each.uri == parent.uri]
        named = [
            field.tag
            for each in related
            if each.deletes and each.name == parent.name
            for field in each.fields
        ]
        named += [tag for each in related for tag in _marked(each)]
        key = next((tag for tag in named if parent.column(tag) is not None), parent.fields[0].tag)
        # Tables of one namespace must not end each other's rows, so each gets a name of its own.
        name = f"{{{parent.uri} {parent.name}}}row"
        return ObjectType(
            f"table {parent.name}", name, name, parent.uri, (key,), (key,), (Field(key, None, key),)
        )


def batch(
    kind: ObjectType,
    definition: Definition,
    rows: list[Row],
    positions: Sequence[int],
    link: Field | None = None,
) -> Batch[Row]:
    """In a child table only the `link` to the parent is a field of the object."""
    return Batch(kind, definition.uri, rows, positions, cache(partial(_column, kind, definition, rows, link)))


def _marked(definition: Definition) -> list[str]:
    return [field.tag for field in definition.fields if field.parent]


def _field(kind: ObjectType, name_or_tag: str) -> Field:
    known = (field for field in kind.fields if name_or_tag in (field.name, field.csv) and not field.table)
    return next(known, Field(name_or_tag, None, name_or_tag))


def _column(
    kind: ObjectType, definition: Definition, rows: list[Row], link: Field | None, name: str
) -> list[str]:
    field = _field(kind, name)
    columns = [index for index, each in enumerate(definition.fields) if each.tag == field.csv]
    if not columns or (link and link != field):
        return [""] * len(rows)
    # A child may hold the key's field twice: for its parent, and for some other object.
    chosen = next((index for index in columns if definition.fields[index].parent), columns[0])
    return comparable(column(rows, definition.sep, chosen), field.form)
