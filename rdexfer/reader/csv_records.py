"""Finds the properties of an object type among the columns of a CSV definition."""

from collections.abc import Iterable

from rdexfer.model.csv_definitions import CsvField, Definition, boolean
from rdexfer.model.namespaces import tag, token
from rdexfer.model.objects import ObjectType, Property

MAX_CHILD_ROWS = 100_000  # of one object
CUSTOM_FIELD = tag("rdeCsv:fCustom")


def is_localized(field: CsvField) -> bool:
    """Return whether the field has the localized form of its value (`isLoc`)."""
    return bool(boolean(dict(field.attributes).get("isLoc")))


def index_of(field: CsvField) -> str:
    """Return the field's `index`, which numbers the lines of a street, or "" if it has none."""
    return token(dict(field.attributes).get("index"))


def column_of(definition: Definition, property: Property, *, or_custom: bool = False) -> int | None:
    """Return the column that has `property`. Of two forms, the internationalized one is chosen.

    With `or_custom`, a property that has no standard field is found in a custom field of its name, which is
    how a conversion writes it.
    """
    if property.csv is None:
        custom = (
            column
            for column, field in enumerate(definition.fields)
            if field.tag == CUSTOM_FIELD and token(dict(field.attributes).get("name")) == property.name
        )
        return next(custom, None) if or_custom else None
    wanted = tag(property.csv), "" if property.csv_index is None else str(property.csv_index)
    found = [
        (is_localized(field), column)
        for column, field in enumerate(definition.fields)
        if (field.tag, index_of(field)) == wanted and property.csv_is_localized in (None, is_localized(field))
    ]
    return min(found)[1] if found else None


def table_of(kind: ObjectType, definition: Definition) -> str | None:
    """Return the definition's name as `Property.table` has it, which is None for the parent table."""
    return None if definition.name == kind.tables[0].name else definition.name


def columns_by_property(
    kind: ObjectType, definition: Definition, properties: Iterable[Property]
) -> dict[str, int]:
    """Return the column of each of `properties` that is in a standard or a custom field, by its name."""
    table = table_of(kind, definition)
    columns = {
        each.name: column_of(definition, each, or_custom=True) for each in properties if each.table == table
    }
    return {name: column for name, column in columns.items() if column is not None}


def link_of(kind: ObjectType, definition: Definition) -> str:
    """Return the key field by which the rows of a child definition name their parent."""
    present = (name for name in kind.key if definition.column(kind.field(name).csv) is not None)
    return next(present, kind.key[0])
