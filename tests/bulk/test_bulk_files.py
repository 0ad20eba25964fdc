"""`rdexfer thin`, and verifying what it writes."""

import csv
import re
import subprocess
import tempfile
from datetime import date

import pytest
from lxml import etree

from rdexfer.bulk import steps
from rdexfer.model.names import bulk_type_in
from rdexfer.sample import SampleRegistry
from tests.bulk import marked
from tests.bulk.marked import CREATED, EXPIRES, UPDATED, URN
from tests.support import ROOT, need
from tests.support.world import edit, rdexfer, spoil

# Specification 4, section 3.1.1, for the registry in `marked`.
EXPECTED = [
    "domain(name=a.example roid=D1-EX status[clientHold] status[serverHold] ns(hostObj=ns.example.net)"
    f" clID=one crDate={CREATED} exDate={EXPIRES} upDate={UPDATED})",
    "domain(name=b.example roid=D2-EX status[ok] ns(hostAttr(hostName=ns.b.example)) clID=two)",
    "registrar(id=one name=One & <Co> gurid=11 url=https://one.example/?a&b"
    " whoisInfo(url=https://whois.one.example))",
    "registrar(id=two name=Two gurid=22)",
    f"header(tld=example count[{URN}rdeDomain-1.0]=2 count[{URN}rdeRegistrar-1.0]=2)",
]


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    folder = tmp_path / "tmp"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def outline(element):
    text = etree.QName(element).localname + "".join(f"[{value}]" for value in element.attrib.values())
    if len(element):
        return f"{text}({' '.join(map(outline, element))})"
    return f"{text}={element.text}" if element.text else text


def objects(xml):
    return [outline(element) for element in etree.parse(xml).find("{*}contents")]


# The marked deposits have a domain without dates, and markers in place of names. Copies keep those warnings.
OF_THE_INPUT = {"RDE_DOMAIN_DATE_MISSING", "RDE_UNAME_DIFFERS", "RDE_CSV_IS_REQUIRED_WRONG"}


def thin(out, *arguments, expect=0):
    rdexfer("thin", *arguments, "--out", out, expect=expect)
    [xml] = out.glob("*.xml")
    return xml


def assert_valid(xml):
    subprocess.run([need("xmllint"), "--noout", "--schema", ROOT / "schemas/all.xsd", xml], check=True)
    assert set(re.findall(r"warning (RDE_\w+)", rdexfer("verify", xml).out)) <= OF_THE_INPUT


def findings(*files, expect=0):
    deposits = rdexfer("verify", *files, "--json", expect=expect).json["deposits"]
    return [(f["code"], f["object"]) for d in deposits for f in d["findings"] if f["severity"] != "info"]


def chain(folder, model, *types, **options):
    """Write a chain, and apart from it a FULL of its last day."""
    registry = SampleRegistry("example", domains=60, model=model, **options)
    files = [registry.write(folder / "chain", "FULL")]
    for type in types:
        registry.advance(0.2)
        files.append(registry.write(folder / "chain", type))
    return files, registry.write(folder / "last", "FULL")


@pytest.mark.parametrize("write", [marked.in_xml, marked.in_csv])
def test_only_the_listed_values_reach_a_thin_file(tmp_path, write):
    profile = tmp_path / "profile.xsd"
    profile.write_text(marked.PROFILE)
    xml = thin(tmp_path / "out", write(tmp_path / "in"), "--schema", profile, "--key", "note=id")
    assert xml.name == "example_2024-01-09_thin.xml"
    assert "mark" not in xml.read_text().lower().replace("watermark", "") and "1999" not in xml.read_text()
    assert objects(xml) == EXPECTED
    assert dict(etree.parse(xml).getroot().attrib) == {"type": "FULL", "id": "thin20240109"}
    assert_valid(xml)


def test_forcing_without_the_profile_lets_nothing_through(tmp_path):
    xml = thin(tmp_path / "out", marked.in_xml(tmp_path / "in"), "--force")
    assert objects(xml) == EXPECTED


def test_a_registrar_without_an_id_gets_one(tmp_path):
    xml = thin(tmp_path / "out", marked.in_csv(tmp_path / "in", second_has_id=False))
    assert objects(xml) == [line.replace("=two", "=gurid-22") for line in EXPECTED]


def test_what_the_xml_model_cannot_say_is_refused(tmp_path):
    actions = ("Delete", "Renew", "Transfer", "Update")
    statuses = [f"{who}{action}Prohibited" for who in ("client", "server") for action in actions]
    export = marked.in_csv(tmp_path / "in", statuses=statuses + [f"pending{action}" for action in actions])
    assert "thin file fails verification" in rdexfer("thin", export, "--out", tmp_path / "out", expect=1).err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("model", "types"), [("xml", ("DIFF", "DIFF")), ("csv", ("DIFF", "INCR"))])
