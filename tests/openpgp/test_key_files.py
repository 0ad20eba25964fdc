"""Cards and keys as Windows programs and PuTTY save them, secret keys given by mistake, and a failed init."""

import codecs
import subprocess

import pytest

from rdexfer.config import load
from rdexfer.errors import ConfigError, Retryable
from rdexfer.openpgp.sequoia import calls
from rdexfer.provision import card, initial
from rdexfer.transport.keys import authorized_keys, generate_ssh_key, pinned_host_keys, read_public_key
from tests.support import need
from tests.support.world import rdexfer

SAVED_AS = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "powershell": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "no-bom": lambda text: text.encode("utf-16-le"),
}


def output_of(program, *arguments):
    return subprocess.run([need(program), *arguments], capture_output=True, check=True, text=True).stdout


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    rdexfer("init", "agent", folder, "--name", "Dépôt", "--algorithm", "ed25519")
    return folder


@pytest.fixture
def ssh_key(tmp_path):
    """The type and the base64 text of the key in the file `id`."""
    return generate_ssh_key(tmp_path / "id", "").split()


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("name", ["agent.card", "agent.asc"])
def test_a_card_or_key_is_read_in_each_encoding(agent, tmp_path, name, form):
    settings = load(agent / "agent.toml").openpgp
    (tmp_path / name).write_bytes(SAVED_AS[form]((agent / name).read_text()))
    found, key = card.read(tmp_path / name, settings)
    assert (key.fingerprint, found.name) == (settings.key, "Dépôt" if name == "agent.card" else None)


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_of_ssh_keys_are_read_in_each_encoding(tmp_path, ssh_key, form):
    line, path = " ".join(ssh_key), tmp_path / "saved"
    path.write_bytes(SAVED_AS[form](f"{line}\n"))
    assert read_public_key(path) == line
    assert [key.get_base64() for key in authorized_keys(path)] == ssh_key[1:]
    path.write_bytes(SAVED_AS[form](f"sftp.example {line}\n"))
    assert [key.get_base64() for key in pinned_host_keys(path, "sftp.example", 22)] == ssh_key[1:]


@pytest.mark.parametrize("writer", [("puttygen", "-O", "public"), ("ssh-keygen", "-e", "-f")])
def test_an_rfc_4716_key_is_read(tmp_path, ssh_key, writer):
    begin, rest = output_of(*writer, tmp_path / "id").split("\n", 1)
    (tmp_path / "saved").write_text(f"{begin}\nSubject: a header that \\\ngoes on\n{rest}", newline="\r\n")
    assert read_public_key(tmp_path / "saved").split() == ssh_key
    assert [key.get_base64() for key in authorized_keys(tmp_path / "saved")] == ssh_key[1:]


def test_trust_adds_to_a_file_in_utf_16(agent, keys, tmp_path, ssh_key):
    rdexfer("init", "registry", tmp_path / "r", "--algorithm", "ed25519")
    known_hosts = tmp_path / "r" / "known_hosts"
    known_hosts.write_bytes(SAVED_AS["powershell"](f"old.example {' '.join(ssh_key)}\n"))
    confirmed = ("--fingerprint", load(agent / "agent.toml").openpgp.key)
    server = ("--host", "new.example", "--ssh-key", tmp_path / "id.pub")
    rdexfer("trust", agent / "agent.card", *confirmed, *server, "--config", tmp_path / "r" / "registry.toml")
    assert [line.split()[0] for line in known_hosts.read_text().splitlines()] == [
        "old.example",
        "new.example",
    ]


@pytest.mark.parametrize("name", ["id", "id.ppk"])
def test_a_private_ssh_key_is_refused_and_not_logged(agent, tmp_path, ssh_key, caplog, name):
    output_of("puttygen", tmp_path / "id", "-o", tmp_path / "id.ppk")
    with pytest.raises(ConfigError, match="holds a private key"):
        authorized_keys(tmp_path / name)
    assert not caplog.text
    refused = rdexfer("init", "agent", tmp_path / "new", "--ssh-key", tmp_path / name, expect=2)
    assert "holds a private key" in refused.err
    assert "is a secret key" in rdexfer("trust", tmp_path / name, "-c", agent / "agent.toml", expect=2).err


def test_a_secret_openpgp_key_is_refused_in_every_form(agent, keys, tmp_path):
    gpg = keys.stranger.gpg
    for secret in (
        gpg("--export-secret-keys"),
        gpg("--export") + gpg("--export-secret-keys"),
        gpg("-a", "--export") + gpg("-a", "--export-secret-keys"),
        SAVED_AS["powershell"](gpg("-a", "--export-secret-keys").decode()),
        bytes(keys.new(version=6).secret),
    ):
        (tmp_path / "key").write_bytes(secret)
        assert (
            "is a secret key" in rdexfer("trust", tmp_path / "key", "-c", agent / "agent.toml", expect=2).err
        )


def test_a_failed_init_leaves_the_folder_as_it_was(tmp_path, monkeypatch):
    def fail(*_):
        raise Retryable("the disk is full")

    (tmp_path / "agent.card").write_text("the other side's")
    command = ("init", "registry", tmp_path, "--algorithm", "ed25519", "--key-version", 6)
    for owner, name, replacement, status in (
        (calls, "find_spec", lambda _: None, 2),
        (initial, "_finish", fail, 3),
    ):
        with monkeypatch.context() as broken:
            broken.setattr(owner, name, replacement)
            rdexfer(*command, expect=status)
        assert [path.name for path in tmp_path.iterdir()] == ["agent.card"]
    rdexfer(*command)
    assert len(list(tmp_path.glob("gnupg/rfc9580/*.key"))) == 1
