"""Turns rows of the CSV model into rows of the SQLite export, table by table, since objects need a sort."""

import json
from itertools import chain, repeat

from rdexfer.model.csv_definitions import CsvField, Definition
from rdexfer.model.namespaces import URIS, local_name, tag, token, uri_of, with_prefixes
from rdexfer.model.objects import Property
from rdexfer.reader.csv_quoting import fields_as_written
from rdexfer.reader.csv_records import column_of, index_of, is_localized
from rdexfer.rebuild.csv_reader import Row, values
from rdexfer.rebuild.database_parts import DatabasePart, PartWriter, SqlColumn, empty_as_null
from rdexfer.rebuild.layout import OTHER, ExportTable

_STANDARD_URIS = frozenset(URIS.values())
_SPACES = " \t\r\n"


class CsvMapping:
    """Says which field of one CSV definition fills each column of `table`, or of `other` if that is None."""

    def __init__(self, table: ExportTable | None, definition: Definition) -> None:
        self.table_name = table.name if table else OTHER
        self._sep, self._width = definition.sep, len(definition.fields)
        self._constants = {} if table else {"namespace": definition.uri, "name": definition.name}
        self._sources: dict[str, int] = {}  # the definition's column, by the name of the table's
        self._may_be_empty: list[str] = []
        if table:
            link = _link_column(table, definition)
            if link is not None:
                self._sources[table.names[0]] = link
            for column in table.columns:
                if (source := _source_column(definition, column.property, link)) is not None:
                    self._sources[column.name] = source
                    if column.property.may_be_empty:
                        self._may_be_empty.append(column.name)
        self._extra: dict[str, int] = {}
        for index, field in enumerate(definition.fields):
            if index not in self._sources.values():
                label = _label(field)
                self._extra[f"{label}#{index + 1}" if label in self._extra else label] = index

    def columns(self, rows: list[Row]) -> dict[str, SqlColumn]:
        """Return the table's columns for `rows`, which are as the file has them."""
        text, width = self._sep.join(rows), self._width
        fields = list(chain.from_iterable(values(rows, self._sep))) if '"' in text else text.split(self._sep)
        has_spaces = any(space in text for space in _SPACES)
        columns: dict[str, SqlColumn] = {name: [value] * len(rows) for name, value in self._constants.items()}
        for name, index in self._sources.items():
            own = fields[index::width]
            columns[name] = empty_as_null(map(str.strip, own, repeat(_SPACES)) if has_spaces else own)
        # In `written`, a quoted empty field is `""` and only a bare one is empty.
        written = fields
        if (self._may_be_empty or self._extra) and '""' in text:
            written = fields.copy()
            for number, row in enumerate(rows):
                if '""' in row:
                    span = slice(number * width, (number + 1) * width)
                    written[span] = fields_as_written(row, fields[span])
            for name in self._may_be_empty:
                pairs = zip(columns[name], written[self._sources[name] :: width], strict=True)
                columns[name] = ["" if as_written == '""' else value for value, as_written in pairs]
        if self._extra:
            starts = range(0, len(fields), width)
            columns["extra"] = empty_as_null(self._extra_of(fields, written, start) for start in starts)
        return columns

    def _extra_of(self, fields: list[str], written: list[str], start: int) -> str | None:
        """Return the `extra` of the row whose first field is at `start`."""
        filled = {label: fields[start + n] for label, n in self._extra.items() if written[start + n]}
        return json.dumps(filled, ensure_ascii=False) if filled else None


class CsvExporter:
    """Makes a part of the database from each batch of CSV rows."""

    def __init__(self) -> None:
        self._writer = PartWriter()

    def __call__(self, batch: tuple[CsvMapping, list[Row]]) -> DatabasePart:
        mapping, rows = batch
        return self._writer.write({mapping.table_name: mapping.columns(rows)})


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
