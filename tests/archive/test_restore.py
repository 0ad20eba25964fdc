import json
import random
import sqlite3
import subprocess
from contextlib import closing

import pytest

from rdexfer.sample import SampleRegistry
from tests.rebuild.readback import read_objects
from tests.support.world import members_of, rdexfer, spoil


def restore(world, *options, out="out", expect=0):
    return world.agent.command(
        "archive", "restore", "example", "--out", world.folder / out, *options, expect=expect
    )


@pytest.mark.parametrize(("model", "seed"), [("xml", 1), ("csv", 2)])
def test_each_day_of_a_random_history_is_restored_whatever_order_it_arrived_in(anywhere, model, seed):
    dice, registry = random.Random(seed), SampleRegistry("example", domains=30, model=model, seed=seed)
    expected, exports = {}, []
    for type in "FULL", *dice.sample(["DIFF", "DIFF", "INCR", "FULL"], 4):
        exports.append(registry.write(anywhere.folder / "staged", type))
        expected[registry.day] = registry.objects()
        registry.advance(dice.random())
    for xml, revision in dice.sample([(xml, 0) for xml in exports] + [(dice.choice(exports), 1)], 6):
        anywhere.seal(xml, "--revision", revision)
        anywhere.agent.run()

    for day, objects in expected.items():
        restore(anywhere, "--at", day, out=str(day))
        xml = anywhere.folder / str(day) / f"example_{day}_full.xml"
        assert read_objects(xml) == objects
    rdexfer("verify", xml)
    assert anywhere.agent.actions().count("restore") == len(expected)


def test_the_highest_accepted_revision_is_restored_also_into_sqlite(world):
    world.archived("FULL")
    [better], [bad] = world.staged("FULL", domains=25, seed=1), world.staged("FULL", domains=30, seed=2)
    spoil(bad)
    world.seal(better, "--revision", 1)
    world.seal(bad, "--revision", 2)
    world.agent.run(expect=1)
    assert "25 rdeDomain" in restore(world, "--sqlite", world.folder / "registry.db").out
    with closing(sqlite3.connect(world.folder / "registry.db")) as db:
        assert db.execute("SELECT count(*) FROM domain").fetchone() == (25,)


def test_a_broken_chain_names_the_missing_deposit_and_the_last_good_day(world):
    full, first, _lost, third = world.staged("FULL", "DIFF", "DIFF", "DIFF")
    for xml in full, first, third:
        world.seal(xml)
    world.agent.run()
    for options in (), ("--at", "2024-01-10"):
        error = restore(world, *options, expect=1).err
        assert "id 20240109001, which is missing" in error
        assert "the latest date that can be restored is 2024-01-08" in error
    assert not (world.folder / "out").exists()
    assert "no deposit of example on or before" in restore(world, "--at", "2024-01-01", expect=1).err
    assert "this is the state on 2024-01-08" in restore(world, "--at", "2024-01-09").err


def test_a_rejected_day_is_an_error_only_when_it_is_asked_for(world):
    full, diff = world.staged("FULL", "DIFF")
    spoil(diff)
    world.seal(full)
    world.seal(diff)
    world.agent.run(expect=1)
    assert "diff_S1_R0 is rejected" in restore(world, "--at", "2024-01-08", expect=1).err
    assert "on 2024-01-07" in restore(world).out


def test_a_damaged_link_is_named(anywhere, stored):
    anywhere.archived("FULL", "DIFF", "DIFF")
    store = stored(anywhere)
    store.overwrite(*store.keys("01-08", ".ryde"))
    error = restore(anywhere, expect=1).err
    assert "example_2024-01-08_diff_S1_R0 is damaged" in error
    assert "restored is 2024-01-07" in error


def test_a_deposit_outlives_its_signers_key(world, keys):
    (signer := keys.new()).learn(keys.agent)
    keys.agent.learn(signer)
    world.agent.configure(depositors={"acme": {"signers": [signer.key]}})
    world.send_as_others_do(world.staged("FULL")[0], home=signer)
    world.agent.run()
    world.agent.configure(
        depositors={"acme": {"signers": [keys.registry.key]}}, limits={"max_unpacked_bytes": 1}
    )
    keys.agent.gpg("--delete-keys", signer.key)
    restore(world)


