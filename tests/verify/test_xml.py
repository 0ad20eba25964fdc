"""The XML model: files as people write them, policies, counts, profiles and published samples."""

import re
from itertools import product

import pytest
from lxml import etree

from rdexfer.errors import ConfigError
from rdexfer.model.namespaces import tag
from rdexfer.reader.schemas import load_schemas
from rdexfer.verify import Options, verify, verify_chain
from tests.support import ROOT
from tests.verify import model as m
from tests.verify.model import URN, domain, edit, found, policy, registry, write


def default_namespaces(text):
    def rebuilt(element, parent):
        nsmap = {None: etree.QName(element).namespace}
        copy = (
            etree.Element(element.tag, nsmap=nsmap)
            if parent is None
            else etree.SubElement(parent, element.tag, nsmap=nsmap)
        )
        copy.attrib.update(element.attrib)
        copy.text = element.text
        for child in element:
            rebuilt(child, copy)
        return copy

    return etree.tostring(rebuilt(etree.fromstring(text.encode()), None))


def values(form):
    return lambda text: re.sub(r">([^<>\n])([^<>\n]*)</", rf">{form}</", text).encode()


def declared(encoding, codec=None):
    return lambda text: text.replace("UTF-8", encoding).encode(codec or encoding)


SPELLINGS = {
    "other prefixes": lambda text: re.sub(
        r"\brde(?=[:=])", "x.y", re.sub(r"\brdeHost(?=[:=])", "h", text)
    ).encode(),
    "default namespaces": default_namespaces,
    "pretty-printed values": values(r"\n\t \1\2\n  "),
    "comments in values": values(r"\1<!-- <x> -->\2"),
    "CDATA": values(r"<![CDATA[\1\2]]>"),
    "character references": lambda text: text.replace("con1", "c&#111;n1", 1).encode(),
    "one line": lambda text: text.replace("\n", "").encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "no declaration": lambda text: text.partition("\n")[2].encode(),
    "byte-order mark": declared("UTF-8", "utf-8-sig"),
    "UTF-16": declared("UTF-16"),
    "UTF-16 without a mark": declared("UTF-16BE"),
    "UTF-16 declared as UTF-8": declared("UTF-8", "utf-16"),
    "Latin-1": declared("ISO-8859-1"),
    "GB18030": declared("GB18030"),
    "header last": lambda text: re.sub(
        r"(?s)(<rdeHeader:header>.*:header>)(.*)(</rde:contents>)", r"\2\1\3", text
    ).encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("piece_bytes", [600, 10**6])
def test_the_verdict_does_not_depend_on_the_spelling(tmp_path, spelling, piece_bytes):
    deposit = write(tmp_path, registry(domain("two.test", contact=["con1", "gone"])), extra=policy())
    deposit.write_bytes(SPELLINGS[spelling](deposit.read_text()))
    assert found(deposit, piece_bytes=piece_bytes) == [
        ("RDE_DOMAIN_HAS_MISSING_CONTACT", "domain two.test"),
        ("RDE_POLICY_ELEMENT_MISSING", "domain two.test"),
    ]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"\xc3\xb6", b"\xf6", "not UTF-8"),
        (b"UTF-8", b"US-ASCII", "not US-ASCII at byte"),
        (b"UTF-8", b"base64", "the encoding 'base64' is unknown"),
        (b"Erika M", b"Erika & M", "&amp;"),
        (b"Erika M", b"Erika\x0bM", "a control character"),
        (b"2020-02-29T10:00:00Z", b"29.02.2020", "rdeDomain:crDate: date not in RFC 3339 form"),
        (
            b"+49.301234567",
            b"301234567' is x",
            "rdeContact:voice: the value is not accepted by the pattern",
        ),
        (b">DE<", b">Heidestrasse 17<", "contact:cc: the value has a length of '15'"),
        (
            b'type="loc"',
            b'type="Erika Mustermann"',
            "rdeContact:postalInfo/@type: the value is not an element",
        ),
        (b"<contact:addr>", b"<contact:addr>Erika Mustermann", "character content"),
        (b"<rde:version>1.0</rde:version>", b"", "Expected is ( rde:version )"),
    ],
)
def test_a_message_names_the_cause_and_no_person(tmp_path, old, new, cause):
    deposit = write(tmp_path)
    deposit.write_bytes(deposit.read_bytes().replace(old, new))
    findings = m.problems(deposit)
    assert cause in findings[0].message
    assert not any(word in str(findings) for word in ("Erika", "Heide", "301234567"))


