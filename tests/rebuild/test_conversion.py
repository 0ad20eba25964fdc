"""A conversion keeps the registry, or names what the other model cannot hold."""

import random
import re
import sqlite3
from contextlib import closing

import pytest
from click.testing import CliRunner
from lxml import etree

from rdexfer.api import BadDeposit, ConfigError, rebuild
from rdexfer.cli import files as commands
from rdexfer.sample import SampleRegistry
from rdexfer.verify import verify
from tests.rebuild.awkward import AwkwardRegistry, meanings
from tests.rebuild.deposits import deposit, element, named, respell, table
from tests.rebuild.readback import read_counts, read_objects

SCOPE = "//rde:deposit/rde:contents/rdeDomain:domain"
REGISTRAR = element("rdeRegistrar:registrar", id="one", name="One", gurid="7")
DATE = "2020-02-03T04:05:06Z"


@pytest.mark.parametrize(("seed", "use_patterns"), [(1, False), (2, False), (3, True)])
def test_there_and_back_keeps_every_character(tmp_path, monkeypatch, seed, use_patterns):
    if use_patterns:
        monkeypatch.setattr("rdexfer.reader.xml_batches.MIN_BYTES_FOR_PATTERNS", 0)
        monkeypatch.setattr("rdexfer.verify.csv_spools.BATCH_ROWS", 7)
    source = AwkwardRegistry(random.Random(seed)).write(tmp_path, 40)
    there = rebuild([source], tmp_path / "csv", model="csv")
    back = rebuild([there.xml], tmp_path / "xml", model="xml")
    assert (there.warnings, back.warnings) == ((), ())
    assert "<rdeDomain:" not in there.xml.read_text()
    assert meanings(back.xml) == meanings(source)


def comparable(objects):
    """Return a sample's objects without what the sample spells differently in its two models."""
    found = {}
    for key, spelled in objects.items():
        if isinstance(spelled, str):
            found[key] = re.sub(
                ' mirroringNS="true"|<rdeIDN:urlPolicy.*urlPolicy>|<rdeIDN:urlPolicy/>', "", spelled
            )
        else:  # the sample repeats an RGP status beside each status
            values = {(name, *pair) for name, row in spelled for pair in row}
            found[key] = (
                {each for each in values if not re.search("fCustom|fMirroringNS", each[1])},
                len(spelled),
            )
    return {key: spelled for key, spelled in found.items() if key[0] != "policy"}


@pytest.mark.parametrize(("seed", "shape"), [(1, {}), (2, {"hosts": 0, "contacts": 0})])
@pytest.mark.parametrize(("source", "target"), [("xml", "csv"), ("csv", "xml")])
def test_a_chain_becomes_the_same_sample_in_the_other_model(tmp_path, source, target, seed, shape):
    ours, theirs = (SampleRegistry("example", seed=seed, model=model, **shape) for model in (source, target))
    files = [ours.write(tmp_path / "in")]
    for registry in (ours, theirs):
        registry.advance(0.4)
    files.append(ours.write(tmp_path / "in", "DIFF"))
    done = []
    there = rebuild(files, tmp_path / "there", model=target, progress=done.append)
    assert comparable(read_objects(there.xml)) == comparable(theirs.objects())
    assert [found for found in verify(there.xml).findings if found.severity != "info"] == []
    expected = theirs.write(tmp_path / "expected")
    assert read_counts(there.xml) == read_counts(expected)
    assert menu_of(there.xml) - {"rdePolicy"} == menu_of(expected) - {"rdePolicy"}
    assert sum(done) >= sum(path.stat().st_size for path in (tmp_path / "in").iterdir())
    back = rebuild([there.xml], tmp_path / "back", model=source)
    assert comparable(read_objects(back.xml)) == comparable(ours.objects())


def menu_of(xml):
    return {uri.text.split(":")[-1][:-4] for uri in etree.parse(xml).iterfind("{*}rdeMenu/{*}objURI")}


@pytest.mark.parametrize("model", ["xml", "csv"])
def test_a_registry_in_both_models_ends_in_one(tmp_path, model):
    samples = {each: SampleRegistry("example", model=each) for each in ("xml", "csv")}
    full = samples["xml"].write(tmp_path / "xml")
    respell(full, random.Random(1))
    samples["csv"].write(tmp_path / "csv")
    for sample in samples.values():
        sample.advance(0.3)
    diff = samples["csv"].write(tmp_path / "csv", "DIFF")
    result = rebuild([full, diff], tmp_path / "out", model=model, sqlite=tmp_path / "db")
    assert comparable(read_objects(result.xml)) == comparable(samples[model].objects())
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        [(domains,)] = database.execute("SELECT count(*) FROM domain")
    assert domains == sum(kind == "domain" for kind, _ in samples[model].objects())


