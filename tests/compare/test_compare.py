"""`rdexfer compare`, against what the made-up registries know of their own objects."""

import re
import shutil
import tempfile
from random import Random

import pytest

from rdexfer.reader import xml_batches
from rdexfer.sample import SampleRegistry
from rdexfer.verify import readers
from tests.histories import files
from tests.histories.history import History
from tests.rebuild.deposits import EXT, deposit, element, respell, table
from tests.support.world import rdexfer


def compared(old, new, *flags):
    """Return the JSON document, once it is known to agree with the exit status."""
    outcome = rdexfer("compare", old, new, "--json", *flags, expect=None)
    assert outcome.out, outcome.err
    document = outcome.json
    assert document["differ"] == bool(document["differences"])
    undecided = any(each["may_differ"] for each in document["not_compared"])
    assert outcome.status == int(not document["same"]) == int(document["differ"] or undecided)
    assert sum(document["totals"].values()) == len(document["differences"])
    return document


def changes(document):
    return {
        (each["change"], each["type"], each["key"]): each["properties"] for each in document["differences"]
    }


def left_out(document):
    return {each["what"] for each in document["not_compared"]}


def expected(before, after):
    found = {("removed", *key) for key in before.keys() - after.keys()}
    found |= {("added", *key) for key in after.keys() - before.keys()}
    return found | {("changed", *key) for key in before.keys() & after.keys() if before[key] != after[key]}


def edited(xml, *replacements):
    text = xml.read_text()
    for pattern, replacement in replacements:
        text, count = re.subn(pattern, replacement, text)
        assert count, pattern
    copy = xml.with_name("edited.xml")
    copy.write_text(text)
    return copy


@pytest.mark.parametrize(
    ("models", "hosts"),
    [(("xml", "xml"), 12), (("csv", "csv"), 12), (("xml", "csv"), 0), (("csv", "xml"), 12)],
)
def test_a_full_and_a_later_chain_differ_as_the_registry_did(tmp_path, models, hosts):
    old, new = (SampleRegistry("example", domains=60, hosts=hosts, seed=3, model=model) for model in models)
    full, before = old.write(tmp_path / "old"), new.objects()
    respell(full, Random(hosts))
    new.write(tmp_path / "new")
    assert compared(full, tmp_path / "new")["same"]
    for _ in range(2):
        new.advance(0.2)
        new.write(tmp_path / "new", "DIFF")
    document = compared(full, tmp_path / "new")
    assert set(changes(document)) == expected(before, new.objects())
    assert all(document["totals"].values())
    across = {"policies", "idnTableRef urlPolicy", "isRequired of CSV fields"}
    assert left_out(document) == (set() if models[0] == models[1] else across)


def test_patterns_and_worker_processes_read_the_same(tmp_path, monkeypatch):
    old, new = (SampleRegistry("example", domains=200, model=model) for model in ("xml", "csv"))
    before = new.objects()
    new.advance(0.1)
    monkeypatch.setattr(readers, "MIN_BYTES_FOR_PROCESSES", 20_000)
    monkeypatch.setattr(xml_batches, "MIN_BYTES_FOR_PATTERNS", 0)
    document = compared(old.write(tmp_path / "old"), new.write(tmp_path / "new"))
    assert set(changes(document)) == expected(before, new.objects())


@pytest.mark.parametrize("model", ["xml", "csv", "profile"])
def test_the_changed_properties_are_those_of_a_history(tmp_path, model):
    history = next(each for each in map(History, range(99)) if each.is_honest and each.model == model)
    first, last = history.deposits[0], history.deposits[-1]
    paths = []
    for name, each in (("old", first), ("new", last)):
        full = type(each)("FULL", each.watermark, each.state, each.state, id=name)
        paths.append(files.write(full, model, tmp_path / name))
    names = {"ns": "hostObj"}
    wanted = {}
    for change, kind, key in expected(first.state, last.state):
        was, now = first.state.get((kind, key)), last.state.get((kind, key))
        wanted[change, kind, key] = (
            {names.get(n, n) for n in was if was[n] != now[n]} if was and now else set()
        )
    document = compared(*paths, "--schema", files.PROFILE, "--values")
    found = {
        (each["change"], each["type"].rpartition("}")[2], each.get("name", each["key"])): set(
            each["properties"]
        )
        for each in document["differences"]
    }
    assert found == wanted != {}


