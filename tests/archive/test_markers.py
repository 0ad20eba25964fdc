"""Nothing is written to a store that is missing, foreign, swapped or rolled back."""

import shutil

import pytest

from rdexfer.archive import marker_file, markers
from tests.support import wait_for
from tests.support.world import World, flip_byte


def tree(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def failing_stores(world):
    return sorted(i["subject"] for i in world.agent.status()["incidents"] if i["kind"] == "store")


def unmount(folder):
    """Leave an empty mount point. Returns a function that mounts the store again."""
    away = folder.rename(folder.with_suffix(".away"))
    folder.mkdir()

    def mount():
        shutil.rmtree(folder, ignore_errors=True)
        away.rename(folder)

    return mount


def add_second(world):
    world.agent.configure(stores={"second": {"folder": "second"}})
    return world.agent.folder / "second"


@pytest.mark.parametrize("mishap", ["unmounted", "mistyped", "foreign", "emptied", "rolled back"])
def test_work_waits_for_the_right_store_and_then_goes_on(world, keys, tmp_path, mishap):
    full, diff, last = world.staged("FULL", "DIFF", "DIFF")
    world.seal(full)
    world.agent.run()
    snapshot = shutil.copytree(world.archive, tmp_path / "snapshot")
    world.seal(diff)
    world.agent.run()
    mount = unmount(world.archive)
    if mishap == "mistyped":
        world.archive.rmdir()
    elif mishap == "foreign":
        other = World(tmp_path / "other", keys)
        other.archived("FULL")
        shutil.copytree(other.archive, world.archive, dirs_exist_ok=True)
        assert "another installation" in adopt(world, "archive_dir", expect=2).err
    elif mishap == "emptied":
        shutil.copy(snapshot / markers.KEY, world.archive)
    elif mishap == "rolled back":
        shutil.copytree(snapshot, world.archive, dirs_exist_ok=True)
    before, receipts = tree(world.archive), tree(world.receipts)

    world.seal(last)
    world.agent.run(expect=3)
    world.agent.command("archive", "hold", "example", "--reason", "r", expect=3)
    world.agent.command("archive", "prune", expect=3)
    with world.agent.context() as context:
        assert [name for name, _ in markers.problems(context)] == ["archive_dir"]
    assert failing_stores(world) == ["archive_dir"]
    assert (tree(world.archive), tree(world.receipts)) == (before, receipts)
    assert world.archive.exists() == (mishap != "mistyped")
    assert len(world.agent.states()) == 2

    mount()
    world.agent.run()
    assert (world.agent.states()["09 diff R0"], world.agent.incidents()) == ("accepted", [])


def adopt(world, name, expect=0):
    return world.agent.command("archive", "adopt", name, "--reason", "a new disk", expect=expect)


def test_a_running_daemon_with_nothing_to_do_notices(world):
    world.agent.configure(agent={"scan_seconds": 1})
    world.agent.run()
    world.agent.start()
    mount = unmount(world.archive)
    wait_for(lambda: failing_stores(world), "the incident")
    assert tree(world.archive) == {}
    mount()
    wait_for(lambda: not world.agent.incidents(), "its end")


def test_swapped_stores_are_not_written(world):
    second = add_second(world)
    world.archived("FULL")
    world.agent.configure(agent={"archive_dir": "second"}, stores={"second": {"folder": "archive"}})
    before = tree(second) | tree(world.archive)
    world.agent.run(expect=3)
    assert failing_stores(world) == ["archive_dir", "second"]
    assert tree(second) | tree(world.archive) == before


def test_reads_go_on_from_the_other_store_and_a_replaced_one_is_adopted(world, keys, tmp_path):
    add_second(world)
    world.archived("FULL", "DIFF")
    files = set(world.archive.glob("example/*/example_*"))
    unmount(world.archive)
    world.agent.command("archive", "restore", "example", "--out", tmp_path / "restored")
    world.agent.command(
        "archive", "release", "example", "--beneficiary", keys.agent.key, "--out", tmp_path / "released"
    )
    world.agent.run(expect=3)
    assert tree(world.archive) == {}

    assert "the stores: archive_dir, second" in adopt(world, "typo", expect=2).err
    adopt(world, "archive_dir")
    world.agent.command("archive", "scrub")
    world.agent.run()
    assert set(world.archive.glob("example/*/example_*")) == files
    assert world.agent.incidents() == []
    assert "store-adopted" in world.agent.actions()


def test_a_lost_or_rotten_marker_is_put_back_and_a_lost_file_alerts(anywhere):
    anywhere.archived("FULL")
    with anywhere.agent.context() as context:
        [store] = markers.usable_stores(context)[0]
    marker = b"".join(store.read(markers.KEY))
    store.delete(markers.KEY)
    anywhere.agent.run()
    assert b"".join(store.read(markers.KEY)) == marker

    if anywhere.archive.exists():
        flip_byte(anywhere.archive / markers.KEY, -12)
        anywhere.agent.run()
        assert b"".join(store.read(markers.KEY)) == marker

    store.delete(markers.KEY)
    store.delete(next(key for key in store.list("example") if key.endswith(".ryde")))
    anywhere.agent.run(expect=1)
    assert anywhere.agent.incidents() == [("scrub", "RDE_ARCHIVE_FILE_ABSENT")]


def test_a_store_rolled_back_to_before_a_hold_is_noticed(world, tmp_path):
    world.archived("FULL")
    snapshot = shutil.copytree(world.archive, tmp_path / "snapshot")
    world.agent.command("archive", "hold", "example", "--reason", "r")
    world.agent.run()
    shutil.rmtree(world.archive)
    snapshot.rename(world.archive)
    world.agent.run(expect=3)
    assert failing_stores(world) == ["archive_dir"]


def test_a_store_is_renamed_added_and_removed_with_no_step(world):
    world.archived("FULL")
    world.agent.configure(agent={"archive_dir": None}, stores={"main": {"folder": "archive"}})
    mount = unmount(world.archive)
    world.agent.run(expect=3)  # the new name does not make the mount point a new store
    assert tree(world.archive) == {}
    mount()
    world.agent.run()
    second = add_second(world)
    world.agent.run()
    assert (second / markers.KEY).exists()
    unmount(second)
    world.agent.run(expect=3)
    world.agent.configure(stores={"second": None})
    world.agent.run()
    assert world.agent.incidents() == []


@pytest.mark.parametrize(("count", "unmounted"), [(1, None), (1, 0), (2, None), (2, 1)])
def test_an_upgrade_marks_only_the_stores_that_hold_the_archive(world, released, count, unmounted):
    folders = [world.archive, add_second(world)] if count == 2 else [world.archive]
    full, diff = world.staged("FULL", "DIFF")
    world.seal(full)
    with released.installed_in(world):
        world.agent.run()
    world.seal(diff)
    if unmounted is not None:
        mount = unmount(folders[unmounted])
        world.agent.run(expect=3)
        assert failing_stores(world) == [["archive_dir", "second"][unmounted]]
        assert (tree(folders[unmounted]), list(world.agent.states())) == ({}, ["07 full R0"])
        mount()
    world.agent.run()
    assert all((folder / markers.KEY).exists() for folder in folders)
    assert (world.agent.states()["08 diff R0"], world.agent.incidents()) == ("accepted", [])


def test_reindex_waits_for_the_store_too(world):
    world.archived("FULL")
    shutil.rmtree(world.agent.state_dir)
    mount = unmount(world.archive)
    world.agent.command("archive", "reindex", expect=3)
    assert tree(world.archive) == {}
    mount()
    assert "added 1 deposits" in world.agent.command("archive", "reindex").out


def test_a_new_store_that_another_worker_marks_during_the_check_is_not_foreign(world, monkeypatch):
    exists = marker_file.store_exists

    with world.agent.context() as context:

        def mark_first(*args):
            monkeypatch.setattr(marker_file, "store_exists", exists)
            markers.attach(context, "archive_dir")
            return exists(*args)

        monkeypatch.setattr(marker_file, "store_exists", mark_first)
        assert markers.problems(context) == []
    assert (world.archive / markers.KEY).is_file()
