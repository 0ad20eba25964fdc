"""Exports a FULL deposit as a SQLite database, with the same tables for both models.

No name from a deposit becomes SQL: what the layout has no column for goes into `extra` as JSON.
"""

import json
import sqlite3
from collections.abc import Iterable, Sequence
from copy import copy
from pathlib import Path

from rdexfer.model.csv_definitions import CsvField, Definition, boolean
from rdexfer.model.envelope import Envelope
from rdexfer.model.formats import FORMATS
from rdexfer.model.namespaces import URIS, local_name, token, uri_of, with_prefixes
from rdexfer.model.objects import EXTENSION, HOST, Comparison
from rdexfer.progress import Progress
from rdexfer.rebuild import xml_objects, xml_rows
from rdexfer.rebuild.csv_reader import read_rows, values
from rdexfer.rebuild.layout import FORMAT_VERSION, TABLES, ExportTable, tables_in
from rdexfer.rebuild.xml_objects import Element
from rdexfer.rebuild.xml_writer import serialize

APPLICATION_ID = int.from_bytes(b"RDEx")
_NAME_COLUMNS = {"name", "aName", "originalName", "domain", "host"}
_OTHER = ["namespace", "name", "extra", "xml"]
_STANDARD_URIS = frozenset(URIS.values())

Values = Sequence[str | None]


def export(
    xml: Path,
    envelope: Envelope,
    definitions: Iterable[Definition],
    database: sqlite3.Connection,
    progress: Progress,
) -> None:
    format = FORMATS[envelope.format]
    tables = tables_in(format)
    by_kind = {table.kind.xml_tag: [each for each in tables if each.kind is table.kind] for table in tables}
    by_definition = {(table.kind.csv_uri, table.name): table for table in tables}
    _create(database)
    database.execute(
        "INSERT INTO deposit VALUES (?, ?, ?, ?)",
        (FORMAT_VERSION, envelope.tld, envelope.id, envelope.watermark.isoformat().replace("+00:00", "Z")),
    )
    for root in xml_objects.roots(xml, progress):
        found: dict[str, list[Values]] = {}
        for section in (*xml_objects.sections(root, format), *root.iterchildren(EXTENSION)):
            for element in section:
                for name, row in _xml_rows(element, by_kind):
                    found.setdefault(name, []).append(row)
        for name, rows in found.items():
            _insert(database, name, rows)
    for definition in definitions:
        table = by_definition.get((definition.uri, definition.name))
        for batch in read_rows(xml.parent, definition, progress):
            _insert(database, *_csv_rows(table, definition, values(batch, definition.sep)))
    if format.loose_children:
        _link_hosts_by_roid(database)


def _link_hosts_by_roid(database: sqlite3.Connection) -> None:
    """For rows that came with their host's name, which they keep if it has no ROID."""
    database.execute("CREATE INDEX host_name ON host (name)")
    for table in (table for table in TABLES if table.kind is HOST and table.rows):
        roid = f"(SELECT roid FROM host WHERE name = {table.name}.host)"
        database.execute(f"UPDATE {table.name} SET host = coalesce({roid}, host)")


def _create(database: sqlite3.Connection) -> None:
    database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    database.execute("CREATE TABLE deposit (formatVersion INTEGER, tld TEXT, id TEXT, watermark TEXT)")
    database.execute(f"CREATE TABLE other ({', '.join(f'{name} TEXT' for name in _OTHER)})")
    for table in TABLES:
        columns = ", ".join(f"{name} TEXT{_collation(table, name)}" for name in table.names)
        database.execute(f"CREATE TABLE {table.name} ({columns})")
        # Made before the rows, since sorting afterwards would spill to a folder we do not control.
        database.execute(f"CREATE INDEX {table.name}_key ON {table.name} ({table.names[0]})")


def _collation(table: ExportTable, column: str) -> str:
    named_in_dns = table.kind.fields[0].form is Comparison.DNS_NAME
    is_roid = (table.kind.name, column) == ("host", "host")
    return " COLLATE NOCASE" if named_in_dns and column in _NAME_COLUMNS and not is_roid else ""


def _insert(database: sqlite3.Connection, table: str, rows: list[Values]) -> None:
    if rows:
        database.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows)


def _xml_rows(element: Element, by_kind: dict[str, list[ExportTable]]) -> Iterable[tuple[str, Values]]:
    kind = xml_objects.kind_of(element)
    if kind is None or kind.xml_tag not in by_kind:
        yield "other", (uri_of(element.tag), local_name(element.tag), None, serialize(element).decode())
        return
    parent, *children = by_kind[kind.xml_tag]
    own = next(xml_rows.rows(parent, element))
    # A copy declares only the namespaces that its tags use, which is enough unless a value names one.
    text = serialize(copy(element))
    if element.tag != kind.xml_tag or URIS["xs"].encode() in text:
        text = serialize(element)
    yield parent.name, (*own, None, text.decode())
    for table in children:
        for row in xml_rows.rows(table, element):
            yield table.name, (own[0], *row, None)


def _csv_rows(
    table: ExportTable | None, definition: Definition, rows: Iterable[list[str]]
) -> tuple[str, list[Values]]:
    columns = _columns(table, definition) if table else []
    labels: dict[str, int] = {}
    for index, field in enumerate(definition.fields):
        if index not in columns:
            labels[_label(field) + (f"#{index + 1}" if _label(field) in labels else "")] = index

    def extra(row: list[str]) -> str | None:
        filled = {label: row[index] for label, index in labels.items() if row[index]}
        return json.dumps(filled, ensure_ascii=False) if filled else None

    if table is None:
        return "other", [(definition.uri, definition.name, extra(row), None) for row in rows]
    xml = [] if table.rows else [None]
    return table.name, [
        [
            *[None if index is None else row[index].strip(" \t\r\n") or None for index in columns],
            extra(row),
            *xml,
        ]
        for row in rows
    ]


def _columns(table: ExportTable, definition: Definition) -> list[int | None]:
    """The definition's column for each of the table's. Of a field given in both forms, the "int" one."""
    fields = sorted(enumerate(definition.fields), key=lambda pair: _is_localized(pair[1]))
    keys = [table.kind.field(name).csv for name in table.kind.key] if table.rows else []
    link = next((index for key in keys for index, field in fields if field.tag == key), None)
    by_name = {
        local_name(field.tag) + token(dict(field.attributes).get("index")): index
        for index, field in reversed(fields)
        if index != link and uri_of(field.tag) in _STANDARD_URIS
    }
    own = [by_name.get(column.csv) for column in table.columns]
    return [link, *own] if table.rows else own


def _is_localized(field: CsvField) -> bool:
    return bool(boolean(dict(field.attributes).get("isLoc")))


def _label(field: CsvField) -> str:
    attributes = dict(field.attributes)
    standard = (
        with_prefixes(field.tag) + token(attributes.get("index")) + ("Loc" if _is_localized(field) else "")
    )
    return token(attributes.get("name")) or standard
