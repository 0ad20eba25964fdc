"""Exports a FULL deposit as a SQLite database, with the same tables for both models.

No name from a deposit becomes SQL: what the layout has no column for goes into `extra` as JSON. XML objects
are read as records. CSV rows are copied table by table, since records would need a sort.
"""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from pathlib import Path

from rdexfer.model.csv_definitions import CsvField, Definition
from rdexfer.model.envelope import Envelope
from rdexfer.model.formats import FORMATS
from rdexfer.model.namespaces import URIS, local_name, tag, token, uri_of, with_prefixes
from rdexfer.model.objects import EXTENSION, HOST, Property
from rdexfer.progress import Progress
from rdexfer.reader.csv_quoting import fields_as_written
from rdexfer.reader.csv_records import column_of, index_of, is_localized
from rdexfer.reader.records import RecordRow, trim
from rdexfer.reader.schemas import SchemaSet
from rdexfer.reader.xml_records import XmlRecordReader
from rdexfer.rebuild import xml_objects
from rdexfer.rebuild.csv_reader import read_rows, values
from rdexfer.rebuild.layout import FORMAT_VERSION, TABLES, ExportTable, tables_in
from rdexfer.rebuild.xml_objects import Element
from rdexfer.rebuild.xml_writer import serialize

APPLICATION_ID = int.from_bytes(b"RDEx")
_OTHER_COLUMNS = ["namespace", "name", "extra", "xml"]
_STANDARD_URIS = frozenset(URIS.values())
_XML_SCHEMA_URI = URIS["xs"].encode()

SqlRow = Sequence[str | None]


def export(
    xml: Path,
    envelope: Envelope,
    definitions: Iterable[Definition],
    schemas: SchemaSet,
    database: sqlite3.Connection,
    progress: Progress,
) -> None:
    """Create the tables in the empty `database`, and fill them from the FULL deposit `xml`."""
    format = FORMATS[envelope.format]
    tables = tables_in(format)
    _create(database)
    database.execute(
        "INSERT INTO deposit VALUES (?, ?, ?, ?)",
        (FORMAT_VERSION, envelope.tld, envelope.id, envelope.watermark.isoformat().replace("+00:00", "Z")),
    )
    xml_rows = _XmlRows(tables, schemas)
    for root in xml_objects.roots(xml, progress):
        found: dict[str, list[SqlRow]] = {}
        for section in (*xml_objects.sections(root, format), *root.iterchildren(EXTENSION)):
            for element in section:
                for name, row in xml_rows.of(element):
                    found.setdefault(name, []).append(row)
        for name, rows in found.items():
            _insert(database, name, rows)
    by_definition = {(table.kind.csv_uri, table.name): table for table in tables}
    for definition in definitions:
        csv_rows = _CsvRows(by_definition.get((definition.uri, definition.name)), definition)
        for batch in read_rows(xml.parent, definition, progress):
            _insert(database, csv_rows.table_name, csv_rows.of(batch))
    if format.loose_children:
        _link_hosts_by_roid(database)


def _create(database: sqlite3.Connection) -> None:
    database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    database.execute("CREATE TABLE deposit (formatVersion INTEGER, tld TEXT, id TEXT, watermark TEXT)")
    database.execute(f"CREATE TABLE other ({', '.join(f'{name} TEXT' for name in _OTHER_COLUMNS)})")
    for table in TABLES:
        columns = ", ".join(
            f"{name} TEXT COLLATE NOCASE" if name in table.caseless else f"{name} TEXT"
            for name in table.names
        )
        database.execute(f"CREATE TABLE {table.name} ({columns})")
        # Made before the rows, since sorting afterwards would spill to a folder we do not control.
        database.execute(f"CREATE INDEX {table.name}_key ON {table.name} ({table.names[0]})")


def _insert(database: sqlite3.Connection, table: str, rows: list[SqlRow]) -> None:
    if rows:
        database.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows)


def _link_hosts_by_roid(database: sqlite3.Connection) -> None:
    """Replace the host's name with its ROID in each of its child rows, if the host has a ROID."""
    database.execute("CREATE INDEX host_name ON host (name)")
    for table in TABLES:
        if table.kind is HOST and table.is_child:
            roid = f"(SELECT roid FROM host WHERE name = {table.name}.host)"
            database.execute(f"UPDATE {table.name} SET host = coalesce({roid}, host)")


