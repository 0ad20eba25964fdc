import hashlib
import io
import json
import shutil
import subprocess
from datetime import date, timedelta

import pytest

from rdexfer import clock
from rdexfer.agent.leftovers import Leftover
from rdexfer.archive import certificates, trail
from rdexfer.archive.archive import Archive
from rdexfer.archive.stores.disk import DiskStore
from rdexfer.ledger import destructions
from tests.support import ROOT, wait_for
from tests.support.world import flip_byte

END = date(2024, 1, 8)


def destroy(world, *options, expect=0):
    return world.agent.command("archive", "destroy", "example", "--reason", "ended", *options, expect=expect)


def destroyed(world, *options):
    """Destroy the TLD, and return the certificate's JSON."""
    destroy(world, "--yes", "--trust-clock", "--out", world.folder / "certificate", *options)
    return json.loads((world.folder / "certificate").read_text().partition("-----BEGIN")[0])


def data_files(folder):
    """Return the SHA-256 of each file of the TLD that is not a record, by its name."""
    files = (p for p in folder.glob("example/**/*") if p.is_file() and not p.name.startswith("record-"))
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def listed(certificate):
    return {file["name"]: file["sha256"] for d in certificate["deposits"] for file in d["files"]}


def attention(world):
    return [each["message"] for each in world.agent.status()["attention"] if each["tld"] == "example"]


def leave(world):
    world.agent.configure(depositors={"acme": {"tlds": ["other"]}}, tlds=None)


@pytest.fixture
def ended(world, pass_days):
    world.agent.configure(tlds={"example": {"end": END}}, stores={"second": {"folder": "second"}})
    world.archived("FULL", "DIFF")
    pass_days(367)
    return world


def test_every_copy_goes_and_the_certificate_lists_it(ended, keys, tmp_path):
    agent, second = ended.agent, ended.agent.folder / "second"
    agent.command("archive", "restore", "example", "--out", tmp_path / "restored")
    for name in "example_2024-01-09_diff_S1_R0.xml", "example2_2024-01-09_diff_S1_R0.xml":
        (ended.inbox / name).write_bytes(b"refused")
    agent.run(expect=None)
    (ended.inbox / ".EXAMPLE_2024-01-10_diff_S1_R0.ryde.part").write_bytes(b"half")
    (remains := second / "example" / "2024-01-06_full_R0_0123456789abcdef").mkdir()
    (remains / "example_2024-01-06_full_S1_R0.ryde").write_bytes(b"crash")
    (dead := agent.state_dir / "scratch" / ".rdexfer-scratch-dead").mkdir()
    (dead / "deposit.xml").write_text("plaintext")
    before = data_files(ended.archive)
    assert len(before) == 5 and list(agent.state_dir.glob("dataset/example/*.layer"))

    certificate = destroyed(ended)
    assert listed(certificate) == before
    assert data_files(ended.archive) == data_files(second) == {}
    assert not dead.exists() and not (agent.state_dir / "dataset" / "example").exists()
    assert [path.name[:9] for path in ended.inbox.iterdir()] == ["example2_"]
    assert [name[:9] for name in ended.quarantined()] == ["example2_"]
    others = {(file["place"], file["sha256"]) for file in certificate["other_files"]}
    assert ("store second", hashlib.sha256(b"crash").hexdigest()) in others
    assert ("inbox of acme", hashlib.sha256(b"half").hexdigest()) in others
    assert {"quarantine", "cache"} < {place for place, _ in others}
    assert (certificate["format"], certificate["version"]) == ("rdexfer-destruction", 1)
    assert (certificate["reason"], certificate["stores"]) == ("ended", ["archive_dir", "second"])
    assert str(tmp_path / "restored") in " ".join(certificate["not_reached"])

    script = (ROOT / "docs/archive.md").read_text().split("### The certificate")[1].split("```")[1][2:]

    def verify():
        variables = {"GNUPGHOME": keys.registry.path, "CERTIFICATE": "certificate", "PATH": "/usr/bin:/bin"}
        return subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=variables, capture_output=True)

    assert verify().returncode == 0
    flip_byte(tmp_path / "certificate", 100)
    assert verify().returncode != 0