def test_a_chain_gives_what_its_last_days_full_gives(tmp_path, temporary, monkeypatch, model, types):
    files, full = chain(tmp_path, model, *types)
    write_thin, seen = steps.write_thin, []

    def spy(state, *arguments):
        source = state.full
        seen.append((source.xml.is_relative_to(temporary), source.xml.parent.stat().st_mode & 0o777))
        assert not list((tmp_path / "a").rglob("*.*ml")) and not list((tmp_path / "a").rglob("*.csv"))
        return write_thin(state, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(steps, "write_thin", spy)
        xml = thin(tmp_path / "a", *reversed(files))
    assert seen == [(True, 0o700)]
    assert list((tmp_path / "a").iterdir()) == [xml] and not list(temporary.iterdir())
    assert sorted(objects(xml)) == sorted(objects(thin(tmp_path / "b", full)))
    assert len(objects(xml)) > 60
    assert_valid(xml)


def test_a_registry_that_is_too_large_for_the_low_limit_gets_the_usual_one(tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "VERIFY_MEMORY_MB", 1)
    assert objects(thin(tmp_path / "out", marked.in_csv(tmp_path / "in"))) == EXPECTED


def test_a_faulty_chain_is_refused_and_nothing_is_overwritten(tmp_path):
    (full, first, second), _ = chain(tmp_path, "xml", "DIFF", "DIFF")
    out = tmp_path / "out"
    assert "which is missing" in rdexfer("thin", full, second, "--out", out, expect=1).err
    spoil(first)
    assert "INVALID_REGISTRANT" in rdexfer("thin", full, first, "--out", out, expect=1).err
    assert not out.exists()
    assert "was forced" in rdexfer("thin", full, first, "--out", out, "--force").err
    [xml] = out.iterdir()
    xml.write_text("mine")
    assert "exists already" in rdexfer("thin", full, first, "--out", out, "--force", expect=2).err
    assert xml.read_text() == "mine"


def test_a_thick_file_has_one_registrars_domains_and_what_they_name(tmp_path):
    files, full = chain(tmp_path, "xml", "DIFF", start=date(2024, 1, 7))
    source = etree.parse(full).find("{*}contents")

    def values(elements, *names):
        return {
            found.text for element in elements for name in names for found in element.iter(f"{{*}}{name}")
        }

    def having(kind, field, wanted):
        return [
            e
            for e in source.iterfind(f"{{*}}{kind}")
            if (e.get(field) or e.findtext(f"{{*}}{field}")) in wanted
        ]

    domains = having("domain", "clID", values(having("registrar", "gurid", {"9001"}), "id"))
    expected = domains + having("contact", "id", values(domains, "registrant", "contact"))
    expected += having("host", "name", values(domains, "hostObj"))
    expected += having("idnTableRef", "id", values(domains, "idnTableId"))
    expected += having("registrar", "id", values(expected, "clID", "crRr", "upRr", "reRr", "acRr"))
    assert 0 < len(domains) < 50

    xml = thin(tmp_path / "out", *files, "--registrar", 9001)
    assert xml.name == "example_2024-01-08_thick-9001.xml"
    assert sorted(objects(xml)[:-1]) == sorted(map(outline, expected))
    assert_valid(xml)
    assert "GURID 7" in rdexfer("thin", *files, "--registrar", 7, "--out", tmp_path / "none", expect=2).err


def test_a_thick_file_in_csv_has_no_row_of_another_registrars_domain(tmp_path):
    export = marked.in_csv(tmp_path / "in")

    def tables(gurid):
        xml = thin(tmp_path / str(gurid), export, "--registrar", gurid)
        assert_valid(xml)
        rows = {
            file.stem.rpartition("_")[2]: file.read_text().splitlines() for file in xml.parent.glob("*.csv")
        }
        return {name: {row[0] for row in csv.reader(lines)} for name, lines in rows.items() if lines}

    of_domain = ("domain", "domainStatuses", "domainNameServersAddresses", "domainNotes")
    assert tables(22) == {name: {"b.example"} for name in of_domain} | {"registrar": {"two"}}
    first = tables(11)
    assert set().union(*first.values()) == {"a.example", "ns.example.net", "MARK-EX", "MARK1", "MARK", "one"}


def test_a_thin_file_may_name_what_it_leaves_out(tmp_path):
    xml = thin(tmp_path / "out", marked.in_csv(tmp_path / "in"))
    edit(xml, "</rdeDomain:roid>", "</rdeDomain:roid><rdeDomain:idnTableId>latin</rdeDomain:idnTableId>")
    assert set(findings(xml)) == {("RDE_DOMAIN_DATE_MISSING", "domain b.example")}
    (full,), _ = chain(tmp_path, "xml", start=date(2024, 1, 9))
    assert findings(xml, full) == findings(xml)  # it is no rival of that day's FULL
    as_full = xml.rename(xml.with_name("example_2024-01-09_full.xml"))
    assert {code for code, _ in findings(as_full, expect=1)} - OF_THE_INPUT == {
        "RDE_IDN_OBJECT_MISSING",
        "RDE_DOMAIN_HAS_MISSING_NAMESERVER",
    }
    edit(as_full, "<rdeDomain:clID>two", "<rdeDomain:clID>three")
    as_brda = as_full.rename(xml.with_name("example_2024-01-09_BRDA_S1_R0.xml"))
    found = [each for each in findings(as_brda, expect=1) if each[0] not in OF_THE_INPUT]
    assert found == [("RDE_DOMAIN_HAS_INVALID_CLID", "domain b.example")]


def test_what_does_not_belong_in_a_thin_file_is_a_warning(tmp_path):
    export = marked.in_csv(tmp_path)
    found = findings(export.rename(tmp_path / "example_thin.xml"))
    found = [each for each in found if each[0] not in OF_THE_INPUT]
    assert {code for code, _ in found} == {"RDE_UNEXPECTED_IN_THIN_FILE"}
    others = [f"{URN}csv{name}-1.0" for name in ("Host", "Contact", "IDN", "NNDN")]
    assert sorted(name for _, name in found) == sorted([*others, "domain a.example", "domain a.example"])


@pytest.mark.parametrize(
    ("name", "type"),
    [
        ("example_2024-01-09_thin_S1_R0.ryde", "thin"),
        ("example_20240109_brda.xml.gz", "thin"),
        ("example_2024-01-09_thick-9001.xml", "thick-9001"),
        ("thin_2024-01-09_full.xml", None),
        ("example_things.xml", None),
    ],
)
def test_the_type_in_a_name(name, type):
    assert bulk_type_in(name) == type
