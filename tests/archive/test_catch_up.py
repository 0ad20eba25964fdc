"""A ledger that was put back from a backup catches up from the archive before anything is done."""

import json
import shutil
from datetime import UTC, date, datetime

import pytest

from rdexfer import clock
from rdexfer.archive import consistency
from rdexfer.ledger import copying, deposits, received_deposits, tables
from tests.support.world import flip_byte, rdexfer


def back_up(world):
    """Return a function that puts every row of the ledger back as it is now."""
    with world.agent.context() as context, context.ledger.read() as db:
        rows = {table: db.execute(table.select()).all() for table in tables.metadata.sorted_tables}

    def put_back():
        with world.agent.context() as context, context.ledger.write() as db:
            for table in rows:
                db.execute(table.delete())
            assert copying.is_empty(db)
            for table, saved in rows.items():
                for row in saved:
                    db.execute(table.insert(), dict(zip(table.c.keys(), row, strict=True)))

    return put_back


def listing(world):
    return world.agent.command("archive", "list", "--json").json


def kinds(world):
    return [kind for kind, _ in world.agent.incidents()]


def hold(world, *options):
    return world.agent.command("archive", "hold", "example", "--reason", "r", *options).out.split()[-1]


def test_deposits_verdicts_expiries_holds_and_events_are_recovered(anywhere, pass_days):
    world = anywhere
    old, full, diff = world.staged("FULL", "FULL", "DIFF")
    world.seal(old)
    world.seal(full)
    world.agent.run()
    lifted = hold(world)
    put_back = back_up(world)
    pass_days(400)
    hold(world, "--lift", lifted)
    hold(world, "--from", "2024-01-08")
    world.seal(full, "--revision", 1)
    world.seal(diff)
    world.agent.run()
    world.agent.command("archive", "prune", "--trust-clock")
    world.agent.run()
    before, trail = listing(world), world.agent.command("audit", "export").out
    assert {deposit["state"] for deposit in before["deposits"]} == {"expired", "superseded", "accepted"}
    shutil.rmtree(world.receipts)

    put_back()
    world.agent.run()
    assert listing(world) == before
    assert world.agent.command("audit", "export").out.startswith(trail)
    assert (kinds(world), list(world.receipts.glob("*"))) == (["ledger"], [])
    count = world.agent.actions().count("caught-up")
    world.agent.run()
    assert world.agent.actions().count("caught-up") == count > 0


@pytest.mark.parametrize("damaged", [False, True])
def test_prune_keeps_what_a_hold_in_the_archive_alone_covers(world, pass_days, damaged):
    world.archived("FULL", "FULL")
    put_back = back_up(world)
    hold(world)
    put_back()
    if damaged:
        flip_byte(next(world.archive.glob("_holds/*")))
    pass_days(400)
    for options in ["--dry-run"], []:
        assert (
            world.agent.command("archive", "prune", "--trust-clock", "--json", *options).json["removed"] == []
        )
    assert (kinds(world), len(listing(world)["holds"])) == (["ledger"], 1)


def test_restore_gives_the_revision_that_only_the_archive_has(world, tmp_path):
    [full] = world.archived("FULL")
    put_back = back_up(world)
    world.seal(full, "--revision", 1)
    world.agent.run()
    put_back()
    assert "_R1" in world.agent.command("archive", "restore", "example", "--out", tmp_path / "out").out


def test_a_crash_between_archiving_and_recording_is_no_incident(world, tmp_path, monkeypatch):
    world.agent.configure(icann={"folder": tmp_path / "icann"})
    world.seal(*world.staged("FULL"))
    with monkeypatch.context() as patch:
        patch.setattr(deposits, "save", lambda *_: (tmp_path / "absent").read_bytes())
        world.agent.run(expect=3)
    assert list(world.archive.glob("example/*/record*"))
    world.agent.run()
    assert (world.agent.incidents(), len(list(tmp_path.glob("icann/*accepted*")))) == ([], 1)


def test_a_fork_of_the_audit_trail_is_recorded_and_loses_no_event(world, tmp_path):
    full, diff = world.staged("FULL", "DIFF")
    world.seal(full)
    world.agent.run()
    put_back = back_up(world)
    world.seal(diff)
    world.agent.run()
    trail = world.agent.command("audit", "export").out
    put_back()
    world.agent.command("archive", "adopt", "archive_dir", "--reason", "written by the old ledger")
    world.agent.run()

    world.agent.command("audit", "export", "--out", tmp_path / "trail")
    rdexfer("audit", "verify", tmp_path / "trail", "--key", world.agent.command("audit", "key").out.strip())
    joined = (tmp_path / "trail").read_text()
    assert joined.startswith(trail)
    assert [json.loads(line)["action"] for line in joined[len(trail) :].splitlines()][:2] == [
        "trail-forked",
        "store-adopted",
    ]
    assert "".join(path.read_text() for path in sorted(world.archive.glob("_audit/*"))) == joined


@pytest.mark.parametrize("ledger", ["lost", "old"])
def test_no_notice_or_receipt_is_sent_twice(world, tmp_path, monkeypatch, ledger):
    sent = tmp_path / "icann"
    world.agent.configure(icann={"folder": sent}, defaults={"start": date(2024, 1, 7)})
    first, _, third = world.staged("FULL", "FULL", "FULL")
    monkeypatch.setattr(clock, "now", lambda: datetime(2024, 1, 7, 12, tzinfo=UTC))
    world.seal(first)
    sent.touch()  # so that the backup has a notice that is still queued
    world.agent.run(expect=3)
    put_back = back_up(world)
    sent.unlink()
    monkeypatch.setattr(clock, "now", lambda: datetime(2024, 1, 10, 12, tzinfo=UTC))
    world.seal(third)
    world.agent.run()
    assert sorted(path.stem.rpartition("_")[2] for path in sent.iterdir()) == [
        "accepted",
        "accepted",
        "missing",
    ]
    shutil.rmtree(sent)
    shutil.rmtree(world.receipts)

    if ledger == "old":
        put_back()
    else:
        shutil.rmtree(world.agent.state_dir)
        world.agent.command("archive", "reindex")
    world.agent.run()
    assert [*sent.glob("*"), *world.receipts.glob("*")] == []


@pytest.mark.cluster
def test_a_database_that_is_restored_under_a_running_process_is_noticed(world, postgres, s3):
    world.use_cluster(postgres, s3)
    world.agent.run()
    put_back = back_up(world)
    world.archived("FULL")
    with world.agent.context() as context:
        consistency.require_all_current(context)
        assert not consistency.needs_comparing(context)
        put_back()
        consistency.current_round(context)
        assert consistency.needs_comparing(context)
        consistency.require_current(context, "example")
        with context.ledger.read() as db:
            assert len(received_deposits.of_tld(db, "example")) == 1
    assert kinds(world) == ["ledger"]


def test_a_store_that_is_added_to_an_old_ledger_is_not_taken_for_an_emptied_one(world):
    full, diff = world.staged("FULL", "DIFF")
    world.seal(full)
    world.agent.run()
    put_back = back_up(world)
    world.seal(diff)
    world.agent.run()
    put_back()
    world.agent.configure(stores={"second": {"folder": "second"}})
    world.agent.run(expect=None)
    world.agent.command("archive", "scrub")
    world.agent.run()
    assert kinds(world) == ["ledger"]
    assert len(list((world.agent.folder / "second").rglob("*.ryde"))) == 2