class _XmlRows:
    """Turns objects of the XML model into rows of `tables`."""

    def __init__(self, tables: Sequence[ExportTable], schemas: SchemaSet) -> None:
        self._schemas = schemas
        self._parents = {table.kind.xml_tag: table.name for table in tables if not table.is_child}
        self._properties = {table.name: [column.property for column in table.columns] for table in tables}
        selection: dict[str, list[Property]] = {}
        for table in tables:
            selection.setdefault(table.kind.name, []).extend(self._properties[table.name])
        self._reader = XmlRecordReader(selection, trim)

    def of(self, element: Element) -> Iterator[tuple[str, SqlRow]]:
        """Yield the rows for a member of `<contents>`, each with its table's name."""
        kind = xml_objects.kind_of(element, self._schemas)
        if kind is None or kind.xml_tag not in self._parents:
            yield "other", (uri_of(element.tag), local_name(element.tag), None, serialize(element).decode())
            return
        # A copy declares only the namespaces that its tags use, which is enough unless a value names one.
        text = serialize(copy(element))
        if element.tag != kind.xml_tag or _XML_SCHEMA_URI in text:
            text = serialize(element)
        record, parent = self._reader.read(kind, element), self._parents[kind.xml_tag]
        own = self._values(parent, record.values)
        yield parent, (*own, None, text.decode())
        for table, rows in record.rows.items():
            for row in rows:
                yield table, (own[0], *self._values(table, row), None)

    def _values(self, table: str, row: RecordRow) -> list[str | None]:
        return [
            row.get(each.name) if each.may_be_empty else row.get(each.name) or None
            for each in self._properties[table]
        ]


class _CsvRows:
    """Turns the rows of one CSV definition into rows of `table`, or of `other` if that is None."""

    def __init__(self, table: ExportTable | None, definition: Definition) -> None:
        self.table_name = table.name if table else "other"
        self._sep = definition.sep
        # The definition's column for each of the table's, and the values that come before and after those.
        self._sources: list[int | None] = []
        self._before: list[str | None] = [] if table else [definition.uri, definition.name]
        self._after: list[str | None] = [] if table and table.is_child else [None]
        self._may_be_empty: list[tuple[int, int]] = []  # the table's column and the definition's
        if table:
            link = _link_column(table, definition)
            if table.is_child:
                self._sources.append(link)
            for column in table.columns:
                source = _source_column(definition, column.property, link)
                if source is not None and column.property.may_be_empty:
                    self._may_be_empty.append((len(self._sources), source))
                self._sources.append(source)
        self._extra: dict[str, int] = {}
        for index, field in enumerate(definition.fields):
            if index not in self._sources:
                label = _label(field)
                self._extra[f"{label}#{index + 1}" if label in self._extra else label] = index

    def of(self, batch: list[str]) -> list[SqlRow]:
        """Return the table's rows for the rows in `batch`, which are as the file has them."""
        keeps_empty = bool(self._may_be_empty or self._extra)
        rows: list[SqlRow] = []
        for text, row in zip(batch, values(batch, self._sep), strict=True):
            own = [None if index is None else row[index].strip(" \t\r\n") or None for index in self._sources]
            # In `written`, a quoted empty field is `""` and only a bare one is empty.
            written = fields_as_written(text, row) if keeps_empty and '""' in text else row
            if written is not row:
                for position, index in self._may_be_empty:
                    if written[index] == '""':
                        own[position] = ""
            extra = None
            if self._extra:
                filled = {label: row[index] for label, index in self._extra.items() if written[index]}
                extra = json.dumps(filled, ensure_ascii=False) if filled else None
            rows.append([*self._before, *own, extra, *self._after])
        return rows


def _link_column(table: ExportTable, definition: Definition) -> int | None:
    """Return the column in which a child row names its parent."""
    if not table.is_child:
        return None
    columns = (definition.column(table.kind.field(name).csv) for name in table.kind.key)
    return next((column for column in columns if column is not None), None)


def _source_column(definition: Definition, property: Property, link: int | None) -> int | None:
    """Return the column of `property`, or else that of its namesake in another standard namespace.

    A sender may, for example, give an NNDN the field csvDomain:fOriginalName.
    """
    column = column_of(definition, property)
    if column is not None or property.csv is None or property.csv_index is not None:
        return column
    name = local_name(tag(property.csv))
    for column, field in enumerate(definition.fields):
        if column != link and local_name(field.tag) == name and uri_of(field.tag) in _STANDARD_URIS:
            return column
    return None


def _label(field: CsvField) -> str:
    """Return the key under which a field's value goes into `extra`."""
    standard = with_prefixes(field.tag) + index_of(field) + ("Loc" if is_localized(field) else "")
    return token(dict(field.attributes).get("name")) or standard
