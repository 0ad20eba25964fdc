"""The right contents go to the right key once, and `status` names every deposit that does not go."""

import gzip
import os
import re
import shutil
import threading
import time
import zipfile
from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import pytest

from rdexfer import clock
from rdexfer.ledger import SentDeposit, tlds
from rdexfer.model.names import bulk_type_in
from rdexfer.registry import first_bytes, window
from rdexfer.registry.scanning import Scanner
from tests.support.past import add_past
from tests.support.world import edit, rdexfer, spoil

RESEND = ("registry", "resend", "example", "2024-01-07")
FULL = "example_2024-01-07_full_S1_R0"


def sent(folder):
    return sorted(path.stem[16:] for path in folder.glob("*.ryde"))


def unsent(world):
    return {Path(file["path"]).name: file["reason"] for file in world.registry.status()["unsent"]}


def alerts(world):
    return {problem["alert"] for problem in world.registry.status()["attention"]} - {"RdexferDiskLow"}


def corrected(xml, name):
    (copy := xml.with_name(name)).write_bytes(xml.read_bytes() + b"\n")
    return copy


def thin_copy(world, full, name):
    """Write the thin file of `full` into the export folder."""
    rdexfer("thin", full, "--out", out := world.folder / "thin")
    [made] = out.iterdir()
    return made.rename(world.export / name)


def second_destination(world, name, **tld):
    folder = world.folder / name
    world.registry.configure(
        destinations={name: {"recipients": [world.keys.agent.key], "folder": folder}}, tlds={"example": tld}
    )
    return folder


@pytest.fixture
def brda(world):
    return second_destination(world, "brda", thin_destinations=["brda"])


def test_gzipped_fulls_and_brda_files_in_one_folder_each_go_to_their_place_under_cron(world, brda):
    world.registry.configure(registry={"settle_seconds": 1})
    world.agent.configure(agent={"settle_seconds": 1})
    for day, full in zip(("07", "08"), world.staged("FULL", "FULL"), strict=True):
        thin = thin_copy(world, full, f"example_2024-01-{day}_brda_S1_R0.xml")
        (world.export / f"{full.name}.gz").write_bytes(gzip.compress(full.read_bytes()))
        os.utime(thin, (4e9, 4e9))  # so that it is never old enough at the first scan
        assert "for files to settle" in world.registry.run().err
        for folder, type, xml in (world.inbox, "full", full), (brda, "thin", thin):
            ryde = folder / f"example_2024-01-{day}_{type}_S1_R0.ryde"
            assert xml.read_bytes() in world.keys.agent.gpg("-d", ryde)
        world.agent.run()
    assert world.agent.states() == {"07 full R0": "accepted", "08 full R0": "accepted"}
    assert (sent(brda), unsent(world)) == (["07_thin_S1_R0", "08_thin_S1_R0"], {})


def test_a_bulk_file_is_never_sent_as_the_full(world):
    [full] = world.days("FULL")
    names = "example_2024-01-07_THIN_S1_R0.xml", "x_Brda.xml", "example_2024-01-07_thick-22_S1_R0.xml"
    for name in names:
        corrected(full, name)
    world.registry.run(expect=1)
    assert world.registry.status()["deposits"][0]["members"][0]["size"] == full.stat().st_size
    assert (sent(world.inbox), unsent(world)) == (["07_full_S1_R0"], dict.fromkeys(names, "unroutable"))


def test_a_full_that_the_released_program_displaced_with_a_thin_file_is_sent(world, brda, released):
    [full] = world.days("FULL")
    corrected(full, "example_2024-01-07_brda_S1_R0.xml")
    with released.installed_in(world):
        world.registry.run()
    world.registry.run(None)
    assert full.read_bytes()[-500:] + b"\0" in world.keys.agent.gpg("-d", world.inbox / f"{FULL[:-1]}1.ryde")


def test_a_thin_file_under_a_neutral_name_is_held_back_and_displaces_nothing(world, brda):
    full, diff = world.staged("FULL", "DIFF")
    shutil.copy(full, world.export)
    thin = thin_copy(world, full, "weekly.xml")
    os.utime(thin, (time.time() + 5,) * 2)
    shutil.copy(diff, world.export)
    world.registry.run(expect=1)
    [file] = world.registry.status()["unsent"]
    assert (file["path"], "RDE_EXPORT_LOOKS_THIN" in file["message"]) == (str(thin), True)
    assert "RdexferExportInvalid" in alerts(world)
    thin.rename(world.export / "weekly_thin.xml")
    world.registry.run()
    assert (sent(world.inbox), sent(brda)) == (["07_full_S1_R0", "08_diff_S1_R0"], ["07_thin_S1_R0"])
    assert (unsent(world), "RdexferExportInvalid" in alerts(world)) == ({}, False)


