"""`archive import` takes over old deposits and releases, and tells nobody."""

import json
import shlex
import shutil
import tomllib
from datetime import UTC, datetime, timedelta
from pathlib import Path
from string import Template

import pysequoia as sq
import pytest

from rdexfer.agent import importing
from rdexfer.agent.verdicts import VerdictRecorder
from rdexfer.config import load
from rdexfer.openpgp import open_keyring
from tests.support import wait_for
from tests.support.world import World, edit, flip_byte, rdexfer, spoil
from tests.test_docs import blocks

FULL, DIFF = "example_2024-01-07_full_S1_R0", "example_2024-01-08_diff_S1_R0"


def run_import(world, folder, *options, expect=0):
    arguments = ("archive", "import", folder, "--depositor", "acme", "--json", *options)
    return world.agent.command(*arguments, expect=expect).json


def outcomes(document):
    """Each result's outcome, with its deposit's state or else its code."""
    return [(r["outcome"], r["deposit"]["state"] if r["deposit"] else r["code"]) for r in document["results"]]


def contents(folder):
    return {
        path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*") if path.is_file()
    }


def moved(files, folder):
    folder.mkdir(parents=True, exist_ok=True)
    return [file.rename(folder / file.name) for file in files]


def at(moment):
    return "--faked-system-time", f"{moment}!", "--ignore-time-conflict"


@pytest.fixture
def old(tmp_path):
    return tmp_path / "old"


@pytest.fixture
def quiet(world):
    """An agent that reports to ICANN, and to which nothing is due yet."""
    start = datetime.now(UTC).date() + timedelta(days=30)
    world.agent.configure(icann={"folder": "icann"}, tlds={"example": {"start": start}})
    return world


def assert_nobody_was_told(world):
    assert list(world.receipts.glob("*")) == []
    assert list((world.agent.folder / "icann").rglob("*.xml")) == []
    assert world.agent.status()["attention"] == []


@pytest.fixture
def former(keys, tmp_path):
    """A key that was valid for 2023 and the first half of 2024, with the options that name it."""
    home = keys.new(generate=False).quick_key(*at("20230101T000000"), expiry="2024-07-01")
    home.learn(keys.agent)
    (tmp_path / "former.asc").write_bytes(home.gpg("--export", home.key))
    return home, ("--signer", home.key, "--key", tmp_path / "former.asc")


def test_history_signed_by_a_key_that_has_since_expired(quiet, former, old, keys):
    world, (home, named) = quiet, former
    for number, xml in enumerate(world.staged("FULL", "DIFF")):
        sent = world.send_as_others_do(xml, home=home, sign=at("20240109T000000"), piece=2000)
        moved(sent, old / str(9 - number))
    before = contents(old)

    assert outcomes(run_import(world, old, expect=1)) == [("refused", "RDE_UNKNOWN_SIGNER")] * 2
    assert outcomes(run_import(world, old, *named)) == [("imported", "accepted")] * 2
    assert outcomes(run_import(world, old, *named)) == [("skipped", "accepted")] * 2
    assert contents(old) == before
    assert keys.agent.keyring.keys().get(home.key) is None

    record = json.loads(next(world.archive.glob("example/*full*/record-0001.json")).read_text())
    assert record["signers"] == [home.key]
    assert datetime.now(UTC) - datetime.fromisoformat(record["imported"]) < timedelta(hours=1)
    world.agent.run()
    assert world.agent.command("archive", "prune", "--trust-clock").status == 0
    assert set(world.agent.states().values()) == {"accepted"}
    assert_nobody_was_told(world)


def test_open_checks_a_signature_as_of_its_time_only_when_asked(world, former, keys, tmp_path):
    home, _ = former
    (agent := keys.new()).learn(home)
    home.learn(agent)
    world.agent.configure(
        openpgp={"home": agent.path, "key": agent.key}, depositors={"acme": {"signers": [home.key]}}
    )
    [xml] = world.staged("FULL")
    ryde, _ = world.send_as_others_do(xml, "-r", agent.key, home=home, sign=at("20240109T000000"))
    opening = ("open", ryde, "--out", tmp_path / "out")
    assert "--as-signed" in world.agent.command(*opening, expect=1).err
    world.agent.command(*opening, "--as-signed")
    assert (tmp_path / "out" / f"{FULL}.xml").read_bytes() == xml.read_bytes()


