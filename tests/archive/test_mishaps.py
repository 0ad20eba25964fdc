"""Two mishaps at once, or one before a scrub has seen it, lose nothing and stay visible."""

import shutil
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import pytest

from rdexfer import clock
from rdexfer.archive import legal_holds, markers
from rdexfer.archive.archive import Archive
from rdexfer.errors import Retryable
from rdexfer.ledger import ReceivedState, received_deposits
from tests.archive.test_catch_up import back_up, hold, kinds, listing
from tests.archive.test_markers import add_second, adopt, unmount
from tests.support.world import flip_byte, rdexfer


def prune(world):
    return world.agent.command("archive", "prune", "--trust-clock", "--json").json["removed"]


def restore(world, *options, expect=0):
    shutil.rmtree(out := world.folder / "out", ignore_errors=True)
    return world.agent.command("archive", "restore", "example", "--out", out, *options, expect=expect)


def names(folder):
    return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("ledger", ["old", "lost"])
def test_holds_and_their_files_are_recovered_from_the_trail(world, pass_days, ledger):
    world.archived("FULL", "FULL")
    put_back = back_up(world)
    hold(world, "--lift", hold(world))
    kept = hold(world, "--to", "2024-01-07")
    world.agent.run()
    files = names(world.archive / "_holds")
    shutil.rmtree(world.archive / "_holds")
    if ledger == "old":
        put_back()
    else:
        shutil.rmtree(world.agent.state_dir)
        world.agent.command("archive", "reindex", expect=1)
    pass_days(400)
    assert prune(world) == []
    assert [(each["id"], each["last"]) for each in listing(world)["holds"]] == [(kept, "2024-01-07")]
    assert names(world.archive / "_holds") == files


@pytest.mark.parametrize("mishap", [flip_byte, lambda path: path.unlink()], ids=["rotten", "deleted"])
def test_prune_keeps_the_older_chain_when_the_newest_is_damaged(world, pass_days, mishap):
    world.archived("FULL", "DIFF", "FULL", "DIFF")
    pass_days(400)
    world.agent.command("archive", "scrub")
    mishap(next(world.archive.glob("example/*-09_*/*.ryde")))
    assert (prune(world), kinds(world)) == ([], ["scrub"])
    assert "restored is 2024-01-08" in restore(world, expect=1).err


def test_prune_reads_the_newest_chain_once_while_another_remains(world, pass_days, monkeypatch):
    world.archived("FULL", "FULL", "FULL", "FULL")
    hold(world, "--from", "2024-01-09")
    second = hold(world, "--from", "2024-01-08")
    pass_days(400)
    read, fetch = [], Archive.fetch
    monkeypatch.setattr(Archive, "fetch", lambda *args: read.append(args[2].name) or fetch(*args))
    assert len(prune(world)) == 1
    hold(world, "--lift", second)
    assert len(prune(world)) == 1
    assert [name for name in read if name.endswith(".ryde")] == ["example_2024-01-10_full_S1_R0.ryde"]


def test_restore_suggests_no_date_whose_chain_is_known_to_be_damaged(world, pass_days):
    world.archived("FULL", "FULL", "DIFF")
    pass_days(400)
    prune(world)
    flip_byte(next(world.archive.glob("example/*-08_*/*.ryde")))
    world.agent.command("archive", "scrub", expect=1)
    assert "no date can be restored" in restore(world, "--at", "2024-01-07", expect=1).err


@pytest.mark.parametrize("mishap", [flip_byte, lambda path: path.unlink()], ids=["rotten", "deleted"])
def test_a_folder_without_a_record_alerts_until_it_is_received_again(world, mishap):
    [full] = world.archived("FULL")
    put_back = back_up(world)
    world.seal(full, "--revision", 1)
    world.agent.run()
    put_back()
    mishap(record := next(world.archive.glob("example/*_R1_*/record*")))
    assert record.parent.name in restore(world).err
    world.agent.command("dismiss", "ledger", "--reason", "read")
    assert record.parent.name in world.agent.command("archive", "scrub", expect=1).out
    assert kinds(world) == ["scrub"]
    for file in record.parent.glob("example_*"):
        shutil.copy(file, world.inbox)
    world.agent.run()
    assert kinds(world) == []
    assert "_R1" in restore(world).out


@pytest.mark.parametrize("how", ["added", "adopted"])
def test_the_daemon_fills_a_store_without_scrubs(world, how):
    world.agent.configure(agent={"scrub_days": 0})
    if how == "adopted":
        add_second(world)
    world.archived("FULL", "DIFF")
    hold(world)
    second = add_second(world)
    if how == "adopted":
        unmount(second)
        adopt(world, "second")
    else:
        restore(world)
    assert [each["subject"] for each in world.agent.status()["incidents"]] == ["filling second"]
    world.agent.run()
    assert (names(second), kinds(world)) == (names(world.archive), [])