REGISTRARS = "".join(
    element("rdeRegistrar:registrar", id=id, name="A registrar", gurid=gurid)
    for id, gurid in (("one", 1), ("two", 2))
)
HOST = (
    "<rdeHost:host><rdeHost:name>ns.a.example</rdeHost:name><rdeHost:roid>H1-EX</rdeHost:roid>"
    '<rdeHost:status s="ok"/><rdeHost:addr>192.0.2.1</rdeHost:addr>'
    '<rdeHost:addr ip="v6">2001:db8::a</rdeHost:addr><rdeHost:clID>one</rdeHost:clID></rdeHost:host>'
)
DOMAIN = (
    "<rdeDomain:domain><rdeDomain:name>a.example</rdeDomain:name><rdeDomain:roid>D1-EX</rdeDomain:roid>"
    '<rdeDomain:status s="clientHold">Not paid</rdeDomain:status><rdeDomain:status s="pendingDelete"/>'
    '<rdeDomain:rgpStatus s="redemptionPeriod"/>'
    "<rdeDomain:ns><domain:hostObj>ns.a.example</domain:hostObj></rdeDomain:ns>"
    "<rdeDomain:clID>two</rdeDomain:clID><rdeDomain:crDate>2020-01-02T00:00:00Z</rdeDomain:crDate>"
    "<rdeDomain:secDNS><secDNS:maxSigLife>60</secDNS:maxSigLife><secDNS:dsData>"
    "<secDNS:keyTag>7</secDNS:keyTag><secDNS:alg>13</secDNS:alg><secDNS:digestType>2</secDNS:digestType>"
    "<secDNS:digest>AB12</secDNS:digest></secDNS:dsData></rdeDomain:secDNS></rdeDomain:domain>"
)
A_DOMAIN, A_HOST = ("changed", "domain", "a.example"), ("changed", "host", "H1-EX")


@pytest.fixture
def xml(tmp_path):
    counts = [("rdeDomain", 1), ("rdeHost", 1), ("rdeRegistrar", 2)]
    return deposit(tmp_path, 1, REGISTRARS + HOST + DOMAIN, counts=counts)


def csv_twin(folder, *, has_ids=True, note=None):
    """Write the registry of `xml` with every freedom that the CSV model has."""
    name, roid = 'csvDomain:fName parent="true"', 'rdeCsv:fRoid parent="true"'
    fields, rows = ["csvRegistrar:fGurid", "csvRegistrar:fName"], "2,A registrar\n01,A registrar\n"
    if has_ids:
        fields, rows = [*fields, "csvRegistrar:fId"], "2,A registrar,two\n01,A registrar,one\n"
    registrars = table(folder, "registrar", fields, rows)
    sponsored = ["rdeCsv:fRoid", "csvRegistrar:fGurid"]
    hosts = table(folder, "host", ["csvHost:fName", *sponsored], "NS.a.example,H1-EX,1\n")
    hosts += table(folder, "hostStatuses", [roid, "csvHost:fStatus"], "H1-EX,ok\n")
    fields = [roid, "csvHost:fAddr", "csvHost:fAddrVersion"]
    hosts += table(folder, "hostAddresses", fields, "H1-EX,2001:DB8:0::A,v6\nH1-EX,192.0.2.1,v4\n")
    fields = ["csvDomain:fName", *sponsored, "rdeCsv:fCrDate", 'rdeCsv:fCustom name="note"']
    domains = table(folder, "domain", fields, f"a.example,D1-EX,2,2020-01-02T00:00:00.0Z,{note or ''}\n")
    fields = [name, "csvDomain:fStatus", "rdeCsv:fStatusDescription", "csvDomain:fRgpStatus"]
    rows = "a.example,pendingDelete,,redemptionPeriod\na.example,clientHold,Not paid,redemptionPeriod\n"
    domains += table(folder, "domainStatuses", fields, rows)
    domains += table(folder, "domainNameServers", [name, "rdeCsv:fRoid"], "a.example,H1-EX\n")
    fields = [f"csvDomain:f{each}" for each in ("MaxSigLife", "KeyTag", "DsAlg", "DigestType", "Digest")]
    domains += table(folder, "dnssec", [name, *fields], "a.example,60,7,13,2,ab12\n")
    tables = {"csvRegistrar": registrars, "csvHost": hosts, "csvDomain": domains}
    contents = "".join(element(f"{prefix}:contents", text) for prefix, text in tables.items())
    return deposit(folder, 1, contents, counts=[("csvDomain", 1), ("csvHost", 1), ("csvRegistrar", 2)])


