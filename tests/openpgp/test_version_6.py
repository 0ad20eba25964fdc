"""Keys of version 6 (RFC 9580) through a deposit's whole life, alone and beside keys of version 4."""

import io
import os
import re
import subprocess
import sys
import tarfile

import pysequoia as sq
import pytest

from rdexfer.openpgp.sequoia import calls
from tests.support import ROOT
from tests.support.openpgp import tar_of
from tests.support.world import members_of, rdexfer

STEM = "example_2024-01-07_full_S1_R0"


def opened_by(home, ryde):
    """The tar's members, as the key's owner gets them without rdexfer."""
    data = home.decrypt(ryde.read_bytes()) if len(home.key) == 64 else home.gpg("-d", ryde)
    with tarfile.open(fileobj=io.BytesIO(data)) as tar:
        return {member.name: tar.extractfile(member).read() for member in tar}


@pytest.fixture
def homes(world, keys):
    made = keys.new(version=6), keys.new(version=6)
    world.use_keys(*made)
    return made


@pytest.mark.parametrize(("sender", "receiver", "beneficiary"), [(6, 6, 4), (4, 6, 6), (6, 4, 6)])
def test_from_the_export_to_a_release(world, keys, tmp_path, sender, receiver, beneficiary):
    world.use_keys(keys.new(version=sender), keys.new(version=receiver))
    full, _ = world.days("FULL", "DIFF")
    world.carry()
    assert world.registry.states() == {"07 full R0": "accepted", "08 diff R0": "accepted"}
    world.agent.command("check")
    world.agent.command("archive", "scrub", "--deep")
    world.agent.command("archive", "restore", "example", "--out", tmp_path / "restored")
    rdexfer("verify", *(tmp_path / "restored").glob("*.xml"))

    successor, out = keys.new(version=beneficiary), tmp_path / "release"
    (tmp_path / "successor.asc").write_bytes(successor.public_key)
    named = ("--beneficiary", successor.key, "--key", tmp_path / "successor.asc")
    world.agent.command("archive", "release", "example", *named, "--out", out)
    assert opened_by(successor, out / f"{STEM}.ryde")[f"{STEM}.xml"] == full.read_bytes()
    if beneficiary == 4:
        packets = successor.gpg("--list-packets", out / f"{STEM}.ryde").decode()
        assert "compressed packet" in packets
        assert f'name="{STEM}.tar"' in packets


def test_an_agent_changes_from_version_4_to_6_and_opens_its_whole_archive(world, keys, tmp_path):
    registry, agent = keys.new(), keys.new()
    world.use_keys(registry, agent)
    exports = world.staged("FULL", "DIFF", "DIFF")
    making = ("new-key", "--key-version", 6, "--algorithm", "ed25519", "--out", tmp_path / "new.asc")
    new = world.agent.command(*making).out.strip()
    world.registry.command("trust", tmp_path / "new.asc", "--fingerprint", new)
    for export, recipients in zip(exports, ([agent.key], [agent.key, new], [new]), strict=True):
        world.destination(recipients=recipients)
        ryde, _ = world.seal(export)
        if agent.key in recipients:
            assert export.read_bytes() in opened_by(agent, ryde).values()
        world.agent.run()
    world.agent.configure(openpgp={"key": new})
    assert set(world.agent.states().values()) == {"accepted"}
    world.agent.command("archive", "scrub", "--deep")
    assert "2024-01-09" in world.agent.command("archive", "restore", "example", "--out", tmp_path / "r").out

    # Without the old secret key, only the deposit that was encrypted to it alone is lost.
    agent.gpg("--delete-secret-keys", agent.key)
    report = world.agent.command("archive", "scrub", "--deep", expect=None)
    assert "2024-01-07_full" in report.out
    assert [kind for kind, _ in world.agent.incidents()] == ["scrub"]


def test_a_signature_inside_the_message_is_ignored(world, homes, keys):
    (registry, agent), stranger = homes, keys.new(version=6)
    tar, to = tar_of(members_of(world.staged("FULL")[0])), [sq.Cert.from_bytes(agent.public_key)]
    message = sq.encrypt(tar, to, signer=stranger.secret.signer(), armor=False)
    (world.inbox / f"{STEM}.ryde").write_bytes(message)
    (world.inbox / f"{STEM}.sig").write_bytes(registry.sign(message))
    world.agent.run()
    assert world.agent.states() == {"07 full R0": "accepted"}


