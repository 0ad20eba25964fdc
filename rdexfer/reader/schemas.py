"""The schemas in force: a format's and a registry's own (RFC 9022 section 7), compiled and read as data."""

import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

from lxml import etree

from rdexfer.errors import ConfigError
from rdexfer.model.csv_definitions import CsvField, boolean, type_name
from rdexfer.model.formats import FORMATS, RFC, Format
from rdexfer.model.namespaces import URIS, local_name, tag, token, uri_of
from rdexfer.model.objects import CONTENTS, ObjectType
from rdexfer.resources import resource_dir

# An element of our own, whose children take any type through xsi:type. CSV values are validated in it.
VALUES = "values"

_DATE_TYPES = {tag(f"xs:{name}") for name in ("dateTime", "date", "time", "duration")}
_URI_TYPES = {tag("xs:anyURI")}
# XML Schema part 2, section 3, without those that only mean something inside a document (ID, QName).
_BUILT_IN_TYPES = re.compile(
    "string|normalizedString|token|language|Name|NCName|NMTOKENS?|anyURI|boolean|hexBinary|base64Binary"
    "|decimal|float|double|integer|(positive|negative|nonPositive|nonNegative)Integer|long|int|short|byte"
    "|unsigned(Long|Int|Short|Byte)|duration|dateTime|date|time|g(Year|YearMonth|Month|MonthDay|Day)"
)
_DERIVATIONS = tuple(map(tag, ("xs:restriction", "xs:extension")))
_CONTENT_MODELS = tuple(map(tag, ("xs:simpleContent", "xs:complexContent")))
# libxml2 sets up shared state the first time that it compiles a schema.
_compiling = threading.Lock()


@dataclass(frozen=True)
class SimpleType:
    """A type traced to the built-in one that it restricts."""

    name: str
    built_in: str | None  # the local name; None for a list or a union
    steps: tuple[dict[str, list[str]], ...]  # the facets of each restriction on the way


class _QuickRoids(etree.Resolver):
    """Spells RFC 5730's pattern for a ROID so that libxml2 need not backtrack. It matches the same values."""

    def resolve(self, url: str, _public_id: str, context: object) -> object:  # type: ignore[override]
        ours = (resource_dir("schemas") / "eppcom-1.0.xsd").resolve()
        if unquote(url).removeprefix("file://") != str(ours):
            return None
        text = ours.read_bytes().replace(rb"(\w|_){1,80}", rb"[\w_]{1,80}")
        return self.resolve_string(text, context, base_url=url)


def load_schemas(schemas: Sequence[Path] = (), format: Format = RFC) -> "SchemaSet":
    """Return the schemas in force, cached until one of `schemas` changes. Raises `ConfigError`.

    Schemas that extend another format are left out, which shows in `SchemaSet.schemas`.
    """
    try:
        return _cached(tuple((path.resolve(), path.stat().st_mtime_ns) for path in schemas), format)
    except OSError as error:
        raise ConfigError(f"cannot read the profile schema {error.filename}: {error.strerror}") from None
    except etree.LxmlError as error:
        raise ConfigError(f"cannot use the profile schemas {', '.join(map(str, schemas))}: {error}") from None


@lru_cache(maxsize=64)
def _cached(schemas: tuple[tuple[Path, int], ...], format: Format) -> "SchemaSet":
    paths = [path for path, _ in schemas]
    try:
        return SchemaSet(paths, format)
    except (etree.XMLSchemaParseError, ConfigError):
        for other in FORMATS.values():
            with suppress(etree.XMLSchemaParseError, ConfigError):
                SchemaSet(paths, other)
                return SchemaSet([], format)
        raise