def test_signatures_outside_the_life_of_their_key_are_refused(world, keys, old, tmp_path):
    home = keys.new(generate=False).quick_key(*at("20230101T000000"), usage="cert")
    home.learn(keys.agent)
    home.gpg(*at("20240101T000000"), "--passphrase", "", "--quick-add-key", home.key, "ed25519", "sign")
    valid, early, late, backdated = world.staged("FULL", "DIFF", "DIFF", "DIFF")
    for xml, moment in (
        (valid, "20240107T060000"),
        (early, "20231231T000000"),
        (late, "20240109T060000"),
        (backdated, "20240107T060000"),
    ):
        sign = (*at(moment), "--ignore-valid-from")
        moved(world.send_as_others_do(xml, home=home, sign=sign), old)
    home.gpg(*at("20240102T000000"), "--quick-set-expire", home.key, "20240108T120000", "*")
    (tmp_path / "key").write_bytes(home.gpg("--export", home.key))

    assert outcomes(run_import(world, old, "--signer", home.key, "--key", tmp_path / "key", expect=1)) == [
        ("imported", "accepted"),
        ("refused", "RDE_INVALID_SIGNATURE"),
        ("refused", "RDE_SIGNER_EXPIRED"),
        ("refused", "RDE_SIGNER_EXPIRED"),
    ]
    # The archive has kept the expired subkey.
    world.agent.command("archive", "scrub", "--deep")


def sign_again(home, ryde):
    ryde.with_suffix(".sig").write_bytes(home.sign(ryde.read_bytes()))


def test_a_version_6_key_that_has_expired(world, keys, old, tmp_path):
    home = keys.new(version=6)
    before, after = (moved(world.send_as_others_do(xml), old)[0] for xml in world.staged("FULL", "DIFF"))
    sign_again(home, before)
    signer = home.secret.signer()
    home.expire()
    signature = sq.sign(signer, after.read_bytes(), mode=sq.SignatureMode.DETACHED, armor=False)
    after.with_suffix(".sig").write_bytes(signature)
    (tmp_path / "key").write_bytes(home.public_key)
    document = run_import(world, old, "--signer", home.key, "--key", tmp_path / "key", expect=1)
    assert outcomes(document) == [("imported", "accepted"), ("refused", "RDE_SIGNER_EXPIRED")]


@pytest.mark.parametrize("version", [4, 6])
def test_a_revoked_key_counts_only_on_the_operators_word(world, keys, old, tmp_path, version):
    home = keys.new(version=version)
    sign_again(home, moved(world.send_as_others_do(*world.staged("FULL")), old)[0])
    (old / "agent.asc").write_bytes(home.public_key)  # a copy without the revocation does not hide it
    home.revoke()
    (tmp_path / "key").write_bytes(home.public_key)
    named = ("--signer", home.key, "--key", tmp_path / "key")
    assert outcomes(run_import(world, old, *named, expect=1)) == [("refused", "RDE_SIGNER_REVOKED")]
    assert outcomes(run_import(world, old, *named, "--accept-revoked", home.key)) == [
        ("imported", "accepted")
    ]
    events = map(json.loads, world.agent.command("audit", "export").out.splitlines())
    assert [e["details"]["accept_revoked"] for e in events if e["action"] == "import"] == [[], [home.key]]


def test_mistakes_in_the_command_are_named(world, former, old):
    home, named = former
    old.mkdir()

    def error(*options, depositor="acme"):
        return world.agent.command("archive", "import", old, "--depositor", depositor, *options, expect=2).err

    assert "no .ryde or .sig file" in error()
    (old / f"{FULL}.ryde").touch()
    assert "no depositor acne" in error(depositor="acne")
    assert "give it with --key" in error(*named[:2])
    assert "which is not a signer" in error(*named[2:])
    assert "name it with --signer too" in error("--accept-revoked", home.key)


def test_what_cannot_be_imported_is_listed_and_stops_nothing(quiet, keys, old):
    world = quiet
    other = {"inbox": "other/inbox", "signers": [keys.stranger.key], "tlds": ["theirs"]}
    world.agent.configure(
        depositors={"other": other}, tlds={"theirs": world.agent.settings["tlds"]["example"]}
    )
    full, diff, unsigned = world.staged("FULL", "DIFF", "DIFF")
    keys.registry.learn(keys.stranger)
    for_stranger = keys.registry.encrypt(b"anything", keys.stranger)
    moved(world.send_as_others_do(full, message=for_stranger), old / "a")
    moved(world.send_as_others_do(diff), old)
    moved(world.send_as_others_do(unsigned), old)[1].unlink()
    for name in "nobodys_2024-01-07_full_S1_R0.ryde", "theirs_2024-01-07_full_S1_R0.ryde", "x.ryde", "notes":
        (old / name).touch()

    assert outcomes(run_import(world, old, expect=3)) == [
        ("refused", "RDE_INVALID_FILENAME"),
        ("refused", "RDE_TLD_NOT_PERMITTED"),
        ("skipped", None),
        ("deferred", "RDE_UNKNOWN_RECIPIENT"),
        ("imported", "held"),
        ("refused", "RDE_MISSING_SIGNATURE"),
    ]
    world.agent.run()
    assert_nobody_was_told(world)

    moved(world.send_as_others_do(full), old / "a")
    printed = world.agent.command("archive", "import", old, "--depositor", "acme", expect=1).out
    assert printed.endswith("1 imported (1 accepted), 2 skipped, 3 refused, 0 missing, 0 deferred\n")
    assert set(world.agent.states().values()) == {"accepted"}


