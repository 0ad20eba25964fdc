"""Makes lines for what the standard properties do not cover: policies and a profile's additions.

Such a line has a type, a key, and the properties as one JSON object. The rest goes in `not_compared`.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from lxml import etree

from rdexfer.compare.lines import LineRules
from rdexfer.compare.reasons import ONLY_IN_XML
from rdexfer.compare.spool import FIELD, PERSONAL, LineSpool, pack
from rdexfer.model.csv_definitions import CsvField, Definition, type_name
from rdexfer.model.keys import SEPARATOR, comparable
from rdexfer.model.namespaces import URIS, local_name, token, uri_of, with_prefixes
from rdexfer.model.objects import HEADER, HOST, POLICY, REGISTRAR, Comparison, ObjectType
from rdexfer.model.policy import read_policy
from rdexfer.model.profile_objects import KEY, ProfileType, comparison_of, named_key
from rdexfer.reader.batches import ObjectBatch
from rdexfer.reader.csv_records import is_localized, link_of
from rdexfer.reader.profile_types import identify, xml_types
from rdexfer.reader.schemas import load_schemas
from rdexfer.reader.xml_records import XmlRecordReader
from rdexfer.rebuild import csv_reader
from rdexfer.rebuild.state import OtherMember, RegistryState, UncoveredCsv
from rdexfer.rebuild.state_readers import KINDS
from rdexfer.verify.csv_spools import escape

Element = etree._Element
Entry = tuple[str, Mapping[str, Any]]  # a key, and the properties

_XSI = "{http://www.w3.org/2001/XMLSchema-instance}"
_XSI_TYPE = f"{_XSI}type"
_STANDARD_URIS = frozenset(URIS.values())

_OTHER_MODEL = "a profile adds it, and the other side is in the other model"


class ExtrasWriter:
    """Adds the lines of one side that are not standard objects to its spool."""

    def __init__(
        self, state: RegistryState, rules: LineRules, spool: LineSpool, has_profile_tables: bool
    ) -> None:
        self._state, self._rules, self._spool = state, rules, spool
        # One side may then have as a table what the other has as elements.
        self._skips_profile_objects = has_profile_tables and bool(rules.across_models)
        self._types = xml_types(load_schemas(state.options.schemas), state.options.object_keys)
        self._identifiers = XmlRecordReader(
            {name: [each for each in kind.properties if each.identifier] for name, kind in KINDS.items()}
        )
        self._parser = etree.XMLParser(resolve_entities=False, remove_comments=True, remove_pis=True)
        self.not_compared: dict[str, str] = {}

    def add_member(self, member: OtherMember) -> None:
        """Add a policy, a profile's object, or what a profile adds to a standard object."""
        if member.tag == HEADER:
            return  # it describes the deposit, and its counts follow from the objects
        element = etree.fromstring(member.xml, self._parser)
        if member.kind:
            self._add_extension(KINDS[member.kind], element)
        elif member.tag != POLICY:
            self._add_profile_object(element)
        elif self._rules.across_models:
            self.not_compared["policies"] = ONLY_IN_XML
        else:
            self._add("policy", [(_policy_key(element), {})])

    def add_uncovered_csv(self) -> None:
        """Add the rows of a profile's tables, and the fields that no property covers."""
        for uncovered in self._state.uncovered_csv():
            definition = uncovered.definition
            title = f"table {definition.name}"
            if definition.uri not in _STANDARD_URIS:
                title = f"table {{{definition.uri}}}{definition.name}"
            reason = self._obstacle(definition)
            for entries in self._csv_entries(uncovered):
                if entries and reason:
                    self.not_compared[f"{title}, {', '.join(map(_field_name, uncovered.fields))}"] = reason
                    break
                self._add(title, entries)

    def _add(self, kind: str, entries: list[Entry]) -> None:
        if entries:
            kind, keys = escape(kind), [key for key, _ in entries]
            lines = (FIELD.join((kind, key, json.dumps(found, sort_keys=True))) for key, found in entries)
            self._spool.add(pack(kind, keys, lines))

    def _add_extension(self, kind: ObjectType, element: Element) -> None:
        title = f"{kind.name} extension"
        if kind.name in self._rules.across_models:
            self.not_compared[title] = _OTHER_MODEL
            return
        properties = _grouped(_additions(element))
        if element.tag != kind.xml_tag:
            properties["element"] = [element.tag]
        [key] = self._rules.keys(ObjectBatch.of_records([self._identifiers.read(kind, element)]))
        self._add(title, [(key, properties)])

    def _add_profile_object(self, element: Element) -> None:
        title = with_prefixes(element.tag)
        if self._skips_profile_objects:
            self.not_compared[title] = _OTHER_MODEL
            return
        kind = self._types.type_of(element)
        if isinstance(kind, ProfileType):
            children = [_child(each, kind.comparison(local_name(each.tag))) for each in element]
            key = _personal_key(identify(kind, [element], KEY)[0].split(SEPARATOR)[1:])
        else:
            children, key = [_child(each) for each in element], ""
        properties = _grouped([*_attributes(element), *_text(element), *children])
        self._add(title, [(key or _personal_key([json.dumps(properties, sort_keys=True)]), properties)])

    def _obstacle(self, definition: Definition) -> str | None:
        """Return why the definition's uncovered fields cannot be compared, or None if they can."""
        rules, kind = self._rules, definition.kind
        if kind is None:
            return _OTHER_MODEL if rules.across_models else None
        if kind.name in rules.across_models:
            return "no standard property has it, and the other side is in the XML model"
        if (kind is HOST and rules.ignore_roids) or (kind is REGISTRAR and rules.by_gurid):
            return f"its rows name a {kind.name} by an identifier that is not compared"
        return None

    def _csv_entries(self, uncovered: UncoveredCsv) -> Iterator[list[Entry]]:
        """Yield the rows that have a value in an uncovered field, in batches."""
        definition, state = uncovered.definition, self._state
        names = list(map(_field_name, definition.fields))
        # Fields without a name of their own, such as two <fCustom/>, go by their order.
        names = [f"{name} #{n}" if (n := names[:at].count(name)) else name for at, name in enumerate(names)]
        forms = [comparison_of(field.tag) for field in definition.fields]
        own = [at for at, field in enumerate(definition.fields) if any(field is f for f in uncovered.fields)]
        key_columns = self._key_columns(uncovered)
        for rows in csv_reader.read_rows(state.full.xml.parent, definition, lambda _done: state.progress(0)):
            columns = zip(*csv_reader.values(rows, definition.sep), strict=True)
            cleaned = [comparable(list(column), form) for column, form in zip(columns, forms, strict=False)]
            entries: list[Entry] = []
            for row in zip(*cleaned, strict=True):
                if found := {names[at]: row[at] for at in own if row[at]}:
                    parts = [row[at] for at in key_columns or sorted(own, key=names.__getitem__)]
                    is_identifier = key_columns and not uncovered.is_whole_table
                    entries.append((escape(parts[0]) if is_identifier else _personal_key(parts), found))
            yield entries

    def _key_columns(self, uncovered: UncoveredCsv) -> list[int]:
        """Return the columns by which rows are paired. Without any, a row is only added or removed."""
        definition = uncovered.definition
        fields, kind = definition.fields, definition.kind
        if kind and not uncovered.is_whole_table:
            link = definition.column(kind.field(link_of(kind, definition)).csv)
            return [] if link is None else [link]
        named = named_key(self._state.options.object_keys, definition.uri, definition.name, is_table=True)
        columns = [at for at, field in enumerate(fields) if local_name(field.tag) in named]
        columns = columns or [at for at, field in enumerate(fields) if field.parent]
        return sorted(columns, key=lambda at: fields[at].tag)


