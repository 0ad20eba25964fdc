"""The draft of 2011: its checks, its examples, and replaying it."""

import json
import sqlite3
from contextlib import closing

import pytest
from lxml import etree

from rdexfer.model.namespaces import URIS
from rdexfer.reader.xml_split import split_xml
from rdexfer.rebuild import rebuild
from rdexfer.verify import Options, verify
from tests.drafts import deposits as d
from tests.drafts import texts
from tests.drafts.deposits import deposit, domain, found, full_2011, idn, wrapped
from tests.support.world import edit, rdexfer

NEW, NEW_IDN = "domain new.example", "idn xn--new.example"
CANONICAL = "<canonicalRoid>Dalpha-EX</canonicalRoid>"
# An object added to a sound registry.
FAULTS = {
    "RDE_DOMAIN_HAS_INVALID_CRRR": [(domain("new", made="<clID>reg1</clID><crID>gone</crID>"), NEW)],
    "RDE_DOMAIN_HAS_INVALID_UPRR": [(domain("new", made="<clID>reg1</clID><upID>gone</upID>"), NEW)],
    "RDE_DOMAIN_HAS_INVALID_RERR": [(domain("new", d.transfer("gone")), NEW)],
    "RDE_DOMAIN_OUTSIDE_TLD": [(domain("new").replace(".example", ".test"), "domain new.test")],
    "RDE_DOMAIN_HAS_MISSING_SUBORDINATE": [
        (domain("new", hosts="<host>NS1.alpha.example</host><host>ns.gone</host>"), NEW)
    ],
    "RDE_REGISTRAR_HAS_MISSING_CONTACT": [(d.registrar("reg2", "gone"), "registrar reg2")],
    "RDE_IDN_OBJECT_MISSING": [(idn("xn--new", table="gone"), NEW_IDN)],
    "RDE_IDN_HAS_NON_UNIQUE_NAME": [(idn("XN--one"), "idn xn--one.example")],
    "RDE_IDN_HAS_INVALID_CANONICAL_ROID": [
        (idn("xn--new", roids=""), NEW_IDN),
        (idn("xn--new", roids="<canonicalRoid>Dgone-EX</canonicalRoid>"), NEW_IDN),
    ],
    "RDE_IDN_CONFLICTS_WITH_DOMAIN": [
        (idn("beta"), "idn beta.example"),
        (idn("beta", "registered", "<roid>Dalpha-EX</roid>" + CANONICAL), "idn beta.example"),
        (idn("xn--new", "registered"), NEW_IDN),
    ],
    "RDE_SCHEMA_VALIDATION_ERROR": [(domain("new").replace("crID", "crRr"), NEW)],
}


@pytest.mark.parametrize(
    ("code", "added", "name"), [(c, *case) for c, cases in FAULTS.items() for case in cases]
)
def test_a_faulty_object(tmp_path, code, added, name):
    assert found(full_2011(tmp_path, added)) == [(code, name)]