class SchemaSet:
    """A format's schemas and a registry's own: a validator, and what they declare."""

    def __init__(self, schemas: Sequence[Path], format: Format = RFC) -> None:
        self.schemas = schemas
        self.format = format
        self._elements: dict[str, etree._Element] = {}
        self._types: dict[str, etree._Element] = {}
        self._typed: list[tuple[str, etree._Element]] = []  # local elements too
        self._attributes: list[etree._Element] = []
        self._files: dict[Path, str | None] = {}  # each with its target namespace
        self._unlocated: dict[str | None, Path] = {}  # namespaces imported without a local file, and by whom
        parser = etree.XMLParser()
        parser.resolvers.add(_QuickRoids())
        self._entry = parser.makeelement(tag("xs:schema"))
        self._add((resource_dir("schemas") / format.schemas / "all.xsd").resolve())
        self._add_profile([path.resolve() for path in schemas])
        self.namespaces = frozenset(filter(None, self._files.values()))
        values = etree.SubElement(self._entry, tag("xs:element"), name=VALUES)
        sequence = etree.SubElement(etree.SubElement(values, tag("xs:complexType")), tag("xs:sequence"))
        etree.SubElement(sequence, tag("xs:element"), name="v", minOccurs="0", maxOccurs="unbounded")
        try:
            self._idle = [self._compile()]
        except etree.XMLSchemaParseError as error:
            for uri, path in self._unlocated.items():
                if uri and uri not in self.namespaces and uri in str(error):
                    message = f"the profile schema {path} imports {uri}, whose schema is missing; give it too"
                    raise ConfigError(message) from None
            raise

        self.content_tags = self._substitutes(tag("rde:content"))
        self.wrapper_tags = self._substitutes(CONTENTS)
        self.delete_tags = self._substitutes(tag("rde:delete"))
        self.kinds = self._by_kind({kind.xml_head: kind for kind in format.kinds})
        self.deleted_kinds = self._by_kind(
            {kind.xml_delete: kind for kind in format.kinds if kind.deleted_by}
        )
        self.date_tags = frozenset(name for name, each in self._typed if self._has_type(each, _DATE_TYPES))
        self.uri_tags = frozenset(name for name, each in self._typed if self._has_type(each, _URI_TYPES))
        self.uri_attributes = frozenset(
            each.get("name") for each in self._attributes if self._has_type(each, _URI_TYPES)
        )

    @contextmanager
    def validator(self) -> Iterator[etree.XMLSchema]:
        """Lend a compiled schema to one thread, since each has a single error log."""
        try:
            schema = self._idle.pop()
        except IndexError:
            schema = self._compile()
        try:
            yield schema
        finally:
            self._idle.append(schema)

    def with_defaults(self, field: CsvField) -> CsvField:
        """Return `field` with its schema's defaults wherever the deposit says nothing."""
        found: dict[str, etree._Element] = {}
        for definition in self.lineage(self.type_of(self._elements.get(field.tag))):
            for attribute in definition.iter(tag("xs:attribute")):
                found.setdefault(attribute.get("name", ""), attribute)
        default = {name: element.get("default", element.get("fixed")) for name, element in found.items()}
        if field.type is None:
            written = default.get("type")
            field = replace(
                field, type=type_name(written, found["type"].nsmap) if written else tag("xs:string")
            )
        if field.is_required is None:
            field = replace(field, is_required=bool(boolean(default.get("isRequired"))))
        if field.parent is None:
            field = replace(field, parent=bool(boolean(default.get("parent"))))
        return field

    def declaration(self, name: str) -> etree._Element | None:
        """Return the declaration of the global element `name`, if there is one."""
        return self._elements.get(name)

    def simple_type(self, type: str | etree._Element) -> SimpleType | None:
        """Trace a type to a built-in one. Return None if it is unknown, or not a type of text."""
        name = type if isinstance(type, str) else ""
        steps = []
        for definition in self.lineage(type):
            derivation = derivation_of(definition)
            if derivation is None or derivation.get("base") is None:
                return SimpleType(name, None, ()) if definition.tag == tag("xs:simpleType") else None
            facets: dict[str, list[str]] = {}
            for facet in derivation.iterfind("*[@value]"):
                facets.setdefault(local_name(facet.tag), []).append(facet.get("value", ""))
            steps.append(facets)
            base = resolve_name(derivation, "base")
        last = base if steps else name
        if uri_of(last) != URIS["xs"] or not _BUILT_IN_TYPES.fullmatch(local_name(last)):
            return None
        return SimpleType(name, local_name(last), tuple(steps))

    def _compile(self) -> etree.XMLSchema:
        with _compiling:
            return etree.XMLSchema(self._entry)

    def _add_profile(self, paths: Sequence[Path]) -> None:
        """Add the registry's schemas. They may come with copies of the standard's, which are ignored."""
        standard = {uri: path for path, uri in reversed(self._files.items()) if uri}
        included = {part for path in paths for part in _included(path)}
        for path in paths:
            if path in self._files or path in included:
                continue
            root = parse_schema(path)
            uri = root.get("targetNamespace")
            if uri in standard:
                if added := sorted(_declared(root) - _declared(parse_schema(standard[uri]))):
                    raise ConfigError(
                        f"the profile schema {path} adds {added[0]} to the standard's namespace {uri};"
                        " it needs a targetNamespace of its own"
                    )
            elif uri and (other := next((file for file, its in self._files.items() if its == uri), None)):
                raise ConfigError(f"the profile schemas {other} and {path} both define {uri}; give only one")
            else:
                self._add(path)

    def _add(self, path: Path) -> None:
        """Read a schema and what it refers to, and make it part of the schema to compile."""
        self._read(path)
        if (uri := self._files[path]) is None:
            etree.SubElement(self._entry, tag("xs:include"), schemaLocation=path.as_uri())
        else:
            etree.SubElement(self._entry, tag("xs:import"), namespace=uri, schemaLocation=path.as_uri())

    def _read(self, path: Path, including: str | None = None) -> None:
        if path in self._files:
            return
        root = parse_schema(path)
        uri = self._files[path] = root.get("targetNamespace", including)
        qualifier = f"{{{uri}}}" if uri else ""
        for child in root.iterchildren(tag("xs:import"), tag("xs:include")):
            is_new = child.tag == tag("xs:include") or child.get("namespace") not in self._files.values()
            if not is_new:
                continue
            if (linked := linked_file(path, child)) is None:
                self._unlocated.setdefault(child.get("namespace"), path)
            elif linked.exists():
                self._read(linked, uri)
            else:
                raise ConfigError(f"the profile schema {path} refers to {linked}, which is missing")
        for child in root.iterchildren(tag("xs:simpleType"), tag("xs:complexType")):
            self._types[qualifier + child.get("name", "")] = child
        self._attributes += root.iterfind(f".//{tag('xs:attribute')}[@name]")
        for element in root.iterfind(f".//{tag('xs:element')}[@name]"):
            name, is_global = element.get("name", ""), element.getparent() is root
            if is_global:
                self._elements[qualifier + name] = element
            qualified = is_global or element.get("form", root.get("elementFormDefault")) == "qualified"
            self._typed.append((qualifier + name if qualified else name, element))

    def _substitutes(self, head: str) -> frozenset[str]:
        """Return the elements that may stand where `head` is expected."""

        def leads_to_head(name: str) -> bool:
            element = self._elements.get(name)
            return name == head or (
                element is not None and leads_to_head(resolve_name(element, "substitutionGroup"))
            )

        concrete = (name for name, element in self._elements.items() if not boolean(element.get("abstract")))
        return frozenset(filter(leads_to_head, concrete))

    def _by_kind(self, heads: dict[str, ObjectType]) -> dict[str, ObjectType]:
        return {name: kind for head, kind in heads.items() for name in self._substitutes(head)}

    def type_of(self, element: etree._Element | None) -> str | etree._Element:
        """Return the name of a declaration's type, or its definition if that is anonymous."""
        if element is None:
            return ""
        for inline in element.iterchildren(tag("xs:simpleType"), tag("xs:complexType")):
            return inline
        if element.get("type") is None:
            return self.type_of(self._elements.get(resolve_name(element, "substitutionGroup")))
        return resolve_name(element, "type")

    def lineage(self, start: str | etree._Element) -> Iterator[etree._Element]:
        """Yield a type's definition, then that of its base, and so on."""
        definition = self._types.get(start) if isinstance(start, str) else start
        while definition is not None:
            yield definition
            derivation = derivation_of(definition)
            definition = None if derivation is None else self._types.get(resolve_name(derivation, "base"))

    def _has_type(self, element: etree._Element, types: set[str]) -> bool:
        """Return whether an element or attribute is declared with one of `types`, or one derived from it."""
        start = self.type_of(element)
        derivations = (derivation_of(definition) for definition in self.lineage(start))
        bases = [resolve_name(derivation, "base") for derivation in derivations if derivation is not None]
        return not types.isdisjoint([start, *bases])


