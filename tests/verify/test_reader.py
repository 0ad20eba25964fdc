"""Valid input that is easy to misread: bundles of schemas, URIs with brackets, long lists and encodings."""

import shutil

import pytest

from rdexfer.errors import ConfigError
from rdexfer.model.csv_definitions import CsvFile
from rdexfer.reader import csv_files, xml_boundaries, xml_split
from rdexfer.reader.encoding import misdeclaration
from rdexfer.reader.schemas import load_schemas
from rdexfer.verify.csv_types import faults
from tests.support import ROOT
from tests.verify import model as m
from tests.verify.model import URN, edit, found, write

XS = "http://www.w3.org/2001/XMLSchema"
ACME = f"""<schema xmlns="{XS}" targetNamespace="urn:acme" xmlns:rde="{URN.format("rde")}"
  elementFormDefault="qualified"><import namespace="{URN.format("rde")}" schemaLocation="rde-1.0.xsd"/>
<element name="shop" substitutionGroup="rde:content"><complexType><complexContent>
  <extension base="rde:contentType"><sequence><element name="id" type="token"/></sequence>
</extension></complexContent></complexType></element>
<element name="closed" substitutionGroup="rde:delete"><complexType><complexContent>
  <extension base="rde:deleteType"><sequence maxOccurs="unbounded">
  <element name="id" type="token"/><element name="town" type="token"/></sequence>
</extension></complexContent></complexType></element></schema>"""


def schema(folder, name, content, attributes=""):
    (folder / name).write_text(f'<schema xmlns="{XS}" {attributes}>{content}</schema>')
    return folder / name


@pytest.fixture
def acme(tmp_path):
    (tmp_path / "acme.xsd").write_text(ACME)
    return tmp_path / "acme.xsd"


@pytest.mark.parametrize("bundle", ["entry", "entry and part", "standard", "standard first", "include"])
def test_a_profile_may_come_as_a_bundle(tmp_path, acme, bundle):
    entry = schema(tmp_path, "entry.xsd", '<import namespace="urn:acme" schemaLocation="acme.xsd"/>')
    whole = schema(
        tmp_path, "whole.xsd", '<include schemaLocation="acme.xsd"/>', 'targetNamespace="urn:acme"'
    )
    copies = [tmp_path / path.name for path in sorted((ROOT / "schemas").glob("*.xsd"))]
    for copy in copies:
        shutil.copy(ROOT / "schemas" / copy.name, copy)
    schemas = {
        "entry": (entry,),
        "entry and part": (acme, entry),
        "standard": (entry, acme, *copies),
        "standard first": (*copies, acme),
        "include": (acme, whole),
    }[bundle]
    counts = '<rdeHeader:count uri="urn:acme">1</rdeHeader:count>'
    deposit = write(tmp_path, extra='<shop xmlns="urn:acme"><id>1</id></shop>', counts=counts)
    edit(deposit, "</rde:rdeMenu>", r"<rde:objURI>urn:acme</rde:objURI>\g<0>")
    assert found(deposit, schemas=schemas) == []
    edit(deposit, "<id>1</id>", "")
    assert [code for code, _ in found(deposit, schemas=schemas)] == ["RDE_SCHEMA_VALIDATION_ERROR"]


@pytest.mark.parametrize(
    ("location", "message"),
    [('schemaLocation="gone.xsd"', r"refers to .*gone\.xsd, which is missing"), ("", "imports urn:gone")],
)
def test_a_missing_schema_is_named(tmp_path, location, message):
    content = f'<import namespace="urn:gone" {location}/><element name="a" type="gone:a"/>'
    path = schema(tmp_path, "a.xsd", content, 'targetNamespace="urn:a" xmlns:gone="urn:gone"')
    with pytest.raises(ConfigError, match=message):
        load_schemas([path])


def test_an_unknown_namespace_inside_an_object_suggests_the_schema(tmp_path):
    deposit = edit(write(tmp_path), "</rdeDomain:domain>", r'<vat xmlns="urn:acme">1</vat>\g<0>')
    [finding] = m.problems(deposit)
    assert finding.message.endswith("no schema defines its namespace; is a profile schema missing?")


