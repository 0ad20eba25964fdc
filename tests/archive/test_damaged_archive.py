"""Reindex, move and prune with files that are damaged, or were repaired."""

import shutil

import pytest

from tests.archive.test_repair import as_version_1, one, restore
from tests.archive.test_scrub import scrub
from tests.support.world import edit, rdexfer


@pytest.mark.parametrize("version", [1, 2])
def test_reindex_does_not_believe_the_first_stores_rot(world, version):
    world.agent.configure(stores={"second": {"folder": "second"}})
    world.archived("FULL")
    world.agent.command("archive", "hold", "example", "--reason", "r", "--from", "2024-01-01")
    world.agent.run()
    before = world.agent.command("archive", "list", "--json").json
    for pattern, old, new in ("example/*/record*", '"acme"', '"acmd"'), ("_holds/*", "-01-01", "-01-09"):
        if version == 1:
            as_version_1(one(world.archive, pattern))
            as_version_1(one(world.agent.folder / "second", pattern))
        edit(one(world.archive, pattern), old, new)
    shutil.rmtree(world.agent.state_dir)
    world.agent.command("archive", "reindex")
    after = world.agent.command("archive", "list", "--json").json
    assert after["holds"] == before["holds"]
    assert "acmd" not in str(after)
    assert len(scrub(world)[1]) == 2
    assert b"acmd" not in one(world.archive, "example/*/record*").read_bytes()


def test_move_lists_a_lost_file_and_exits_1(world):
    world.archived("FULL", "FULL")
    (lost := one(world.archive, "example/*-07_*/*.ryde")).unlink()
    old = shutil.copy(world.agent.config, world.agent.folder / "old.toml")
    world.agent.configure(agent={"state_dir": "state2", "archive_dir": "archive2"})
    assert lost.name in rdexfer("archive", "move", "--config", old, "--to", world.agent.config, expect=1).out
    assert "on 2024-01-08" in restore(world).out


def test_prune_removes_what_a_repair_kept_of_the_first_upload(world, pass_days):
    exports = world.staged("FULL", "FULL")
    world.seal(exports[0])
    world.agent.run()
    one(world.archive, "example/*/*.ryde").unlink()
    scrub(world, expect=1)
    world.seal(exports[0])
    world.agent.run()
    folder = one(world.archive, "example/*/former-*.sig").parent
    pass_days(400)
    world.seal(exports[1])
    world.agent.run()
    world.agent.command("archive", "prune", "--trust-clock")
    assert {path.suffix for path in folder.iterdir()} == {".json"}
