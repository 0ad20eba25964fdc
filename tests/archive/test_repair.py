"""Every kind of stored file is checked by itself, and repaired from whatever copy is intact."""

import json
import shutil
import subprocess

import pytest

from rdexfer import stored
from rdexfer.archive import documents, move
from rdexfer.archive.archive import Archive
from rdexfer.config import load_agent
from rdexfer.context import opened
from rdexfer.ledger import deposits, received_deposits
from tests.archive.test_scrub import scrub
from tests.support.world import edit, members_of, tar_of

ABSENT = "RDE_ARCHIVE_FILE_ABSENT"
DAMAGED = "RDE_ARCHIVE_FILE_DAMAGED"
UNREADABLE = "RDE_ARCHIVE_FILE_UNREADABLE"


@pytest.fixture
def second(world):
    world.agent.configure(stores={"second": {"folder": "second"}})
    return world.agent.folder / "second"


def one(folder, pattern):
    [path] = folder.glob(pattern)
    return path


def contents(*folders):
    return {path: path.read_bytes() for folder in folders for path in folder.rglob("*") if path.is_file()}


def restore(world, expect=0):
    shutil.rmtree(world.folder / "out", ignore_errors=True)
    return world.agent.command("archive", "restore", "example", "--out", world.folder / "out", expect=expect)


def make_unreadable(path):
    """Replace a file with a link to itself, which fails to open as a bad sector fails to read."""
    path.unlink()
    path.symlink_to(path.name)


def as_version_1(path):
    document = json.loads(path.read_bytes()) | {"version": 1}
    for added in "checksum", "deposit_format", "rules_version", "accepted_on":
        document.pop(added, None)
    path.write_text(json.dumps(document, indent=1) + "\n")


def reverify(world):
    """Give the only deposit a second record."""
    with world.agent.context() as context:
        with context.ledger.read() as db:
            [deposit] = received_deposits.of_tld(db, "example")
        deposit = Archive(context).record(deposit)
        with context.ledger.write() as db:
            deposits.save(db, deposit)


def test_stock_tools_verify_a_checksum_and_no_flipped_bit_passes():
    data = stored.dump("hold", 2, {"reason": "order 17"}, checksum=True)
    printed = subprocess.run("sed 2d | sha256sum", shell=True, input=data, capture_output=True, check=True)
    assert printed.stdout.split()[0].decode() == json.loads(data)["checksum"]
    assert stored.load("hold", 2, data, "it", checksum_since=2) == {"reason": "order 17"}
    for position in range(len(data)):
        for bit in range(8):
            rotten = data[:position] + bytes([data[position] ^ 1 << bit]) + data[position + 1 :]
            with pytest.raises(stored.Unreadable):
                stored.load("hold", 2, rotten, "it", checksum_since=2)


def test_every_file_is_repaired_from_the_other_store(world, second):
    world.archived("FULL")
    reverify(world)
    world.agent.command("archive", "hold", "example", "--reason", "order 17")
    world.agent.run()
    folders = [root / name for root in (world.archive, second) for name in ("example", "_holds", "_audit")]
    before = contents(*folders)
    for rotting in folders[:3], folders[3:]:
        files = contents(*rotting)
        for path, data in files.items():
            path.write_bytes(data[:-9] + bytes([data[-9] ^ 1]) + data[-8:])
        assert scrub(world) == ([], [DAMAGED] * len(files))
        assert contents(*folders) == before


def test_with_one_store_the_ledger_and_the_keyring_are_the_other_copy(world):
    world.archived("FULL")
    lifted = world.agent.command("archive", "hold", "example", "--reason", "order 17").out.split()[-1]
    world.agent.run()
    world.agent.command("archive", "hold", "example", "--reason", "closed", "--lift", lifted)
    world.agent.run()
    folders = [world.archive / name for name in ("example", "_holds", "_audit")]
    before = contents(*folders)
    segments = sorted(world.archive.glob("_audit/*"))
    segments[0].unlink()
    edit(segments[1], "order 17", "order 18")
    edit(one(world.archive, "_holds/*placed*"), "order 17", "order 18")
    edit(one(world.archive, "example/*/record*"), '"accepted"', '"rejected"')
    one(world.archive, "example/*/signer*").write_bytes(b"rot")
    faults, repaired = scrub(world)
    assert (faults, sorted(repaired)) == ([], [ABSENT] + [DAMAGED] * 4)
    assert contents(*folders) == before


