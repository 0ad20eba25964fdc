"""An empty folder is taken as a new store only when it cannot be the mount point of a known one."""

import shutil

import pytest

from rdexfer.archive import markers
from tests.archive.test_markers import add_second, failing_stores, tree, unmount


@pytest.mark.parametrize("catches_up_first", [False, True])
def test_a_ledger_from_before_a_store_was_added_waits_for_that_store(world, tmp_path, catches_up_first):
    full, diff = world.staged("FULL", "DIFF")
    world.seal(full)
    world.agent.run()
    backup = shutil.copytree(world.agent.state_dir, tmp_path / "backup")
    second = add_second(world)
    world.agent.run()
    shutil.rmtree(world.agent.state_dir)
    backup.rename(world.agent.state_dir)
    mount = unmount(second)
    if catches_up_first:
        world.agent.configure(stores={"second": None})
        world.agent.run(expect=None)
        add_second(world)
    world.seal(diff)
    world.agent.run(expect=3)
    assert (failing_stores(world), tree(second)) == (["second"], {})

    mount()
    world.agent.run(expect=None)
    assert (failing_stores(world), world.agent.states()["08 diff R0"]) == ([], "accepted")
    assert len(list(second.rglob("*.ryde"))) == 2


def test_a_store_added_while_the_others_are_missing_waits_for_them_and_says_so(world):
    world.archived("FULL")
    mount = unmount(world.archive)
    second = add_second(world)
    world.agent.run(expect=3)
    [message] = (i["message"] for i in world.agent.status()["incidents"] if i["subject"] == "second")
    assert "A new store is used once another store of this archive is there" in message
    assert not second.exists()

    mount()
    world.agent.run()
    assert (second / markers.KEY).exists() and failing_stores(world) == []
