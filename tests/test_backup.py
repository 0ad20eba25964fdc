"""A side is backed up, its host is lost, and it is recovered by the manual's commands."""

import json
import os
import shutil
import socket
import subprocess
import tarfile
from contextlib import closing
from pathlib import Path

import pytest

from rdexfer.config import load
from rdexfer.ledger import Ledger, copying, events
from rdexfer.openpgp import open_keyring
from rdexfer.provision.editing import with_settings
from rdexfer.sample import SampleRegistry
from tests.openpgp.test_gnupg_2_4 import BIN as GNUPG_2_4
from tests.support import free_port, missing, wait_for
from tests.support.world import Side, edit, flip_byte, rdexfer
from tests.test_docs import blocks, shell


def change(side, *table, **settings):
    side.config.write_text(with_settings(side.config.read_text(), table, settings))


@pytest.fixture
def host(tmp_path):
    """Gives a side in a new folder: made by `init` if there are options for it, and otherwise empty."""
    made = []

    def make(name, folder, *options):
        made.append(side := Side(name, tmp_path / folder, {}))
        side.config.unlink()
        if options:
            rdexfer("init", name, side.folder, "--algorithm", "ed25519", *options)
            change(side, name, settle_seconds=0, retry_min_seconds=0.1)
        return side

    yield make
    for side in made:
        side.stop()
        open_keyring(side.folder / "gnupg").stop_background_processes()


def introduce(agent, registry):
    for side, other in (agent, registry), (registry, agent):
        key = other.config.read_text().partition('\nkey = "')[2].partition('"')[0]
        side.command("trust", other.folder / f"{other.name}.card", "--fingerprint", key)


def lose(side):
    side.stop()
    open_keyring(side.folder / "gnupg").stop_background_processes()
    shutil.rmtree(side.folder)


def carry(registry):
    """Upload through the listener, and fetch the receipts."""
    wait_for(lambda: registry.run() and "delivered" not in registry.states().values(), "the receipts")


@pytest.mark.interop
def test_both_sides_are_recovered_from_a_backup_that_is_a_day_old(host, keys, tmp_path):
    backing_up, at_agent, at_registry = blocks("docs/disaster-recovery.md")[:3]
    agent = host("agent", "a", "--listen", "127.0.0.1", "--port", free_port())
    registry = host("registry", "r", "--tld", "example")
    introduce(agent, registry)
    officer = keys.new()
    (public := tmp_path / "officer.asc").write_bytes(officer.gpg("-a", "--export", officer.key))
    sample, exports = SampleRegistry("example", domains=10), tmp_path / "exports"
    agent.start()
    sample.write(registry.folder / "export", "FULL")
    carry(registry)
    for side in agent, registry:
        shutil.copy(public, side.folder)
        script = backing_up.replace("agent.toml", side.config.name)
        shell(script, side.folder, OFFICER=officer.key, BACKUP=tmp_path / f"{side.name}.gpg")
        assert (tmp_path / f"{side.name}.gpg").stat().st_mode & 0o777 == 0o600
    assert not list(registry.state_dir.glob("scratch/*"))

    sample.advance(0.2)
    diff = sample.write(registry.folder / "export", "DIFF")
    carry(registry)
    audit_key = agent.command("audit", "key").out
    host_keys = {path.name: path.read_bytes() for path in agent.folder.glob("ssh_host_*")}
    agent.stop()
    shutil.move(agent.folder / "archive", tmp_path / "archive")
    shutil.move(registry.folder / "export", exports)
    lose(agent), lose(registry)

    agent, registry = host("agent", "new-a"), host("registry", "new-r")
    common = {"GNUPGHOME": officer.path, "ARCHIVE": tmp_path / "archive", "EXPORTS": exports}
    shell(at_agent, agent.folder, BACKUP=tmp_path / "agent.gpg", **common)
    assert agent.states() == {"07 full R0": "accepted", "08 diff R0": "accepted"}
    assert agent.command("audit", "key").out == audit_key
    assert {path.name: path.read_bytes() for path in agent.folder.glob("ssh_host_*")} == host_keys
    assert len(host_keys) == 6
    agent.start()
    shell(at_registry, registry.folder, BACKUP=tmp_path / "registry.gpg", **common)
    carry(registry)
    edit(registry.folder / "export" / diff.name, "<rde:watermark>", "<!-- corrected --><rde:watermark>")
    carry(registry)
    assert agent.states() == {"07 full R0": "accepted", "08 diff R0": "superseded", "08 diff R1": "accepted"}


