import pytest

from rdexfer.archive import unfilled
from rdexfer.archive.archive import Archive
from rdexfer.ledger import received_deposits


def scrub(world, *options, expect=0):
    found = world.agent.command("archive", "scrub", "--json", *options, expect=expect).json
    return [fault["code"] for fault in found["faults"]], [fault["code"] for fault in found["mended"]]


def test_damage_and_absence_are_named_and_alert_until_repaired(anywhere, stored):
    anywhere.archived("FULL", "DIFF")
    assert scrub(anywhere, "--deep") == ([], [])
    store = stored(anywhere)
    [ryde], [sig] = store.keys("01-07", ".ryde"), store.keys("01-08", ".sig")
    sound = {key: b"".join(store.store.read(key)) for key in (ryde, sig)}
    store.overwrite(ryde)
    store.store.delete(sig)

    assert ryde in anywhere.agent.command("archive", "scrub", expect=1).out
    assert sorted(anywhere.agent.incidents()) == [
        ("scrub", "RDE_ARCHIVE_FILE_ABSENT"),
        ("scrub", "RDE_ARCHIVE_FILE_DAMAGED"),
    ]
    for key, data in sound.items():
        store.overwrite(key, data)
    assert (scrub(anywhere), anywhere.agent.incidents()) == (([], []), [])


def test_the_daemon_scrubs_what_is_due(world, stored, pass_days):
    world.agent.configure(agent={"drill_days": 0})  # the first drill would find the damage too
    world.archived("FULL")
    store = stored(world)
    store.overwrite(*store.keys(".ryde"))
    world.agent.run()
    pass_days(8)
    world.agent.run(expect=1)
    assert world.agent.incidents() == [("scrub", "RDE_ARCHIVE_FILE_DAMAGED")]


@pytest.mark.parametrize("options", [(), ("--deep",)])
def test_a_deposit_whose_secret_key_is_gone(world, keys, options):
    world.archived("FULL")
    (replacement := keys.new()).learn(keys.agent)
    world.agent.configure(openpgp={"home": replacement.path, "key": replacement.key})
    assert scrub(world, *options, expect=1) == (["RDE_ARCHIVE_CANNOT_BE_OPENED"], [])


def test_only_a_deep_scrub_finds_that_gpg_can_no_longer_decrypt(world, tmp_path):
    world.archived("FULL")
    (tmp_path / "gpg").write_text('#!/bin/sh\ncase "$*" in *--decrypt*) exit 2;; esac\nexec gpg "$@"\n')
    (tmp_path / "gpg").chmod(0o755)
    world.agent.configure(openpgp={"program": str(tmp_path / "gpg")})
    assert scrub(world) == ([], [])
    assert scrub(world, "--deep", expect=1) == (["RDE_ARCHIVE_CANNOT_BE_OPENED"], [])

    # The incident outlasts a shallow scrub, and a time in which the deposit could not be tried.
    [ryde] = world.archive.rglob("*.ryde")
    ryde.rename(tmp_path / "away")
    scrub(world, expect=1)
    (tmp_path / "away").rename(ryde)
    assert scrub(world, expect=1) == (["RDE_ARCHIVE_CANNOT_BE_OPENED"], [])
    assert world.agent.incidents() == [("scrub", "RDE_ARCHIVE_CANNOT_BE_OPENED")]
    world.agent.configure(openpgp={"program": None})
    assert (scrub(world), world.agent.incidents()) == (([], []), [])


def test_a_second_copy_serves_restores_and_mends_the_first(anywhere, stored):
    anywhere.agent.configure(stores={"second": {"folder": "second"}})
    anywhere.archived("FULL")
    first, second = stored(anywhere), stored(anywhere, 1)
    first.overwrite(*first.keys(".ryde"))
    second.store.delete(*second.keys(".sig"))
    first.overwrite(*first.keys("record"))
    anywhere.agent.command("archive", "restore", "example", "--out", anywhere.folder / "out")
    assert scrub(anywhere) == (
        [],
        ["RDE_ARCHIVE_FILE_DAMAGED", "RDE_ARCHIVE_FILE_ABSENT", "RDE_ARCHIVE_FILE_DAMAGED"],
    )
    assert scrub(anywhere, "--deep") == ([], [])


def test_a_store_that_is_added_later_is_filled_by_scrub_and_is_enough_by_itself(world):
    world.archived("FULL", "DIFF")
    world.agent.command("archive", "hold", "example", "--reason", "r")
    world.agent.configure(stores={"second": {"folder": "second"}})
    scrub(world)
    world.agent.configure(agent={"archive_dir": None, "state_dir": "new-state"})
    assert "added 2 deposits" in world.agent.command("archive", "reindex").out
    assert len(world.agent.command("archive", "list", "--json").json["holds"]) == 1
    assert scrub(world, "--deep") == ([], [])


def test_a_deposit_is_not_accepted_until_every_store_has_it(world):
    world.agent.configure(stores={"second": {"folder": "second"}})
    world.agent.run()
    (world.agent.folder / "second" / "example").write_text("in the way")
    world.seal(world.staged("FULL")[0])
    world.agent.run(expect=3)
    assert world.agent.states() == {}


def test_a_read_reports_a_missing_file_unless_the_store_is_being_filled(world, tmp_path):
    world.archived("FULL", "FULL")
    world.agent.configure(stores={"second": {"folder": "second"}})
    world.agent.run()
    [ryde] = world.archive.glob("example/*-07_*/*.ryde")
    ryde.unlink()
    with world.agent.context() as context:
        archive = Archive(context)
        with context.ledger.write() as db:
            deposit = received_deposits.of_tld(db, "example")[0]
            unfilled.add(db, archive.stores[0].name)
        [file] = (file for file in deposit.files if file.name == ryde.name)
        archive.fetch(deposit, file, tmp_path)
        with context.ledger.write() as db:
            unfilled.remove(db, archive.stores[0].name)
        assert world.agent.incidents() == []
        archive.fetch(deposit, file, tmp_path)
    assert world.agent.incidents() == [("scrub", "RDE_ARCHIVE_FILE_ABSENT")]
