"""The profile as a whole: sound deposits, models, what is not run, and both daemons."""

import re

import pytest

from rdexfer.config import load
from rdexfer.pipeline.layers import with_profile
from rdexfer.progress import no_progress
from rdexfer.verify import Options, csv_spools, readers, verify
from tests.drafts.deposits import full_2011, full_2013
from tests.rst.deposits import URN, Deposit, failures, flags, list_files, numbers, policy, reasons, statuses
from tests.support.world import edit, rdexfer

ALONE = ("--profile", "icann-rst")
both_models = pytest.mark.parametrize("model", ["xml", "csv"])


def per_registrar(deposit):
    return deposit.sub(r'<rdePolicy:policy.*|(?<=fRegistrant) isRequired="true"', "")


@both_models
def test_what_the_sample_command_writes_passes(tmp_path, model):
    xml = rdexfer("sample", "example", "--out", tmp_path, "--model", model, "--domains", 200).out.strip()
    shown = rdexfer("verify", xml, *flags(tmp_path)).out
    assert "11 passed, 3 not run, 1 skipped" in shown
    assert "data model maximum, host model objects:" in shown
    assert re.search(r"(?m)^    rde-07  Domains +passed$", shown)


@both_models
@pytest.mark.parametrize(
    ("options", "data", "host", "skipped"),
    [
        ({}, "maximum", "objects", []),
        ({}, "per-registrar", "objects", []),
        ({"contacts": 0, "hosts": 0}, "minimum", "attributes", [8, 9]),
    ],
)
def test_models_are_inferred_and_absent_lists_are_not_run(tmp_path, model, options, data, host, skipped):
    deposit = Deposit(tmp_path, model, **options)
    if data == "per-registrar":
        per_registrar(deposit).set("rdeDomain:registrant", "domain fRegistrant", None)
    result = deposit.verify(*ALONE, expect=0)
    assert result["profile"] == {
        "name": "icann-rst",
        "data_model": {"value": data, "inferred": True},
        "host_model": {"value": host, "inferred": True},
    }
    assert numbers(result, "passed") == [4, 6, 12]
    assert numbers(result, "skipped") == [*skipped, 15 if model == "xml" else 14]
    assert "list of registrar ids" in reasons(result, 10)
    assert any("list of registrar ids (rde-10)" in finding["message"] for finding in result["findings"])
    assert numbers(deposit.told(data=data, host=host).verify(expect=0), "partly run") == []


def test_a_policy_between_the_objects_decides_the_inferred_model(tmp_path):
    deposit = per_registrar(Deposit(tmp_path, domains=1500)).element("rdeDomain:registrant", None)
    deposit.sub("<rdeHost:host>", policy("rdeDomain:registrant") + r"\g<0>")
    result = deposit.verify(*ALONE)
    assert result["profile"]["data_model"]["value"] == "maximum"
    assert failures(result) == {"RDE_DOMAIN_HAS_MISSING_REGISTRANT"}


def test_domains_in_xml_and_the_rest_in_csv(tmp_path):
    deposit, other = Deposit(tmp_path, "csv"), Deposit(tmp_path / "xml").xml.read_text()
    deposit.sub(
        "<rde:deposit",
        r"\g<0>" + "".join(re.findall(r' xmlns:(?:rdeDomain|domain|secDNS|rdePolicy)="[^"]*"', other)),
    )
    deposit.sub("(?s)<csvDomain:contents>.*</csvDomain:contents>", "").sub(
        'csvDomain-1.0(?=<|">30)', "rdeDomain-1.0", 0
    )
    deposit.add("".join(re.findall("<rdeDomain:domain>.*|<rdePolicy:policy.*", other)))
    assert numbers(deposit.verify(expect=0), "passed") == list(range(4, 15))
    deposit.element("rdeDomain:crDate", None).cell("contactPostal", "fCc", "de")
    assert failures(deposit.verify()) == {"RDE_DOMAIN_HAS_MISSING_CRDATE", "RDE_CONTACT_HAS_INVALID_CC"}


