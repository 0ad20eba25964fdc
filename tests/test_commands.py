"""The command line's contract: setting up, exit statuses, JSON, and what `--help` loads."""

import os
import pty
import re
import subprocess
import sys
import tomllib
from contextlib import suppress
from functools import partial

import pytest

from rdexfer.config import load
from rdexfer.errors import ConfigError
from rdexfer.openpgp import open_keyring
from rdexfer.provision.editing import with_settings
from tests.support import free_port, need, wait_for
from tests.support.sshd import Sshd
from tests.support.world import Side, edit, rdexfer, spoil


@pytest.fixture
def init(tmp_path):
    """Gives a side made by `rdexfer init`, and the fingerprint that it printed."""
    made = []

    def make(name, *options, folder=None, version=4):
        made.append(side := Side(name, tmp_path / (folder or name), {}))
        side.config.unlink()
        printed = rdexfer(
            "init", name, side.folder, "--algorithm", "ed25519", "--key-version", version, *options
        ).out
        side.config.write_text(side.config.read_text().replace("#settle_seconds = 10", "settle_seconds = 0"))
        return side, printed.partition("fingerprint:")[2].split()[0]

    yield make
    for side in made:
        side.stop()
        open_keyring(side.folder / "gnupg").stop_background_processes()


@pytest.mark.parametrize("version", [4, 6])
def test_init_and_trust_are_all_that_two_sides_need_even_in_a_long_path(init, version):
    init = partial(init, version=version)
    agent, agent_key = init(
        "agent", "--name", 'Dépôt "Sûr"', "--listen", "127.0.0.1", "--port", free_port(), folder="a" * 120
    )
    registry, registry_key = init("registry", "--tld", "example", "--tld", "ПРИМЕР", "--tld", "co.example")
    assert "rdexfer trust" in registry.run(expect=2).err
    for _ in range(2):
        registry.command("trust", agent.folder / "agent.card", "--fingerprint", agent_key)
        agent.command("trust", registry.folder / "registry.card", "--fingerprint", registry_key)
    assert load(agent.config).tld_names == ("co.example", "example", "xn--e1afmkfd")
    assert load(agent.config).agent.name == 'Dépôt "Sûr"'

    agent.start()
    rdexfer("sample", "co.example", "--domains", 10, "--out", registry.folder / "export")
    registry.run()
    wait_for(lambda: registry.run() and set(registry.states().values()) == {"accepted"}, "the receipt")


def test_trust_takes_a_bare_key_from_an_agent_that_runs_something_else(init, keys, tmp_path):
    registry, _ = init("registry", "--tld", "example")
    (tmp_path / "agent.gpg").write_bytes(keys.agent.gpg("--export", keys.agent.key))
    trust = ("trust", tmp_path / "agent.gpg", "--fingerprint", keys.agent.key)
    assert "give --host and --ssh-key" in registry.command(*trust, expect=2).err
    with Sshd(tmp_path / "sshd") as sshd:
        sshd.authorize((registry.folder / "id_ed25519.pub").read_text())
        server = ("--host", sshd.host, "--port", sshd.port, "--user", sshd.user, "--remote-dir", "Outbox")
        registry.command(*trust, *server, "--ssh-key", sshd.known_hosts)
        rdexfer("sample", "example", "--domains", 10, "--out", registry.folder / "export")
        registry.run()
    assert sorted(path.suffix for path in (sshd.home / "Outbox").iterdir()) == [".ryde", ".sig"]