def test_a_revision_sent_after_the_backup_is_reported_and_passed_by_a_resend(world, keys, tmp_path):
    world.use_keys(keys.new(), keys.new())
    [xml] = world.days("FULL")
    world.carry()
    world.registry.command("backup", "--out", tmp_path / "b.tar")
    edit(xml, "<rde:watermark>", "<!-- first --><rde:watermark>")
    world.carry()
    home = world.registry.settings["openpgp"]["home"]
    open_keyring(home).stop_background_processes()
    for lost in home, world.registry.state_dir:
        shutil.rmtree(lost)
    rdexfer("recover", tmp_path / "b.tar", world.registry.folder)
    edit(xml, "<!-- first -->", "<!-- second -->")
    assert "the agent already has that revision" in world.registry.run(expect=None).err
    world.agent.run(expect=None)
    world.registry.command("registry", "resend", "example", "2024-01-07")
    for side in world.registry, world.agent:
        side.run(expect=None)
    assert world.agent.states()["07 full R2"] == "accepted"


@pytest.fixture
def registry(host, keys, tmp_path):
    """A registry with a version 6 key, which sends to a folder."""
    side = host("registry", "r", "--tld", "example", "--key-version", 6)
    open_keyring(side.folder / "gnupg").import_public(keys.agent.gpg("--export", keys.agent.key))
    (tmp_path / "outbox").mkdir()
    change(side, "destinations", "escrow", recipients=[keys.agent.key], folder=str(tmp_path / "outbox"))
    return side


def test_the_journal_follows_the_state_folder_to_a_new_path(registry, host, tmp_path):
    xml = SampleRegistry("example", domains=5).write(registry.folder / "export", "FULL")
    registry.run()
    shutil.rmtree(registry.state_dir)
    assert "no ledger" in registry.command("backup", "--out", tmp_path / "b.tar").err
    new = host("registry", "new")
    rdexfer("recover", tmp_path / "b.tar", new.folder)
    edit(Path(shutil.copy(xml, new.folder / "export")), "<rde:watermark>", "<!-- new --><rde:watermark>")
    new.run()
    assert list(new.states()) == ["07 full R1"]


def test_an_undelivered_deposit_is_sent_after_its_export_is_lost(registry, host, tmp_path):
    (tmp_path / "outbox").rmdir()
    (tmp_path / "outbox").touch()
    SampleRegistry("example", domains=5).write(registry.folder / "export", "FULL")
    registry.run(expect=None)
    assert registry.states() == {"07 full R0": "sealed"}
    registry.command("backup", "--out", tmp_path / "b.tar")
    lose(registry)
    (tmp_path / "outbox").unlink()
    (tmp_path / "outbox").mkdir()
    new = host("registry", "new")
    rdexfer("recover", tmp_path / "b.tar", new.folder)
    new.run()
    assert sorted(path.suffix for path in (tmp_path / "outbox").iterdir()) == [".ryde", ".sig"]


def test_files_elsewhere_imported_schemas_and_credentials_go_back(registry, host, tmp_path, monkeypatch):
    schema = '<schema xmlns="http://www.w3.org/2001/XMLSchema">{}</schema>'
    files = {
        "etc/main.xsd": schema.format('<import schemaLocation="../lib/a.xsd"/><import schemaLocation="no"/>'),
        "lib/a.xsd": schema.format('<include schemaLocation="b.xsd"/>'),
        "lib/b.xsd": schema.format('<include schemaLocation="a.xsd"/>'),
        "run/icann": "secret",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    change(registry, "defaults", schemas=["../etc/main.xsd"], icann_password_file=str(tmp_path / "etc/icann"))
    refused = registry.command("backup", "--out", tmp_path / "b.tar", expect=2).err
    assert "etc/icann (defaults.icann_password_file)" in refused
    assert not [path for path in tmp_path.iterdir() if path.is_file()]

    (registry.folder / "gnupg" / "pubring.kbx.lock").touch()
    with monkeypatch.context() as patch, socket.socket(socket.AF_UNIX) as listening:
        patch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / "run"))
        patch.chdir(registry.folder / "gnupg")
        listening.bind("other-socket")
        assert "etc/no, which is missing" in registry.command("backup", "--out", tmp_path / "b.tar").err
    listed = subprocess.check_output(["tar", "-tf", tmp_path / "b.tar"], text=True).split()
    assert {"folder/registry.card", "folder/id_ed25519.pub", f"outside{tmp_path}/etc/icann"} <= set(listed)
    assert not [name for name in listed if name.endswith((".lock", "socket")) or "/S." in name]

    for name in "etc", "lib", "run":
        shutil.rmtree(tmp_path / name)
    rdexfer("recover", tmp_path / "b.tar", host("registry", "new").folder)
    assert {name: (tmp_path / name.replace("run", "etc")).read_text() for name in files} == files


