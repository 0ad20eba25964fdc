"""Commands on an installed side: the default configuration, and root's change to the service's user."""

import json
import os
import pwd
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest

from rdexfer.cli import installed
from rdexfer.config import load
from rdexfer.openpgp import open_keyring
from tests.support import ROOT, free_port
from tests.support.world import edit, rdexfer

NOBODY = pwd.getpwnam("nobody")
LAUNCHER = """
import pathlib, sys
from rdexfer import cli, context
base = pathlib.Path(sys.argv.pop(1))
cli.installed.SERVICE_ROOT, cli.installed.CREDENTIAL_STORE = base / "lib", base / "credstore"
context.LOGIN_UID_FILE = base / "no-login"
cli.main()
"""


def test_the_default_is_the_variable_or_the_one_installed_side(tmp_path, monkeypatch):
    monkeypatch.setattr(installed, "SERVICE_ROOT", tmp_path)
    monkeypatch.delenv("RDEXFER_CONFIG", raising=False)
    agent, registry = tmp_path / "agent/agent.toml", tmp_path / "registry/registry.toml"

    def said(*command):
        """The files are empty, so the error names the one that was read."""
        return rdexfer(*command, expect=2).err

    assert "run `rdexfer init` first" in said("status")
    assert "or give DIR" in said("init", "agent")
    agent.parent.mkdir()
    agent.touch()
    assert said("status").startswith(f"rdexfer: {agent}: expected")
    assert f"there is no {registry};" in said("registry", "run")
    registry.parent.mkdir()
    registry.touch()
    assert "both sides are installed" in said("status")
    assert said("archive", "list").startswith(f"rdexfer: using {agent}\n")
    assert said("registry", "run").startswith(f"rdexfer: using {registry}\n")
    monkeypatch.setenv("RDEXFER_CONFIG", str(registry))
    assert said("status").startswith(f"rdexfer: using {registry}\n")
    assert said("status", "-c", agent).startswith(f"rdexfer: {agent}: expected")
    xml = rdexfer("sample", "example", "--domains", 1, "--out", tmp_path / "export").out.strip()
    assert rdexfer("verify", xml).err == ""


def python_for(user):
    """Return an interpreter of this version that `user` can run on this copy of the project."""
    probe = f"import sys, rdexfer, click; assert sys.version_info[:2] == {sys.version_info[:2]}"
    env = {"PYTHONPATH": os.pathsep.join([str(ROOT), *(p for p in sys.path if p.endswith("-packages"))])}
    for python in sys.executable, "/usr/bin/python3":
        try:
            done = subprocess.run([python, "-c", probe], user=user.pw_uid, env=env, cwd="/")
        except OSError:
            continue
        if done.returncode == 0:
            return python, env
    return pytest.skip("no other user can read Python or this project")


class Host:
    """The folders that the package makes, root's private home, and a systemctl that records its calls."""

    def __init__(self, base):
        self.base, self.home, self.agent = base, base / "home", base / "lib/agent"
        self.python, self.env = python_for(NOBODY)
        base.chmod(0o755)
        for private in self.home, base / "credstore":
            private.mkdir(0o700)
        self.agent.mkdir(0o750, parents=True)
        os.chown(self.agent, NOBODY.pw_uid, NOBODY.pw_gid)
        self.script("systemctl", f'echo "$(id -u) $*" >> {self.home}/systemctl.log')

    def script(self, name, line):
        (self.base / name).write_text(f"#!/bin/sh\n{line}\n")
        (self.base / name).chmod(0o755)
        return self.base / name

    def run(self, *arguments, expect=0):
        done = subprocess.run(
            [self.python, "-c", LAUNCHER, self.base, *map(str, arguments)],
            env=self.env | {"PATH": f"{self.base}:/usr/bin:/bin"},
            cwd=self.home,
            extra_groups=[0],
            capture_output=True,
            text=True,
        )
        assert done.returncode == expect, done.stderr
        return done.stdout + done.stderr


@pytest.fixture(scope="module")
def host():
    if os.geteuid() != 0:
        pytest.skip("needs root")
    made = Host(Path(tempfile.mkdtemp(dir="/tmp")))  # only root can enter pytest's own folders
    try:
        listener = ("--listen", "127.0.0.1", "--port", free_port())
        made.said = made.run("init", "agent", "--algorithm", "ed25519", "--metrics", *listener)
        yield made
    finally:
        kill = ["gpgconf", "--homedir", made.agent / "gnupg", "--kill", "all"]
        subprocess.run(kill, user=NOBODY.pw_uid, cwd="/")
        open_keyring(made.home / "registry/gnupg").stop_background_processes()
        shutil.rmtree(made.base)