def test_afterwards_all_is_quiet_and_a_reindex_brings_nothing_back(anywhere, pass_days, stored):
    agent = anywhere.agent
    anywhere.archived("FULL", "DIFF")
    agent.command("archive", "drill")
    leave(anywhere)
    pass_days(367)
    first = destroyed(anywhere)
    assert stored(anywhere).keys("example/") == stored(anywhere).keys("example/", "/record-")
    if "ledger" not in agent.settings:
        shutil.rmtree(agent.state_dir)
        agent.command("archive", "reindex")
    agent.run()
    assert set(agent.states().values()) == {"expired"}
    assert (attention(anywhere), agent.incidents()) == ([], [])
    assert agent.command("archive", "scrub").out == "0 deposits checked, 0 damaged\n"
    assert "example: skipped" in agent.command("archive", "drill").out
    out = "--out", anywhere.folder / "out"
    assert "were destroyed on" in agent.command("archive", "restore", "example", *out, expect=1).err
    release = "archive", "release", "example", "--beneficiary", anywhere.keys.stranger.key
    assert "were destroyed on" in agent.command(*release, *out, expect=1).err
    assert destroyed(anywhere) == first


def test_the_missed_days_of_a_destroyed_tld_do_not_alert(ended):
    ended.agent.configure(tlds={"example": {"start": date(2024, 1, 7), "end": date(2024, 1, 20)}})
    assert attention(ended)
    destroyed(ended)
    assert attention(ended) == []
    ended.agent.configure(tlds={"example": {"end": None}})  # a new contract
    assert attention(ended)


def test_every_refusal_is_named_and_removes_nothing(world, pass_days):
    world.agent.configure(stores={"second": {"folder": "second"}})
    world.archived("FULL")
    before, agent = data_files(world.archive), world.agent
    hold = "archive", "hold", "example", "--reason", "order 7"
    hold_id = agent.command(*hold, "--from", "2030-01-01").out.split()[-1]
    said = destroy(world, "--yes", "--trust-clock", expect=2).err
    assert "still due" in said and hold_id in said and "retention of 366 days" in said
    agent.command(*hold, "--lift", hold_id)
    agent.configure(tlds={"example": {"end": END}})
    pass_days(365)
    assert "retention of 366 days" in destroy(world, "--yes", "--trust-clock", expect=2).err
    pass_days(2)
    assert "use --trust-clock" in destroy(world, "--yes", expect=2).err
    agent.configure(tlds={"example": {"end": clock.now().date()}})
    assert "still due" in destroy(world, "--yes", "--trust-clock", expect=2).err
    agent.configure(tlds={"example": {"end": END}})
    assert "1 deposits from 2024-01-07" in destroy(world, "--trust-clock", "--dry-run").out
    (agent.folder / "second").rename(agent.folder / "away")
    assert "the store second is missing" in destroy(world, "--yes", "--trust-clock", expect=3).err
    assert data_files(world.archive) == before
    assert "destruction-begun" not in agent.actions()


def test_it_asks_for_the_name(ended, monkeypatch):
    for answer, status in ("", 2), ("yes\n", 2), ("example\n", 0):
        assert data_files(ended.archive)
        monkeypatch.setattr("sys.stdin", io.StringIO(answer))
        assert "2 deposits" in destroy(ended, "--trust-clock", expect=status).out
    assert not data_files(ended.archive)


def test_another_tlds_deposit_shows_the_time_and_is_untouched(ended):
    ended.agent.configure(depositors={"acme": {"tlds": ["example", "example.other"]}})
    ended.registry.configure(tlds={"example.other": {"destinations": ["escrow"]}})
    ended.archived("FULL", tld="example.other", start=clock.now().date(), seed=2)
    destroy(ended, "--yes")
    assert not data_files(ended.archive)
    ended.agent.command("archive", "restore", "example.other", "--out", ended.folder / "out")
    assert list(ended.agent.state_dir.glob("dataset/example.other/*.layer"))