def test_the_daemon_scrubs_holds_and_the_records_of_expired_deposits(world, pass_days):
    exports = world.staged("FULL", "FULL")
    world.seal(exports[0])
    world.agent.run()
    pass_days(400)
    world.seal(exports[1])
    world.agent.run()
    world.agent.command("archive", "prune", "--trust-clock")
    world.agent.command("archive", "hold", "example", "--reason", "r", "--from", "2024-01-08")
    rotting = one(world.archive, "example/*-07_*/record-0002.json"), one(world.archive, "_holds/*")
    before = [path.read_bytes() for path in rotting]
    for path in rotting:
        path.write_bytes(b"rot")
    pass_days(8)
    world.agent.run()
    assert [path.read_bytes() for path in rotting] == before


def test_a_read_error_alerts_until_the_daemon_has_repaired_it(world, second):
    world.archived("FULL")
    make_unreadable(ryde := one(world.archive, "example/*/*.ryde"))
    restore(world)
    assert world.agent.incidents() == [("scrub", UNREADABLE)]
    world.agent.run()
    assert world.agent.incidents() == []
    assert ryde.read_bytes() == one(second, "example/*/*.ryde").read_bytes()


def test_an_unreachable_store_does_not_end_a_scrub(world, second):
    third = world.agent.folder / "third"
    world.agent.configure(stores={"third": {"folder": "third"}})
    world.archived("FULL", "DIFF")
    world.archive.rename(away := world.archive.with_name("away"))
    world.archive.write_text("not a folder")
    one(third, "example/*-08_*/*.ryde").write_bytes(b"rot")
    faults, repaired = scrub(world, expect=1)
    assert (set(faults), repaired) == ({UNREADABLE}, [DAMAGED])
    restore(world)
    world.archive.unlink()
    away.rename(world.archive)
    assert scrub(world) == ([], [])
    assert not [kind for kind, _ in world.agent.incidents() if kind == "scrub"]


@pytest.mark.parametrize("rotten_store", [0, 1])
def test_the_ledger_or_the_trail_decides_between_copies_without_a_checksum(world, second, rotten_store):
    world.archived("FULL")
    world.agent.command("archive", "hold", "example", "--reason", "r", "--from", "2024-01-01")
    roots = world.archive, second
    for pattern, old, new in ("example/*/record*", '"acme"', '"acmd"'), ("_holds/*", "-01-01", "-01-09"):
        paths = [one(root, pattern) for root in roots]
        for path in paths:
            as_version_1(path)
        intact = paths[0].read_bytes()
        edit(paths[rotten_store], old, new)
        key = paths[0].relative_to(world.archive).as_posix()
        with world.agent.context() as context:
            assert Archive(context).intact(key) == intact
            with pytest.MonkeyPatch.context() as patch:  # as after the loss of the ledger
                patch.setattr(received_deposits, "get", lambda *_: None)
                patch.setattr(documents.holds, "all_holds", lambda _: [])
                assert Archive(context).intact(key) == intact
    assert scrub(world)[0] == []
    assert b"-01-09" not in one(roots[rotten_store], "_holds/*").read_bytes()
    assert not any(
        b"acmd" in data for data in contents(world.archive / "example", second / "example").values()
    )


def test_an_older_record_is_not_spread_when_nothing_tells_its_copies_apart(world, second):
    world.archived("FULL")
    reverify(world)
    paths = [one(root, "example/*/record-0001.json") for root in (world.archive, second)]
    for path, digit in zip(paths, "13", strict=True):
        as_version_1(path)
        edit(path, '"judged_at": "2', f'"judged_at": "{digit}')
    before = [path.read_bytes() for path in paths]
    assert scrub(world, expect=1) == ([DAMAGED, DAMAGED], [])
    assert [path.read_bytes() for path in paths] == before


def test_a_dismissed_loss_is_silent_until_the_damage_changes(world):
    world.archived("FULL")
    one(world.archive, "example/*/*.ryde").write_bytes(b"rot")
    restore(world, expect=1)
    assert world.agent.incidents() == [("scrub", DAMAGED)]
    world.agent.command("dismiss", world.agent.status()["incidents"][0]["subject"], "--reason", "lost")
    restore(world, expect=1)
    scrub(world, expect=1)
    assert world.agent.incidents() == []
    one(world.archive, "example/*/*.sig").write_bytes(b"rot")
    scrub(world, expect=1)
    assert [kind for kind, *_ in world.agent.incidents()] == ["scrub"]