def test_the_command_that_init_prints_takes_a_card_from_roots_home_and_starts_the_service(host):
    rdexfer("init", "registry", host.home / "registry", "--tld", "example", "--algorithm", "ed25519")
    shutil.copy(host.home / "registry/registry.card", host.home)
    key = (host.home / "registry/registry.toml").read_text().partition('\nkey = "')[2][:40]
    [command] = (shlex.split(line)[1:] for line in host.said.splitlines() if "rdexfer trust" in line)

    assert f"{host.home}/registry.card holds" in host.run(*command, "--fingerprint", "A" * 40, expect=2)
    assert not (host.home / "systemctl.log").exists()
    host.run(*command, "--fingerprint", key)
    calls = (host.home / "systemctl.log").read_text().splitlines()
    assert calls == ["0 enable rdexfer-agent", "0 reload-or-restart rdexfer-agent"]
    config = load(host.agent / "agent.toml")
    assert (config.tld_names, config.metrics.port) == (("example",), 9452)

    host.run("archive", "hold", "example", "--reason", "a dispute")
    host.run("audit", "export", "--out", "trail")
    events = (host.home / "trail").read_text().splitlines()
    assert '"root"' in json.dumps(next(json.loads(line) for line in events if "a dispute" in line))
    assert "cannot write" in host.run("archive", "restore", "example", "--out", "restored", expect=2)
    assert {path.lstat().st_uid for path in host.agent.rglob("*")} == {NOBODY.pw_uid}


def test_a_backup_reaches_roots_home_with_the_credentials_or_not_at_all(host):
    secret = host.base / "credstore/rdexfer-agent-host-key"
    (host.agent / "ssh_host_ed25519_key").rename(secret)
    edit(
        host.agent / "agent.toml", '\nhost_key_file = "ssh_host_ed25519_key"', f'\nhost_key_file = "{secret}"'
    )
    host.run("backup", "--out", "backup.tar")
    assert (host.home / "backup.tar").stat().st_mode & 0o777 == 0o600
    with tarfile.open(host.home / "backup.tar") as tar:
        assert tar.extractfile(f"outside{secret}").read() == secret.read_bytes()

    other, before = secret.with_name("another-services-key"), set(host.home.iterdir())
    secret.rename(other)
    edit(host.agent / "agent.toml", str(secret), str(other))
    assert "Permission denied" in host.run("backup", "--out", "second.tar", expect=2)
    assert set(host.home.iterdir()) == before


def test_root_does_not_follow_a_link_in_the_services_folder(host):
    (host.agent / "link").symlink_to(host.home)
    (host.home / "private").touch()
    assert "cannot read" in host.run("trust", host.agent / "link/private", expect=2)
    assert "Permission denied" in host.run("new-key", "--out", host.agent / "link/planted", expect=3)
    assert not (host.home / "planted").exists()
    (host.agent / "link").unlink()


@pytest.mark.parametrize("is_installed", [True, False])
def test_the_configured_program_never_runs_as_root(host, is_installed):
    ids = host.agent / f"ids-{is_installed}"
    program = host.script("recorder", f'grep -E "^(Uid|Gid|Groups):" /proc/$PPID/status > {ids}; exit 1')
    # An installed side's file is not believed about whose state it is.
    folder = host.base if is_installed else host.agent
    config = (host.agent if is_installed else host.base) / "other.toml"
    config.write_text(
        f'[agent]\nname = "A"\nstate_dir = "{folder}"\narchive_dir = "archive"\n'
        f'[openpgp]\nhome = "{folder}"\nkey = "{"A" * 40}"\nprogram = "{program}"\n'
    )
    host.run("new-key", "--out", "new.asc", "--config", config, expect=3)
    uids, gids, groups = ({*map(int, line.split()[1:])} for line in ids.read_text().splitlines())
    assert (uids, gids) == ({NOBODY.pw_uid}, {NOBODY.pw_gid})
    assert groups == set(os.getgrouplist("nobody", NOBODY.pw_gid))
