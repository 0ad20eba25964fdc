import shutil

import pytest

from rdexfer.ledger import deposits
from rdexfer.stored import dump
from tests.support.world import rdexfer, spoil


def lose_ledger(world, request):
    shutil.rmtree(world.agent.state_dir)
    if "ledger" in world.agent.settings:
        world.agent.configure(ledger={"url": request.getfixturevalue("postgres").new_database()})


def eventful(world, pass_days):
    """An archive with a deposit in every state, and a hold. Gives the export that the held one waits for."""
    exports = world.staged("FULL", "FULL", "DIFF", "DIFF", "DIFF")
    world.seal(exports[0])
    world.agent.run()
    pass_days(400)
    mend = spoil(exports[2])
    for xml, revision in (exports[1], 0), (exports[1], 1), (exports[2], 0), (exports[4], 0):
        world.seal(xml, "--revision", revision)
    world.agent.run(expect=1)
    mend()
    world.seal(exports[2], "--revision", 1)
    world.agent.run()
    world.agent.command("archive", "prune", "--trust-clock")
    lifted = world.agent.command("archive", "hold", "example", "--reason", "lifted").out.split()[-1]
    world.agent.command("archive", "hold", "example", "--reason", "r", "--lift", lifted)
    world.agent.command("archive", "hold", "example", "--reason", "in force", "--from", "2024-01-09")
    world.agent.run()
    assert set(world.agent.states().values()) == {"expired", "superseded", "accepted", "rejected", "held"}
    return exports[3]


def listing(world):
    return world.agent.command("archive", "list", "--json").json


def test_the_ledger_is_rebuilt_with_its_holds_and_trail_and_work_goes_on(anywhere, pass_days, request):
    awaited = eventful(anywhere, pass_days)
    before, trail = listing(anywhere), anywhere.agent.command("audit", "export").out
    lose_ledger(anywhere, request)
    assert "archive reindex" in anywhere.agent.run(expect=2).err

    for _ in range(2):
        anywhere.agent.command("archive", "reindex")
        assert listing(anywhere) == before
    assert anywhere.agent.command("audit", "export").out.startswith(trail)
    anywhere.seal(awaited)
    anywhere.agent.run()
    assert anywhere.agent.states()["11 diff R0"] == "accepted"


def test_a_damaged_record_is_named_and_the_rest_is_indexed(world, request):
    world.archived("FULL", "FULL")
    [record] = world.archive.glob("example/*-07*/record*")
    record.write_text("{")
    lose_ledger(world, request)
    assert "has no readable record" in world.agent.command("archive", "reindex", expect=1).out
    assert world.agent.states() == {"08 full R0": "accepted"}
    for file in record.parent.glob("example_*"):
        shutil.copy(file, world.inbox)
    world.agent.run()
    assert set(world.agent.states()) == {"07 full R0", "08 full R0"}


def test_a_record_from_a_later_release_is_refused(world, request):
    world.archived("FULL")
    next(world.archive.glob("example/*/record*")).write_bytes(dump("record", 3, {}, checksum=True))
    lose_ledger(world, request)
    assert "Upgrade rdexfer" in world.agent.command("archive", "reindex", expect=2).err
    assert "cut short" in world.agent.run(expect=2).err


def test_a_record_that_a_crash_kept_from_the_ledger_does_not_make_two_deposits(world, request, monkeypatch):
    [xml] = world.staged("FULL")
    world.seal(xml)
    with monkeypatch.context() as patch:
        patch.setattr(deposits, "save", lambda *_: open("/dev/full", "wb", buffering=0).write(b"x"))  # noqa: SIM115
        world.agent.run(expect=3)
    world.seal(xml)
    world.agent.run()
    assert len(list(world.archive.glob("example/*"))) == 2
    lose_ledger(world, request)
    world.agent.command("archive", "reindex")
    world.agent.run()
    assert [deposit["state"] for deposit in world.agent.status()["deposits"]] == ["accepted"]


@pytest.mark.cluster
def test_one_command_moves_an_installation_to_postgresql_and_s3(world, pass_days, postgres, s3, tmp_path):
    awaited = eventful(world, pass_days)
    before, old = listing(world), shutil.copy(world.agent.config, world.agent.folder / "old.toml")
    world.use_cluster(postgres, s3)
    rdexfer("archive", "move", "--config", old, "--to", world.agent.config)
    assert (
        "not empty" in rdexfer("archive", "move", "--config", old, "--to", world.agent.config, expect=2).err
    )
    shutil.rmtree(world.archive)
    shutil.rmtree(world.agent.state_dir)

    assert listing(world) == before
    assert world.agent.command("archive", "scrub", "--deep", "--json").json["mended"] == []
    world.seal(awaited)
    world.agent.run()
    assert (
        "on 2024-01-11" in world.agent.command("archive", "restore", "example", "--out", tmp_path / "out").out
    )
    world.agent.command("audit", "export", "--out", tmp_path / "trail")
    rdexfer("audit", "verify", tmp_path / "trail", "--key", world.agent.command("audit", "key").out.strip())
