"""Writes a registry in the XML model."""

from collections.abc import Iterator
from contextlib import closing
from functools import cache, partial

from rdexfer.model.csv_definitions import CsvField, Definition
from rdexfer.model.namespaces import URIS, tag, uri_of
from rdexfer.model.objects import (
    CONTENTS,
    EXTENSION,
    HEADER,
    IDN_TABLE,
    POLICY,
    REGISTRAR,
    ObjectType,
    Property,
)
from rdexfer.model.policy import read_policy
from rdexfer.reader import csv_files
from rdexfer.reader.batches import ObjectBatch
from rdexfer.reader.csv_records import column_of, link_of, table_of
from rdexfer.reader.schemas import load_schemas
from rdexfer.rebuild.conversion.carried import CONVERTIBLE, Conversion, has_definitions, sections
from rdexfer.rebuild.conversion.losses import Losses
from rdexfer.rebuild.conversion.policies import policy_element, policy_for, required_by
from rdexfer.rebuild.conversion.values import as_written, clean
from rdexfer.rebuild.markup import ObjectMarkup
from rdexfer.rebuild.references import References, unmix_name_servers
from rdexfer.rebuild.state import RegistryState, UncoveredCsv
from rdexfer.rebuild.state_readers import KINDS
from rdexfer.rebuild.xml_objects import detached
from rdexfer.rebuild.xml_writer import XmlWriter

_NAMESPACES = {prefix: uri for prefix, uri in URIS.items() if not prefix.startswith(("csv", "rdeCsv", "xs"))}


def write_xml(conversion: Conversion) -> None:
    """Copy the source's XML objects, and write its CSV rows as objects after them."""
    state = conversion.state
    for uncovered in state.uncovered_csv():
        _count_uncovered(state, uncovered, conversion.losses)
    conversion.left_out = {each.uri for each in state.manifest.definitions if each.kind is None}
    convert = partial(_objects, References.of(state))
    selection = {kind.name: kind.properties for kind in CONVERTIBLE}
    with conversion.xml.open("xb") as file:
        writer = XmlWriter(file, state.manifest, conversion.menu())
        tags, required = _copy_xml(conversion, writer)
        conversion.left_out -= set(map(uri_of, tags))
        with closing(state.map(selection, convert, as_written, model="csv")) as results:
            for markup, losses, made_up in results:
                writer.write_markup(markup)
                conversion.losses.update(losses)
                conversion.made_up.update(made_up)
        for paths in _new_policies(conversion, tags, required):
            writer.write(policy_element(*paths))
        conversion.finish(writer)


def _copy_xml(conversion: Conversion, writer: XmlWriter) -> tuple[set[str], set[tuple[str, str]]]:
    """Copy the XML objects. Return their tags, and the types and properties that their policies require."""
    tags: set[str] = set()
    required = set()
    for number, section in enumerate(sections(conversion.state)):
        if number == 0:  # under the source's prefixes, its objects need no declarations of their own
            namespaces = dict(section.nsmap)
            namespaces.update(_NAMESPACES.items())
            writer.open(namespaces)
        if section.tag == EXTENSION:
            conversion.extensions += map(detached, section)
        elif section.tag == CONTENTS:
            for member in list(section):
                if member.tag == HEADER:
                    conversion.header = detached(member)
                elif member.tag == POLICY and (found := required_by(read_policy(member))):
                    required.add((found[0].name, found[1].name))
                if member.tag == HEADER or has_definitions(member) or conversion.drops_policy(member):
                    section.remove(member)
            tags.update(member.tag for member in section)
            writer.write_children(section)
    return tags, required