def test_a_sound_deposit_says_its_format_and_that_counts_were_not_checked(tmp_path):
    variants = idn("alpha", "canonical", "<roid>Dalpha-EX</roid>")
    variants += idn("beta", "registered", "<roid>Dbeta-EX</roid>" + CANONICAL)
    [report] = rdexfer("verify", "--json", full_2011(tmp_path, variants)).json["deposits"]
    assert (report["format"], report["tld"], report["id"]) == ("draft-2011", "example", "FULL-20101017001")
    assert (report["counts"][URIS["rdeDomain"]], report["counts"][URIS["rdeIDN"]]) == (2, 5)
    not_run, format = report["findings"]
    assert "counts, because this format has no header" in not_run["message"]
    assert (format["code"], format["object"]) == ("RDE_DRAFT_FORMAT", "draft-2011")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<rdeHost:contents>", '<rdeHost:contents a="b">'),
        ("<rdeHost:contents>", "<rdeHost:contents>text"),
        ("<rdeHost:contents>", "<rdeHost:contents><rdeHost:contents/>"),
        ("<rdeHost:contents>", d.host("ns.b.example", "H2-EX") + "<rdeHost:contents>"),
        ('id="FULL-', 'id="'),
    ],
)
def test_a_faulty_container(tmp_path, old, new):
    edit(full := full_2011(tmp_path), old, new)
    assert [code for code, _ in found(full)] == ["RDE_SCHEMA_VALIDATION_ERROR"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("<domain:pw>", f'<domain:pw roid="{d.SECRET}!">'),
        ("<domain:pw>", f"{d.SECRET}<domain:pw>"),
        ("</domain:pw>", "<b/></domain:pw>"),
        ("domain:pw", "contact:pw"),
    ],
)
def test_auth_info_warns_and_is_never_shown(tmp_path, old, new):
    full = full_2011(tmp_path, domain("new", d.AUTH_INFO.replace(old, new)))
    done = rdexfer("verify", "--json", full, expect=1 if old else 0)
    assert "RDE_AUTH_INFO_ESCROWED" in done.out
    assert ("RDE_SCHEMA_VALIDATION_ERROR" in done.out) == bool(old)
    assert d.SECRET not in done.out + done.err


def test_a_diff_is_held_to_its_base(tmp_path):
    deletes = d.delete("rdeDomain", "name", "alpha.example") + d.delete("rdeIDN", "aName", "xn--one.example")
    diff = deposit(tmp_path, 1, deletes=deletes)
    assert found(full_2011(tmp_path), diff) == [("RDE_IDN_HAS_INVALID_CANONICAL_ROID", "idn xn--two.example")]


def test_findings_do_not_depend_on_the_cuts_even_where_all_wrappers_are_written_alike(tmp_path):
    more = [domain(f"d{n}", registrant="gone" if n == 17 else "con1") for n in range(30)]
    full = full_2011(tmp_path, *more, *(d.contact(f"more{n}") for n in range(30)), domain("bad", "<rde:x/>"))
    diff = deposit(tmp_path, 1, deletes=d.delete("rdeIDN", "aName", *(f"n{n}.example" for n in range(99))))
    text = full.read_text()
    for prefix in "rdeDomain", "rdeContact", "rdeHost", "rdeIDN", "rdeRegistrar":
        text = text.replace(f"<{prefix}:contents>", f'<contents xmlns="{URIS[prefix]}">')
        text = text.replace(f"<{prefix}:", "<").replace(f"</{prefix}:", "</")
    full.write_text(text)
    whole = verify(full)
    assert [f.object for f in whole.findings[:2]] == ["domain d17.example", "domain bad.example"]
    for size in 1, 700, 3000:
        assert len(list(split_xml(full, piece_bytes=size))) > 5
        pieces = verify(full, Options(piece_bytes=size, workers=1))
        assert (pieces.findings, pieces.counts) == (whole.findings, whole.counts)
    assert found(diff, piece_bytes=200) == []


def test_the_drafts_own_examples(published, tmp_path):
    def examples(*names):
        return [texts.elements(published, "draft-2011", name)[0] for name in names]

    objects = examples("rdeDomain:domain", "rdeHost:host", "rdeContact:contact", "rdeRegistrar:registrar")
    objects += examples("rdeIDN:idnTableRef", "rdeIDN:idn", "rdeEppParams:eppParams")
    report = verify(deposit(tmp_path, 0, wrapped(*objects)), Options(tld="test"))
    assert (report.envelope.format, sum(report.counts.values())) == ("draft-2011", 7)
    # They are valid, and name a registrant, hosts, registrars and contacts that the draft never shows.
    assert {finding.code.removeprefix("RDE_") for finding in report.findings} == {
        *("DRAFT_FORMAT", "CHECK_NOT_RUN", "AUTH_INFO_ESCROWED", "REGISTRAR_HAS_MISSING_CONTACT"),
        *(f"DOMAIN_HAS_INVALID_{what}" for what in ("REGISTRANT", "CRRR", "RERR")),
        *("DOMAIN_HAS_MISSING_NAMESERVER", "DOMAIN_HAS_MISSING_SUBORDINATE", "HOST_HAS_INVALID_CLID"),
        *("CONTACT_HAS_UNKNOWN_CLID", "CONTACT_HAS_UNKNOWN_RERR"),
    }
    assert "2fooBAR" not in json.dumps(report.to_json())
    deletes = examples(*(f"rde{kind}:delete" for kind in ("Domain", "Host", "Contact", "Registrar", "IDN")))
    assert found(deposit(tmp_path, 1, deletes="".join(deletes))) == []