def in_csv(folder, *children, fields=("rdeCsv:fClID",), values="one", statuses=("ok",), more="", counts=()):
    """Return a deposit with the domain a.example. A child is a table's name, its fields and its rows."""
    tables = [
        table(folder, "domain", ["csvDomain:fName", "rdeCsv:fRoid", *fields], f"a.example,A-EX,{values}\n")
    ]
    for name, own, rows in [("domainStatuses", ["csvDomain:fStatus"], statuses), *children]:
        text = "".join(f"a.example,{row}\n" for row in rows)
        tables.append(table(folder, name, ['csvDomain:fName parent="true"', *own], text))
    contents = REGISTRAR + element("csvDomain:contents", "".join(tables)) + more
    return deposit(folder, 1, contents, counts=[("csvDomain", 1), ("rdeRegistrar", 1), *counts])


DS = [f"csvDomain:f{name}" for name in ("KeyTag", "DsAlg", "DigestType", "Digest")]
KEY = [f"csvDomain:f{name}" for name in ("Flags", "Protocol", "KeyAlg", "PubKey")]
TRANSFER = [f"rdeCsv:f{name}" for name in ("TrStatus", "ReRr", "ReDate", "AcRr", "AcDate")]
SERVERS = [
    ("domainNameServers", ["csvHost:fName"], ["a.test"]),
    ("domainNameServersAddresses", ["csvHost:fName"], ["b.test"]),
]
LOST_IN_XML = {
    "more than 11 of status": ([], {"statuses": ["clientHold"] * 12}),
    "name servers both as objects and as attributes": (SERVERS, {}),
    "keyData beside dsData": ([("dnssec", DS, ["1,8,2,AB"]), ("dnssec", KEY, ["257,3,8,AQID"])], {}),
    "more than 1 of maxSigLife": (
        [("dnssec", ["csvDomain:fMaxSigLife", *DS], ["1,1,8,2,AB", "2,2,8,2,AB"])],
        {},
    ),
    "more than 1 of trnData": ([("domainTransfer", TRANSFER, [f"pending,one,{DATE},one,{DATE}"] * 2)], {}),
    "crID without crRr": ([], {"fields": ["rdeCsv:fClID", "rdeCsv:fCrID"], "values": "one,Secret"}),
    "fCustom name=note of the table domain": (
        [],
        {"fields": ["rdeCsv:fClID", 'rdeCsv:fCustom name="note"'], "values": "one,Secret"},
    ),
    "the rows of the table notes": ([("notes", ['rdeCsv:fCustom name="note"'], ["Secret"])], {}),
}


def assert_only_force_converts(source, out, model, loss, **keywords):
    with pytest.raises(BadDeposit, match=f"cannot hold:\n.*{loss}") as refusal:
        rebuild([source], out, model=model, **keywords)
    assert not out.exists() and "Secret" not in str(refusal.value)
    forced = rebuild([source], out, model=model, force=True, **keywords)
    [warning] = forced.warnings
    assert re.search(loss, warning) and verify(forced.xml).ok
    return forced


@pytest.mark.parametrize("loss", LOST_IN_XML)
def test_what_xml_cannot_hold_is_named(tmp_path, loss):
    children, keywords = LOST_IN_XML[loss]
    source = in_csv(tmp_path, *children, **keywords)
    assert_only_force_converts(source, tmp_path / "out", "xml", rf"{loss}.* \(1, such as domain a.example\)")


def test_references_are_resolved_and_an_empty_field_is_no_loss(tmp_path):
    parent = 'rdeCsv:fRoid parent="true"'
    hosts = table(tmp_path, "host", ["csvHost:fName", "rdeCsv:fRoid", "rdeCsv:fClID"], "ns.test,H-EX,one\n")
    hosts += table(tmp_path, "hostStatuses", [parent, "csvHost:fStatus"], "H-EX,ok\n")
    source = in_csv(
        tmp_path,
        ("domainNameServers", ["rdeCsv:fRoid"], ["H-EX"]),
        fields=["csvRegistrar:fGurid", 'rdeCsv:fCustom name="note"', 'rdeCsv:fCrDate isRequired="true"'],
        values=f"007,,{DATE}",
        more=element("csvHost:contents", hosts),
        counts=[("csvHost", 1), ("csvDomain", 1, 'registrarId="7"')],
    )
    result = rebuild([source], tmp_path / "out", model="xml")
    objects = read_objects(result.xml)
    expected = "<domain:hostObj>ns.test</domain:hostObj></rdeDomain:ns><rdeDomain:clID>one<"
    assert expected in objects["domain", "a.example"]
    assert f'scope="{SCOPE}"' in objects["policy", "rdeDomain:crDate"]
    assert read_counts(result.xml)["rdeDomain-1.0 7"] == 1


