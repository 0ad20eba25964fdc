"""What only GnuPG 2.4 does: keyboxd, OCB and version 5 keys. tests/install-gnupg-2.4 provides it."""

import os
import re
import shutil
import signal
import subprocess

import pytest

from rdexfer.errors import ConfigError
from rdexfer.openpgp import open_keyring
from tests.support import ROOT, missing, need, wait_for
from tests.support.openpgp import tar_of
from tests.support.world import flip_byte, members_of

pytestmark = pytest.mark.interop

BIN = ROOT / "build/gnupg-2.4/bin"
SYSTEM_GPG = shutil.which("gpg")
STEM = "example_2024-01-07_full_S1_R0"
ACCEPTED = {"07 full R0": "accepted"}


@pytest.fixture
def new_home(keys, tmp_path, monkeypatch):
    """Put GnuPG 2.4 first on PATH, in the mode that is upstream's default and not Debian's."""
    if not (BIN / "gpgconf.ctl").exists():
        missing("GnuPG 2.4")
    folder = tmp_path / "bin"
    folder.mkdir()
    (folder / "gpg").write_text(f'#!/bin/sh\nexec {BIN}/gpg --compliance=gnupg "$@"\n')
    (folder / "gpg").chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{BIN}:{os.environ['PATH']}")
    homes = []

    def new(primary="ed25519", subkey="cv25519", keyboxd=False):
        homes.append(home := keys.new(generate=False))
        if keyboxd:
            (home.path / "common.conf").write_text("use-keyboxd\n")
        for _ in range(3):  # gpg sometimes fails to make an Ed448 key, with "No secret key"
            home.gpg(
                "--passphrase=", "--quick-gen-key", home.path.name, primary, "sign", "never", check=False
            )
            if home.keyring.keys():
                break
        [home.key] = home.keyring.keys()
        home.gpg("--passphrase=", "--quick-add-key", home.key, subkey, "encrypt")
        return home

    yield new
    for home in homes:
        home.keyring.stop_background_processes()


def run(*command, data=b""):
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


def tags(home, message):
    return re.findall(r"tag=(\d+)", home.gpg("--list-packets", data=message).decode())


def stop(home):
    home.keyring.stop_background_processes()
    wait_for(lambda: not home.keyring.has_background_process(), "keyboxd to end")


@pytest.mark.parametrize("killed", [False, True])
def test_keyboxd_homes_work_after_a_restart(world, new_home, killed):
    registry, agent = new_home(keyboxd=True), new_home(keyboxd=True)
    world.use_keys(registry, agent)
    stop(registry)
    world.seal(world.staged("FULL")[0])
    if killed:  # as systemd does to what the daemon leaves
        answer = run("gpg-connect-agent", "--homedir", agent.path, "--keyboxd", "GETINFO pid", "/bye")
        pid = int(answer.split()[1])
        os.kill(pid, signal.SIGKILL)
        wait_for(lambda: not os.path.exists(f"/proc/{pid}"), "keyboxd to end")
    else:
        stop(agent)
    world.agent.run()
    assert world.agent.states() == ACCEPTED


def test_check_leaves_no_keyboxd_behind(world, new_home):
    registry, agent = new_home(), new_home(keyboxd=True)
    world.use_keys(registry, agent)
    stop(agent)
    assert "a test signature verifies" in world.agent.command("check", expect=None).out
    wait_for(lambda: not (agent.path / "S.keyboxd").exists(), "keyboxd to end")


def test_the_stamp_of_a_keyboxd_home_changes_with_its_keys_only(new_home):
    home, other = new_home(keyboxd=True), new_home()
    before = home.keyring.stamp()
    home.keyring.keys()
    assert home.keyring.stamp() == before
    home.learn(other)
    assert home.keyring.stamp() != before


def test_a_key_that_asks_for_ocb_gets_type_18_which_others_open(world, new_home, keys, tmp_path):
    registry, agent = new_home(), new_home()
    world.use_keys(registry, agent)
    assert tags(agent, registry.encrypt(b"text", agent))[:2] == ["1", "20"]
    [xml] = world.staged("FULL")
    ryde, _ = world.seal(xml)
    assert tags(agent, ryde.read_bytes()) == ["1", "18", "8", "11"]

    secret = tmp_path / "secret"
    secret.write_bytes(agent.gpg("--export-secret-keys"))
    system_gpg = SYSTEM_GPG, "--batch", "--homedir", keys.new(generate=False).path
    run(*system_gpg, "--import", secret)
    for plain in (
        run(*system_gpg, "-d", ryde),
        run(need("sqop"), "decrypt", secret, data=ryde.read_bytes()),
        run(need("rnp"), "--keyfile", secret, "--decrypt", "--output", "-", ryde),
    ):
        assert xml.read_bytes() in plain


@pytest.mark.parametrize("state", ["accepted", "rejected"])
def test_an_ocb_message_is_accepted_if_it_is_intact(world, new_home, state):
    registry, agent = new_home(), new_home()
    world.use_keys(registry, agent)
    ryde = world.inbox / f"{STEM}.ryde"
    ryde.write_bytes(registry.encrypt(tar_of(members_of(world.staged("FULL")[0])), agent))
    assert tags(agent, ryde.read_bytes())[:2] == ["1", "20"]
    if state == "rejected":
        flip_byte(ryde)
    ryde.with_suffix(".sig").write_bytes(registry.sign(ryde.read_bytes()))
    world.agent.run(expect=None)
    assert world.agent.states() == {"07 full R0": state}


@pytest.mark.parametrize("primary", ["ed448", "ed25519"])
def test_version_5_keys_and_subkeys_work(world, new_home, primary):
    registry, agent = new_home(primary, "cv448"), new_home(primary, "cv448")
    world.use_keys(registry, agent)
    assert agent.keyring.keys()[agent.key].version == (5 if primary == "ed448" else 4)
    world.seal(world.staged("FULL")[0])
    world.agent.run()
    assert world.agent.states() == ACCEPTED
    world.agent.command("archive", "scrub", "--deep")
    assert "a secret key for each of 1 deposits" in world.agent.command("check", expect=None).out


def test_gnupg_2_2_names_version_5(world, new_home, keys):
    if b" 2.2." not in run(SYSTEM_GPG, "--version"):
        pytest.skip("the system's GnuPG is not 2.2")
    sender, mixed = new_home("ed448", "cv448"), new_home("ed25519", "cv448")
    keyring = open_keyring(keys.new(generate=False).path, SYSTEM_GPG)
    for home in sender, mixed:
        with pytest.raises(ConfigError, match="version 5"):
            keyring.import_public(home.public_key)

    (world.inbox / f"{STEM}.ryde").write_bytes(b"data")
    (world.inbox / f"{STEM}.sig").write_bytes(sender.sign(b"data"))
    world.agent.configure(openpgp={"program": SYSTEM_GPG})
    world.agent.run(expect=1)
    assert "version 5" in world.agent.status()["incidents"][0]["message"]