def test_leaving_the_configuration_never_shortens_retention(world, pass_days):
    world.agent.configure(tlds={"example": {"retention_days": 1000}})
    world.archived("FULL")
    world.agent.configure(tlds={"example": {"retention_days": None, "end": date(2024, 1, 7)}})
    world.agent.run()
    pass_days(400)
    options = "--yes", "--trust-clock"
    assert "retention of 1000 days" in destroy(world, *options, expect=2).err
    leave(world)
    assert "retention of 1000 days" in destroy(world, *options, "--retention-days", 1, expect=2).err
    shutil.rmtree(world.agent.state_dir)
    world.agent.command("archive", "reindex")
    assert "--retention-days" in destroy(world, *options, expect=2).err
    assert "retention of 500 days" in destroy(world, *options, "--retention-days", 500, expect=2).err
    assert destroyed(world, "--retention-days", 390)["retention_days"] == 390


def test_a_deposit_that_lost_its_records_is_still_within_retention(world, pass_days):
    world.agent.configure(tlds={"example": {"end": END}})
    world.archived("FULL")
    next(world.archive.glob("example/*/record-*")).unlink()
    shutil.rmtree(world.agent.state_dir)
    world.agent.command("archive", "reindex", expect=1)
    assert "retention of 366 days" in destroy(world, "--yes", "--trust-clock", expect=2).err
    pass_days(367)
    assert len(destroyed(world)["other_files"]) == 3
    assert not data_files(world.archive)
    world.agent.command("archive", "scrub")


class Killed(BaseException):
    pass


@pytest.mark.interop
def test_it_can_be_killed_at_each_step(ended, monkeypatch):
    """Each run is killed one step later than the one before, always from the same starting point."""
    agent, steps = ended.agent, []
    (ended.inbox / "example_2024-01-09_diff_S1_R0.ryde").write_bytes(b"half")
    before, saved = data_files(ended.archive), ended.folder / "saved"
    shutil.copytree(agent.folder, saved)
    kill_at = None

    def watch(owner, name):
        real = getattr(owner, name)

        def step(*arguments, **options):
            steps.append(name)
            if len(steps) == kill_at:
                raise Killed
            return real(*arguments, **options)

        monkeypatch.setattr(owner, name, step)

    for owner, *names in (
        (DiskStore, "put", "delete", "sweep"),
        (Leftover, "remove"),
        (certificates, "sign"),
        (destructions, "add"),
        (trail, "checkpoint"),
    ):
        for name in names:
            watch(owner, name)
    whole = destroyed(ended)
    assert len(steps) > 20
    for number in range(1, len(steps) + 1):
        shutil.rmtree(agent.folder)
        shutil.copytree(saved, agent.folder)
        steps.clear()
        kill_at = number
        with pytest.raises(Killed):
            destroyed(ended)
        kill_at = None
        certificate = destroyed(ended)
        assert listed(certificate) == before
        assert [certificate[key] for key in ("deposits", "other_files")] == [
            whole[key] for key in ("deposits", "other_files")
        ]
        for store in ended.archive, agent.folder / "second":
            assert (data_files(store), len(list(store.glob("_certificates/*")))) == ({}, 1)
        assert agent.command("archive", "scrub").out == "0 deposits checked, 0 damaged\n"


def test_a_hold_stops_a_destruction_that_was_cut_short(ended, monkeypatch):
    def die(*_):
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Archive, "record", die)
        destroyed(ended)
    ended.agent.command("archive", "hold", "example", "--reason", "order 7")
    assert "order 7" in destroy(ended, "--yes", expect=2).err
    assert "destruction of example" in ended.agent.run(expect=3).err
    assert len(data_files(ended.archive)) == 5


def test_scrub_repairs_a_certificate_and_reports_a_lost_one(ended):
    destroyed(ended)
    [first], [second] = (s.glob("_certificates/*") for s in (ended.archive, ended.agent.folder / "second"))
    flip_byte(first)
    assert "repaired" in ended.agent.command("archive", "scrub").out
    assert first.read_bytes() == (ended.folder / "certificate").read_bytes()
    first.unlink()
    second.unlink()
    assert first.name in ended.agent.command("archive", "scrub", expect=1).out


