"""Every code: one fault gives that code and no other, for the right object."""

import pytest

from rdexfer.model.codes import all_codes
from rdexfer.model.findings import Stage
from rdexfer.verify import verify
from tests.drafts.test_2011 import FAULTS as FAULTS_2011
from tests.verify import model as m
from tests.verify.model import EPP_PARAMS, URN, contact, domain, edit, host, nndn, policy, registry, write
from tests.verify.test_values import VALUE_CODES

CODES = {code.name: code for code in all_codes().values() if code.stage is Stage.CONTENTS}
TWO = "domain two.test"

# An object added to a sound registry, in either model.
OBJECTS = {
    "RDE_DOMAIN_HAS_NON_UNIQUE_NAME": (domain("ONE.test", roid="D2-T"), "domain one.test"),
    "RDE_DOMAIN_HAS_NON_UNIQUE_ROID": (domain("two.test", roid="Donetest-T"), TWO),
    "RDE_DOMAIN_OUTSIDE_TLD": (domain("two.contest"), "domain two.contest"),
    "RDE_HOST_HAS_NON_UNIQUE_NAME": (host("NS1.one.test", "H2-T"), "host ns1.one.test"),
    "RDE_HOST_HAS_NON_UNIQUE_ROID": (host("ns2.one.test"), "host ns2.one.test"),
    "RDE_CONTACT_HAS_NON_UNIQUE_ID": (contact(roid="C2-T"), "contact con1"),
    "RDE_CONTACT_HAS_NON_UNIQUE_ROID": (contact("con2", roid="Ccon1-T"), "contact con2"),
    "RDE_REGISTRAR_HAS_NON_UNIQUE_ID": (m.registrar(gurid="12"), "registrar reg1"),
    "RDE_IDN_HAS_NON_UNIQUE_ID": (m.idn(), "idnTableRef de"),
    "RDE_NNDN_HAS_NON_UNIQUE_NAME": (nndn(), "NNDN blocked.test"),
    "RDE_NNDN_CONFLICTS_WITH_DOMAIN": (nndn("One.test"), "NNDN one.test"),
    "RDE_DOMAIN_HAS_INVALID_REGISTRANT": (domain("two.test", registrant="CON1"), TWO),
    "RDE_DOMAIN_HAS_MISSING_CONTACT": (domain("two.test", contact=["con1", "gone"]), TWO),
    "RDE_DOMAIN_HAS_MISSING_NAMESERVER": (domain("two.test", hostObj=["NS1.ONE.test", "ns.gone"]), TWO),
    "RDE_DOMAIN_HAS_INVALID_CLID": (domain("two.test", clID="gone"), TWO),
    "RDE_DOMAIN_HAS_INVALID_CRRR": (domain("two.test", crRr="gone"), TWO),
    "RDE_DOMAIN_HAS_INVALID_UPRR": (domain("two.test", upRr="gone"), TWO),
    "RDE_DOMAIN_HAS_INVALID_RERR": (domain("two.test", reRr="gone", acRr="reg1"), TWO),
    "RDE_DOMAIN_HAS_INVALID_ACRR": (domain("two.test", reRr="reg1", acRr="gone"), TWO),
    "RDE_HOST_HAS_INVALID_CLID": (host("a.test", "H2-T", clID="gone"), "host a.test"),
    "RDE_HOST_HAS_INVALID_CRRR": (host("a.test", "H2-T", crRr="gone"), "host a.test"),
    "RDE_HOST_HAS_INVALID_UPRR": (host("a.test", "H2-T", upRr="gone"), "host a.test"),
    "RDE_CONTACT_HAS_UNKNOWN_CLID": (contact("con2", clID="gone"), "contact con2"),
    "RDE_CONTACT_HAS_UNKNOWN_CRRR": (contact("con2", crRr="gone"), "contact con2"),
    "RDE_CONTACT_HAS_UNKNOWN_UPRR": (contact("con2", upRr="gone"), "contact con2"),
    "RDE_CONTACT_HAS_UNKNOWN_RERR": (contact("con2", reRr="gone", acRr="reg1"), "contact con2"),
    "RDE_CONTACT_HAS_UNKNOWN_ACRR": (contact("con2", reRr="reg1", acRr="gone"), "contact con2"),
    "RDE_IDN_OBJECT_MISSING": (nndn("two.test", idnTableId="fr"), "NNDN two.test"),
    "RDE_DATE_NOT_UTC": (domain("two.test", crDate="2020-01-01T10:00:00.5+02:00"), TWO),
}