def test_later_verdicts_on_imported_deposits_are_silent_too_also_after_a_reindex(quiet, old):
    world = quiet
    full, diff = world.staged("FULL", "DIFF")
    spoil(diff)
    for xml in full, diff:
        world.seal(xml, out=old)
    assert outcomes(run_import(world, old, expect=1)) == [("imported", "accepted"), ("imported", "rejected")]
    world.agent.run()
    assert_nobody_was_told(world)

    shutil.rmtree(world.agent.state_dir)
    world.agent.command("archive", "reindex")
    lenient = dict.fromkeys(world.agent.codes("08 diff R0"), "warning")
    world.agent.configure(tlds={"example": {"severities": lenient}})
    world.agent.command("agent", "rejudge", "example", "2024-01-08", "--reason", "tolerated")
    world.agent.run()
    assert world.agent.states()["08 diff R0"] == "accepted"
    assert_nobody_was_told(world)


def test_history_that_overlaps_live_deposits(quiet, old):
    world = quiet
    full, first, second, next_full = world.staged("FULL", "DIFF", "DIFF", "FULL")
    for xml in second, next_full:
        world.seal(xml)
    world.agent.run()
    untouched = contents(world.receipts)[next(world.receipts.glob("*01-10*"))]
    for xml in full, first, next_full:
        world.seal(xml, out=old)
    world.seal(next_full, "--revision", 1, out=old)

    assert outcomes(run_import(world, old, expect=1)) == [
        *[("imported", "accepted")] * 2,
        ("skipped", "accepted"),
        ("refused", "RDE_REVISION_CONFLICT"),
    ]
    world.agent.run()
    assert set(world.agent.states().values()) == {"accepted"}
    held_before, full_receipt = sorted(world.receipts.iterdir())
    assert '"verdict": "accepted"' in held_before.read_text()
    assert contents(world.receipts)[full_receipt] == untouched
    assert sorted(path.name[:18] for path in (world.agent.folder / "icann").rglob("*.xml")) == [
        "example_2024-01-09",
        "example_2024-01-10",
    ]


def test_an_interrupted_import_goes_on_and_a_repeated_one_repairs(world, old, monkeypatch):
    for xml in world.staged("FULL", "DIFF"):
        world.seal(xml, out=old)
    commit = VerdictRecorder.commit

    def interrupted(recorder, deposit):
        if deposit.type == "diff":
            raise KeyboardInterrupt
        commit(recorder, deposit)

    with monkeypatch.context() as patch:
        patch.setattr(VerdictRecorder, "commit", interrupted)
        world.agent.command("archive", "import", old, "--depositor", "acme", expect=3)
    flip_byte(archived := next(world.archive.rglob(f"{FULL}.ryde")))
    assert outcomes(run_import(world, old)) == [("skipped", "accepted"), ("imported", "accepted")]
    assert archived.read_bytes() == (old / archived.name).read_bytes()


def test_a_daemon_receives_between_the_turns_of_an_import(world, old, monkeypatch):
    *history, live = world.staged("FULL", "DIFF", "DIFF")
    for xml in history:
        world.seal(xml, out=old)
    monkeypatch.setattr(importing, "TURN_SECONDS", 0)
    world.agent.start()
    world.seal(live)
    assert outcomes(run_import(world, old)) == [("imported", "accepted")] * 2
    wait_for(lambda: any('"accepted"' in path.read_text() for path in world.receipts.glob("example*")), "it")
    assert [path.name[:18] for path in world.receipts.glob("example*")] == ["example_2024-01-09"]


@pytest.fixture
def successor(keys, tmp_path):
    """A second agent, with a key of its own."""
    with World(tmp_path / "successor", keys) as other:
        home = keys.new()
        home.learn(keys.registry)
        other.agent.configure(openpgp={"home": home.path, "key": home.key})
        other.home = home
        yield other


def release(world, successor, out):
    (key := world.folder / "successor.asc").write_bytes(successor.home.public_key)
    options = ("--beneficiary", successor.home.key, "--key", key, "--out", out)
    world.agent.command("archive", "release", "example", *options)