def test_a_deposit_outlives_the_expiry_of_its_signers_key(world, keys, tmp_path):
    def gpg_at(moment):
        (tmp_path / "gpg").write_text(f'#!/bin/sh\nexec gpg --faked-system-time {moment} "$@"\n')
        (tmp_path / "gpg").chmod(0o755)
        world.agent.configure(openpgp={"program": str(tmp_path / "gpg")})

    (signer := keys.new(generate=False).quick_key(expiry="1y")).learn(keys.agent)
    keys.agent.learn(signer)
    world.agent.configure(depositors={"acme": {"signers": [signer.key]}})
    world.send_as_others_do(world.staged("FULL")[0], home=signer)
    world.agent.run()
    gpg_at("20990101T000000")
    restore(world)
    world.agent.command("archive", "scrub", "--deep")


def test_rebuild_does_the_same_with_plain_files(world, tmp_path):
    files = world.archived("FULL", "DIFF", "DIFF")
    restore(world)
    rdexfer("rebuild", *reversed(files), "--out", tmp_path / "plain")
    assert [path.read_bytes() for path in (tmp_path / "plain").iterdir()] == [
        path.read_bytes() for path in (tmp_path / "out").iterdir()
    ]


def test_a_beneficiary_needs_only_gpg_and_tar(anywhere, keys, tmp_path):
    beneficiary, out = keys.new(), tmp_path / "release"
    (tmp_path / "key.asc").write_bytes(beneficiary.public_key)
    exports = anywhere.staged("FULL", "DIFF", "DIFF", "DIFF", model="csv")
    anywhere.send_as_others_do(exports[0], "--rfc2440", "--cipher-algo", "AES", piece=4000)
    for xml in exports[1:]:
        anywhere.seal(xml)
    anywhere.agent.run()
    release = ("archive", "release", "example", "--from", "2024-01-09", "--to", "2024-01-09", "--out", out)
    assert "import it" in anywhere.agent.command(*release, "--beneficiary", beneficiary.key, expect=2).err
    anywhere.agent.command(
        *release, "--beneficiary", keys.stranger.key, "--key", tmp_path / "key.asc", expect=2
    )
    anywhere.agent.command(*release, "--beneficiary", beneficiary.key[-16:], expect=2)
    anywhere.agent.command(*release, "--beneficiary", beneficiary.key, "--key", tmp_path / "key.asc")

    beneficiary.gpg("--import", out / "agent.asc")
    beneficiary.gpg("--verify", out / "manifest.sig", out / "manifest.json")
    manifest = json.loads((out / "manifest.json").read_text())
    assert (manifest["version"], manifest["not_released"]) == (1, [])
    for xml, deposit in zip(exports[:3], manifest["deposits"], strict=True):
        ryde, sig = (out / file["name"] for file in deposit["files"])
        beneficiary.gpg("--verify", sig, ryde)
        subprocess.run(["tar", "x"], input=beneficiary.gpg("-d", ryde), cwd=tmp_path, check=True)
        members = members_of(xml, deposit["name"])
        assert {name: (tmp_path / name).read_bytes() for name in members} == members
    assert keys.agent.gpg("-d", ryde, check=False) == b""
    assert "release" in anywhere.agent.actions()


def test_a_release_goes_on_past_damage_and_keeps_rejected_deposits_apart(world, keys, stored, tmp_path):
    exports = world.staged("FULL", "FULL", "FULL")
    spoil(exports[2])
    for xml in exports:
        world.seal(xml)
    world.agent.run(expect=1)
    store = stored(world)
    store.overwrite(*store.keys("01-07", ".ryde"))
    done = world.agent.command(
        "archive", "release", "example", "--beneficiary", keys.stranger.key, "--out", tmp_path / "r", expect=1
    )
    assert "NOT released: example_2024-01-07_full_S1_R0" in done.out
    assert sorted(
        str(path.relative_to(tmp_path / "r"))[:18] for path in (tmp_path / "r").rglob("*.ryde")
    ) == ["example_2024-01-08", "rejected/2024-01-0"]