HEADER = r"<rdeHeader:header>.*?</rdeHeader:header>"
END = "</rde:contents>"
# A change to a sound deposit: its model, the CSV table to change (or the XML), a pattern and its replacement.
EDITS = {
    "RDE_XML_PARSE_ERROR": ("xml", None, "</rdeHost:host>", "</rdeHost:guest>", None),
    "RDE_DOCTYPE_FORBIDDEN": (
        "xml",
        None,
        "<rde:deposit",
        '<!DOCTYPE d [<!ENTITY e "x">]><rde:deposit',
        None,
    ),
    "RDE_NOT_A_DEPOSIT": ("xml", None, "ns:rde-1.0", "ns:rde-2.0", None),
    "RDE_CONTENT_LIMIT_EXCEEDED": ("xml", None, END, "<a>" * 300 + "</a>" * 300 + END, None),
    "RDE_SCHEMA_VALIDATION_ERROR": ("xml", None, "H1-T", "H1", "host ns1.one.test"),
    "RDE_MISSING_FILES": ("csv", None, "full0-host.csv", "other.csv", None),
    "RDE_UNSAFE_CSV_REFERENCE": ("csv", None, "full0-host.csv", "../host.csv", None),
    "RDE_INVALID_CSV": ("csv", "host", "\n", ",\n", None),
    "RDE_INVALID_CSV_DEFINITION": (
        "csv",
        None,
        "<rdeCsv:fUrl [^>]*>",
        '<rdeCsv:fUrl type="x"/>',
        "CSV definition idnLanguage",
    ),
    "RDE_UNKNOWN_CSV_DEFINITION": (
        "csv",
        None,
        r'"domainContacts"(.*?) parent="true"',
        r'"x"\1',
        "CSV definition x",
    ),
    "RDE_CSV_FIELD_NOT_DEFINED": (
        "csv",
        None,
        "csvContact:fEmail",
        "rdeCsv:fCustom",
        "CSV definition contact",
    ),
    "RDE_CSV_CHECKSUM_MISMATCH": ("csv", None, "<rdeCsv:file>", '<rdeCsv:file cksum="1234ABCD">', None),
    "RDE_CSV_INVALID_VALUE": ("csv", "domain", "02-29", "02-30", "domain one.test"),
    "RDE_CSV_MISSING_VALUE": ("csv", "contactPostal", "Köln", " ", "contact con1"),
    "RDE_CSV_ROW_WITHOUT_PARENT": ("csv", "domainStatuses", "\n", "\ntwo.test,ok\n", TWO),
    "RDE_CSV_CHILD_ROW_MISSING": ("csv", "contactPostal", ".+", "", "contact con1"),
    "RDE_DOMAIN_HAS_UNKNOWN_HOST_ROID": (
        "csv",
        None,
        r'(NameServers".*?)<csvHost:fName/>',
        r'\1<rdeCsv:fRoid type="token"/>',
        "domain one.test",
    ),
    "RDE_WATERMARK_IN_FUTURE": ("xml", None, "2024-01-01", "9000-01-01", "deposit"),
    "RDE_DIFF_WITHOUT_PREVID": ("xml", None, '"FULL"', '"DIFF"', "deposit"),
    "RDE_FULL_WITH_PREVID": ("xml", None, '"FULL"', '"FULL" prevId="a"', "deposit"),
    "RDE_HEADER_MISSING": ("xml", None, HEADER, "", "deposit"),
    "RDE_MULTIPLE_HEADERS": ("xml", None, HEADER, r"\g<0>\g<0>", "deposit"),
    "RDE_HEADER_TLD_NOT_NORMAL": ("xml", None, ">test<", ">.TEST<", "deposit"),
    "RDE_MENU_AND_HEADER_URIS_DIFFER": ("xml", None, "<rde:objURI>.*?</rde:objURI>", "", "deposit"),
    "RDE_OBJECT_COUNT_MISMATCH": ("csv", None, 'csvHost-1.0">1', 'csvHost-1.0">2', URN.format("csvHost")),
    "RDE_UNEXPECTED_OBJECT": ("csv", None, END, m.xml_object(nndn("x.test")) + END, URN.format("rdeNNDN")),
    "RDE_MULTIPLE_EPP_PARAMS_OBJECTS": ("xml", None, END, EPP_PARAMS * 2 + END, "eppParams"),
    "RDE_POLICY_ELEMENT_MISSING": ("xml", None, END, policy("rdeDomain:upDate") + END, "domain one.test"),
    "RDE_POLICY_NOT_EVALUATED": ("xml", None, END, policy(scope="//*[count(//*) = 1]") + END, "policy"),
}