@pytest.mark.parametrize("sealed_again", [False, True])
def test_a_replay_repairs(anywhere, stored, sealed_again):
    exports = anywhere.staged("FULL", "DIFF")
    sent = anywhere.seal(exports[0], out=anywhere.folder / "sent")
    for path in sent:
        shutil.copy(path, anywhere.inbox)
    anywhere.seal(exports[1])
    anywhere.agent.run()
    store = stored(anywhere)
    [ryde] = store.keys("01-07", ".ryde")
    store.store.delete(ryde)
    store.overwrite(ryde)
    scrub(anywhere, expect=1)

    if sealed_again:
        anywhere.seal(exports[0])
    else:
        for path in sent:
            shutil.copy(path, anywhere.inbox)
    anywhere.agent.run()
    assert (anywhere.agent.incidents(), list(anywhere.inbox.iterdir())) == ([], [])
    assert anywhere.agent.states() == {"07 full R0": "accepted", "08 diff R0": "accepted"}
    assert "on 2024-01-08" in restore(anywhere).out
    assert scrub(anywhere, "--deep") == ([], [])
    first_signature = next(path for path in sent if path.suffix == ".sig").read_bytes()
    assert first_signature in [b"".join(store.store.read(key)) for key in store.keys("01-07", ".sig")]


def test_contents_encrypted_to_a_new_key_replace_those_whose_secret_key_is_gone(world, keys):
    [xml] = world.archived("FULL")
    (replacement := keys.new()).learn(keys.registry)
    (registry := keys.new()).learn(replacement)
    world.agent.configure(openpgp={"home": replacement.path, "key": replacement.key})
    scrub(world, expect=1)
    message = registry.gpg("-r", replacement.key, "-e", data=tar_of(members_of(xml)))
    world.send_as_others_do(xml, message=message)
    world.agent.run()
    assert (scrub(world, "--deep"), world.agent.incidents()) == (([], []), [])
    restore(world)


def test_a_replay_of_an_intact_deposit_changes_no_file(world):
    [xml] = world.archived("FULL")
    before = contents(world.archive / "example")
    world.seal(xml)
    world.agent.run()
    assert contents(world.archive / "example") == before


def test_the_only_good_copy_stays_in_the_inbox_until_a_store_takes_it(world):
    world.archived("FULL")
    for path in world.archive.glob("example/*/example_*"):
        shutil.copy(path, world.inbox)
    (ryde := one(world.archive, "example/*/*.ryde")).unlink()
    ryde.mkdir()
    world.agent.run(expect=3)
    assert len(list(world.inbox.iterdir())) == 2
    ryde.rmdir()
    ryde.write_bytes(b"rot")
    scrub(world, expect=1)
    world.agent.run()
    restore(world)


def test_a_move_goes_past_a_damaged_deposit_and_takes_the_intact_documents(world, second):
    world.archived("FULL", "FULL")
    world.agent.command("archive", "hold", "example", "--reason", "r")
    for root in world.archive, second:
        (lost := one(root, "example/*-07_*/*.ryde")).write_bytes(b"rot")
    one(world.archive, "_holds/*").write_bytes(b"rot")
    old = load_agent(world.agent.config)
    world.agent.configure(
        agent={"state_dir": "state2", "archive_dir": "archive2"}, stores={"second": {"folder": "second2"}}
    )
    with opened(old) as source, world.agent.context() as target:
        moved = move.move(source, target)
    assert [fault.file for fault in moved.damaged] == [lost.relative_to(second).as_posix()]
    assert world.agent.incidents() == [("scrub", DAMAGED)]
    assert one(world.agent.folder, "archive2/_holds/*").read_bytes() == one(second, "_holds/*").read_bytes()
    assert "on 2024-01-08" in restore(world).out


def test_fill_in_gives_a_new_store_a_deposit_from_an_intact_copy(world, second):
    world.archived("FULL")
    one(world.archive, "example/*/*.ryde").write_bytes(b"rot")
    world.agent.configure(stores={"third": {"folder": "third"}})
    with world.agent.context() as context:
        with context.ledger.read() as db:
            [deposit] = received_deposits.of_tld(db, "example")
        Archive(context).fill_in(deposit)
    filled, intact = (contents(root / "example") for root in (world.agent.folder / "third", second))
    assert {path.name: data for path, data in filled.items()} == {p.name: data for p, data in intact.items()}


@pytest.mark.cluster
def test_a_file_behind_a_delete_marker_is_restored_from_and_alerts_for_one_scrub(world, postgres, s3, stored):
    world.use_cluster(postgres, s3, object_lock="governance")
    world.archived("FULL")
    store = stored(world)
    for key in store.keys(".ryde") + store.keys("record"):
        store.store._s3.delete_object(**store.store._object(key))
    restore(world)
    assert scrub(world, expect=1) == (["RDE_ARCHIVE_FILE_HIDDEN"] * 2,) * 2
    assert world.agent.incidents() == [("scrub", "RDE_ARCHIVE_FILE_HIDDEN")]
    assert (scrub(world), world.agent.incidents()) == (([], []), [])