@pytest.mark.parametrize(
    ("name", "tld", "type"),
    [
        ("example_2024-01-07_thick.xml", "example", "thick-N"),
        ("example_2024-01-07_thick_9001.xml", "example", "thick-9001"),
        ("example-thick-2024-01-07.xml", "example", "thick-N"),
        ("example-20240107-brda.xml", "example", "thin"),
        ("example-20240107-brda.xml", None, "thin"),
        ("Thin.20240107.xml", "example", "thin"),
        ("example-within-things-thicket.xml", "example", None),
        ("thin-air-20240107.xml", "thin-air", None),
        ("thin-air_20240107.xml", None, None),
        ("escrow.thick.20240107.xml", "thick", None),
        ("thick_2024-01-07_thin.xml", "thick", "thin"),
    ],
)
def test_a_word_in_the_name_gives_the_type_unless_it_is_the_tlds(name, tld, type):
    assert bulk_type_in(name, tld) == type


def small_full(world, name):
    """Write a valid FULL of the first day with 9 domains, where the usual one has 20."""
    [small] = world.staged("FULL", domains=9, seed=5)
    os.utime(small, (time.time() + 5,) * 2)
    return small.rename(world.export / name)


def test_a_full_with_under_half_the_domains_displaces_nothing_until_it_is_sent_anyway(world):
    world.days("FULL", "DIFF")
    small = small_full(world, "one registrar.xml")
    world.registry.run(expect=1)
    assert (sent(world.inbox), unsent(world)) == (["07_full_S1_R0", "08_diff_S1_R0"], {small.name: "invalid"})
    assert small.read_bytes() not in world.keys.agent.gpg("-d", world.inbox / f"{FULL}.ryde")
    assert "RdexferExportInvalid" in alerts(world)
    world.registry.command("registry", "send-anyway", "example", "2024-01-07", "--reason", "it shrank")
    world.registry.run(None)
    assert "07_full_S1_R1" in sent(world.inbox)


def test_a_full_with_under_half_the_domains_follows_a_sent_one_only_with_a_higher_resend(world):
    [full] = world.days("FULL")
    world.registry.run()
    small = small_full(world, full.name)
    assert "RDE_EXPORT_HAS_FEWER_DOMAINS" in world.registry.run(expect=1).err
    assert sent(world.inbox) == ["07_full_S1_R0"]
    small.write_text(re.sub(r' resend="0"', "", small.read_text()))
    edit(small, 'type="FULL"', 'type="FULL" resend="1"')
    world.registry.run()
    assert sent(world.inbox) == ["07_full_S1_R0", "07_full_S1_R1"]


def test_a_thin_export_with_contacts_is_held_back_until_it_is_sent_anyway(world, brda):
    xml = world.staged("FULL")[0].rename(world.export / "example-20240107-brda.xml")
    refused = world.registry.command("seal", xml, "--out", brda, expect=1)
    assert "RDE_THIN_EXPORT_HAS_CONTACTS" in refused.err
    assert "RDE_THIN_EXPORT_HAS_CONTACTS" in world.registry.run(expect=1).err
    assert (sent(brda), "RdexferExportInvalid" in alerts(world)) == ([], True)
    world.registry.command(
        "registry", "send-anyway", "example", "2024-01-07", "--type", "thin", "--reason", "agreed"
    )
    world.registry.run()
    assert sent(brda) == ["07_thin_S1_R0"]


def test_a_thin_export_with_only_the_ids_of_contacts_is_sent_with_a_warning(world, brda):
    thin = thin_copy(world, world.staged("FULL")[0], "example_brda.xml")
    edit(thin, "<rdeDomain:ns>", "<rdeDomain:registrant>abc123</rdeDomain:registrant><rdeDomain:ns>")
    assert "RDE_UNEXPECTED_IN_THIN_FILE" in world.registry.run().err
    assert sent(brda) == ["07_thin_S1_R0"]


