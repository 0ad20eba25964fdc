"""Writes the rebuilt deposit's CSV files and their definitions.

Definitions with the same fields share one file, whatever their order and separator. One with other
fields keeps a file of its own, so that no row gains or loses a column, a type or an `isRequired`.
"""

import os
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path

from lxml import etree

from rdexfer.errors import BadDeposit
from rdexfer.model.csv_definitions import CsvField, CsvFile, Definition, read_definition
from rdexfer.model.formats import Format
from rdexfer.model.namespaces import tag
from rdexfer.model.objects import CSV
from rdexfer.reader.checksums import Checksum
from rdexfer.reader.csv_quoting import fields_as_written, quote
from rdexfer.rebuild.csv_reader import Row, values
from rdexfer.rebuild.xml_objects import Element, detached
from rdexfer.text import printable

MAX_TABLE_NAME_CHARACTERS = 40
_READ_ALREADY = ("type", "isRequired", "parent")


@dataclass
class _Table:
    definition: Definition
    file: Element
    path: Path
    checksum: Checksum


class CsvWriter:
    """Collects the rows that remain into one file for each layout of a table."""

    def __init__(self, stem: Path, format: Format) -> None:
        self._format = format
        self._stem = stem
        self._tables: dict[Hashable, _Table] = {}
        self._holders: list[Element] = []

    def declare(self, source: Element) -> None:
        """Take the definitions in an element such as `<csvDomain:contents>`, before their rows."""
        holder = detached(source)
        if self._format.wrapped:  # objects beside the definitions are copied apart
            for other in [child for child in holder if child.tag != CSV]:
                holder.remove(other)
        # Only under the same prefixes does a field's `type` mean the same.
        home = next((h for h in self._holders if (h.tag, h.nsmap) == (holder.tag, holder.nsmap)), holder)
        for element in holder.findall(CSV):
            definition = read_definition(element).in_format(self._format)
            if _layout(definition) in self._tables:
                holder.remove(element)
                continue
            path = new_csv_file(self._stem, definition.name)
            checksum = Checksum(CsvFile(path.name, posix_cksum=self._format.posix_cksum))
            self._tables[_layout(definition)] = _Table(
                definition, _sole_file(element, path.name), path, checksum
            )
            # In a move, lxml drops a declaration whose namespace already has another prefix.
            if home is not holder and all(each.nsmap == holder.nsmap for each in element.iter()):
                home.append(element)
        if holder.find(CSV) is not None:
            self._holders.append(holder)

    def append(self, definition: Definition, rows: list[Row]) -> None:
        """Write rows to the file of their table, in its order of columns and with its separator."""
        if (table := self._tables.get(_layout(definition))) is None:
            message = f"the CSV definition {definition.name} is not directly inside a member of <contents>"
            raise BadDeposit(printable(message))
        if (definition.fields, definition.sep) != (table.definition.fields, table.definition.sep):
            sources = dict(zip(_ranked(table.definition), _ranked(definition), strict=True))
            order, sep = [sources[column] for column in sorted(sources)], table.definition.sep
            written = map(fields_as_written, rows, values(rows, definition.sep))
            rows = [sep.join(_quoted_for(sep, fields[column]) for column in order) for fields in written]
        if rows and rows[0].startswith("\ufeff") and not table.path.stat().st_size:
            # At the start of the file, it would be read as a byte order mark.
            first = next(values(rows, table.definition.sep))[0]
            rows = [quote(first) + rows[0][len(first) :], *rows[1:]]
        data = "\r\n".join([*rows, ""]).encode()
        with table.path.open("ab") as out:
            out.write(data)
        table.checksum.update(data)

    def finished_definitions(self) -> Iterator[Element]:
        """Return the elements that define the written files, with their checksums."""
        for table in self._tables.values():
            table.file.set("cksum", str(table.checksum))
        return iter(self._holders)


def new_csv_file(stem: Path, table_name: str) -> Path:
    """Create an empty file for a table, with a name that no file beside it has in any case."""
    name = re.sub(r"[^A-Za-z0-9]", "", table_name)[:MAX_TABLE_NAME_CHARACTERS]
    taken = {each.lower() for each in os.listdir(stem.parent)}
    path, number = Path(f"{stem}_{name}.csv"), 1
    while path.name.lower() in taken:
        number += 1
        path = Path(f"{stem}_{name}-{number}.csv")
    path.touch(0o600)
    return path


def _quoted_for(sep: str, field: str) -> str:
    """Return a field as it was written, with quotes added if it contains the new separator."""
    return quote(field) if sep in field and not field.startswith('"') else field


def _meaning(field: CsvField) -> str:
    others = sorted(pair for pair in field.attributes if pair[0] not in _READ_ALREADY)
    return repr((field.tag, field.type, field.is_required, field.parent, others))


def _layout(definition: Definition) -> Hashable:
    return definition.uri, definition.name, *sorted(map(_meaning, definition.fields))


def _ranked(definition: Definition) -> list[int]:
    """Return the columns in an order that all definitions of one layout share."""
    return sorted(range(len(definition.fields)), key=lambda column: _meaning(definition.fields[column]))


def _sole_file(definition: Element, name: str) -> Element:
    for files in definition.findall(tag("rdeCsv:files")):
        definition.remove(files)
    file = etree.SubElement(etree.SubElement(definition, tag("rdeCsv:files")), tag("rdeCsv:file"))
    file.text = name
    return file