def _objects(references: References, batch: ObjectBatch) -> tuple[bytes, Losses, Losses]:
    """Return the markup of a batch, what it leaves out, and what it makes up. Workers run this."""
    losses, made_up = Losses(), Losses()
    clean(batch, losses)
    if batch.kind.name == REGISTRAR.name:
        without_id = (position for position, id_ in enumerate(batch.column("id")) if not id_)
        made_up.add_objects("an id, which is now gurid- and the GURID", batch, without_id)
    if batch.kind.name == IDN_TABLE.name:
        urls = batch.column("urlPolicy")
        made_up.add_objects(
            "a urlPolicy, which is now empty", batch, (n for n, url in enumerate(urls) if not url)
        )
        batch.columns["urlPolicy"] = [url or "" for url in urls]
    losses.add_objects(
        "a sponsor's GURID that is not its registrar's", batch, references.name_registrars(batch)
    )
    losses.add_objects("a name server whose ROID no host has", batch, references.name_hosts(batch))
    losses.add_objects("name servers both as objects and as attributes", batch, unmix_name_servers(batch))
    _add_address_versions(batch)
    elements = _markup(batch.kind.name).of(batch, lambda what, where: losses.add_objects(what, batch, where))
    return "\n".join([*elements, ""]).encode(), losses, made_up


@cache
def _markup(kind_name: str) -> ObjectMarkup:
    return ObjectMarkup(KINDS[kind_name], KINDS[kind_name].properties)


def _add_address_versions(batch: ObjectBatch) -> None:
    """Mark the IPv6 addresses that have no version, since the XML model would take them for IPv4."""
    for rows in batch.tables.values():
        if "addr" in rows.columns:
            pairs = zip(rows.columns["addr"], rows.column("addrVersion"), strict=True)
            rows.columns["addrVersion"] = [
                version or ("v6" if address and ":" in address else None) for address, version in pairs
            ]


def _count_uncovered(state: RegistryState, uncovered: UncoveredCsv, losses: Losses) -> None:
    """Count the rows that have a value in a table or a field that the XML model has no place for."""
    definition, kind = uncovered.definition, uncovered.definition.kind
    columns = [(n, field) for n, field in enumerate(definition.fields) if field in uncovered.fields]
    # A profile's key may be personal data, so its rows are named by their numbers.
    key = definition.column(kind.field(link_of(kind, definition)).csv) if kind else None
    for file in definition.files:
        chunks = csv_files.utf8_chunks(csv_files.plain_chunks(state.full.xml.parent, file), file)
        for number, row in enumerate(csv_files.parse_rows(chunks, definition, file), 1):
            if number % 10_000 == 0:
                state.progress(0)
            filled = [field for column, field in columns if row[column].strip()]
            if not filled:
                continue
            example = f"{kind.name} {row[key]}" if kind and key is not None else f"row {number}"
            if uncovered.is_whole_table:
                losses.add(f"the rows of the table {definition.name}", example)
            else:
                for field in filled:
                    losses.add(f"the field {field} of the table {definition.name}", example)


def _new_policies(
    conversion: Conversion, xml_tags: set[str], required: set[tuple[str, str]]
) -> Iterator[tuple[str, str]]:
    """Yield a policy's scope and element for each field that only the registry has made required."""
    schemas = load_schemas(conversion.state.options.schemas)
    xml_kinds = {schemas.kinds[each].name for each in xml_tags if each in schemas.kinds}
    for kind in CONVERTIBLE:
        for property in kind.properties:
            if not property.xml or not property.csv or (kind.name, property.name) in required:
                continue
            own = [
                each for each in conversion.state.definitions(kind) if table_of(kind, each) == property.table
            ]
            requiring = [each for each in own if _makes_required(kind, each, property)]
            if not requiring or schemas.with_defaults(CsvField(tag(property.csv))).is_required:
                continue
            # A policy binds every object of the type, and `isRequired` only the rows of one definition.
            paths = policy_for(kind, property)
            if paths and requiring == own and kind.name not in xml_kinds:
                yield paths
            else:
                what = f"isRequired of {property.csv}, which no policy can say"
                conversion.losses.add(what, requiring[0].label, len(requiring))


def _makes_required(kind: ObjectType, definition: Definition, property: Property) -> bool:
    column, table = column_of(definition, property), kind.table(definition.name)
    if column is None or table is None:
        return False
    field = definition.fields[column]
    return bool(field.is_required) and field.tag not in table.filled