def test_recover_overwrites_nothing_and_refuses_a_damaged_backup(registry, tmp_path):
    backup, new = tmp_path / "b.tar", tmp_path / "new"
    registry.command("backup", "--out", backup)
    assert "overwrites nothing" in registry.command("backup", "--out", backup, expect=2).err
    with tarfile.open(backup) as tar:
        assert json.load(tar.extractfile("manifest.json"))["version"] == 1
        config, manifest = tar.getmember("folder/registry.toml"), tar.getmember("manifest.json")
    flip_byte(flipped := Path(shutil.copy(backup, tmp_path / "flipped")), config.offset_data)
    (cut := tmp_path / "cut").write_bytes(backup.read_bytes()[: manifest.offset])
    for file, cause in (flipped, "damaged"), (cut, "cut short"), (registry.config, "not a whole tar"):
        assert cause in rdexfer("recover", file, new, expect=1).err
    (new / "registry.card").write_text("another")
    assert "registry.card exists" in rdexfer("recover", backup, new, expect=2).err
    assert os.listdir(new) == ["registry.card"]
    for _ in range(2):
        rdexfer("recover", backup, new, "--skip", new / "registry.card")
    assert (new / "registry.card").read_text() == "another"
    assert (new / "gnupg").stat().st_mode & 0o777 == 0o700


def test_an_encrypted_backup_needs_a_key_that_is_kept_elsewhere(registry, keys, tmp_path):
    (public := tmp_path / "key").write_bytes(keys.stranger.gpg("--export", keys.stranger.key))
    for options, cause in [
        (["--to", load(registry.config).openpgp.key], "is inside the backup"),
        (["--to", keys.stranger.key], "--key FILE"),
        (["--key", public], "no --to names"),
    ]:
        assert cause in registry.command("backup", "--out", tmp_path / "b", *options, expect=2).err
    change(registry, "defaults", idn_tables_file="absent")
    refused = registry.command("backup", "--out", tmp_path / "b", "--to", keys.agent.key, expect=2)
    assert "cannot read" in refused.err
    assert not (tmp_path / "b").exists()


@pytest.mark.interop
def test_a_keyboxd_home_is_recovered(host, tmp_path, monkeypatch):
    if not (GNUPG_2_4 / "gpgconf.ctl").exists():
        missing("GnuPG 2.4")
    monkeypatch.setenv("PATH", f"{GNUPG_2_4}:{os.environ['PATH']}")
    (home := tmp_path / "a" / "gnupg").mkdir(0o700, parents=True)
    (home / "common.conf").write_text("use-keyboxd\n")
    agent = host("agent", "a", "--name", "Escrow")
    assert (home / "public-keys.d" / "pubring.db").exists()
    agent.command("backup", "--out", tmp_path / "b.tar")
    new = host("agent", "new")
    rdexfer("recover", tmp_path / "b.tar", new.folder)
    assert list(open_keyring(new.folder / "gnupg").keys(secret=True)) == [load(agent.config).openpgp.key]
    for side in agent, new:
        open_keyring(side.folder / "gnupg").stop_background_processes()


def test_a_postgresql_ledger_is_saved_as_of_one_moment(host, postgres, tmp_path, monkeypatch):
    agent, url = host("agent", "a", "--name", "Escrow"), postgres.new_database()
    change(agent, "ledger", url=url)
    copy_table = copying._copy_table

    def write(action):
        with closing(Ledger.open(load(agent.config))) as ledger, ledger.write() as db:
            events.append(db, action)

    def copy_while_written_to(table, old, new):
        count = copy_table(table, old, new)
        write("during")
        return count

    write("before")
    with monkeypatch.context() as patch:
        patch.setattr(copying, "_copy_table", copy_while_written_to)
        agent.command("backup", "--out", tmp_path / "b.tar")
    assert "is kept" in rdexfer("recover", tmp_path / "b.tar", host("agent", "node").folder).out
    assert "during" in agent.actions()

    with closing(Ledger.open(load(agent.config))) as ledger, ledger.write() as db:
        db.exec_driver_sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    new = host("agent", "new")
    assert "copied" in rdexfer("recover", tmp_path / "b.tar", new.folder).out
    assert {"before", "during"} & set(new.actions()) == {"before"}
