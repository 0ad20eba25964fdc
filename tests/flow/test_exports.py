"""When an export is ready, and what the registry does with one that is not fit to send."""

import os
import re
import shutil
from datetime import date

import pytest

from rdexfer.ledger import sent_deposits
from rdexfer.registry import journal, sealing
from tests.support import wait_for
from tests.support.world import edit, flip_byte, spoil

DAY = date(2024, 1, 7)


def sent(world):
    return sorted(path.name for path in world.inbox.glob("*.ryde"))


def test_a_deposit_that_is_still_being_written_waits(world):
    [xml] = world.days("FULL", model="csv")
    csv = next(world.export.glob("*.csv"))
    whole, rows = xml.read_bytes(), csv.read_bytes()
    csv.unlink()
    for written in b"", whole[:30], whole[:-20], whole:
        xml.write_bytes(written)
        assert "waits" in world.registry.run().err
        assert world.registry.states() == {}
    csv.write_bytes(rows)
    world.registry.run()
    assert world.registry.states() == {"07 full R0": "delivered"}


def test_every_file_must_have_settled(world):
    world.registry.configure(registry={"settle_seconds": 3600, "scan_seconds": 0.2})
    world.days("FULL", model="csv")
    *others, csv = sorted(world.export.iterdir(), key=lambda path: path.suffix, reverse=True)
    for path in others:
        os.utime(path, (1, 1))
    world.registry.start()
    wait_for(lambda: "waits until" in world.registry.log.read_text(), "the scan")
    assert ([file["reason"] for file in world.registry.status()["unsent"]], sent(world)) == (["waiting"], [])
    os.utime(csv, (1, 1))
    wait_for(lambda: sent(world), "the deposit")


def test_the_daemon_notices_files_without_waiting_for_its_timer(world):
    world.registry.configure(registry={"settle_seconds": 0.3, "scan_seconds": 3600})
    world.registry.start()
    [xml] = world.staged("FULL")
    os.utime(xml, (4e9, 4e9))  # the exporting machine's clock is ahead
    (world.export / "new" / "folder").mkdir(parents=True)
    xml.rename(world.export / "new" / "folder" / "Any Name.XML")
    wait_for(lambda: sent(world), "the deposit")


def test_an_export_that_stays_unfinished_alerts_until_it_is_whole(world):
    [xml] = world.days("FULL")
    whole = xml.read_bytes()
    xml.write_bytes(whole[:-20])
    os.utime(xml, (1, 1))
    world.registry.run(expect=1)
    assert world.registry.incidents() == [("export", "RDE_EXPORT_UNFINISHED")]
    xml.write_bytes(whole)
    world.registry.run()
    assert world.registry.incidents() == []


def test_other_xml_is_passed_over_but_a_deposit_never_is(world):
    (world.export / "report.xml").write_text("<report/>")
    world.days("FULL", tld="test")
    edit(world.days("FULL")[0], "<rde:deposit", "<!DOCTYPE a []><rde:deposit")
    assert "report.xml is not a deposit" in world.registry.run(expect=1).err
    assert {code for _, code in world.registry.incidents()} == {
        "RDE_DOCTYPE_FORBIDDEN",
        "RDE_EXPORT_HAS_NO_DESTINATION",
    }
    world.registry.configure(tlds={"test": {"destinations": ["escrow"]}})
    world.registry.run()
    assert sent(world) == ["test_2024-01-07_full_S1_R0.ryde"]


def test_an_export_folder_that_has_gone_is_a_fault(world):
    world.export.rmdir()
    world.registry.run(expect=3)
    assert world.registry.incidents() == [("scan", f"{world.export}: No such file or directory")]


def test_an_invalid_export_is_held_back_and_uses_up_no_revision(world):
    mend = spoil(world.days("FULL")[0])
    world.registry.run(expect=1)
    assert (world.registry.states(), sent(world)) == ({"07 full R0": "invalid"}, [])
    assert world.registry.codes("07 full R0") == {"RDE_DOMAIN_HAS_INVALID_REGISTRANT"}
    mend()
    world.registry.run()
    assert world.registry.states() == {"07 full R0": "delivered"}


def test_an_invalid_export_is_verified_again_when_the_settings_change_and_forgotten_when_removed(world):
    full, _ = world.days("FULL", "FULL")
    spoil(full)
    edit(_, "<rdeDomain:clID>", "<rdeDomain:clID>x")
    world.registry.run(expect=1)
    world.registry.run()
    world.registry.configure(defaults={"severities": {"RDE_DOMAIN_HAS_INVALID_REGISTRANT": "warning"}})
    _.unlink()
    world.registry.run()
    assert world.registry.states() == {"07 full R0": "delivered"}


def test_send_anyway_covers_those_contents_only(world):
    [xml] = world.days("FULL")
    send_anyway = ("registry", "send-anyway", "example", "2024-01-07", "--reason", "better than nothing")
    world.registry.command(*send_anyway, expect=2)
    spoil(xml)
    world.registry.run(expect=1)
    world.registry.command(*send_anyway)
    world.registry.run()
    spoil(xml)
    world.registry.run(expect=1)
    assert world.registry.states() == {"07 full R0": "delivered", "07 full R1": "invalid"}
    assert "override" in world.registry.actions()


