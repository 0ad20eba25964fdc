"""The patterns for a profile's own types accept nothing that libxml2 rejects."""

import pytest

from rdexfer.reader.schemas import load_schemas
from rdexfer.reader.xml_batches import XmlBatchReader
from tests.patterns.deposits import NAMESPACES, deposit
from tests.patterns.mutants import fragment

SCHEMA = """<schema xmlns="http://www.w3.org/2001/XMLSchema" targetNamespace="urn:acme" xmlns:a="urn:acme"
  xmlns:d="{domain}" elementFormDefault="qualified"><import namespace="{domain}"/>
<element name="domain" substitutionGroup="d:abstractDomain"><complexType><complexContent>
<extension base="d:abstractContentType"><sequence>{added}</sequence></extension>
</complexContent></complexType></element>
<simpleType name="name"><restriction base="QName"/></simpleType>
<complexType name="tree"><sequence>{branches}</sequence></complexType></schema>"""
BRANCHES = "".join(f'<element name="b{n}" type="a:tree" minOccurs="0"/>' for n in range(12))
DOMAIN = (
    '<domain xmlns="urn:acme"><rdeDomain:name>a.example</rdeDomain:name>'
    "<rdeDomain:roid>D1-EX</rdeDomain:roid>"
    '<rdeDomain:status s="ok"/><rdeDomain:clID>rar1</rdeDomain:clID>{}</domain>'
)


def valid_and_recognised(tmp_path, added, content):
    xsd = tmp_path / "acme.xsd"
    xsd.write_text(SCHEMA.format(domain=NAMESPACES["rdeDomain"], added=added, branches=BRANCHES))
    schemas, piece = load_schemas([xsd]), fragment(deposit([DOMAIN.format(content)]))
    with schemas.validator() as schema:
        is_valid = schema.validate(piece.parse())
    return is_valid, bool(XmlBatchReader(schemas, {}).parse(piece).recognised)


def of_type(definition):
    return f'<element name="x" minOccurs="0">{definition}</element>'


def restricted(base, facets):
    return of_type(f'<simpleType><restriction base="{base}">{facets}</restriction></simpleType>')


def with_content(content):
    return of_type(f"<complexType>{content}</complexType>")


@pytest.mark.parametrize(
    ("added", "valid", "invalid"),
    [
        ('<element name="x" type="a:name" minOccurs="0"/>', "", "<x/>"),
        (restricted("ID", ""), "", "<x></x>"),
        (with_content('<simpleContent><extension base="a:name"/></simpleContent>'), "", "<x/>"),
        (with_content("<sequence/>"), "<x></x>", "<x> </x>"),
        (with_content('<choice minOccurs="0"/>'), "<x></x>", "<x> </x>"),
        (
            restricted("token", '<pattern value="[A-Z]{2}\\d+"/><maxLength value="4"/>'),
            "<x>AB12</x>",
            "<x>AB123</x>",
        ),
        (
            with_content('<sequence minOccurs="0" maxOccurs="0"><element name="y"/></sequence>'),
            "<x/>",
            "<x> </x>",
        ),
        (restricted("int", '<maxInclusive value="120"/>'), "<x>119</x>", "<x>121</x>"),
        (
            '<choice><element name="x" minOccurs="0"/><element name="y" minOccurs="0"/></choice>',
            "<y/>",
            "<x/><y/>",
        ),
        ('<choice><element name="x" minOccurs="0"/><element name="y"/></choice>', "", "<y/><y/>"),
    ],
)
def test_only_what_is_valid_is_recognised(tmp_path, added, valid, invalid):
    assert valid_and_recognised(tmp_path, added, valid) == (True, True)
    assert valid_and_recognised(tmp_path, added, invalid) == (False, False)


def test_choices_that_can_be_empty_are_not_tried_in_every_combination(tmp_path):
    """There are 2 to the power of 40 ways in which these choices can all be empty."""
    choice = '<choice><element name="x{0}" minOccurs="0"/><element name="y{0}" minOccurs="0"/></choice>'
    added = "".join(map(choice.format, range(40)))
    assert valid_and_recognised(tmp_path, added, "<y3/><x20/>") == (True, True)
    assert valid_and_recognised(tmp_path, added, "<z/>") == (False, False)


def test_a_recursive_type_is_not_unfolded(tmp_path):
    """Twelve branches at each of eight levels would be hundreds of millions of elements."""
    added = '<element name="x" type="a:tree"/>'
    assert valid_and_recognised(tmp_path, added, "<x></x>") == (True, True)
    assert valid_and_recognised(tmp_path, added, "<x><b1><z/></b1></x>") == (False, False)