def test_other_spellings_of_the_same_values_are_no_difference(xml):
    other = edited(
        xml,
        (r">a\.example<", ">\n A.Example <"),
        ("2020-01-02T00:00:00Z", "2020-01-01T24:00:00.000Z"),
        ("db8::a", "DB8:0:0::000A"),
        ("<rdeHost:addr>", '<rdeHost:addr ip="v4">'),
        ('s="ok"', 's="ok" lang="en"'),
        ("AB12", "ab12"),
        (">7<", ">007<"),
        (r'(<rdeDomain:status s="clientHold">.*?:status>)(<.*?/>)', r"\2\1"),
    )
    assert rdexfer("compare", xml, other).out == "They are the same (4 objects).\n"
    elsewhere = edited(xml, ("2020-01-02T00:00:00Z", "2020-01-01T19:00:00-05:00"))
    assert changes(compared(xml, elsewhere, "--force")) == {}


@pytest.mark.parametrize(
    ("pattern", "replacement", "wanted"),
    [
        ("02T00:00:00Z", "02T00:00:00.0000001Z", {A_DOMAIN: ["crDate"]}),
        ("Not paid", "Not  paid", {A_DOMAIN: ["statusDescription"]}),
        ("Not paid(.*?)/>", r"\1>Not paid</rdeDomain:status>", {A_DOMAIN: ["status", "statusDescription"]}),
        ("redemptionPeriod", "pendingRestore", {A_DOMAIN: ["rgpStatus"]}),
        ('Period"/>', 'Period">Why</rdeDomain:rgpStatus>', {A_DOMAIN: ["statusDescription"]}),
        (">60<", ">61<", {A_DOMAIN: ["maxSigLife"]}),
        ("AB12", "AB13", {A_DOMAIN: ["digest"]}),
        ("db8::a", "db8::b", {A_HOST: ["addr"]}),
        (r"ns\.a", "ns2.a", {A_HOST: ["name"], A_DOMAIN: ["hostObj"]}),
    ],
)
def test_a_change_is_named_by_its_properties(xml, pattern, replacement, wanted):
    assert changes(compared(xml, edited(xml, (pattern, replacement)))) == wanted


def test_values_are_shown_only_on_request(xml):
    other = edited(xml, ("Not paid", "Ask\u009b Ann"), ("2020-01-02", "2021-01-02"))
    for flags in ([], ["--json"]):
        assert "Ann" not in rdexfer("compare", xml, other, *flags, expect=1).out
    lines = rdexfer("compare", xml, other, "--values", expect=1).out.splitlines()
    assert lines[0] == "changed domain a.example: statusDescription, crDate"
    assert r"Ask\x9b Ann" in lines[1]
    assert lines[2] == '    crDate: "2020-01-02T00:00:00Z" -> "2021-01-02T00:00:00Z"'


def test_references_by_roid_and_gurid_are_resolved(xml, tmp_path):
    document = compared(xml, csv_twin(tmp_path))
    assert (changes(document), left_out(document)) == ({}, set())
    document = compared(xml, csv_twin(tmp_path, has_ids=False))
    assert (changes(document), left_out(document)) == ({}, {"registrar ids"})
    moved = edited(xml, ("clID>two", "clID>one"))
    assert changes(compared(csv_twin(tmp_path), moved)) == {A_DOMAIN: ["clID"]}


def test_what_only_one_model_has_is_named_and_not_called_the_same(xml, tmp_path):
    whois = (
        "<rdeRegistrar:whoisInfo><rdeRegistrar:name>w.example</rdeRegistrar:name></rdeRegistrar:whoisInfo>"
    )
    more = edited(xml, ("(:gurid>)(</)", rf"\1{whois}\2"), ('Period"/>', 'Period">Why</rdeDomain:rgpStatus>'))
    twin = csv_twin(tmp_path, note="x")
    assert left_out(compared(more, twin)) == {
        "registrar whoisName",
        "domain rgpStatus description",
        "table domain, rdeCsv:fCustom name=note",
    }
    said = rdexfer("compare", more, twin, expect=1).out
    assert "the same" not in said
    assert said.splitlines()[-1] == (
        "Undecided: no difference was found (4 objects), but they may differ in: "
        "domain rgpStatus description; table domain, rdeCsv:fCustom name=note."
    )
    assert changes(compared(xml, more))["changed", "registrar", "one"] == ["whoisName"]


