"""Writes a registry in the CSV model."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from lxml import etree

from rdexfer.model.csv_definitions import CsvField, CsvFile
from rdexfer.model.namespaces import URIS, tag, uri_of, with_prefixes
from rdexfer.model.objects import CONTENTS, CSV, EPP_PARAMS, HEADER, POLICY, REGISTRAR, Property
from rdexfer.model.policy import Policy, read_policy
from rdexfer.reader.checksums import Checksum
from rdexfer.reader.csv_records import CUSTOM_FIELD, table_of
from rdexfer.reader.schemas import load_schemas
from rdexfer.rebuild.conversion.carried import CONVERTIBLE, Conversion, Element, has_definitions, sections
from rdexfer.rebuild.conversion.csv_rows import SELECTION, Layout, RowText, convert_batch
from rdexfer.rebuild.conversion.policies import is_about_converted, required_by
from rdexfer.rebuild.conversion.values import as_written
from rdexfer.rebuild.csv_reader import read_rows
from rdexfer.rebuild.csv_writer import CsvWriter, new_csv_file
from rdexfer.rebuild.state import OtherMember
from rdexfer.rebuild.state_readers import KINDS
from rdexfer.rebuild.xml_writer import XmlWriter

_NAMESPACES = {prefix: uri for prefix, uri in URIS.items() if prefix.startswith(("csv", "rdeCsv"))}
_NEVER_REQUIRED = REGISTRAR.by_name["email"]  # section 5.4.2.1.1


@dataclass
class _File:
    """A CSV file that is being written, and what its values have shown so far."""

    path: Path
    checksum: Checksum
    sometimes_empty: set[str] = field(default_factory=set)
    not_ascii: set[str] = field(default_factory=set)
    required: set[str] = field(default_factory=set)  # by a policy


def write_csv(conversion: Conversion) -> None:
    """Write the source's XML objects as CSV rows, and copy its own CSV rows."""
    _CsvConversion(conversion).run()