@both_models
def test_what_the_suite_allows(tmp_path, model):
    deposit = Deposit(tmp_path, model).set("rdeDomain:exDate", "domain fExDate", "2020-01-01T00:00:00Z")
    deposit.set("rdeDomain:roid", "domain fRoid", "D1-ICANNRST").set(
        "rdeRegistrar:gurid", "registrar fGurid", "09000"
    )
    if model == "xml":
        deposit.sub('(<rdeDomain:status s=")\\w+', r"\1pendingDelete")
    else:
        deposit.rows("domainStatuses", lambda rows: [*rows, [rows[0][0].upper(), " pendingDelete ", ""]])
    deposit.sub("</rde:rdeMenu>", rf"<rde:objURI>{URN.format('rdeHeader')}</rde:objURI>\g<0>")
    result = deposit.verify(expect=0)
    assert [f["code"] for f in result["findings"] if f["severity"] != "info"] == [
        "RDE_ROID_FOR_EVALUATION_ONLY"
    ]
    assert (statuses(result)[5], "perhaps not by ICANN" in reasons(result, 5)) == ("passed", True)


def test_a_tld_without_idn_tables(tmp_path):
    deposit = Deposit(tmp_path).told(idn_tables="").without("IDN")
    assert failures(deposit.verify()) == {"RDE_IDN_OBJECT_MISSING"}
    deposit.sub(r"<(\w+:idnTableId)>\w+</\1>", "", 0)
    assert statuses(deposit.verify(expect=0))[11] == "skipped"


@pytest.mark.parametrize(
    ("added", "data", "fault"),
    [
        (policy("rdeDomain:crDate", "//rdeDomain:domain["), "maximum", "is not XPath"),
        (
            policy("rdeDomain:contact", "//rdeDomain:domain[rdeDomain:status/@s='ok']"),
            "minimum",
            "about contacts",
        ),
        (policy("rdeContact:voice", "//rdeContact:contact"), "minimum", "about contacts"),
    ],
)
def test_invalid_policies(tmp_path, added, data, fault):
    deposit = Deposit(tmp_path, contacts=None if data == "maximum" else 0).told(data=data).add(added)
    [finding] = (f for f in deposit.verify()["findings"] if f["code"] == "RDE_POLICY_OBJECT_INVALID")
    assert fault in finding["message"]


def test_totals_are_true_and_findings_have_their_place(tmp_path):
    result = Deposit(tmp_path, "csv").told(repository_ids="OTHER").verify()
    assert result["cases"][6]["codes"] == {"RDE_DOMAIN_HAS_INVALID_ROID": 30}
    listed = [f for f in result["findings"] if f["code"] == "RDE_DOMAIN_HAS_INVALID_ROID"]
    assert (len(listed), {finding["total"] for finding in listed}) == (20, {30})
    for finding in listed:
        row = (tmp_path / finding["file"]).read_text().splitlines()[finding["line"] - 1]
        assert row.startswith(finding["object"].removeprefix("domain ") + ",")


def test_a_value_in_the_wrong_column_is_not_quoted(tmp_path):
    deposit = Deposit(tmp_path, "csv").cell("domain", "fName", "Erika Mustermann")
    result = deposit.cell("contact", "fRoid", "Heidestrasse 17").verify()
    assert {"RDE_DOMAIN_HAS_INVALID_NAME", "RDE_CONTACT_HAS_INVALID_ROID"} <= failures(result)
    ours = str([f for f in result["findings"] if f["code"] in failures(result)]).lower()
    assert "erika" not in ours and "heide" not in ours


def test_an_unreadable_csv_file_leaves_no_case_passed_that_rests_on_it(tmp_path):
    result = Deposit(tmp_path, "csv").rows("hostStatuses", lambda rows: [*rows, ["x"]]).verify()
    assert (numbers(result, "passed"), statuses(result)[6]) == ([5, 15], "not run")
    assert "each host" in reasons(result, 8)