def diff(folder, day=1, **more):
    return write(folder, [], type="DIFF", day=day, total=registry(), **more)


# The files of a chain.
CHAINS = {
    "RDE_WATERMARK_BEFORE_BASE": lambda d: [write(d, day=3), diff(d, 2, prev=3)],
    "RDE_WATERMARK_EQUALS_BASE": lambda d: [write(d), edit(diff(d), "01-02T", "01-01T")],
    "RDE_DIFF_ON_SUNDAY": lambda d: [write(d, day=5), diff(d, 6)],
    "RDE_CHAIN_BROKEN": lambda d: [write(d), diff(d, 2)],
    "RDE_CHANGE_OMITTED": lambda d: [
        write(d),
        write(d, [m.registrar()], type="DIFF", day=1, total=registry()),
        write(d, [], type="INCR", day=2, total=registry()),
    ],
    "RDE_FULL_WITH_DELETES": lambda d: [write(d, deletes=[("contact", "id", "con1")])],
    "RDE_MISSING_EPP_PARAMS_OBJECT": lambda d: [write(d, extra=EPP_PARAMS), diff(d), write(d, day=2)],
    "RDE_OBJECT_HAS_MIXED_TYPES": lambda d: [write(d, registry(contact(model="csv")))],
    "RDE_POLICY_ASKS_FOR_CONTACTS": lambda d: [
        write(d, [m.registrar(), domain()], extra=policy("rdeDom:registrant"))
    ],
}


@pytest.mark.parametrize("model", ["xml", "csv"])
def test_a_sound_deposit_has_no_findings(tmp_path, model):
    report = verify(write(tmp_path, model=model, extra=EPP_PARAMS + policy(), checksums=True))
    assert report.findings == []
    assert list(report.counts.values()) == [1] * 7


@pytest.mark.parametrize("model", ["xml", "csv"])
@pytest.mark.parametrize("code", OBJECTS)
def test_a_faulty_object(tmp_path, code, model):
    extra, name = OBJECTS[code]
    [finding] = m.problems(write(tmp_path, registry(extra), model))
    assert (finding.code, finding.object) == (code, name)
    line = (tmp_path / finding.file).read_text().splitlines()[finding.line - 1]
    assert name.split()[1] in line.lower()


@pytest.mark.parametrize("code", EDITS)
def test_a_faulty_file(tmp_path, code):
    model, table, old, new, name = EDITS[code]
    deposit = write(tmp_path, model=model)
    edit(m.table(deposit, table) if table else deposit, old, new)
    assert m.found(deposit) == [(code, name)]


@pytest.mark.parametrize("code", CHAINS)
def test_a_faulty_chain(tmp_path, code):
    assert [finding.code for finding in m.problems(*CHAINS[code](tmp_path))] == [code]


def test_another_tld_than_expected(tmp_path):
    assert m.found(write(tmp_path), tld="TEST.") == []
    assert m.found(write(tmp_path), tld="example") == [("RDE_HEADER_TLD_UNEXPECTED", "deposit")]


def test_a_diff_alone_says_what_was_not_run(tmp_path):
    report = verify(diff(tmp_path))
    assert report.ok
    assert [finding.code for finding in report.findings] == ["RDE_CHECK_NOT_RUN"] * 3


def test_every_code_is_triggered_here_or_in_a_named_place():
    of_drafts = {"RDE_DRAFT_FORMAT", "RDE_FORMAT_UNEXPECTED", "RDE_AUTH_INFO_ESCROWED", *FAULTS_2011}
    elsewhere = {"RDE_HEADER_TLD_UNEXPECTED", "RDE_CHECK_NOT_RUN", *of_drafts}
    elsewhere |= {
        "RDE_ENCODING_SUSPECT",
        "RDE_OBJECT_HAS_NON_UNIQUE_KEY",
    }  # test_reader, test_profile_objects
    elsewhere.add("RDE_UNEXPECTED_IN_THIN_FILE")  # test_bulk_files
    assert {*OBJECTS, *EDITS, *CHAINS, *VALUE_CODES, *elsewhere} == set(CODES)