class _CsvConversion:
    def __init__(self, conversion: Conversion) -> None:
        self._conversion, self._state = conversion, conversion.state
        self._stem = conversion.xml.with_suffix("")
        self._files: dict[Layout, _File] = {}
        self._xml_only: list[Element] = []  # the EPP parameters and the policies
        self._converted: set[str] = set()  # the tags of the objects that are no longer XML

    def run(self) -> None:
        conversion, state = self._conversion, self._state
        results = state.map(
            SELECTION, convert_batch, as_written, model="xml", on_other=self._take, whole=[EPP_PARAMS.xml_tag]
        )
        with closing(results):
            for batch in results:
                kind = KINDS[batch.kind]
                self._converted.add(kind.xml_tag)
                conversion.totals[kind.csv_uri or ""] += batch.count
                conversion.losses.update(batch.losses)
                for text in batch.texts:
                    self._append(text)
        copied = self._copy_csv()
        for policy in (each for each in self._xml_only if each.tag == POLICY):
            self._apply(read_policy(policy))
        with conversion.xml.open("xb") as file:
            writer = XmlWriter(file, state.manifest, conversion.menu())
            writer.open({"rde": URIS["rde"]})
            for element in (*self._holders(), *copied, *self._xml_only):
                writer.write(element)
            conversion.finish(writer)

    def _take(self, member: OtherMember) -> None:
        """Keep a member of the XML that both models have as XML, and count any other as lost."""
        conversion = self._conversion
        if member.is_extension:
            conversion.extensions.append(etree.fromstring(member.xml))
        elif member.tag == HEADER:
            conversion.header = etree.fromstring(member.xml)
        elif member.tag == POLICY or member.kind == EPP_PARAMS.name:
            element = etree.fromstring(member.xml)
            if not conversion.drops_policy(element):
                self._xml_only.append(element)
        else:
            name, place = with_prefixes(member.tag), f"the one on line {member.line}"
            what = (
                f"what a profile adds to a {member.kind} in {name}" if member.kind else f"the objects {name}"
            )
            conversion.losses.add(what, place)
            self._converted.add(member.tag)
            if uri_of(member.tag) not in URIS.values():
                conversion.left_out.add(uri_of(member.tag))

    def _append(self, text: RowText) -> None:
        if text.layout not in self._files:
            path = new_csv_file(self._stem, text.layout.table)
            self._files[text.layout] = _File(path, Checksum(CsvFile(path.name)))
        file = self._files[text.layout]
        with file.path.open("ab") as out:
            out.write(text.data)
        file.checksum.update(text.data)
        file.sometimes_empty |= text.sometimes_empty
        file.not_ascii |= text.not_ascii

    def _copy_csv(self) -> list[Element]:
        """Copy the rows that the source has in the CSV model, and return their definitions."""
        state, conversion = self._state, self._conversion
        definitions = [each for each in state.manifest.definitions if not each.deletes]
        if not definitions:
            return []
        tables = CsvWriter(self._stem, state.manifest.format)
        for contents in (each for each in sections(state) if each.tag == CONTENTS):
            for holder in filter(has_definitions, contents):
                tables.declare(holder)
        for definition in definitions:
            conversion.left_out.discard(definition.uri)
            for rows in read_rows(state.full.xml.parent, definition, state.progress):
                tables.append(definition, rows)
                if definition.kind and table_of(definition.kind, definition) is None:
                    conversion.totals[definition.uri] += len(rows)
        return list(tables.finished_definitions())

    def _apply(self, policy: Policy) -> None:
        """Mark the field that a policy requires, or count the policy as lost if no field can say it."""
        if not is_about_converted(policy, self._converted):
            return
        if found := required_by(policy):
            kind, property = found
            table = kind.name, property.table or kind.tables[0].name
            files = [file for layout, file in self._files.items() if (layout.kind, layout.table) == table]
            # An empty element satisfies a policy, but an empty field does not satisfy `isRequired`.
            has_empty = any(property.name in file.sometimes_empty for file in files)
            if not has_empty and property is not _NEVER_REQUIRED:
                for file in files:
                    file.required.add(property.name)
                return
        self._conversion.losses.add(
            "a policy that no isRequired can say", f"{policy.element} in {policy.scope}"
        )

    def _holders(self) -> Iterator[Element]:
        """Yield an element such as `<csvDomain:contents>` for each type that has rows."""
        for kind in CONVERTIBLE:
            holder = etree.Element(f"{{{kind.csv_uri}}}contents", nsmap=_NAMESPACES)
            for table in kind.tables:
                for layout, file in self._files.items():
                    if (layout.kind, layout.table) == (kind.name, table.name):
                        _define(holder, layout, file)
            if len(holder):
                etree.indent(holder)
                yield holder


def _define(holder: Element, layout: Layout, file: _File) -> None:
    """Add the definition of a file to `holder`."""
    kind = KINDS[layout.kind]
    definition = etree.SubElement(holder, CSV, name=layout.table, sep=",")
    fields = etree.SubElement(definition, tag("rdeCsv:fields"))
    table = next(each for each in kind.tables if each.name == layout.table)
    for name in layout.names:
        element = _field(fields, kind.by_name[name])
        if name == layout.names[0] and table is not kind.tables[0]:
            element.set("parent", "true")
        if name in file.required or element.tag in table.filled:
            element.set("isRequired", "true")
        elif name in file.sometimes_empty and load_schemas().with_defaults(CsvField(element.tag)).is_required:
            element.set("isRequired", "false")  # section 4.6.2.1 lets a deposit override the schema
        if kind.by_name[name] is _NEVER_REQUIRED:
            element.set("isRequired", "false")
        if kind is REGISTRAR and name == "name" and name in file.not_ascii:
            element.set("isLoc", "true")  # section 4.6.3
    files = etree.SubElement(definition, tag("rdeCsv:files"))
    etree.SubElement(files, tag("rdeCsv:file"), cksum=str(file.checksum)).text = file.path.name


def _field(fields: Element, property: Property) -> Element:
    if property.csv is None:
        return etree.SubElement(fields, CUSTOM_FIELD, name=property.name)
    element = etree.SubElement(fields, tag(property.csv))
    if property.csv_index is not None:
        element.set("index", str(property.csv_index))
    if property.csv_is_localized is not None:
        element.set("isLoc", str(property.csv_is_localized).lower())
    return element