def test_rows_that_are_sorted_on_disk_give_the_same_findings(tmp_path, monkeypatch):
    deposit = Deposit(tmp_path, "csv").cell("domain", "fName", 'ä\t"\\\x1f\n,').cell("host", "fRoid", "")
    deposit.cell("contactPostal", "fCc", "\U0001f600", -1).cell("domain", "fExDate", "", -1)
    in_memory = deposit.verify()
    assert numbers(in_memory, "failed") == [7, 8, 9]
    monkeypatch.setattr("rdexfer.verify.csv_spools.BATCH_ROWS", 2)
    on_disk = deposit.verify()
    assert sorted(map(str, on_disk["findings"])) == sorted(map(str, in_memory["findings"]))


def test_an_object_with_endless_child_rows_is_not_held_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("rdexfer.reader.csv_records.MAX_CHILD_ROWS", 10)
    result = Deposit(tmp_path, "csv").rows("hostStatuses", lambda rows: rows + rows[:1] * 10).verify()
    errors = {each["code"] for each in result["findings"] if each["severity"] == "error"}
    assert errors == {"RDE_CONTENT_LIMIT_EXCEEDED"}
    assert (numbers(result, "partly run"), "more than 10 child rows" in reasons(result, 8)) == ([8], True)


@pytest.mark.parametrize("sep", [",", "¦"])
def test_a_stray_quote_breaks_rfc_4180(tmp_path, sep):
    deposit = Deposit(tmp_path, "csv").sub('name="idnLanguage"', rf'\g<0> sep="{sep}"')
    deposit.table("idnLanguage").write_text(f'de{sep}"https://a.test/,"\nes{sep}https://a.test/')
    deposit.verify(expect=0)
    edit(deposit.table("idnLanguage"), f"es{sep}https://a.test/", f'es{sep}https://a.test/"')
    assert "RDE_INVALID_CSV" in failures(deposit.verify())


def test_xml_that_we_refuse_to_read_passes_no_case(tmp_path):
    result = Deposit(tmp_path).sub("<rde:deposit", r"<!DOCTYPE d>\g<0>").verify(expect=1)
    assert set(statuses(result).values()) == {"not run"}


@pytest.mark.parametrize(("write", "format"), [(full_2011, "draft-2011"), (full_2013, "draft-2013")])
def test_a_draft_format_is_shown_and_fails(tmp_path, write, format):
    xml = write(tmp_path)
    assert f", format {format}: " in rdexfer("verify", xml).out
    [result] = rdexfer("verify", xml, "--json", *ALONE, expect=1).json["deposits"]
    assert (numbers(result, "failed"), numbers(result, "passed")) == ([4], [])
    assert f"format {format}; ICANN takes RFC 8909" in reasons(result, 4)
    [misread] = rdexfer("verify", xml, "--json", "--format", "rfc", *ALONE, expect=1).json["deposits"]
    assert set(statuses(misread).values()) == {"not run"}


def test_a_deposit_of_another_implementation(published):
    xml = published("samples/nomulus/deposit_full.xml")
    [result] = rdexfer("verify", xml, "--json", *ALONE, expect=1).json["deposits"]
    # It has no contacts, yet its policy requires a registrant; and one of its counts is wrong.
    assert failures(result) == {"RDE_POLICY_OBJECT_INVALID", "RDE_OBJECT_COUNT_MISMATCH"}


def test_a_diff_is_passed_over_in_a_chain_and_fails_alone(world):
    full, diff = world.staged("FULL", "DIFF")
    first, second = rdexfer("verify", diff, full, "--json", *ALONE).json["deposits"]
    assert (statuses(first)[4], set(statuses(second).values())) == ("passed", {"not run"})
    assert "ICANN tests a FULL" in rdexfer("verify", diff, *ALONE, expect=1).out
    assert "--data-model needs --profile" in rdexfer("verify", full, "--data-model", "minimum", expect=2).err