def test_a_rebuild_drops_nothing_and_fills_the_database(tmp_path):
    (schema := tmp_path / "own.xsd").write_text(
        f'<schema xmlns="{URIS["xs"]}" targetNamespace="urn:own">'
        '<element name="a"/><element name="b"/></schema>'
    )
    own = '<rdeDomain:extension><a xmlns="urn:own">kept</a></rdeDomain:extension>'
    after = '<rde:extension xmlns:o="urn:own">%s</rde:extension>'
    full = full_2011(
        tmp_path, domain("new", d.AUTH_INFO + own), after=after % "<o:a>old</o:a><o:b>only</o:b>"
    )
    diff = d.diff_2011(tmp_path, after=after % "<o:a>new</o:a>")
    rebuilt = rebuild(
        [diff, full], tmp_path / "out", sqlite=tmp_path / "db", force=True
    )  # urn:own has no schema

    assert (rebuilt.xml.name, rebuilt.envelope.id) == ("example_2010-10-18_full.xml", "FULL-20101018001")
    assert found(rebuilt.xml, schemas=(schema,)) == [("RDE_AUTH_INFO_ESCROWED", NEW)]
    assert verify(rebuilt.xml).counts == rebuilt.counts
    assert domain("new", d.AUTH_INFO + own) in rebuilt.xml.read_text()
    assert [element.text for element in etree.parse(rebuilt.xml).getroot()[-1]] == ["new", "only"]
    with closing(sqlite3.connect(tmp_path / "db")) as db:
        for query, rows in {
            "tld FROM deposit": [("example",)],
            "name, crRr FROM domain": [(f"{name}.example", "reg1") for name in ("alpha", "new", "gamma")],
            "name FROM host": [("ns2.alpha.example",)],
            "domain, keyTag FROM dnssec": [("alpha.example", "7")],
            "reRr, acRr FROM domainTransfer": [("reg1", "reg1")],
            "name, gurid, cc FROM registrar": [("Pat Person", "9", "NZ")],
            "aName, type, canonicalRoid FROM idn": [("xn--two.example", "blocked", "Dalpha-EX")],
            "name FROM other": [("a",), ("b",)],
        }.items():
            assert db.execute(f"SELECT {query}").fetchall() == rows


def test_a_wrapper_that_was_read_in_pieces_is_rebuilt_as_one(tmp_path):
    full = full_2011(tmp_path, *(domain(f"d{n}") for n in range(2500)))
    assert len(list(split_xml(full))) > 2
    wrappers = etree.parse(rebuild([full], tmp_path / "out").xml).iter(f"{{{URIS['rdeDomain']}}}contents")
    assert [len(wrapper) for wrapper in wrappers] == [2, 2500]


def test_profile_schemas_for_another_format_are_left_out(tmp_path):
    (schema := tmp_path / "own.xsd").write_text(
        f'<schema xmlns="{URIS["xs"]}" targetNamespace="urn:own" xmlns:d="{URIS["rdeDomain"]}">'
        f'<import namespace="{URIS["rdeDomain"]}"/>'
        '<element name="a" substitutionGroup="d:abstractDomain"/></schema>'
    )
    assert (
        "do not extend the format draft-2011"
        in rdexfer("verify", full_2011(tmp_path), "--schema", schema).out
    )