def in_xml(folder, more, domain=None, registrar=REGISTRAR, counts=()):
    contents = registrar + (domain or named("domain", "a.example", "A-EX")) + more
    return deposit(folder, 1, contents, counts=[("rdeDomain", 1), ("rdeRegistrar", 1), *counts])


def domain_with(before_sponsor="", after_sponsor=""):
    sponsor = "<rdeDomain:clID>one</rdeDomain:clID>"
    return named("domain", "a.example", "A-EX").replace(sponsor, before_sponsor + sponsor + after_sponsor)


def test_a_policy_becomes_a_required_field(tmp_path):
    policy = f'<rdePolicy:policy scope="{SCOPE}" element="rdeDomain:crDate"/>'
    source = in_xml(tmp_path, policy, domain_with("", f"<rdeDomain:crDate>{DATE}</rdeDomain:crDate>"))
    there = rebuild([source], tmp_path / "csv", model="csv")
    assert etree.parse(there.xml).find(".//{*}csv[@name='domain']//{*}fCrDate").get("isRequired") == "true"
    assert meanings(rebuild([there.xml], tmp_path / "xml", model="xml").xml) == meanings(source)


def test_a_policy_that_no_field_can_say_is_named(tmp_path):
    servers = "<rdeDomain:ns><domain:hostObj>ns.test</domain:hostObj></rdeDomain:ns>"
    source = in_xml(
        tmp_path, f'<rdePolicy:policy scope="{SCOPE}" element="rdeDomain:ns"/>', domain_with(servers)
    )
    assert_only_force_converts(source, tmp_path / "out", "csv", "a policy .*rdeDomain:ns")


def test_a_registrars_second_address_of_one_type_is_named(tmp_path):
    address = element("rdeRegistrar:addr", city="Secret", cc="NL")
    postal = f'<rdeRegistrar:postalInfo type="int">{address}</rdeRegistrar:postalInfo>'
    source = in_xml(
        tmp_path, "", registrar=element("rdeRegistrar:registrar", postal * 2, id="one", name="One")
    )
    assert_only_force_converts(source, tmp_path / "out", "csv", "two addresses of one type .*registrar one")


PROFILE = """<schema xmlns="http://www.w3.org/2001/XMLSchema" targetNamespace="urn:example:ext-1.0"
  xmlns:rde="urn:ietf:params:xml:ns:rde-1.0" xmlns:d="urn:ietf:params:xml:ns:rdeDomain-1.0"
  elementFormDefault="qualified">
<import namespace="urn:ietf:params:xml:ns:rde-1.0"/><import namespace="urn:ietf:params:xml:ns:rdeDomain-1.0"/>
<element name="{name}" substitutionGroup="{head}"><complexType><complexContent><extension base="{base}">
<sequence><element name="note" type="token"/></sequence></extension></complexContent></complexType></element>
</schema>"""
CSV_PROFILE = """<schema xmlns="http://www.w3.org/2001/XMLSchema" targetNamespace="urn:example:ext-1.0"
  xmlns:rde="urn:ietf:params:xml:ns:rde-1.0" xmlns:c="urn:ietf:params:xml:ns:rdeCsv-1.0">
<import namespace="urn:ietf:params:xml:ns:rde-1.0"/><import namespace="urn:ietf:params:xml:ns:rdeCsv-1.0"/>
<element name="contents" substitutionGroup="rde:content"><complexType><complexContent>
<extension base="rde:contentType"><sequence><element ref="c:csv"/></sequence></extension>
</complexContent></complexType></element></schema>"""