def test_a_diff_is_checked_against_its_base_after_that_has_left_the_folder(world):
    full, diff = world.staged("FULL", "DIFF")
    shutil.copy(full, world.export)
    world.registry.run()
    (world.export / full.name).unlink()
    edit(diff, 'rdeDomain-1.0">', 'rdeDomain-1.0">1')
    shutil.copy(diff, world.export)
    world.registry.run(expect=1)
    assert world.registry.codes("08 diff R0") == {"RDE_OBJECT_COUNT_MISMATCH"}


def test_a_diff_with_an_unknown_base_is_sent_and_says_what_was_not_checked(world):
    shutil.copy(world.staged("FULL", "DIFF")[1], world.export)
    world.registry.run()
    assert world.registry.states() == {"08 diff R0": "delivered"}
    assert world.registry.codes("08 diff R0") == {"RDE_CHECK_NOT_RUN"}


def test_an_export_rewritten_between_verifying_and_sealing_is_not_sent_unverified(world, monkeypatch):
    [xml] = world.days("FULL")
    seal = sealing.seal
    with monkeypatch.context() as patch:
        patch.setattr(sealing, "seal", lambda *arguments: spoil(xml) and seal(*arguments))
        world.registry.run()
    assert (sent(world), list(world.registry.state_dir.glob("spool/*/*"))) == ([], [])
    world.registry.run(expect=1)


@pytest.mark.parametrize("damage", [flip_byte, os.unlink])
def test_a_damaged_spool_file_is_sealed_again_under_the_same_revision(world, damage):
    world.days("FULL")
    world.destination(folder=world.registry.config / "not a folder")
    world.registry.run(expect=3)
    damage(next(world.registry.state_dir.glob("spool/*/*/*.ryde")))
    world.destination(folder=world.inbox)
    assert "RDE_SPOOL_DAMAGED" in world.registry.run().err
    world.agent.run()
    assert (world.registry.states(), world.agent.states()) == (
        {"07 full R0": "delivered"},
        {"07 full R0": "accepted"},
    )


def test_tidy_export_removes_only_what_was_accepted(world):
    world.registry.configure(registry={"tidy_export": True})
    world.days("FULL", model="csv")
    world.registry.run()
    assert list(world.export.iterdir())
    world.agent.run()
    (world.export / "notes.txt").write_text("mine")
    world.registry.run()
    assert [path.name for path in world.export.iterdir()] == ["notes.txt"]


def test_the_spool_keeps_what_is_undelivered_and_lets_the_rest_go(world):
    world.registry.configure(registry={"spool_days": 0})
    world.destination(min_gap_seconds=7200)
    world.days("FULL", "DIFF")
    world.registry.run()
    world.registry.run()
    assert [path.name for path in world.registry.state_dir.glob("spool/*/*/*.ryde")] == [
        "example_2024-01-08_diff_S1_R0.ryde"
    ]


def test_a_packed_export_is_a_copy_only_if_its_date_and_type_were_sealed_after_it_was_written(world):
    world.days("FULL")
    world.registry.run()
    copy, correction = "example_2024-01-07_full.zip", "example_2024-01-07_full_corrected.zip"
    other_types = "example_2024-01-07_thin.zip", "example_2024-01-07_diff.zip"
    for name in copy, *other_types:
        (world.export / name).write_bytes(b"")
        os.utime(world.export / name, (1, 1))
    (world.export / correction).write_bytes(b"")
    world.registry.run(expect=None)
    alerting = {os.path.basename(each["subject"]) for each in world.registry.status()["incidents"]}
    assert alerting == {correction, *other_types}


def test_a_revision_that_the_journal_missed_is_an_incident_until_it_is_written(world):
    with world.registry.context() as context:
        config = context.config
    obstacle = config.openpgp.home / "rdexfer-revisions" / journal.file_of(config, "x", DAY).parts[-3]
    obstacle.parent.mkdir(exist_ok=True)
    obstacle.write_text("")
    world.days("FULL")
    world.registry.run(expect=None)
    assert world.registry.states() == {"07 full R0": "delivered"}
    incidents = world.registry.status()["incidents"]
    assert [(each["kind"], each["subject"]) for each in incidents] == [("upkeep", "journal of revisions")]
    obstacle.unlink()
    world.registry.run()
    assert world.registry.status()["incidents"] == []
    [destination] = config.destinations
    assert journal.highest(config, "example", DAY, "full", destination).revision == 0


def test_the_report_has_the_verified_count_of_domains_if_the_header_has_none(world):
    world.registry.configure(defaults={"severities": {"RDE_UNEXPECTED_OBJECT": "warning"}})
    [xml] = world.days("FULL")
    text = re.sub(r"<rde(:objURI>|Header:count)[^<]*rdeDomain-1.0.*", "", xml.read_text())
    xml.write_text(text)
    world.registry.run()
    with world.registry.context() as context, context.ledger.read() as db:
        [deposit] = sent_deposits.of_tld(db, "example")
    [count] = re.findall(r'rdeDomain-1.0">(\d+)<', deposit.report.decode())
    assert int(count) == text.count("</rdeDomain:domain>") > 0