# RFC 2396 appendix A, with the brackets that RFC 2732 adds to the reserved characters.
@pytest.mark.parametrize(
    ("uri", "valid"),
    [
        ("https://r.test/?x[1]=2", True),
        ("https://[2001:db8::1]/?x[]=2#a[", True),
        ("urn:x[1]", True),
        ("urn:[1]", True),
        ("https://r.test/x[1]", False),
        ("https://r.test/?x[1]=%zz", False),
    ],
)
def test_a_uri_may_have_brackets_outside_its_path(tmp_path, uri, valid):
    deposit = edit(write(tmp_path), "(<rdeIDN:url>)[^<]*", rf"\g<1>{uri}")
    assert (found(deposit) == []) == valid
    assert (faults(load_schemas(), f"{{{XS}}}anyURI", [uri]) == {}) == valid


@pytest.mark.parametrize(("status", "codes"), [("ok", []), ("clientHold", ["RDE_POLICY_ELEMENT_MISSING"])])
def test_a_policy_with_a_predicate_is_valid_and_evaluated(tmp_path, status, codes):
    deposit = write(tmp_path, extra=m.policy())
    edit(deposit, ' element="[^"]*"', f''' element="rdeDomain:status[@s='{status}']"''')
    assert [code for code, _ in found(deposit)] == codes


def test_a_long_delete_list_of_a_profile_is_split_between_its_entries(tmp_path, acme, monkeypatch):
    monkeypatch.setattr(xml_boundaries, "MAX_OBJECT_BYTES", 8000)
    for module in xml_split, xml_boundaries:
        monkeypatch.setattr(module, "STEP_BYTES", 256)
    entries = "".join(f"<id>{number}</id><town>t</town>\n" for number in range(1000))
    diff = write(tmp_path, [], type="DIFF", day=1, total=m.registry(), deletes=[("domain", "name", "x.test")])
    edit(diff, "</rde:deletes>", rf'<closed xmlns="urn:acme">{entries}</closed>\g<0>')
    assert found(diff, schemas=(acme,), piece_bytes=500) == []
    roots = list(xml_split.read_fragments(diff, lambda fragment: fragment.parse(), piece_bytes=500))
    lists = [[child.text for child in each] for root in roots for each in root.iter("{urn:acme}closed")]
    assert len(lists) > 2 and all(len(each) % 2 == 0 for each in lists)
    assert [text for each in lists for text in each[::2]] == list(map(str, range(1000)))


@pytest.mark.parametrize(
    ("text", "written", "declared", "suspect"),
    [
        ("Bücher", "utf-8", "ISO-8859-1", True),
        ("Bücher", "utf-8", "windows-1252", True),
        ("Bücher", "latin-1", "ISO-8859-1", False),
        ("Bücher", "utf-8-sig", "ISO-8859-1", False),
        ("Bücher", "utf-8", "UTF-8", False),
        ("Books", "utf-8", "ISO-8859-1", False),
    ],
)
def test_utf8_under_another_name_gives_a_warning(tmp_path, text, written, declared, suspect):
    deposit = edit(write(tmp_path, [m.registrar()]), "(<rdeRegistrar:name>)[^<]*", rf"\g<1>{text}")
    body = deposit.read_text(encoding="utf-8").partition("?>")[2]
    deposit.write_text(f'<?xml version="1.0" encoding="{declared}"?>{body}', encoding=written)
    expected = ["RDE_ENCODING_SUSPECT"] if suspect else []
    assert [code for code, _ in found(deposit)] == expected
    (tmp_path / "a.csv").write_text(text, encoding=written)
    assert [
        f.code for f in csv_files.encoding_findings(tmp_path, CsvFile("a.csv", encoding=declared))
    ] == expected


def test_one_byte_that_is_not_utf8_clears_the_suspicion_and_a_divided_character_does_not():
    assert misdeclaration([b"B\xc3", b"\xbccher"], "latin-1")
    assert not misdeclaration([b"B\xc3\xbccher", b"B\xfccher"], "latin-1")


@pytest.mark.parametrize("sep", ["\t", r"\\t"])
def test_a_tab_written_wrongly_in_sep_gets_the_right_spelling(tmp_path, sep):
    deposit = edit(
        write(tmp_path, [m.registrar()], "csv"), 'name="registrar"', f'name="registrar" sep="{sep}"'
    )
    table = m.table(deposit, "registrar")
    table.write_text(table.read_text().replace(",", "\t"))
    assert any('write a tab as sep="&#9;"' in finding.message for finding in m.problems(deposit))