@pytest.mark.parametrize(
    ("scope", "element", "lacking"),
    [
        ("//rdeDomain:domain", "rdeDomain:ns/domain:hostObj", ["domain two.test"]),
        ("/deposit/contents/domain", "registrant", ["domain two.test"]),
        ("//rdeDomain:domain[rdeDomain:contact/@type='admin']", "rdeDomain:upRr", ["domain one.test"]),
        ("//rdeContact:contact/rdeContact:postalInfo/contact:addr", "contact:pc", ["contact con1"]),
        ("//rdeContact:voice", "@x", ["contact con1"]),
        ("//rde:deposit/rde:contents", "rdeEppParams:eppParams", ["deposit"]),
        ("//rde:deposit/rde:contents", "rdeHost:host", []),
    ],
)
def test_policies(tmp_path, scope, element, lacking):
    deposit = write(tmp_path, registry(domain("two.test")), extra=policy(element, scope))
    assert found(deposit, piece_bytes=500) == [("RDE_POLICY_ELEMENT_MISSING", name) for name in lacking]


def test_a_thin_registry_fails_a_declared_policy_that_asks_for_contacts(tmp_path):
    deposit = write(tmp_path, [m.registrar(), domain()], extra=policy())
    assert found(deposit) == [("RDE_POLICY_ELEMENT_MISSING", "domain one.test")]


@pytest.mark.parametrize("model", ["xml", "csv"])
@pytest.mark.parametrize(
    ("stem", "attributes", "right"),
    [
        ("Domain", 'rcdn="test"', 4),
        ("Domain", 'rcdn="CO.test"', 2),
        ("Domain", 'registrarId="22"', 2),
        ("Domain", 'rcdn="co.test" registrarId="22"', 1),
        ("Contact", 'registrarId="22"', 0),
        ("Host", 'rcdn="test"', 1),
    ],
)
def test_counts_by_rcdn_and_registrar(tmp_path, model, stem, attributes, right):
    more = [domain("a.co.test"), domain("b.c.co.test", clID="reg2"), domain("taco.test", clID="reg2")]
    objects, uri = registry(m.registrar("reg2", "22"), *more), URN.format(model.replace("xml", "rde") + stem)
    for value, expected in ((right, []), (right + 1, ["RDE_OBJECT_COUNT_MISMATCH"])):
        counts = f'<rdeHeader:count uri="{uri}" {attributes}>{value}</rdeHeader:count>'
        assert [code for code, _ in found(write(tmp_path, objects, model, counts=counts))] == expected


@pytest.mark.parametrize("repository", ["registrar", "ppsp", "reseller"])
def test_a_header_need_not_name_a_tld(tmp_path, repository):
    deposit = edit(write(tmp_path), "tld>test</rdeHeader:tld", f"{repository}>1</rdeHeader:{repository}")
    assert found(deposit) == []
    report = verify(deposit, Options(tld="test"))
    [warning] = [finding for finding in report.findings if finding.severity != "info"]
    assert (report.ok, report.envelope.repository) == (True, f"{repository} 1")
    assert (warning.code, f"{repository} 1" in warning.message) == ("RDE_HEADER_TLD_UNEXPECTED", True)
    assert ("RDE_DOMAIN_OUTSIDE_TLD", "domain one.test") in found(deposit, tld="other")


PREFIXES = " ".join(f'xmlns:{p}="{URN.format(p)}"' for p in ("rde", "rdeDomain", "rdeCsv"))
PROFILE = f"""<schema xmlns="http://www.w3.org/2001/XMLSchema" targetNamespace="urn:acme"
  xmlns:acme="urn:acme" elementFormDefault="qualified" {PREFIXES}>
<import namespace="{URN.format("rde")}" schemaLocation="rde-1.0.xsd"/>
<import namespace="{URN.format("rdeDomain")}"/><import namespace="{URN.format("rdeCsv")}"/>
<element name="name" substitutionGroup="rdeDomain:abstractDomain"><complexType><complexContent>
  <extension base="rdeDomain:abstractContentType"><sequence><element name="paid" type="date"/></sequence>
</extension></complexContent></complexType></element>
<element name="fTier" substitutionGroup="rdeCsv:field"><complexType><complexContent>
  <extension base="rdeCsv:fieldRequiredType"><attribute name="type" default="acme\\:tier"/>
</extension></complexContent></complexType></element>
<simpleType name="tier"><restriction base="token"><pattern value="\\p{{Lu}}\\d"/></restriction></simpleType>
<element name="tiers" substitutionGroup="rde:content"><complexType><complexContent>
  <extension base="rde:contentType"><sequence><element ref="rdeCsv:csv" maxOccurs="2"/></sequence>
</extension></complexContent></complexType></element></schema>"""


@pytest.fixture
def schemas(tmp_path):
    (tmp_path / "acme 1.xsd").write_text(PROFILE)
    return (tmp_path / "acme 1.xsd",)


