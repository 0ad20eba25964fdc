"""The host keys that `init` gives the listener, as OpenSSH, `check` and the released registry see them."""

import socket
import subprocess
from contextlib import closing

import pytest

from rdexfer.agent.sftp_server import Listening
from rdexfer.config import load
from rdexfer.demo.pair import set_up
from rdexfer.errors import ConfigError
from rdexfer.openpgp import KeyType, open_keyring
from rdexfer.provision.initial import init_registry
from rdexfer.transport import connect
from rdexfer.transport.keys import generate_ssh_key
from rdexfer.transport.sftp_server.listener import SftpListener
from tests.service.ledgers import days_ago
from tests.support import free_port, need
from tests.support.released import ReleasedProgram
from tests.support.world import rdexfer


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    made = set_up(tmp_path_factory.mktemp("pair"), ["example"], days_ago(0))
    config = load(made.agent.config)
    listener = SftpListener(config.listener, config.depositors)
    listener.start()
    yield made
    listener.stop()
    open_keyring(config.openpgp.home).stop_background_processes()


def test_a_new_listener_shows_three_types_of_key(pair):
    config = load(pair.agent.config).listener
    scan = [need("ssh-keyscan"), "-T", "60", "-t", "ed25519,ecdsa,rsa", "-p", str(config.port), "127.0.0.1"]
    shown = dict(line.split()[1:] for line in subprocess.check_output(scan, text=True).splitlines())
    assert set(shown) == {"ssh-ed25519", "ecdsa-sha2-nistp256", "ssh-rsa"}
    assert shown == dict(path.read_text().split()[:2] for path in pair.agent.config.parent.glob("*.pub"))
    assert [path.stat().st_mode & 0o777 for path in config.host_key_files] == [0o600] * 3
    with connect(load(pair.registry.config).destinations["escrow"]) as remote:
        remote.probe()


def test_a_reload_with_a_missing_host_key_leaves_the_listener_running(pair, tmp_path):
    config = load(pair.agent.config)
    settings = config.listener.model_copy(update={"port": free_port()})
    faulty = settings.model_copy(update={"host_key_file": tmp_path / "missing"})
    with closing(Listening()) as listening:
        listening.configure(config.model_copy(update={"listener": settings}))
        with socket.create_connection(("127.0.0.1", settings.port)) as open_connection:
            with pytest.raises(ConfigError):
                listening.configure(config.model_copy(update={"listener": faulty}))
            assert open_connection.recv(4) == b"SSH-"
        socket.create_connection(("127.0.0.1", settings.port)).close()


def test_check_covers_every_host_key(pair):
    folder = pair.agent.config.parent
    (folder / "ssh_host_rsa_key").chmod(0o604)
    printed = rdexfer("check", "--json", "--config", pair.agent.config, expect=None).out
    (folder / "ssh_host_rsa_key").chmod(0o600)
    assert f"chmod o-rwx {folder}/ssh_host_rsa_key" in printed
    for public in folder.glob("*.pub"):
        assert subprocess.check_output([need("ssh-keygen"), "-lf", public], text=True).split()[1] in printed

    generate_ssh_key(folder / "second", "")
    changed = folder / "changed.toml"
    changed.write_text(pair.agent.config.read_text().replace("ssh_host_rsa_key", "second"))
    assert "both of type ssh-ed25519" in rdexfer("check", "--json", "--config", changed, expect=None).out
    (folder / "second.pub").unlink()


def test_the_released_registry_reads_the_card_and_reaches_the_listener(pair, tmp_path):
    registry = init_registry(tmp_path / "r", "acme", ["example"], KeyType("ed25519"))
    agent = load(pair.agent.config)
    with agent.depositors["acme"].authorized_keys.open("a") as keys:
        keys.write(registry.ssh_keys[0] + "\n")
    card = pair.agent.config.with_suffix(".card")
    with closing(ReleasedProgram(tmp_path / "release")) as release:
        release.rdexfer("trust", card, "--fingerprint", agent.openpgp.key, "--config", registry.config)
        printed = release.rdexfer("check", "--json", "--config", registry.config, expect=None).out
    open_keyring(tmp_path / "r/gnupg").stop_background_processes()
    assert "has the pinned host key, takes the login" in printed
