"""The tables and columns of the SQLite export, derived from the table in `model.objects`.

They are the CSV model's tables (RFC 9022 section 5), with a column for each property in either model. The
layout is released, so a property that is added to an existing type must be listed in `_NOT_EXPORTED`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from rdexfer.model.formats import FORMATS, RFC, Format
from rdexfer.model.objects import Comparison, ObjectType, Property

FORMAT_VERSION = 1
OTHER = "other"  # the table for whatever has no table of its own
OTHER_COLUMNS = ("namespace", "name", "extra", "xml")

# Where the released layout differs from the table of objects, by object type and property.
_RENAMED = {
    ("domain", "hostObj"): "host",
    ("domain", "hostName"): "host",
    ("domain", "transferExDate"): "exDate",
    ("idnTableRef", "id"): "idnTableId",
    ("idn", "variant"): "type",
}
_SQL_KEYWORDS = {"upDate": "updatedDate"}
_LAST = {("domain", "exDate")}
_NOT_EXPORTED = {("registrar", "whoisName")}
_WITH_XML_DEFAULT = {"addrVersion"}  # any other attribute that is left out is NULL


@dataclass(frozen=True)
class ExportColumn:
    """A column of the export, and the property that fills it."""

    name: str
    property: Property


@dataclass(frozen=True)
class ExportTable:
    """A table of the export. A child table has its parent's key before `columns`."""

    name: str
    kind: ObjectType
    is_child: bool
    columns: tuple[ExportColumn, ...]

    @property
    def names(self) -> list[str]:
        """The names of all its columns, in order."""
        own = [column.name for column in self.columns]
        return [self.kind.name, *own, "extra"] if self.is_child else [*own, "extra", "xml"]

    @property
    def caseless(self) -> set[str]:
        """The names of the columns that have domain or host names."""
        names = {column.name for column in self.columns if column.property.form is Comparison.DNS_NAME}
        if self.is_child and self.kind.field(self.kind.key[0]).form is Comparison.DNS_NAME:
            names.add(self.kind.name)
        return names


def _tables_of(kind: ObjectType) -> Iterator[ExportTable]:
    """Yield the parent table of `kind` and then its child tables."""
    exported = [each for each in kind.properties if _is_exported(kind, each)]
    exported.sort(key=lambda each: (each.name != kind.key[0], (kind.name, each.name) in _LAST))

    def columns(table: str | None) -> tuple[ExportColumn, ...]:
        return tuple(ExportColumn(_column_name(kind, each), each) for each in exported if each.table == table)

    parent, *children = [table.name for table in kind.tables] or [kind.name]
    yield ExportTable(parent, kind, False, columns(None))
    for child in children:
        yield ExportTable(child, kind, True, columns(child))


def _is_exported(kind: ObjectType, property: Property) -> bool:
    # A parent row has room for one address, and for no value that repeats. The rest is in `xml` or `extra`.
    fits = not property.csv_is_localized and (property.table is not None or not property.many)
    return fits and (kind.name, property.name) not in _NOT_EXPORTED


def _column_name(kind: ObjectType, property: Property) -> str:
    return _RENAMED.get((kind.name, property.name)) or _SQL_KEYWORDS.get(property.name, property.name)


def _exported_kinds() -> list[ObjectType]:
    """Return the types of RFC 9022 and those that only a draft has. One without a key goes in `other`."""
    kinds: dict[str, ObjectType] = {}
    for format in (RFC, *FORMATS.values()):
        for kind in format.kinds:
            kinds.setdefault(kind.name, kind)
    return [kind for kind in kinds.values() if kind.key]


TABLES = tuple(table for kind in _exported_kinds() for table in _tables_of(kind))


def tables_in(format: Format) -> list[ExportTable]:
    """Return the tables that `format` can fill, with its own object types and properties."""
    tables = []
    for table in TABLES:
        if kind := format.kind(table.kind):
            properties = {each.name: each for each in format.properties(kind)}
            columns = tuple(
                replace(column, property=_as_exported(properties.get(column.property.name), column.property))
                for column in table.columns
            )
            tables.append(replace(table, kind=kind, columns=columns))
    return tables


def _as_exported(property: Property | None, in_rfc: Property) -> Property:
    """Return a format's version of a property as the export reads it. None is one that it does not have."""
    if property is None:
        return replace(in_rfc, xml=None, csv=None)
    if property.name not in _WITH_XML_DEFAULT:
        property = replace(property, xml_default=None)
    if property.csv_is_localized is not None:
        # The one address is the first in XML. In CSV it is the internationalized one, or else the localized.
        first = property.xml and property.xml.replace("[@type='int']", "[1]")
        property = replace(property, xml=first, csv_is_localized=None)
    return property