def required_fields(state: RegistryState) -> dict[tuple[str, str, str], bool | None]:
    """Return the `isRequired` of each CSV field, which is that model's form of a policy."""
    return {
        (definition.uri, definition.name, _field_name(field)): field.is_required
        for definition in state.manifest.definitions
        for field in definition.fields
        if not definition.deletes
    }


def _field_name(field: CsvField) -> str:
    return f"{field} isLoc" if is_localized(field) else str(field)


def _personal_key(parts: list[str]) -> str:
    return PERSONAL + escape(", ".join(parts))


def _policy_key(element: Element) -> str:
    """Return the policy's two paths with conventional prefixes. A policy has no other content."""
    return escape(with_prefixes(read_policy(element).identity))


def _additions(element: Element) -> Iterator[tuple[str, Any]]:
    """Yield the attributes and elements that a profile may have added to a standard object."""
    if element.getparent() is None or _XSI_TYPE in element.attrib:
        yield from _attributes(element)
    for child in element:
        if uri_of(child.tag) in _STANDARD_URIS:
            yield from _additions(child)
        else:
            yield _child(child)


def _child(element: Element, form: Comparison = Comparison.TOKEN) -> tuple[str, Any]:
    """Return an element's name, and its content whatever the prefixes and the spacing."""
    name = with_prefixes(element.tag)
    parent = element.getparent()
    if parent is not None and uri_of(parent.tag) == uri_of(element.tag):
        name = local_name(element.tag)
    if not len(element) and not element.attrib:
        return name, comparable([element.text or ""], form)[0]
    return name, _grouped([*_attributes(element), *_text(element), *map(_child, element)])


def _attributes(element: Element) -> Iterator[tuple[str, str]]:
    for name, value in element.items():
        if name == _XSI_TYPE:
            yield "@xsi:type", type_name(str(value), element.nsmap)
        elif name not in (f"{_XSI}schemaLocation", f"{_XSI}noNamespaceSchemaLocation"):
            yield f"@{name!s}", token(str(value))


def _text(element: Element) -> list[tuple[str, str]]:
    texts = map(token, (element.text, *(child.tail for child in element)))
    return [("text()", text) for text in texts if text]


def _grouped(properties: Iterable[tuple[str, Any]]) -> dict[str, list[Any]]:
    """Return the values of each name. Their order is kept, since nothing says that it has no meaning."""
    grouped: dict[str, list[Any]] = {}
    for name, value in properties:
        grouped.setdefault(name, []).append(value)
    return grouped
