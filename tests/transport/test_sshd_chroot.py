"""ops/sshd as shipped, and a password login, with real sshd and real accounts.

The accounts exist only in a mount namespace that has the test's own /etc, /srv and /var/log.
"""

import os
import subprocess

import pytest

from rdexfer.errors import Retryable
from rdexfer.transport import connect
from tests.support import ROOT, need
from tests.support.sshd import Sshd, run_sftp

OPS = ROOT / "ops/sshd"
FILES = {
    "passwd": "root:x:0:0::/:/bin/sh\nsshd:x:900:900::/:/bin/false\nrdexfer:x:901:901::/:/bin/false\n",
    "group": "root:x:0:\nsshd:x:900:\nrdexfer:x:901:\n",
    "shadow": "",
    "login.defs": "",
    "nsswitch.conf": "passwd: files\ngroup: files\nshadow: files\n",
}


class Machine:
    def __init__(self, folder):
        self.folder = folder
        mounts = ""
        for name in ("etc", "srv", "var/log"):
            (folder / name).mkdir(0o755, parents=True)
            mounts += f"mount --bind {folder / name} /{name} && "
        for name, text in FILES.items():
            (folder / "etc" / name).write_text(text)
        self.wrapper = [
            need("unshare"),
            "--mount",
            "--propagation",
            "private",
            "sh",
            "-c",
            mounts + 'exec "$@"',
            "-",
        ]

    def run(self, *command):
        environment = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
        return subprocess.run([*self.wrapper, *command], capture_output=True, text=True, env=environment)

    def as_agent(self, script):
        return self.run(
            "setpriv", "--reuid=rdexfer", "--regid=rdexfer", "--clear-groups", "sh", "-ec", script
        )

    def sshd(self, config):
        return Sshd(self.folder / "sshd", config=config, wrapper=self.wrapper)


@pytest.fixture
def machine(tmp_path):
    if os.getuid() != 0:
        pytest.skip("a chroot needs root")
    machine = Machine(tmp_path)
    if machine.run("true").returncode:
        pytest.skip("mount namespaces are not allowed here")
    (tmp_path / "local").write_text("sealed")
    (tmp_path / "local").chmod(0o644)
    return machine


@pytest.fixture
def sshd(machine):
    with machine.sshd(f"Include {OPS}/rdexfer.conf\nStrictModes yes") as sshd:
        for name in ("acme", "other", "acme"):
            added = machine.run(OPS / "add-depositor", name, f"{sshd.identity_file}.pub")
            assert added.returncode == 0, added.stderr
        yield sshd


def sftp(sshd, *commands):
    return run_sftp(sshd.port, "acme", sshd.identity_file, sshd.known_hosts, *commands)


def test_deposit_in_and_receipt_out(machine, sshd, tmp_path):
    with connect(sshd.destination(user="acme", peer="rdexfer", remote_dir="inbox")) as remote:
        remote.probe()
        remote.upload(tmp_path / "local", "a.ryde")
        assert sftp(sshd, f"put {tmp_path}/local inbox/b.ryde").returncode == 0
        agent = machine.as_agent(
            "cd /srv/rdexfer/acme; cat inbox/*; rm inbox/*; umask 022; printf signed >receipts/r; ls inbox"
        )
        assert (agent.returncode, agent.stdout) == (0, "sealedsealed")
        assert remote.fetch_receipt("r", 100) == b"signed"


def test_depositor_is_confined(machine, sshd, tmp_path):
    machine.as_agent("umask 022; echo signed >/srv/rdexfer/acme/receipts/r")
    listed = sftp(sshd, f"put {tmp_path}/local inbox/a", "cd /..", "ls -1")
    assert listed.stdout.split()[-3:] == ["-1", "inbox", "receipts"]
    writes = [
        f"put {tmp_path}/local {path}" for path in ("x", "receipts/r", "receipts/x", "../other/inbox/x")
    ]
    others = ["rm receipts/r", "mkdir inbox/d", "symlink / inbox/s", "ln inbox/a inbox/h", "rename inbox x"]
    result = sftp(sshd, *(f"-{command}" for command in writes + others))
    assert len(result.stderr.splitlines()) == len(writes + others)
    files = [
        path for path in (tmp_path / "srv/rdexfer").rglob("*") if len(path.relative_to(tmp_path).parts) > 4
    ]
    assert {path.name: path.read_text() for path in files} == {"a": "sealed", "r": "signed\n"}


def test_private_upload_is_unreadable_until_the_depositor_opens_it(machine, sshd, tmp_path):
    (tmp_path / "local").chmod(0o600)
    sftp(sshd, f"put {tmp_path}/local inbox/a")
    assert "Permission denied" in machine.as_agent("cat /srv/rdexfer/acme/inbox/a").stderr
    sftp(sshd, "chmod 640 inbox/a")
    assert machine.as_agent("cat /srv/rdexfer/acme/inbox/a").stdout == "sealed"


@pytest.mark.parametrize("name", ["root", "rdexfer", "../x", "-x"])
def test_script_refuses_other_accounts(machine, tmp_path, name):
    assert machine.run(OPS / "add-depositor", name, f"{machine.sshd('').identity_file}.pub").returncode == 2
    assert not os.listdir(tmp_path / "srv")


@pytest.mark.parametrize("methods", ["password", "publickey,password"])
def test_password_login(machine, tmp_path, methods):
    config = f"PasswordAuthentication yes\nAuthenticationMethods {methods}\nChrootDirectory /srv/rdexfer/%u"
    with machine.sshd(
        config + "\nAuthorizedKeysFile /etc/ssh/rdexfer/%u\nForceCommand internal-sftp"
    ) as sshd:
        machine.run(OPS / "add-depositor", "acme", f"{sshd.identity_file}.pub")
        digest = subprocess.check_output([need("openssl"), "passwd", "-6", "secret"], text=True).strip()
        machine.run("usermod", "--password", digest, "acme")
        destination = sshd.destination(user="acme", remote_dir="inbox", password_file=tmp_path / "password")
        (tmp_path / "password").write_text("guess")
        with pytest.raises(Retryable, match="refused the login"), connect(destination):
            pass
        (tmp_path / "password").write_text("secret")
        with connect(destination) as remote:
            remote.upload(tmp_path / "local", "a.ryde")
    assert (tmp_path / "srv/rdexfer/acme/inbox/a.ryde").read_text() == "sealed"
