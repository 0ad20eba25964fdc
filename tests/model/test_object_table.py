"""The table of objects, against the schemas."""

import re

import pytest
from lxml import etree

from rdexfer.model import codes
from rdexfer.model.formats import FORMATS
from rdexfer.model.namespaces import URIS, tag, with_prefixes
from rdexfer.model.objects import OBJECT_TYPES, Comparison, ForeignKey, Property, XmlValue
from rdexfer.model.objects.paths import parse_paths
from tests.support import ROOT

XS = f"{{{URIS['xs']}}}"
COMPARISONS = {
    "dateTime": Comparison.DATE_TIME,
    "boolean": Comparison.BOOLEAN,
    "hexBinary": Comparison.HEX,
    "base64Binary": Comparison.BASE64,
    "normalizedString": Comparison.TEXT,
    **dict.fromkeys(("int", "unsignedShort", "unsignedByte", "positiveInteger"), Comparison.NUMBER),
}


class Schemas:
    """The global declarations of the schemas in some folders. A later folder overrides an earlier one."""

    def __init__(self, *folders):
        self.elements, self.types = {}, {}
        for path in (path for folder in folders for path in (ROOT / "schemas" / folder).glob("*.xsd")):
            root = etree.parse(path).getroot()
            for node in root.iterchildren(f"{XS}element", f"{XS}complexType", f"{XS}simpleType"):
                known = self.elements if node.tag == f"{XS}element" else self.types
                known[f"{{{root.get('targetNamespace')}}}{node.get('name')}"] = node

    def places(self, declaration, path="", repeats=False):
        """Yield the path, built-in type, default and repetition of each value in an element, in order."""
        written = declaration.get("type")
        if written is None:
            yield path, None, None, repeats
            return
        name, attributes, children = resolve(declaration, written), [], []
        while name in self.types:
            node = self.types[name]
            attributes += node.iter(f"{XS}attribute")
            children[:0] = node.iter(f"{XS}element")
            derivation = next(node.iter(f"{XS}extension", f"{XS}restriction"), None)
            name = None if derivation is None else resolve(derivation, derivation.get("base"))
        if name not in (None, f"{XS}anyType"):
            yield path, name.removeprefix(XS), declaration.get("default"), repeats
        for attribute in attributes:
            yield from self.places(attribute, f"{path}/@{attribute.get('name')}", repeats)
        for child in children:
            namespace = child.getroottree().getroot().get("targetNamespace")
            step = with_prefixes(f"{{{namespace}}}{child.get('name')}")
            yield from self.places(child, f"{path}/{step}", repeats or child.get("maxOccurs", "1") != "1")

    def values_of(self, kind):
        return {path[1:]: rest for path, *rest in self.places(self.elements[kind.xml_head])}


def resolve(node, written):
    prefix, _, local = written.rpartition(":")
    return f"{{{node.nsmap[prefix or None]}}}{local}"


def bare_paths(property):
    return [re.sub(r"\[.*?\]", "", path) for path in property.xml.split(" | ")] if property.xml else []


@pytest.fixture(scope="module")
def schemas():
    return Schemas(".")


each_kind = pytest.mark.parametrize("kind", OBJECT_TYPES, ids=lambda kind: kind.name)


@each_kind
def test_the_properties_are_the_values_of_the_xml_schema(kind, schemas):
    declared = {re.sub(r"(?<=:dcp)/.*", "", path) for path in schemas.values_of(kind)}
    described = {path for each in kind.properties for path in bare_paths(each)}
    # A `type` that a predicate selects by is no value of its own.
    described |= {
        f"{match[1]}/@type" for each in kind.properties if (match := re.match(r"(.*)\[@type", each.xml or ""))
    }
    chosen_by_type = {f"rdeContact:disclose/contact:{name}" for name in ("name", "org", "addr")}
    assert described - chosen_by_type == declared
    assert len(kind.by_name) == len(kind.properties)


@each_kind
def test_comparisons_and_defaults_follow_the_schema(kind, schemas):
    declared = schemas.values_of(kind)
    for each in kind.properties:
        for path in bare_paths(each):
            if each.xml_value is XmlValue.TEXT:
                built_in, default, repeats = declared[path]
                by_name = (Comparison.TOKEN, Comparison.DNS_NAME, Comparison.IP_ADDRESS)
                assert (None if each.form in by_name else each.form) == COMPARISONS.get(built_in), path
                assert each.xml_default == default, path
                assert each.many == repeats or "[" in each.xml or each.table == "dnssec", path


@each_kind
def test_properties_are_in_the_order_of_the_schema(kind, schemas):
    def children(paths):
        return list(dict.fromkeys(path.split("/")[0] for path in paths if "@" not in path.split("/")[0]))

    described = [path for each in kind.properties for path in bare_paths(each)[:1]]
    assert children(described) == children(schemas.values_of(kind))


def test_the_properties_are_the_fields_of_the_csv_schemas(schemas):
    fields = {
        name for name, node in schemas.elements.items() if node.get("substitutionGroup") == "rdeCsv:field"
    }
    described = {tag(each.csv) for kind in OBJECT_TYPES for each in kind.properties if each.csv}
    # Section 5 puts these in no table.
    unplaced = ("rdeCsv:fCustom", "csvContact:fIsRegistrarContact", "csvRegistrar:fStatusName")
    assert described | set(map(tag, unplaced)) == fields
    for kind in OBJECT_TYPES:
        assert {each.table for each in kind.properties} == {None, *(table.name for table in kind.tables[1:])}


def test_the_draft_of_2011_has_only_paths_of_its_own_schemas():
    schemas = Schemas(".", "draft-2011")
    for kind in FORMATS["draft-2011"].kinds:
        if kind.key:
            described = {p for e in kind.properties if e.xml_value is XmlValue.TEXT for p in bare_paths(e)}
            assert described <= set(schemas.values_of(kind))


def test_only_identifiers_are_fields():
    """Fields are stored unencrypted. Add a name here only if its values are never personal data."""
    objects = {"id", "name", "aName", "roid", "gurid", "variant"}
    references = {
        "registrant",
        "contact",
        "hostObj",
        "hostRoid",
        "subordinate",
        "idnTableId",
        "canonicalRoid",
    }
    registrars = {"clID", "crRr", "upRr", "reRr", "acRr"}
    for kind in (kind for format in FORMATS.values() for kind in format.kinds):
        names = {field.name for field in kind.fields}
        assert names <= objects | references | registrars
        assert "name" not in names or kind.name in ("domain", "host")


def test_every_reference_names_an_identifier():
    for format in FORMATS.values():
        known = {(kind.name, field.name) for kind in format.kinds for field in kind.fields}
        links = [field.refers_to for kind in format.kinds for field in kind.fields if field.refers_to]
        assert links and {(link.kind, link.field) for link in links} <= known


def test_a_mistake_in_the_table_is_an_error():
    with pytest.raises(ValueError, match="must be an identifier"):
        Property("email", None, None, refers_to=ForeignKey("contact", "id", codes.DOMAIN_HAS_MISSING_CONTACT))
    with pytest.raises(ValueError, match="is not a step"):
        parse_paths("rdeDomain:ns//domain:hostObj")