def test_beside_a_running_daemon(world):
    world.agent.configure(tlds={"example": {"end": END, "retention_days": 0}})
    world.archived("FULL", "DIFF")
    world.agent.start()
    destroyed(world)
    assert world.agent.stop() == 0
    assert (data_files(world.archive), world.agent.incidents()) == ({}, [])
    assert "ERROR" not in world.agent.log.read_text()


@pytest.mark.cluster
def test_object_lock_outlasts_a_retention_that_was_lowered(world, postgres, s3):
    world.use_cluster(postgres, s3, object_lock="compliance")
    world.archived("FULL")
    world.agent.configure(tlds={"example": {"end": END, "retention_days": 0}})
    assert "Object Lock keeps" in destroy(world, "--yes", "--trust-clock", expect=2).err
    assert set(world.agent.states().values()) == {"accepted"}


@pytest.mark.cluster
def test_object_lock_refuses_and_then_every_version_goes(world, postgres, s3):
    world.use_cluster(postgres, s3, object_lock="governance")
    world.agent.configure(tlds={"example": {"end": END, "retention_days": 0}})
    world.agent.configure(stores={"bucket": {"object_lock": "off"}})  # the test sets the locks itself
    world.archived("FULL")
    world.agent.configure(stores={"bucket": {"object_lock": "governance"}})
    bucket = {"Bucket": world.agent.settings["stores"]["bucket"]["bucket"]}

    def entries():
        found = s3.client.list_object_versions(**bucket, Prefix="example/")
        both = (*found.get("Versions", ()), *found.get("DeleteMarkers", ()))
        return sorted(entry["Key"] for entry in both if "/record-" not in entry["Key"])

    [ryde] = (key for key in entries() if key.endswith(".ryde"))
    old = {"Key": ryde, "VersionId": s3.client.head_object(**bucket, Key=ryde)["VersionId"]}
    s3.client.put_object(**bucket, Key=ryde, Body=b"newer")
    s3.client.delete_object(**bucket, Key=ryde)
    stray = s3.client.put_object(**bucket, Key="example/gone", Body=b"stray")["VersionId"]
    s3.client.delete_object(**bucket, Key="example/gone")
    s3.client.delete_object(**bucket, Key="example/gone", VersionId=stray)
    before = entries()
    assert (before.count(ryde), before.count("example/gone")) == (3, 1)

    s3.client.put_object_legal_hold(**bucket, **old, LegalHold={"Status": "ON"})
    assert "rdexfer did not place" in destroy(world, "--yes", "--trust-clock", expect=2).err
    s3.client.put_object_legal_hold(**bucket, **old, LegalHold={"Status": "OFF"})
    until = clock.now() + timedelta(seconds=4)
    s3.client.put_object_retention(
        **bucket, **old, Retention={"Mode": "GOVERNANCE", "RetainUntilDate": until}
    )
    assert "Object Lock keeps" in destroy(world, "--yes", "--trust-clock", expect=2).err
    assert (entries(), set(world.agent.states().values())) == (before, {"accepted"})
    wait_for(lambda: clock.now() > until + timedelta(seconds=1), "the end of the lock")
    assert "other nodes" in " ".join(destroyed(world)["not_reached"])
    assert entries() == []


@pytest.mark.parametrize("has_left", [False, True])
def test_an_interrupted_destruction_alerts_until_it_is_finished(ended, monkeypatch, has_left):
    def kill(*_, **__):
        raise Killed

    def reminders():
        return [message for message in attention(ended) if "archive destroy example" in message]

    ended.agent.run()
    if has_left:
        leave(ended)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(DiskStore, "delete", kill)
        destroyed(ended)
    assert data_files(ended.archive) and len(reminders()) == 1
    assert "destruction of example" in ended.agent.command("check", expect=None).out
    ended.agent.run(expect=3)
    assert len(reminders()) == 1
    destroyed(ended)
    assert reminders() == []
    ended.agent.run()
