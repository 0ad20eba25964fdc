"""Turns objects of the XML model into rows of the SQLite export."""

import re
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import islice, repeat
from operator import contains
from pathlib import Path
from xml.sax.saxutils import quoteattr

from rdexfer.model.envelope import FormatName
from rdexfer.model.formats import FORMATS
from rdexfer.model.namespaces import URIS, local_name, uri_of
from rdexfer.model.objects import CONTENTS, EXTENSION, ObjectType, Property
from rdexfer.reader.batches import ChildRows, ObjectBatch
from rdexfer.reader.patterns.content_model import ElementModel, ModelGroup, element_model
from rdexfer.reader.patterns.spelling import Scope
from rdexfer.reader.records import trim
from rdexfer.reader.schemas import load_schemas
from rdexfer.reader.xml_batches import ParsedFragment, XmlBatchReader
from rdexfer.reader.xml_split import XmlFragment
from rdexfer.rebuild import xml_objects
from rdexfer.rebuild.database_parts import NULL, DatabasePart, PartWriter, SqlColumn, empty_as_null
from rdexfer.rebuild.layout import OTHER, ExportTable, tables_in
from rdexfer.rebuild.xml_objects import Element
from rdexfer.rebuild.xml_writer import serialize

_XML_SCHEMA_URI = URIS["xs"].encode()
_NAME_AND_DECLARATIONS = re.compile(r"""<\S+(?:\s+xmlns[^=]*=(?:"[^"]*"|'[^']*'))*""")
_ATTRIBUTE_NAME = re.compile(r"""(\S+?)=(?:"[^"]*"|'[^']*')""")

Member = Element | tuple[str, int]  # as in `ParsedFragment.members`


class XmlExporter:
    """Makes a part of the database from each fragment of XML, and returns it with the fragment's size."""

    def __init__(self, schemas: Sequence[Path], format: FormatName, use_patterns: bool) -> None:
        self._schemas = load_schemas(schemas, FORMATS[format])
        self._tables = tables_in(FORMATS[format])
        self._kinds = {table.kind.xml_tag: table.kind for table in self._tables}
        selection: dict[str, list[Property]] = {}
        for table in self._tables:
            selection.setdefault(table.kind.name, []).extend(column.property for column in table.columns)
        self._reader = XmlBatchReader(
            self._schemas,
            selection,
            trim,
            use_patterns=use_patterns and not self._schemas.format.wrapped,  # wrappers differ in scope
            not_by_pattern=self._schemas.kinds.keys() - self._kinds.keys(),
        )
        self._uris: dict[str, list[str]] = {}  # the namespaces that a recognised object can use, by its tag
        self._writer = PartWriter()

    def __call__(self, piece: XmlFragment) -> tuple[DatabasePart, int]:
        parsed = self._reader.parse(piece, keep_blanks=True)
        recognised = {tag: iter(self._recognised_texts(parsed, tag)) for tag in parsed.recognised}
        objects: list[Member] = []
        texts: dict[str, SqlColumn] = {}  # the column `xml`, by the type's name
        others: list[Element] = []
        for member in self._members(parsed):
            if isinstance(member, tuple):
                tag, count = member
                texts.setdefault(self._kinds[tag].name, []).extend(islice(recognised[tag], count))
            elif (kind := xml_objects.kind_of(member, self._schemas)) and kind.xml_tag in self._kinds:
                texts.setdefault(kind.name, []).append(_text_of(member, kind))
                member.tag = kind.xml_tag  # the reader does not know a substitute whose schema is missing
            else:
                others.append(member)
                continue
            objects.append(member)
        batches = self._reader.batches(replace(parsed, members=objects)) if objects else {}
        tables: dict[str, dict[str, SqlColumn]] = {}
        for name, batch in batches.items():
            tables |= _tables_of(
                batch, texts[name], [each for each in self._tables if each.kind.name == name]
            )
        if others:
            tables[OTHER] = {
                "namespace": [uri_of(element.tag) for element in others],
                "name": [local_name(element.tag) for element in others],
                "xml": [serialize(element).decode() for element in others],
            }
        return self._writer.write(tables), piece.size

    def _members(self, parsed: ParsedFragment) -> Iterator[Member]:
        """Yield the members of `<contents>`, and then those of `<extension>`."""
        if parsed.members:
            yield from parsed.members
        else:
            for section in xml_objects.sections(parsed.root, self._schemas.format):
                yield from section
        for section in parsed.root.iterchildren(EXTENSION):
            yield from section

    def _recognised_texts(self, parsed: ParsedFragment, tag: str) -> list[str]:
        if tag not in self._uris:
            self._uris[tag] = list(dict.fromkeys(_uris_in(element_model(self._schemas, tag))))
        around = next(parsed.root.iterchildren(CONTENTS)).nsmap
        scope = {prefix: uri for uri in self._uris[tag] for prefix in around if around[prefix] == uri}
        sources = parsed.recognised[tag].sources
        if b"\r" in parsed.piece.data:
            sources = [source.replace("\r\n", "\n") for source in sources]
        return _standalone(sources, scope)