def test_a_profiles_own_domain_is_counted_and_checked(tmp_path, schemas):
    deposit = write(tmp_path, registry(domain("two.test", clID="gone")), extra=policy())
    substitute = r'<name xmlns="urn:acme">\1<paid> 2020-01-01 </paid></name>'
    edit(deposit, r"<rdeDomain:domain>(<rdeDomain:name>two.*?)</rdeDomain:domain>", substitute)
    assert found(deposit, schemas=schemas) == [
        ("RDE_DOMAIN_HAS_INVALID_CLID", "domain two.test"),
        ("RDE_POLICY_ELEMENT_MISSING", "domain two.test"),
    ]
    assert "is a profile schema missing?" in str(m.problems(deposit))


def test_a_profiles_own_csv_object_is_counted_and_checked(tmp_path, schemas):
    def definition(name, attributes, rows):
        (tmp_path / name).write_text(rows)
        return (
            f'<rdeCsv:csv name="{name}"><rdeCsv:fields><fTier {attributes}/></rdeCsv:fields>'
            f"<rdeCsv:files><rdeCsv:file>{name}</rdeCsv:file></rdeCsv:files></rdeCsv:csv>"
        )

    tables = definition("tier", "", "A1\nÉ2\n\nb3\n") + definition("price", 'parent="true"', "A1\nC4\n")
    counts = '<rdeHeader:count uri="urn:acme">3</rdeHeader:count>'
    deposit = write(tmp_path, extra=f'<tiers xmlns="urn:acme">{tables}</tiers>', counts=counts)
    edit(deposit, "</rde:rdeMenu>", r"<rde:objURI>urn:acme</rde:objURI>\g<0>")
    assert [(f.code, f.file, f.line) for f in m.problems(deposit, schemas=schemas)] == [
        ("RDE_CSV_INVALID_VALUE", "tier", 3),
        ("RDE_CSV_ROW_WITHOUT_PARENT", "price", 2),
    ]


@pytest.mark.parametrize(
    "text",
    [
        None,
        "<",
        "<a/>",
        PROFILE.replace("rde:content", "rde:x"),
        PROFILE.replace("urn:acme", URN.format("host")),
    ],
)
def test_a_bad_profile_schema_is_the_operators_to_repair(tmp_path, text):
    if text:
        (tmp_path / "bad.xsd").write_text(text)
    with pytest.raises(ConfigError, match=r"bad\.xsd"):
        verify(write(tmp_path), Options(schemas=(tmp_path / "bad.xsd",)))


NOMULUS, RFC = "samples/nomulus/{}.xml", "standards/examples/rfc9022-{}.xml"


@pytest.mark.parametrize(
    ("names", "errors", "mention"),
    [
        ([NOMULUS.format("rde_deposit_full")], set(), "ns1.example.com"),
        (
            [NOMULUS.format(f"rde_deposit_{n}") for n in ("differential", "full")],
            set(),
            "WATERMARK_EQUALS_BASE",
        ),
        ([NOMULUS.format("deposit_full")], {"RDE_OBJECT_COUNT_MISMATCH"}, "counts 1, and the deposit has 2"),
        ([NOMULUS.format("deposit_full_badref")], {"RDE_OBJECT_COUNT_MISMATCH"}, "ns1.laffo.com"),
        ([RFC.format("s14-full-xml")], {"RDE_DOMAIN_HAS_INVALID_REGISTRANT"}, "jd1234"),
        (
            [RFC.format("s14-full-xml"), RFC.format("s15-diff-xml")],
            set(),
            "RDE_BASE_NOT_ACCEPTED",
        ),
        ([RFC.format("s16-full-csv")], {"RDE_MISSING_FILES"}, "domain-YYYYMMDD.csv"),
        ([RFC.format("s16-full-csv"), RFC.format("s17-diff-csv")], {"RDE_MISSING_FILES"}, "domain-delete"),
    ],
)
def test_published_deposits(published, names, errors, mention):
    findings = verify_chain([published(name) for name in names])[-1].findings
    assert {finding.code for finding in findings if finding.severity == "error"} == errors
    assert mention in str(findings)


def test_the_published_deposit_with_its_header_last_lacks_only_registrars(published):
    errors = [f for f in verify(published(NOMULUS.format("header_last"))).findings if f.severity == "error"]
    assert errors
    assert all("no such registrar" in finding.message for finding in errors)


def test_the_quick_pattern_for_roids_takes_what_the_standards_does():
    standard = etree.XMLSchema(file=str(ROOT / "schemas/all.xsd"))
    locals_ = ["", "_", "a_1", "é", "a b", "a.b", "a-b", "+", "x" * 80, "_" * 80, "x" * 81, "x" * 79 + "__"]
    verdicts = set()
    with load_schemas().validator() as quick:
        for local, repository in product(locals_, ["", "R", "_", "R" * 8, "R" * 9]):
            delete = etree.Element(tag("rdeHost:delete"))
            etree.SubElement(delete, tag("rdeHost:roid")).text = f"{local}-{repository}"
            assert quick.validate(delete) == standard.validate(delete), (local, repository)
            verdicts.add(quick.validate(delete))
        assert r"[\w_]" in str(quick.error_log)
    assert verdicts == {True, False}