def test_an_upgrade_goes_on_despite_a_lost_file_and_alerts(world, released):
    old, full, diff = world.staged("FULL", "FULL", "DIFF")
    world.seal(old)
    world.seal(full)
    with released.installed_in(world):
        world.agent.run()
    next(world.archive.glob("example/*-07_*/*.ryde")).unlink()
    world.seal(diff)
    world.agent.run(expect=1)
    assert world.agent.states()["09 diff R0"] == "accepted"
    assert world.agent.incidents() == [("scrub", "RDE_ARCHIVE_FILE_ABSENT")]


def test_reading_goes_on_when_the_newest_folder_is_gone_and_an_upload_repairs_it(world):
    _, diff = world.archived("FULL", "DIFF")
    shutil.rmtree(next(world.archive.glob("example/*-08_*")))
    assert "rolled back" in restore(world, "--at", "2024-01-07").err
    adopt(world, "archive_dir")
    world.agent.run(expect=1)
    assert kinds(world) == ["scrub"]
    world.seal(diff)
    world.agent.run()
    assert "on 2024-01-08" in restore(world).out


def test_swapped_stores_can_be_read_but_not_adopted(world):
    add_second(world)
    world.archived("FULL")
    world.agent.configure(agent={"archive_dir": "second"}, stores={"second": {"folder": "archive"}})
    assert "swapped" in adopt(world, "second", expect=2).err
    restore(world)


def test_an_unmounted_store_is_not_reported_as_damage(world, pass_days):
    add_second(world)
    world.archived("FULL")
    unmount(world.archive)
    assert "archive_dir is missing" in restore(world).err
    pass_days(8)
    world.agent.command("archive", "scrub", expect=1)
    world.agent.run(expect=3)
    assert "store" in kinds(world)
    assert "scrub" not in kinds(world)


def test_no_notice_of_non_receipt_is_made_while_a_store_is_missing(world, tmp_path, monkeypatch):
    second = add_second(world)
    world.agent.configure(icann={"folder": tmp_path / "icann"}, defaults={"start": date(2024, 1, 7)})
    monkeypatch.setattr(clock, "now", lambda: datetime(2024, 1, 7, 12, tzinfo=UTC))
    world.archived("FULL")
    mount = unmount(second)
    monkeypatch.setattr(clock, "now", lambda: datetime(2024, 1, 9, 12, tzinfo=UTC))
    world.agent.run(expect=3)
    assert list(tmp_path.glob("icann/*missing*")) == []
    mount()
    world.agent.run()
    assert len(list(tmp_path.glob("icann/*missing*"))) == 1


def test_a_move_that_cannot_set_object_lock_can_be_run_again(world, monkeypatch):
    world.archived("FULL")
    hold(world)
    with world.agent.context() as context:
        [store] = markers.usable_stores(context)[0]
    old = shutil.copy(world.agent.config, world.agent.folder / "old.toml")
    world.agent.configure(agent={"state_dir": "state2", "archive_dir": "archive2"})
    move, held = ("archive", "move", "--config", old, "--to", world.agent.config), {}

    def refuse(*_, **__):
        raise Retryable("access denied")

    monkeypatch.setattr(legal_holds, "_has_object_lock", lambda _: True)
    monkeypatch.setattr(type(store), "protect", refuse)
    assert "access denied" in rdexfer(*move, expect=3).err
    monkeypatch.setattr(type(store), "protect", lambda _, key, **how: held.update({key: how["legal_hold"]}))
    rdexfer(*move)
    assert {key.rpartition(".")[2]: is_held for key, is_held in held.items()} == {
        "ryde": True,
        "sig": True,
        "asc": True,
    }


def test_object_lock_runs_from_the_watermark_if_the_clock_was_behind_on_arrival(world):
    world.archived("FULL")
    arrival, year = datetime(2001, 1, 1, tzinfo=UTC), timedelta(days=365)
    world.agent.configure(defaults={"retention_days": year.days})
    with world.agent.context() as context, context.ledger.read() as db:
        deposit = replace(received_deposits.of_tld(db, "example")[0], created_at=arrival)
        until = Archive(context).retain_until
        assert until(deposit) == datetime(2024, 1, 7, tzinfo=UTC) + year
        far_ahead = replace(deposit, watermark=datetime(9999, 12, 31, tzinfo=UTC))
        assert arrival + year < until(far_ahead) <= datetime.now(UTC) + year
        for state in ReceivedState.REJECTED, ReceivedState.EXPIRED:
            assert until(replace(far_ahead, state=state)) == arrival + year


def test_a_hold_reaches_the_files_that_an_upload_replaced(world, monkeypatch):
    [full] = world.archived("FULL")
    flip_byte(next(world.archive.glob("example/*/*.ryde")))
    world.seal(full)
    world.agent.run(expect=1)  # it reports the damage that it repairs
    former = {str(path.relative_to(world.archive)) for path in world.archive.glob("example/*/former-*")}
    held = {}
    with world.agent.context() as context:
        [store] = markers.usable_stores(context)[0]
    monkeypatch.setattr(legal_holds, "_has_object_lock", lambda _: True)
    monkeypatch.setattr(type(store), "protect", lambda _, key, **how: held.update({key: how["legal_hold"]}))
    hold(world)
    assert {held[key] for key in former} == {True}