def test_values_that_a_conversion_puts_in_custom_fields_are_compared_across_models(tmp_path):
    full = SampleRegistry("example", domains=5).write(tmp_path / "xml")
    whois = element("rdeRegistrar:whoisInfo", element("rdeRegistrar:name", "w.example"))
    full.write_text(full.read_text().replace("</rdeRegistrar:url>", f"</rdeRegistrar:url>{whois}", 1))
    rdexfer("rebuild", full, "--model", "csv", "--out", tmp_path / "csv")
    document = compared(full, tmp_path / "csv")
    assert document["same"] and left_out(document) == {"policies", "isRequired of CSV fields"}
    other = edited(full, (">w.example<", ">v.example<"), ("policy.html", "other.html"))
    for sides in ((other, tmp_path / "csv"), (tmp_path / "csv", other)):
        found = {(kind, *names) for (_, kind, _), names in changes(compared(*sides)).items()}
        assert found == {("registrar", "whoisName"), ("idnTableRef", "urlPolicy")}


def test_deposits_for_two_tlds_get_a_warning(tmp_path):
    old, new = (SampleRegistry(tld, domains=0).write(tmp_path / tld) for tld in ("example", "test"))
    assert (
        "OLD is a deposit for example, and NEW is one for test"
        in rdexfer("compare", old, new, expect=None).err
    )
    assert "warning" not in rdexfer("compare", old, old).err


def test_commands_that_only_read_a_chain_do_not_speak_of_a_rebuild(tmp_path):
    full = SampleRegistry("example", domains=5).write(tmp_path / "xml")
    bad = edited(full, ("clID>rar", "clID>unknown"))
    said = [
        rdexfer("compare", full, bad, expect=2).err,
        rdexfer("compare", full, bad, "--force", expect=1).err,
        rdexfer("zone", bad, "--out", tmp_path / "zone", expect=1).err,
        rdexfer("zone", full, "--out", bad, expect=2).err,
        rdexfer("thin", bad, "--out", tmp_path / "thin", expect=1).err,
    ]
    assert all(text and "rebuil" not in text for text in said), said
    assert "nothing was rebuilt" in rdexfer("rebuild", bad, "--out", tmp_path / "out", expect=1).err


def test_a_custom_csv_field_is_compared(tmp_path):
    document = compared(csv_twin(tmp_path, note="x"), csv_twin(tmp_path, note="y"))
    assert changes(document) == {("changed", "table domain", "a.example"): ["rdeCsv:fCustom name=note"]}


def test_a_change_of_provider(xml):
    other = edited(xml, ("1-EX", "9-NEW"), (">one<", ">tmp<"), (">two<", ">one<"), (">tmp<", ">uno<"))
    assert compared(xml, other, "--ignore-roids", "--by-gurid")["same"]
    assert changes(compared(xml, other, "--by-gurid")) == {
        A_DOMAIN: ["roid"],
        ("removed", "host", "H1-EX"): [],
        ("added", "host", "H9-NEW"): [],
    }
    assert changes(compared(xml, other, "--ignore-roids"))["changed", "host", "ns.a.example"] == ["clID"]


def test_a_shared_gurid_hides_no_transfer(xml, tmp_path):
    shared = shutil.copy(edited(xml, ("gurid>2", "gurid>1")), tmp_path / "shared.xml")
    moved = edited(shared, ("clID>two", "clID>one"))
    assert changes(compared(shared, moved, "--by-gurid")) == {A_DOMAIN: ["clID"]}


def test_policies_and_epp_parameters_are_compared(tmp_path):
    xml = SampleRegistry("example", domains=5).write(tmp_path)
    other = edited(xml, ('rdeDomain:registrant"', 'rdeDomain:crDate"'), ("<epp:all/>", "<epp:none/>"))
    scope = "//rde:deposit/rde:contents/rdeDomain:domain"
    assert changes(compared(xml, other)) == {
        ("changed", "eppParams", ""): ["dcp"],
        ("removed", "policy", f"rdeDomain:registrant in {scope}"): [],
        ("added", "policy", f"rdeDomain:crDate in {scope}"): [],
    }
    assert changes(compared(xml, edited(xml, ("rdeDomain([:=])", r"d\1")))) == {}