def test_trust_changes_nothing_unless_the_card_is_the_confirmed_one(init, keys, tmp_path):
    (agent, agent_key), (registry, key) = init("agent"), init("registry", "--tld", "example")
    card, before = registry.folder / "registry.card", agent.config.read_text()
    forged, secret, v6 = (tmp_path / name for name in ("forged", "secret", "v6"))
    forged.write_bytes(card.read_bytes())
    edit(forged, '"tlds": [', '"tlds": ["test",')
    secret.write_bytes(keys.stranger.gpg("-a", "--export-secret-keys"))
    v6.write_bytes(b"\xc6\x2a\x06" + bytes(41))
    for arguments, cause in [
        ([card], "--fingerprint"),
        ([card, "--fingerprint", "A" * 40], "nothing was imported"),
        ([forged, "--fingerprint", key], "not as the other side made it"),
        ([agent.folder / "agent.card", "--fingerprint", agent_key], "another agent"),
        ([registry.folder / "registry.asc", "--fingerprint", key], "give --name"),
        ([registry.config], "not an rdexfer card"),
        ([secret], "secret key"),
        ([v6], "the version 6 key cannot be read"),
    ]:
        assert cause in agent.command("trust", *arguments, expect=2).err
    assert agent.config.read_text() == before
    assert list(open_keyring(agent.folder / "gnupg").keys()) == [agent_key]

    card.write_bytes(b"\xef\xbb\xbf" + card.read_bytes().replace(b"\n", b"\r\n"))
    agent.command("trust", card, "--fingerprint", key)
    rival, rival_key = init("registry", "--tld", "other", "--name", "example", folder="rival")
    assert (
        "another key"
        in agent.command("trust", rival.folder / "registry.card", "--fingerprint", rival_key, expect=2).err
    )


def test_trust_applies_or_refuses_each_option_for_a_known_depositor(init, tmp_path):
    (agent, _), (registry, key) = init("agent"), init("registry", "--tld", "example")
    trust = partial(agent.command, "trust", registry.folder / "registry.card", "--fingerprint", key)
    trust()
    edit(agent.config, 'tlds = ["example"]\nauthorized_keys =', 'tlds = ["example"]  # by contract\n#was =')
    before = agent.config.read_text()
    (waiting := load(agent.config).depositors["example"].inbox / "upload").touch()
    for option in ("--host", "h"), ("--port", 1), ("--user", "u"), ("--remote-dir", "d"), ("--inbox", "new"):
        assert f"{option[0]} cannot be applied" in trust(*option, expect=2).err
    said = trust().out
    assert "imported" not in said and "SSH key is not added" in said
    assert agent.config.read_text() == before

    waiting.unlink()
    said = trust("--tld", "shop", "--inbox", tmp_path / "in", "--ssh-key", registry.folder / "id_ed25519.pub")
    depositor = load(agent.config).depositors["example"]
    assert (depositor.tlds, depositor.inbox) == (("example", "shop"), tmp_path / "in")
    assert depositor.inbox.is_dir() and depositor.authorized_keys.is_file()
    assert "for example, shop" in said.out
    assert f"receipts now go to {tmp_path / 'receipts'}," in said.out
    assert re.findall("#.*", agent.config.read_text()) == re.findall("#.*", before)


def test_trust_gives_each_depositor_its_own_receipts_folder(init, tmp_path):
    (agent, _), (registry, key) = init("agent"), init("registry", "--tld", "example")

    def trust(name, inbox):
        options = "--fingerprint", key, "--name", name, "--tld", name, "--inbox", tmp_path / inbox
        said = agent.command("trust", registry.folder / "registry.card", *options).out
        return load(agent.config).depositors[name].receipts_path, said

    assert trust("a", "in/a")[0] == tmp_path / "in/receipts"
    folder, said = trust("b", "in/b")
    assert folder == tmp_path / "in/b-receipts" and folder.is_dir() and "receipts_dir" in said
    assert trust("c", "elsewhere/c")[0] == tmp_path / "elsewhere/receipts"
    folder, said = trust("c", "in/c")
    assert folder == tmp_path / "in/c-receipts" and f"receipts now go to {folder}," in said