def test_deposits_under_other_names_are_found_by_their_first_bytes_which_are_read_once(world, monkeypatch):
    [full] = world.staged("FULL")
    (world.export / ".hidden").mkdir()
    for name in "example_2024-01-07_full", f"{FULL}.rde", ".hidden/a.xml", "next.tmp":
        shutil.copy(full, world.export / name)
    (world.export / "packed").write_bytes(gzip.compress(full.read_bytes()))
    with zipfile.ZipFile(world.export / "deposit.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(full, "inner")
    for name in "notes", ".hidden/b.xml", "a.csv", "b.csv.gz":
        (world.export / name).write_text("<notes/>")
    os.mkfifo(world.export / "pipe")
    opened, holds_deposit = [], first_bytes._holds_deposit
    monkeypatch.setattr(first_bytes, "_holds_deposit", lambda p: opened.append(p) or holds_deposit(p))
    with world.registry.context() as context:
        scanner = Scanner(context)
        for _ in range(3):
            scanner.scan(context)
    loud = dict.fromkeys(["example_2024-01-07_full", f"{FULL}.rde", "packed", "deposit.zip"], "unsupported")
    assert unsent(world) == loud | {"a.xml": "temporary", "next.tmp": "temporary"}
    assert {Path(incident["subject"]).name for incident in world.registry.status()["incidents"]} == set(loud)
    assert sorted(Path(path).name for path in opened) == sorted([*unsent(world), "notes", "b.xml"])


def test_a_resend_of_an_export_that_has_become_invalid_promises_no_revision(world):
    [xml] = world.days("FULL")
    world.registry.run()
    spoil(xml)
    assert "if its export is still valid" in world.registry.command(*RESEND).out
    world.registry.run(expect=1)
    assert (sent(world.inbox), unsent(world)) == (["07_full_S1_R0"], {xml.name: "invalid"})


def test_status_names_each_file_that_is_not_sent_and_only_some_alert(world, tmp_path):
    world.registry.configure(defaults={"ignore_before": date(2024, 1, 8)})
    old, first, invalid = world.days("FULL", "FULL", "FULL")
    os.utime(first, (1, 1))
    corrected(first, "better.xml")
    spoil(invalid)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    shutil.copy(old, elsewhere)
    (world.export / "linked").symlink_to(elsewhere)
    (world.export / "broken.xml").symlink_to("nothing")
    quiet = {"better.xml.zst": "unsupported", "next.xml.part": "temporary", "half.xml": "waiting"}
    loud = {"example_2024-01-10_full.ZIP": "unsupported", "deposit.xml.zst": "unsupported"}
    for name in *quiet, *loud, "notes.txt", "logs.zip":
        (world.export / name).write_bytes(b"")
    quiet |= {old.name: "too old", first.name: "displaced"}
    loud |= {"linked": "linked folder", "broken.xml": "unreadable"}
    world.registry.run(expect=1)
    assert unsent(world) == quiet | loud | {invalid.name: "invalid"}
    assert {Path(incident["subject"]).name for incident in world.registry.status()["incidents"]} == set(loud)
    assert set(world.registry.incidents()) == {("export", "RDE_EXPORT_UNREADABLE")}
    text = world.registry.command("status").out
    assert all(re.search(f"{name} +{reason}", text) for name, reason in unsent(world).items())


def test_resend_never_sends_the_export_that_was_corrected(world):
    world.registry.configure(registry={"tidy_export": True})
    [first] = world.days("FULL")
    world.registry.run()
    corrected(first, "corrected.xml")
    world.carry()
    assert list(world.export.iterdir()) == [first]
    assert "put it back" in world.registry.command(*RESEND, expect=2).err
    world.registry.run()
    assert sent(world.inbox) == []


def test_resend_of_an_overwritten_export_says_what_can_be_done(world):
    full, diff = world.staged("FULL", "DIFF")
    shutil.copy(full, world.export / "deposit.xml")
    world.registry.run()
    shutil.copy(diff, world.export / "deposit.xml")
    said = world.registry.command(*RESEND, expect=2).err
    assert "overwritten" in said
    assert (Path(said.split()[-1]) / f"{FULL}.ryde").is_file()


def sealed_while_down(world, **settings):
    [xml] = world.days("FULL")
    world.destination(folder=world.registry.config / "not a folder", **settings)
    world.registry.run(expect=3)
    world.destination(folder=world.inbox)
    return xml


def test_a_backlog_is_sealed_again_when_a_recipient_is_removed(world, keys):
    sealed_while_down(world, recipients=[keys.agent.key, keys.registry.key])
    world.destination(recipients=[keys.agent.key])
    world.registry.run()
    assert keys.agent.gpg("--list-packets", world.inbox / f"{FULL}.ryde").count(b":pubkey enc packet:") == 1
    assert world.registry.states() == {"07 full R0": "delivered"}


def test_a_backlog_without_its_export_is_held_back_until_the_key_is_a_recipient_again(world, keys):
    sealed_while_down(world).unlink()
    world.destination(recipients=[keys.registry.key])
    world.registry.run(expect=1)
    assert (sent(world.inbox), world.registry.codes("07 full R0")) == ([], {"RDE_SEALED_TO_REMOVED_KEY"})
    assert "RdexferExportInvalid" in alerts(world)
    world.destination(recipients=[keys.agent.key])
    world.carry()
    assert world.registry.states() == {"07 full R0": "accepted"}


def test_a_diff_that_overtakes_its_held_back_base_waits_for_it_at_the_agent(world, keys):
    _, base, _ = world.days("FULL", "DIFF", "DIFF")
    world.destination(folder=world.registry.config / "not a folder", recipients=[keys.registry.key])
    world.registry.run(expect=3)
    away = base.rename(world.folder / base.name)
    world.destination(folder=world.inbox, recipients=[keys.agent.key])
    world.registry.run(expect=1)
    world.agent.run(None)
    assert world.agent.states() == {"07 full R0": "accepted", "09 diff R0": "held"}
    away.rename(base)
    world.carry()
    assert list(world.agent.states().values()) == ["accepted"] * 3


def test_ignore_before_keeps_back_what_is_sealed_already_until_it_is_lifted(world):
    xml = sealed_while_down(world, min_gap_seconds=7200)
    world.registry.run()
    xml.unlink()
    later = world.staged("FULL", "FULL")[1]
    shutil.copy(later, world.export)
    world.registry.run()
    assert world.registry.states()["08 full R0"] == "sealed"
    world.destination(min_gap_seconds=0)
    world.registry.configure(defaults={"ignore_before": date(2024, 1, 9)})
    world.registry.run()
    assert (sent(world.inbox), unsent(world)) == (["07_full_S1_R0"], {later.name: "too old"})
    world.registry.configure(defaults=None)
    world.registry.run()
    assert (sent(world.inbox), unsent(world)) == (["07_full_S1_R0", "08_full_S1_R0"], {})


@contextmanager
def growing(path):
    """Keep appending to `path` during the block."""
    done = threading.Event()

    def append():
        while not done.wait(0.02):
            with path.open("ab") as file:
                file.write(b"\n")

    (writer := threading.Thread(target=append)).start()
    try:
        yield
    finally:
        done.set()
        writer.join()


@pytest.mark.parametrize("name", ["registry", "agent"])
def test_once_exits_3_while_files_keep_changing(world, name):
    side = getattr(world, name)
    side.configure(**{name: {"settle_seconds": 1}})
    file = world.days("FULL")[0] if name == "registry" else world.seal(world.staged("FULL")[0])[0]
    with growing(file):
        assert "still changing" in side.run(expect=3).err
    assert side.states() == {}


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def dry_run(world):
    before = snapshot(world.folder)
    found = world.registry.command("registry", "run", "--dry-run", "--json").json
    assert snapshot(world.folder) == before
    return found


def test_a_dry_run_changes_nothing_and_foretells_the_run(world):
    world.registry.configure(defaults={"ignore_before": date(2024, 1, 8)})
    old, full, diff, invalid = world.days("FULL", "FULL", "DIFF", "FULL")
    spoil(invalid)
    found = dry_run(world)
    assert [(each["export"], each["destination"]) for each in found["send"]] == [
        (str(full), "escrow"),
        (str(diff), "escrow"),
    ]
    world.registry.run(expect=1)
    assert [each["name"][16:] for each in found["send"]] == sent(world.inbox)
    assert found["unsent"] == world.registry.status()["unsent"]
    assert unsent(world) == {old.name: "too old", invalid.name: "invalid"}
    corrected(diff, "again.xml")
    text = world.registry.command("registry", "run", "--dry-run").out
    assert re.search(r"example_2024-01-09_diff_S1_R1 +escrow +\S+/again.xml", text)


def test_a_dry_run_does_not_migrate_a_ledger(world, released):
    [xml] = world.days("FULL")
    with released.installed_in(world):
        world.registry.run()
    corrected(xml, "again.xml")
    assert [each["name"] for each in dry_run(world)["send"]] == ["example_2024-01-07_full_S1_R1"]


def test_check_warns_of_exports_from_before_the_start(world):
    def old_exports():
        checks = world.registry.command("check", "--json").json["checks"]
        return next((each["outcome"], each["message"]) for each in checks if each["name"] == "old exports")

    world.days("FULL", "DIFF", "DIFF")
    world.registry.configure(defaults={"start": date(2024, 1, 9)})
    outcome, message = old_exports()
    assert (outcome, "2 of example, dated 2024-01-07 to 2024-01-08" in message) == ("warning", True)
    world.registry.configure(defaults={"ignore_before": date(2024, 1, 9)})
    assert old_exports()[0] == "ok"


def test_a_new_destination_starts_at_a_full_and_owes_nothing_before(world, monkeypatch):
    monkeypatch.setattr(clock, "now", lambda now=clock.now: now().replace(2024, 1, 10))
    world.registry.configure(defaults={"start": date(2024, 1, 7)})
    first, diff, *later = world.staged("FULL", "DIFF", "FULL", "DIFF")
    shutil.copy(first, world.export)
    world.registry.run()
    (world.export / first.name).unlink()
    new = second_destination(world, "new", destinations=["escrow", "new"])
    shutil.copy(diff, world.export)
    world.registry.run()
    assert (sent(new), unsent(world)) == ([], {diff.name: "needs FULL"})
    routes = {route["destination"]: set(route["days"].values()) for route in world.registry.status()["tlds"]}
    assert (routes["new"], "missed" in routes["escrow"]) == ({"nothing due"}, True)
    for xml in later:
        shutil.copy(xml, world.export)
    world.registry.run()
    assert sent(new) == ["09_full_S1_R0", "10_diff_S1_R0"]


def test_a_state_folder_from_a_backup_reuses_no_revision(world):
    world.destination(peer="generic")
    [xml] = world.days("FULL")
    world.registry.run()
    backup = shutil.copytree(world.registry.state_dir, world.folder / "backup")
    xml.write_bytes(xml.read_bytes() + b"\n")
    world.registry.run()
    shutil.rmtree(world.registry.state_dir)
    backup.rename(world.registry.state_dir)
    xml.write_bytes(xml.read_bytes() + b"\n")
    assert "older than what was sent" in world.registry.run().err
    assert sent(world.inbox) == ["07_full_S1_R0", "07_full_S1_R1", "07_full_S1_R2"]


@pytest.mark.parametrize("name", ["registry", "agent"])
def test_a_start_recorded_by_a_clock_that_was_ahead_is_corrected(world, monkeypatch, name):
    side = getattr(world, name)
    with monkeypatch.context() as patch:
        patch.setattr(clock, "now", lambda: datetime(2090, 1, 1, tzinfo=UTC))
        side.run(None)
    side.run(None)
    assert side.status()["tlds"][0]["deadline"][:10] <= str(clock.now().date())


def test_a_clock_that_is_behind_the_deposits_moves_no_start(world):
    world.days("FULL")
    world.registry.run()
    with world.registry.context() as context, context.ledger.write() as db:
        before = tlds.since(db)
        tlds.correct_future_starts(db, datetime(2020, 1, 1, tzinfo=UTC))
        assert tlds.since(db) == before


def test_a_new_deposit_loads_only_recent_rows_and_an_old_one_can_still_be_resent(world, monkeypatch):
    full, diff = world.staged("FULL", "DIFF")
    shutil.copy(full, world.export)
    world.destination(peer="generic")
    world.registry.run()
    add_past(world, 210)
    world.registry.run()
    loaded, from_row = [], SentDeposit.from_row
    monkeypatch.setattr(SentDeposit, "from_row", lambda row: loaded.append(row["date"]) or from_row(row))
    shutil.copy(diff, world.export)
    world.registry.run()
    assert (sent(world.inbox), min(loaded)) == (["07_full_S1_R0", "08_diff_S1_R0"], date(2023, 12, 31))
    world.registry.command("registry", "resend", "example", "2023-07-02")
    world.registry.run()
    assert (world.inbox / "example_2023-07-02_full_S1_R1.ryde").is_file()


def test_the_periods_reach_from_two_fulls_before_an_open_day_to_the_next_one():
    sundays = [date(2024, 1, 7) + timedelta(weeks=week) for week in range(10)]
    assert window.periods([date(2024, 1, 23)], sundays) == [
        (date(2024, 1, 14), date(2024, 1, 28)),
        (date(2024, 3, 3), date.max),
    ]