def test_a_release_keeps_its_verdicts_and_its_restorable_days(world, successor, keys, old, tmp_path):
    full, first, second = world.staged("FULL", "DIFF", "DIFF")
    repair = spoil(full)
    world.seal(full)
    world.agent.run(1)
    repair()
    for xml in full, first, second:
        world.seal(xml)
    world.agent.run()
    [correction] = world.staged("FULL", seed=1, domains=30)
    world.seal(correction, "--revision", 1)
    world.agent.run(1)
    release(world, successor, old)

    document = run_import(successor, old, "--signer", keys.agent.key, expect=None)
    assert document["counts"] == {"imported": 5, "skipped": 0, "refused": 0, "missing": 0, "deferred": 0}
    assert [each["signer"] for each in document["releases"]] == [keys.agent.key]
    assert successor.agent.states() == world.agent.states()
    assert world.agent.states()["08 diff R0"] != "accepted"
    run_import(successor, old, "--signer", keys.agent.key)
    for side, out in (world, tmp_path / "a"), (successor, tmp_path / "b"):
        side.agent.command("archive", "restore", "example", "--at", "2024-01-09", "--out", out)
    assert (
        next((tmp_path / "a").glob("*.xml")).read_bytes() == next((tmp_path / "b").glob("*.xml")).read_bytes()
    )
    assert [p for p in successor.agent.status()["attention"] if "2024-" in p["message"]] == []


def test_a_release_is_checked_against_its_manifest(world, successor, keys, old):
    *_, extra = world.staged("FULL", "DIFF", "DIFF", "DIFF")
    world.archived("FULL", "DIFF", "DIFF")
    release(world, successor, old)
    command = ("archive", "import", old, "--depositor", "acme")
    assert "cannot be trusted" in successor.agent.command(*command, expect=1).err
    edit(old / "manifest.json", "Example Escrow", "Another Escrow")
    assert "does not match" in successor.agent.command(*command, "--signer", keys.agent.key, expect=1).err
    assert successor.agent.states() == {}
    edit(old / "manifest.json", "Another Escrow", "Example Escrow")

    flip_byte(old / f"{DIFF}.ryde")
    for path in old.glob("*01-09*"):
        path.unlink()
    world.seal(extra, out=old)
    assert outcomes(run_import(successor, old, "--signer", keys.agent.key, expect=1)) == [
        *[("missing", "RDE_ARCHIVE_FILE_ABSENT")] * 2,
        ("refused", "RDE_NOT_AS_RELEASED"),
        ("imported", "accepted"),
        ("refused", "RDE_NOT_AS_RELEASED"),
    ]


def test_leaving_a_leaked_key_behind_by_the_manual(world, keys, tmp_path, pass_days, monkeypatch, request):
    setting_up, moving, destroying = blocks("docs/handover.md")
    [ending] = blocks("docs/handover.md", "toml")
    world.archived("FULL", "DIFF")
    world.agent.command("archive", "restore", "example", "--out", tmp_path / "before")
    monkeypatch.chdir(tmp_path)
    Path("old").symlink_to(world.agent.folder)
    Path("acme.asc").write_bytes(keys.registry.public_key)
    variables = {"OLD": keys.agent.key, "REGISTRY_KEY": keys.registry.key}

    def follow(script, expect=0):
        # In this process, so that the days can pass.
        for line in Template(script).substitute(variables).splitlines():
            program, *arguments = shlex.split(line)
            assert program == "rdexfer"
            quicker = ["--algorithm", "ed25519"] if arguments[0] == "init" else []
            rdexfer(*arguments, *quicker, expect=expect)

    request.addfinalizer(open_keyring(tmp_path / "new" / "gnupg").stop_background_processes)
    follow(setting_up)
    variables["NEW"] = load(Path("new/agent.toml")).openpgp.key
    follow(moving)
    follow(destroying, expect=2)
    world.agent.configure(**tomllib.loads(ending))
    pass_days(2)
    follow(destroying)
    shutil.rmtree("release")

    assert list(world.archive.rglob("*.ryde")) == []
    kept = list(Path("new").rglob("*.ryde"))
    assert [keys.agent.gpg("-d", path.absolute(), check=False) for path in kept] == [b"", b""]
    rdexfer("archive", "restore", "example", "--out", "after", "--config", "new/agent.toml")
    assert next(Path("after").glob("*.xml")).read_bytes() == next(Path("before").glob("*.xml")).read_bytes()


def test_status_and_list_tell_an_imported_deposit_from_a_live_one(quiet, old):
    full, diff = quiet.staged("FULL", "DIFF")
    moved(quiet.send_as_others_do(full), old)
    run_import(quiet, old)
    quiet.send_as_others_do(diff)
    quiet.agent.run()
    [record, *_] = sorted(quiet.archive.glob("example/*_full_*/record-*.json"))
    imported = datetime.fromisoformat(json.loads(record.read_text())["imported"]).replace(microsecond=0)
    for document in quiet.agent.status(), quiet.agent.command("archive", "list", "--json").json:
        first, second = document["deposits"]
        assert (datetime.fromisoformat(first["imported"]), second["imported"]) == (imported, None)