def test_trust_applies_or_refuses_each_option_for_a_known_destination(init):
    registry, _ = init("registry", "--tld", "example")
    server = ("--host", "old.example", "--ssh-key", registry.folder / "id_ed25519.pub")
    (agent, key), (rival, rival_key) = init("agent", *server), init("agent", *server, folder="rival")
    trust = partial(registry.command, "trust", agent.folder / "agent.card", "--fingerprint", key)
    trust()
    before = registry.config.read_text()
    for arguments, cause in [
        ([agent.folder / "agent.card", "--tld", "shop"], "--tld cannot be applied"),
        ([agent.folder / "agent.card", "--inbox", "in"], "--inbox cannot be applied"),
        ([agent.folder / "agent.asc", "--host", "new.example"], "--ssh-key"),
        ([rival.folder / "agent.card", "--fingerprint", rival_key], "--name"),
    ]:
        assert cause in registry.command("trust", *arguments, expect=2).err
    assert registry.config.read_text() == before

    trust("--host", "new.example", "--port", 2200, "--user", "acme", "--remote-dir", "up")
    to = load(registry.config).destinations["escrow"]
    assert (to.host, to.port, to.user, to.remote_dir) == ("new.example", 2200, "acme", "up")
    assert "[new.example]:2200 ssh-ed25519" in to.known_hosts.read_text()
    edit(registry.config, 'host = "new.example"', 'folder = "outbox"')
    assert "has no server" in trust("--user", "other", expect=2).err


def test_an_edit_never_moves_other_settings():
    try:
        edited = with_settings("depositors.a.x = 1\ndepositors.a.y = 2\n", ["depositors", "b"], {"x": 3})
    except ConfigError as error:
        assert "dotted keys" in str(error)
    else:
        assert tomllib.loads(edited) == {"depositors": {"a": {"x": 1, "y": 2}, "b": {"x": 3}}}


def test_init_overwrites_nothing(init):
    agent, _ = init("agent")
    assert "overwrites nothing" in rdexfer("init", "registry", agent.folder, expect=2).err


def test_verify_json_and_exit_statuses(world):
    full, diff = world.staged("FULL", "DIFF")
    document = rdexfer("verify", diff, full, "--json").json
    assert document["ok"] is True
    first = document["deposits"][0]
    assert (first["file"], first["tld"], first["id"], first["type"]) == (
        str(full),
        "example",
        "20240107001",
        "FULL",
    )
    assert (first["watermark"], first["findings"]) == ("2024-01-07T00:00:00Z", [])
    assert first["counts"]["urn:ietf:params:xml:ns:rdeDomain-1.0"] == 20

    spoil(full)
    document = rdexfer("verify", full, "--json", expect=1).json
    [finding] = document["deposits"][0]["findings"]
    assert (document["ok"], finding["code"], finding["severity"]) == (
        False,
        "RDE_DOMAIN_HAS_INVALID_REGISTRANT",
        "error",
    )
    assert finding["object"] in rdexfer("verify", full, expect=1).out
    rdexfer("verify", full.with_name("absent.xml"), expect=2)


def test_wrong_commands_and_files_exit_2(world):
    for arguments, cause in [
        (["status", "--config", world.folder / "absent.toml"], "No such file"),
        (["agent", "run", "--config", world.registry.config], "needs an agent's file"),
        (["registry", "resend", "example", "07/01/2024", "--config", world.registry.config], "YYYY-MM-DD"),
        (["archive", "restore", "../x", "--out", "o", "--config", world.agent.config], "not a TLD"),
        (["nonsense"], "No such command"),
    ]:
        assert cause in rdexfer(*arguments, expect=2).err


def test_a_terminal_gets_a_progress_bar_and_standard_output_stays_clean(world):
    [xml] = world.staged("FULL")
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "rdexfer", "verify", xml, "--json"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError), open(screen, "rb", buffering=0) as display:
            while chunk := display.read(4096):
                shown += chunk
        assert process.stdout.read().startswith(b'{\n  "ok": true')
    assert b"Verifying" in shown


def test_help_loads_none_of_the_heavy_libraries():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rdexfer", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert loaded.isdisjoint({"duckdb", "lxml", "paramiko", "pydantic", "rich", "sqlalchemy", "cryptography"})


def test_without_gnupg_the_error_says_so(tmp_path, monkeypatch):
    need("gpg")
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "install GnuPG" in rdexfer("init", "agent", tmp_path / "agent", expect=3).err


def test_the_help_of_dismiss_names_a_fall_of_the_domains():
    assert "TLD/domains" in rdexfer("dismiss", "--help").out