def parse_schema(path: Path) -> etree._Element:
    """Return the root of a schema file. Raises `ConfigError` if it is other XML."""
    root = etree.fromstring(path.read_bytes(), etree.XMLParser(remove_comments=True), base_url=path.as_uri())
    if root.tag != tag("xs:schema"):
        raise ConfigError(f"{path} is not an XML schema: its root is not in {URIS['xs']}")
    return root


def linked_file(path: Path, link: etree._Element) -> Path | None:
    """Return the local file that an import or include in the schema at `path` names, if any."""
    location = urlsplit(link.get("schemaLocation", ""))
    return (path.parent / unquote(location.path)).resolve() if location.path and not location.netloc else None


def _included(path: Path) -> set[Path | None]:
    """Return the files that the schema at `path` includes."""
    return {linked_file(path, link) for link in parse_schema(path).iterchildren(tag("xs:include"))}


def _declared(schema: etree._Element) -> set[str]:
    """Return the names of the elements and attributes that a schema declares, at any depth."""
    return {each.get("name", "") for each in schema.iter(tag("xs:element"), tag("xs:attribute"))} - {""}


def derivation_of(definition: etree._Element) -> etree._Element | None:
    """Return the restriction or extension in a type's definition, if it has one."""
    holder = next(definition.iterchildren(*_CONTENT_MODELS), definition)
    return next(holder.iterchildren(*_DERIVATIONS), None)


def resolve_name(element: etree._Element, attribute: str) -> str:
    """Return the qualified name in an attribute, or "" without one."""
    prefix, _, local = token(element.get(attribute)).rpartition(":")
    uri = element.nsmap.get(prefix or None)
    return f"{{{uri}}}{local}" if uri and local else local