def test_without_the_library_nothing_is_rejected_and_the_message_says_what_to_install(
    world, homes, tmp_path, monkeypatch
):
    world.seal(world.staged("FULL")[0])
    (tmp_path / "theirs.asc").write_bytes(homes[0].public_key)
    with monkeypatch.context() as without:
        without.setattr(calls, "find_spec", lambda _: None)
        for outcome in (
            world.agent.run(expect=3),
            world.agent.command("check", expect=None),
            world.agent.command("trust", tmp_path / "theirs.asc", expect=2),
            rdexfer("init", "agent", tmp_path / "new", "--key-version", 6, expect=2),
        ):
            assert outcome.status != 0
            assert "[rfc9580]" in outcome.out + outcome.err
        assert world.agent.states() == {}
    world.agent.run()
    assert world.agent.states() == {"07 full R0": "accepted"}
    with monkeypatch.context() as without:
        without.setattr(calls, "find_spec", lambda _: None)
        for options in (), ("--deep",):
            scrub = world.agent.command("archive", "scrub", *options, expect=3)
            assert "[rfc9580]" in scrub.err and "DAMAGED" not in scrub.out
        assert "from your backup" not in world.agent.command("check", expect=None).out
        assert not [each for each in world.agent.status()["incidents"] if each["kind"] == "scrub"]
        next(world.archive.glob("example/*/*.ryde")).write_bytes(b"damaged")
        assert "DAMAGED" in world.agent.command("archive", "scrub", expect=1).out


def test_a_damaged_secret_key_file_is_named_and_rejects_nothing(world, homes):
    _, agent = homes
    world.seal(world.staged("FULL")[0])
    intact = agent.secret_file.read_bytes()
    agent.secret_file.write_bytes(intact[:100])
    assert agent.secret_file.name in world.agent.run(expect=3).err
    agent.secret_file.write_bytes(intact)
    world.agent.run()
    assert world.agent.states() == {"07 full R0": "accepted"}


def test_an_archive_whose_key_has_expired_is_not_called_intact(world, homes):
    world.archived("FULL")
    homes[1].expire()
    world.agent.command("archive", "scrub", expect=1)
    assert "has expired" in world.agent.command("check", expect=None).out


def test_the_secret_key_is_private(homes):
    assert homes[0].secret_file.stat().st_mode & 0o077 == 0


def test_a_deposit_that_needs_too_many_pieces_is_not_sent(world, homes):
    world.destination(split_bytes=1024, max_pieces=3)
    world.days("FULL", domains=5)
    assert "more than 3 pieces of 1024 bytes" in world.registry.run(expect=3).err
    assert not [*world.inbox.iterdir(), *world.registry.state_dir.rglob("*.ryde")]
    world.destination(split_bytes=16384)
    world.carry()
    assert world.registry.states() == {"07 full R0": "accepted"}


def test_the_manual_opens_an_archive_without_rdexfer(world, homes, tmp_path):
    [script] = re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / "docs/disaster-recovery.md").read_text())
    world.destination(split_bytes=8192)
    [xml] = world.archived("FULL", domains=3)
    [folder] = (path.parent for path in world.archive.rglob("*_S1_R0.ryde"))
    command = [sys.executable, "-c", script, folder, homes[1].secret_file, tmp_path / "deposit.tar"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed.count(homes[0].key) == len(list(folder.glob("*.ryde"))) > 1
    with tarfile.open(tmp_path / "deposit.tar") as tar:
        assert tar.extractfile(f"{STEM}.xml").read() == xml.read_bytes()


# The children run one after another, so the sum of the two peaks is an upper bound.
MEASURED = """
import atexit, pathlib, resource
from rdexfer import cli

@atexit.register
def report():
    own = pathlib.Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    print(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)

cli.main()
"""


@pytest.mark.large
@pytest.mark.skipif(os.environ.get("RDEXFER_LARGE") != "1", reason="set RDEXFER_LARGE=1")
def test_a_gigabyte_is_sealed_and_opened_in_300_mb(world, homes, tmp_path):
    def peak_bytes(side, *arguments):
        command = [sys.executable, "-c", MEASURED, *arguments, "--config", side.config]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        own, child = (1024 * int(kib) for kib in output.split()[-2:])
        print(f"{arguments[0]}: {own / 1e6:.0f} MB, and {child / 1e6:.0f} MB in a child")
        return own + child

    [xml] = world.staged("FULL", model="csv")
    padded = next(xml.parent.rglob("*.csv"))
    os.truncate(padded, 10**9)
    assert peak_bytes(world.registry, "seal", xml, "--no-verify", "--out", world.inbox) < 300e6
    assert peak_bytes(world.agent, "open", world.inbox / f"{STEM}.ryde", "--out", tmp_path / "out") < 300e6
    [opened] = (tmp_path / "out").rglob(padded.name)
    assert opened.stat().st_size == 10**9
    for large in opened, world.inbox / f"{STEM}.ryde":
        large.unlink()