def test_severities_excuse_a_deposit_but_never_a_case_or_a_rehearsal(world):
    deposit = Deposit(world.folder / "one").element("domain:hostObj", "ns.gone.test")
    world.registry.configure(tlds={"example": {"profile": "icann-rst"}})
    world.registry.command("verify", deposit.xml, expect=1)
    world.registry.command("verify", deposit.xml, "--profile", "none")
    world.registry.configure(defaults={"severities": {"RDE_DOMAIN_HAS_MISSING_NAMESERVER": "info"}})
    shown = world.registry.command("verify", deposit.xml).out
    assert re.search("rde-07 .* failed", shown) and "ICANN would not" in shown
    world.registry.command("verify", deposit.xml, *ALONE, expect=1)


def test_the_registry_holds_a_full_back_until_a_list_or_setting_changes(world):
    ids = list_files(world.folder, repository_ids="OTHER")["repository-ids"]
    settings = {"profile": "icann-rst", "repository_ids_file": ids, "host_model": "attributes"}
    world.registry.configure(tlds={"example": settings})
    world.days("FULL")
    world.registry.run(1)
    assert "RDE_DOMAIN_HAS_INVALID_ROID" in world.registry.codes("07 full R0")
    world.registry.run()
    assert world.registry.actions().count("invalid") == 1

    ids.unlink()
    assert str(ids) in world.registry.run(3).err
    ids.write_text("EXAMPLE")
    world.registry.run(1)
    assert "RDE_DOMAIN_HAS_INVALID_ROID" not in world.registry.codes("07 full R0")
    world.registry.configure(tlds={"example": {"host_model": "objects"}})
    world.registry.run()
    assert world.registry.states() == {"07 full R0": "delivered"}


def test_seal_applies_it_and_bulk_data_is_not_held_to_it(world):
    world.registry.configure(tlds={"example": {"profile": "icann-rst", "data_model": "minimum"}})
    config, report = load(world.registry.config), verify(*world.staged("FULL"))
    judged = (
        with_profile(config, Options("example"), report, type, no_progress) for type in ("full", "thin")
    )
    assert [report.ok for report in judged] == [False, True]
    refused = world.registry.command("seal", report.file, "--out", world.inbox, expect=1)
    assert ("RDE_UNEXPECTED_OBJECT_URI" in refused.err, list(world.inbox.iterdir())) == (True, [])


def test_the_agent_applies_it_to_a_full_only(world):
    world.agent.configure(defaults={"profile": "icann-rst", "data_model": "per-registrar"})
    for xml in world.staged("FULL", "DIFF"):
        world.seal(xml)
    world.agent.run(1)
    assert world.agent.states() == {"07 full R0": "rejected", "08 diff R0": "held"}
    assert "RDE_POLICY_OBJECT_INVALID" in world.agent.codes("07 full R0")

    world.agent.configure(defaults={"severities": {"RDE_POLICY_OBJECT_INVALID": "warning"}})
    world.agent.command("agent", "rejudge", "example", "2024-01-07", "--reason", "agreed")
    world.agent.run()
    assert set(world.agent.states().values()) == {"accepted"}
    [diff] = (deposit for deposit in world.agent.status()["deposits"] if deposit["type"] == "diff")
    assert [finding["message"][:30] for finding in diff["findings"]] == ["not run: the profile icann-rst"]


def test_csv_objects_have_the_same_findings_in_worker_processes(tmp_path, monkeypatch):
    deposit = Deposit(tmp_path, "csv").set("rdeDomain:exDate", "domain fExDate", "2001-01-01T00:00:00Z")
    alone = deposit.verify(*ALONE)["findings"]
    assert "RDE_DOMAIN_HAS_INVALID_EXDATE" in [finding["code"] for finding in alone]
    monkeypatch.setattr(readers, "MIN_BYTES_FOR_PROCESSES", 500)
    monkeypatch.setattr(csv_spools, "BATCH_ROWS", 7)
    assert deposit.verify(*ALONE)["findings"] == alone