def _tables_of(
    batch: ObjectBatch, texts: SqlColumn, tables: Sequence[ExportTable]
) -> dict[str, dict[str, SqlColumn]]:
    """Return the columns of a type's tables, of which the parent is the first."""
    parent, *children = tables
    own = _columns(parent, batch)
    found = {parent.name: {**own, "xml": texts}}
    keys = own.get(parent.names[0]) or [NULL] * len(batch)
    for table in children:
        if rows := batch.tables.get(table.name):
            found[table.name] = {table.names[0]: [keys[n] for n in rows.parents], **_columns(table, rows)}
    return found


def _columns(table: ExportTable, rows: ObjectBatch | ChildRows) -> dict[str, SqlColumn]:
    columns: dict[str, SqlColumn] = {}
    for column in table.columns:
        values = rows.columns.get(column.property.name, [])
        if column.property.may_be_empty and "" in values:
            columns[column.name] = [NULL if value is None else value for value in values]
        elif any(values):  # a column that is left out is NULL, at no cost for each row
            columns[column.name] = empty_as_null(values)
    return columns


def _text_of(element: Element, kind: ObjectType) -> str:
    """Return an object as a document of its own."""
    # A copy declares only the namespaces that its tags use, which is enough unless a value names one.
    text = serialize(copy(element))
    if element.tag != kind.xml_tag or _XML_SCHEMA_URI in text:
        text = serialize(element)
    return text.decode()


def _uris_in(model: ElementModel | ModelGroup | None) -> Iterator[str]:
    """Yield the namespace of each element in a content model, in order."""
    if isinstance(model, ElementModel):
        yield uri_of(model.tag)
        if model.children is not None:
            yield from _uris_in(model.children.term)
    elif model is not None:
        for member in model.members:
            yield from _uris_in(member.term)


def _standalone(sources: list[str], scope: Scope) -> list[str]:
    """Return recognised objects as documents of their own, which declare what they use of `scope`.

    Only their tags can use a prefix, and any "<" in them starts a tag.
    """
    uses = [map(contains, sources, repeat(f"<{prefix}:" if prefix else "<")) for prefix in scope]
    old_tags = [source[: source.index(">")] for source in sources]
    cases = list(zip(old_tags, *uses, strict=True))
    new_tags = {}
    for case in set(cases):
        used = {
            prefix: uri for (prefix, uri), is_used in zip(scope.items(), case[1:], strict=True) if is_used
        }
        new_tags[case] = _with_declarations(case[0], used)
    return [
        source.replace(case[0], new_tags[case], 1).rstrip()
        for source, case in zip(sources, cases, strict=True)
    ]


def _with_declarations(start_tag: str, scope: Scope) -> str:
    """Add to an unclosed start tag the declarations in `scope` that it does not override."""
    written = _ATTRIBUTE_NAME.findall(start_tag)
    names = {f"xmlns:{prefix}" if prefix else "xmlns": uri for prefix, uri in scope.items()}
    added = "".join(f" {name}={quoteattr(uri)}" for name, uri in names.items() if name not in written)
    head = _NAME_AND_DECLARATIONS.match(start_tag)
    assert head
    return head[0] + added + start_tag[head.end() :]
