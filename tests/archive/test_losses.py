"""A deposit that is lost in every store leaves no work that fails for ever."""

import shutil

from tests.support.world import edit, flip_byte


def kinds(world):
    return [kind for kind, _ in world.agent.incidents()]


def test_a_lost_diff_whose_full_is_corrected_alerts_only_as_damage(world):
    full, _ = world.archived("FULL", "DIFF")
    [ryde] = world.archive.rglob("*_diff_*.ryde")
    flip_byte(ryde)
    edit(full, "de.txt", "de2.txt")
    world.seal(full, "--revision", 1)
    world.agent.run(expect=1)
    assert kinds(world) == ["scrub"]


def test_a_diff_on_a_lost_full_is_held_until_that_is_repaired(world):
    full, diff = world.staged("FULL", "DIFF")
    world.seal(full)
    world.agent.run()
    [ryde] = world.archive.rglob("*.ryde")
    flip_byte(ryde)
    shutil.rmtree(world.agent.state_dir / "dataset")
    world.seal(diff)
    world.agent.run(expect=1)
    assert (world.agent.states()["08 diff R0"], kinds(world)) == ("held", ["scrub"])
    assert not list(world.inbox.iterdir())

    flip_byte(ryde)
    world.agent.command("archive", "scrub")
    world.agent.run()
    assert (world.agent.states()["08 diff R0"], kinds(world)) == ("accepted", [])
