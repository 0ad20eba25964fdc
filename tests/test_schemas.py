"""Our schemas define exactly what the published ones do."""

import pytest
from lxml import etree

from rdexfer.resources import resource_dir
from tests.drafts import texts
from tests.support.icann_server import REPORTING_SCHEMAS

SCHEMAS = resource_dir("schemas")
NAMES = sorted(path.name for path in SCHEMAS.glob("*-*.xsd"))
FILES = [*(SCHEMAS / name for name in NAMES), *sorted(REPORTING_SCHEMAS.glob("*.xsd"))]
QNAME_ATTRIBUTES = {"type", "base", "ref", "substitutionGroup"}


def shape(node):
    """What a node means: no comments, annotations, prefixes, locations or empty sequences."""
    attributes = {name: value for name, value in node.items() if name != "schemaLocation"}
    for name in QNAME_ATTRIBUTES & attributes.keys():
        prefix, _, local = attributes[name].rpartition(":")
        attributes[name] = (node.nsmap[prefix or None], local)
    children = [
        shape(child)
        for child in node.iterchildren(etree.Element)
        if (kind := etree.QName(child).localname) != "annotation" and (kind != "sequence" or len(child))
    ]
    return node.tag, sorted(attributes.items()), children


def definitions(source):
    """The order of top-level definitions means nothing; inside one, order counts."""
    tag, attributes, children = shape(etree.fromstring(source))
    return tag, attributes, sorted(children, key=repr)


def test_every_published_schema_is_here(published):
    theirs = {path.name for path in published("standards/schemas").glob("*-*.xsd")}
    assert {path.name for path in FILES} == theirs


@pytest.mark.parametrize("ours", FILES, ids=lambda path: path.name)
def test_definitions_match_the_published_ones(published, ours):
    theirs = published(f"standards/schemas/{ours.name}")
    assert definitions(ours.read_bytes()) == definitions(theirs.read_bytes())


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [
        ("rde-1.0.xsd", 'name="prevId"', 'name="prevID"'),
        ("rde-1.0.xsd", 'default="0"', 'default="1"'),
        ("rde-1.0.xsd", ' use="required"', ""),
        ("rde-1.0.xsd", '<enumeration value="INCR"/>', ""),
        ("rde-1.0.xsd", 'type="dateTime"', 'type="date"'),
        ("rdeDomain-1.0.xsd", 'maxOccurs="11"', 'maxOccurs="12"'),
        ("rdeDomain-1.0.xsd", 'xmlns:rgp="urn:', 'xmlns:rgp="urn:other:'),
        ("rdeHost-1.0.xsd", "choice", "sequence"),
        ("rdeHost-1.0.xsd", '"qualified"', '"unqualified"'),
    ],
)
def test_the_comparison_sees_one_changed_detail(name, right, wrong):
    source = (SCHEMAS / name).read_text()
    assert definitions(source.replace(right, wrong).encode()) != definitions(source.encode())


def test_the_comparison_sees_a_changed_order():
    root = etree.parse(SCHEMAS / "rdeHost-1.0.xsd").getroot()
    before = definitions(etree.tostring(root))
    sequence = root.find(".//{*}sequence")
    sequence.append(sequence[0])
    assert definitions(etree.tostring(root)) != before


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_each_file_compiles_alone(path):
    assert not etree.XMLSchema(file=path).error_log


def test_the_entry_point_imports_every_file():
    assert sorted(etree.parse(SCHEMAS / "all.xsd").xpath("//@schemaLocation")) == NAMES


@pytest.mark.parametrize(("draft", "number"), [("draft-2011", 7), ("draft-2013", 6)])
def test_definitions_match_those_in_the_drafts(published, draft, number):
    theirs = texts.schemas(published, draft)
    assert len(theirs) == number
    for name, text in theirs.items():
        text = text.replace('"IDREF"', '"NCName"').replace('"ID"', '"NCName"')  # see rdeIDN-1.0.xsd
        ours = (SCHEMAS / draft / name).read_bytes()
        assert definitions(ours) == definitions(text.encode()), name


@pytest.mark.parametrize("example", ["s14-full-xml", "s15-diff-xml", "s16-full-csv", "s17-diff-csv"])
def test_the_examples_of_rfc_9022_are_valid(published, example):
    schema = etree.XMLSchema(file=SCHEMAS / "all.xsd")
    deposit = etree.parse(published(f"standards/examples/rfc9022-{example}.xml"))
    assert schema.validate(deposit), schema.error_log