def test_a_profiles_extension_and_tables_are_compared_without_showing_their_keys(tmp_path):
    def write(colour, holder):
        domain = DOMAIN.replace("</rdeDomain:domain>", f"<ext:colour>{colour}</ext:colour></ext:domain>")
        domain = domain.replace("<rdeDomain:domain>", "<ext:domain>")
        rows = table(tmp_path, "holders", ["csvContact:fEmail", "csvContact:fOrg"], f"{holder},Org\n")
        return deposit(tmp_path, 1, domain + element("ext:contents", rows))

    old, new = write("red", "ann@a.example"), write("blue", "bob@a.example")
    document = compared(old, new, "--force")
    assert changes(document)["changed", "domain extension", "a.example"] == ["colour"]
    assert document["totals"] == {"added": 1, "removed": 1, "changed": 1}
    assert document["old"]["counts"][f"table {{{EXT}}}holders"] == 1
    assert "ann@" not in str(document)
    assert "ann@" in str(compared(old, new, "--force", "--values"))


def test_a_side_that_fails_verification_is_no_difference_unless_forced(xml):
    repeated = edited(xml, (re.escape(DOMAIN), DOMAIN * 2))
    outcome = rdexfer("compare", xml, repeated, "--json", expect=2)
    assert not outcome.out
    assert "nothing was compared, because NEW cannot be used: edited.xml fails verification" in outcome.err
    document = compared(xml, repeated, "--force")
    assert changes(document) == {("added", "domain", "a.example"): []}
    assert document["new"]["warnings"] and not document["old"]["warnings"]
    assert [each["reason"] for each in document["not_compared"]] == ["a side was forced"]
    assert not compared(repeated, repeated, "--force")["same"]


def test_an_empty_registry(xml, tmp_path):
    empty = deposit(tmp_path, 1)
    assert changes(compared(empty, empty)) == {}
    assert compared(xml, empty)["totals"] == {"added": 0, "removed": 4, "changed": 0}


def with_both_references(folder, gurid=2, roid="H1-EX"):
    """Write a domain whose rows name its sponsor and its name server twice. Two registrars share GURID 2."""
    fields = ["csvRegistrar:fId", "csvRegistrar:fGurid", "csvRegistrar:fName"]
    registrars = table(folder, "registrar", fields, "one,1,A\ntwo,2,B\nthree,2,C\n")
    rows = "ns.a.example,H1-EX,one\nns.b.example,H2-EX,one\n"
    hosts = table(folder, "host", ["csvHost:fName", "rdeCsv:fRoid", "rdeCsv:fClID"], rows)
    fields = ['rdeCsv:fRoid parent="true"', "csvHost:fStatus"]
    hosts += table(folder, "hostStatuses", fields, "H1-EX,ok\nH2-EX,ok\n")
    fields = ["csvDomain:fName", "rdeCsv:fRoid", "rdeCsv:fClID", 'csvRegistrar:fGurid isRequired="false"']
    domains = table(folder, "domain", fields, f"a.example,D1-EX,two,{gurid}\n")
    name = 'csvDomain:fName parent="true"'
    domains += table(folder, "domainStatuses", [name, "csvDomain:fStatus"], "a.example,ok\n")
    fields = [name, "csvHost:fName", 'rdeCsv:fRoid isRequired="false"']
    domains += table(folder, "domainNameServers", fields, f"a.example,ns.a.example,{roid}\n")
    tables = {"csvRegistrar": registrars, "csvHost": hosts, "csvDomain": domains}
    contents = "".join(element(f"{prefix}:contents", text) for prefix, text in tables.items())
    return deposit(folder, 1, contents, counts=[("csvDomain", 1), ("csvHost", 2), ("csvRegistrar", 3)])


def test_a_change_to_the_second_reference_of_a_row_is_a_difference(tmp_path):
    old, new = with_both_references(tmp_path), with_both_references(tmp_path, gurid=1, roid="H2-EX")
    assert set(changes(compared(old, new)).get(A_DOMAIN, ())) == {"clID", "hostObj"}
    document = compared(old, with_both_references(tmp_path, gurid="", roid=""))
    assert (document["same"], left_out(document)) == (True, set())


def test_what_a_killed_comparison_left_is_removed_by_the_next(xml, tmp_path, monkeypatch):
    (temporary := tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    with monkeypatch.context() as killed:
        killed.setattr(shutil, "rmtree", lambda *_, **__: None)
        compared(xml, xml)
    assert list(temporary.iterdir())
    compared(xml, xml)
    assert list(temporary.iterdir()) == []