@pytest.mark.parametrize(
    ("name", "head", "base", "loss", "domains"),
    [
        ("voucher", "rde:content", "rde:contentType", "the objects .*voucher", 1),
        ("domain", "d:abstractDomain", "d:abstractContentType", "what a profile adds to a domain", 2),
    ],
)
def test_a_profiles_xml_is_named_and_leaves_the_header(tmp_path, name, head, base, loss, domains):
    schema = tmp_path / "profile.xsd"
    schema.write_text(PROFILE.format(name=name, head=head, base=base))
    standard = (
        re.sub("</?rdeDomain:domain>", "", named("domain", "b.example", "B-EX")) if domains == 2 else ""
    )
    source = in_xml(
        tmp_path, f"<ext:{name}>{standard}<ext:note>Secret</ext:note></ext:{name}>", counts=[("ext", 1)]
    )
    forced = assert_only_force_converts(source, tmp_path / "out", "csv", loss, schemas=[schema])
    assert read_counts(forced.xml) == {"csvDomain-1.0": domains, "csvRegistrar-1.0": 1}


def test_a_result_that_fails_verification_is_not_published(tmp_path):
    source = in_csv(tmp_path, fields=["rdeCsv:fClID", 'rdeCsv:fCrDate type="token"'], values="one,Monday")
    with pytest.raises(BadDeposit, match="the result in the XML model fails verification"):
        rebuild([source], tmp_path / "out", model="xml")
    assert not (tmp_path / "out").exists()


def test_the_command_and_an_unknown_model(tmp_path):
    source = in_xml(tmp_path, "")
    result = CliRunner().invoke(
        commands.rebuild, [str(source), "--out", str(tmp_path / "out"), "--model", "csv"]
    )
    assert result.exit_code == 0 and (tmp_path / "out/example_2024-01-01_full_domain.csv").exists()
    with pytest.raises(ConfigError, match="model"):
        rebuild([source], tmp_path / "other", model="json")


def test_a_registrar_without_an_id_gets_one_and_a_profiles_table_is_named(tmp_path):
    (tmp_path / "profile.xsd").write_text(CSV_PROFILE)
    registrars = table(tmp_path, "registrar", ["csvRegistrar:fGurid", "csvRegistrar:fName"], "9,Nine\n")
    vouchers = table(tmp_path, "voucher", ['rdeCsv:fCustom name="id"'], "Secret\nv2\n")
    more = element("csvRegistrar:contents", registrars) + element("ext:contents", vouchers)
    counts = [("csvRegistrar", 1), ("ext", 2)]
    source = in_csv(tmp_path, fields=["csvRegistrar:fGurid"], values="9", more=more, counts=counts)
    result = rebuild([source], tmp_path / "out", model="xml", force=True, schemas=[tmp_path / "profile.xsd"])
    lost, made_up = result.warnings
    assert "the rows of the table voucher (2, such as row 1)" in lost and "gurid-" in made_up
    assert ">gurid-9</rdeDomain:clID>" in read_objects(result.xml)["domain", "a.example"]
    assert read_counts(result.xml) == {"rdeDomain-1.0": 1, "rdeRegistrar-1.0": 2}


def test_an_archive_is_restored_in_the_other_model(world):
    registry = SampleRegistry("example", model="csv")
    world.seal(registry.write(world.folder / "staged"))
    world.agent.run()
    world.agent.command("archive", "restore", "example", "--out", world.folder / "out", "--model", "xml")
    restored = read_objects(world.folder / f"out/example_{registry.day}_full.xml")
    assert comparable(restored) == comparable(SampleRegistry("example").objects())


@pytest.mark.parametrize(("write", "model"), [(in_xml, "csv"), (in_csv, "xml")])
def test_a_thin_registrys_leftover_policy_does_not_stop_a_conversion(tmp_path, write, model):
    source = write(tmp_path, more=f'<rdePolicy:policy scope="{SCOPE}" element="rdeDom:registrant"/>')
    result = rebuild([source], tmp_path / "out", model=model)
    [warning] = result.warnings
    assert "rdeDom:registrant is left out" in warning
    assert ("policy", "rdeDom:registrant") not in read_objects(result.xml)


def test_the_sqlite_export_keeps_a_custom_field_in_extra_whatever_its_name(tmp_path):
    fields = ["rdeCsv:fIdnTableId", 'rdeCsv:fCustom name="urlPolicy"']
    contents = element("csvIDN:contents", table(tmp_path, "idnLanguage", fields, "de,urn:policy\n"))
    rebuild([deposit(tmp_path, 1, contents)], tmp_path / "out", sqlite=tmp_path / "db", accepted=True)
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        rows = database.execute("SELECT urlPolicy, extra FROM idnLanguage").fetchall()
    assert rows == [(None, '{"urlPolicy": "urn:policy"}')]
