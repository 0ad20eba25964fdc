"""Real SFTP servers on loopback, each with one account and a chosen way to log in to it.

`methods` has the form of OpenSSH's AuthenticationMethods: commas join the steps of one login, and spaces
separate the choices.
"""

import asyncio
import grp
import os
import socket
import subprocess
import threading
from pathlib import Path

import pytest

from tests.support import missing, need, wait_for
from tests.support.sshd import HOST, Sshd

PASSWORD = "made up, with ü"


def output_of(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


class Server(Sshd):
    """Has the keys, folders and `stop` of `Sshd`, and a password. Subclasses start another program."""

    def __init__(self, folder, methods="publickey"):
        super().__init__(folder)
        self.methods = methods
        self.host_key = self.folder / "host_key"
        self.password_file = self.folder / "password"
        self.password_file.write_text(PASSWORD + "\n", encoding="utf-8")

    def _launch(self, *command):
        with self.log.open("w") as log:
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        wait_for(lambda: self._process.poll() is not None or self._listens(), command[0])
        assert self._process.poll() is None, self.log.read_text()
        return self

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0

    def _password_hash(self):
        return output_of(need("openssl"), "passwd", "-6", PASSWORD).strip()

    def _with_system_password(self):
        """Return a wrapper whose command alone sees `PASSWORD` in /etc/shadow, and a PAM that checks it."""
        if os.getuid() or subprocess.run([need("unshare"), "--mount", "true"]).returncode:
            pytest.skip("a private /etc/shadow needs root and a mount namespace")
        shadow, pam = self.folder / "shadow", self.folder / "pam.d"
        shadow.write_text(f"{self.user}:{self._password_hash()}:::::::\n")
        pam.mkdir()
        (pam / "other").write_text(
            "auth required pam_unix.so nodelay\n"
            "account required pam_permit.so\nsession required pam_permit.so\n"
        )
        script = 'mount --bind "$1" /etc/shadow && mount --bind "$2" /etc/pam.d && shift 2 && exec "$@"'
        return [need("unshare"), "--mount", "sh", "-c", script, "sh", shadow, pam]


class OpenSsh(Server):
    def start(self):
        if self.methods != "publickey":
            self._wrapper = self._with_system_password()
            self.config = (
                f"AuthenticationMethods {self.methods}\nUsePAM yes\nPermitRootLogin yes\n"
                "PasswordAuthentication yes\nKbdInteractiveAuthentication yes"
            )
        return super().start()


class ProFtpd(Server):
    """ProFTPD with mod_sftp. `config` is more text for its configuration."""

    MODULES = Path("/usr/lib/proftpd")

    def start(self):
        if not (self.MODULES / "mod_sftp.so").exists():
            missing("ProFTPD's mod_sftp")
        users, keys, config = (self.folder / name for name in ("users", "keys.rfc4716", "proftpd.conf"))
        users.write_text(
            f"{self.user}:{self._password_hash()}:{os.getuid()}:{os.getgid()}::{self.home}:/bin/sh\n"
        )
        users.chmod(0o600)
        keys.write_text(output_of(need("ssh-keygen"), "-e", "-f", self.identity_file))
        prompts = "keyboard-interactive" in self.methods
        config.write_text(f"""
ModulePath {self.MODULES}
LoadModule mod_sftp.c
{"LoadModule mod_sftp_pam.c" if prompts else ""}
DefaultAddress {HOST}
SocketBindTight on
Port {self.port}
UseIPv6 off
UseReverseDNS off
User {self.user}
Group {grp.getgrgid(os.getgid()).gr_name}
PidFile {self.folder}/pid
ScoreboardFile {self.folder}/scoreboard
DelayTable none
WtmpLog off
AuthUserFile {users}
AuthOrder {"mod_sftp_pam.c*" if prompts else ""} mod_auth_file.c
RootLogin on
RequireValidShell off
UseFtpUsers off
{"" if "AllowOverwrite" in self.config else "AllowOverwrite on"}
{self.config}
SFTPEngine on
SFTPLog {self.folder}/sftp.log
SFTPHostKey {self.host_key}
SFTPAuthorizedUserKeys file:{keys}
SFTPAuthMethods {self.methods.replace(",", "+")}
""")
        wrapper = self._with_system_password() if prompts else []
        return self._launch(*wrapper, need("proftpd"), "--nodaemon", "--config", config)


class Rclone(Server):
    """`rclone serve sftp`, which is Go's x/crypto/ssh and pkg/sftp. Its logins have one step."""

    def start(self):
        command = [need("rclone"), "serve", "sftp", self.home, "--addr", f"{HOST}:{self.port}"]
        command += ["--config", os.devnull, "--cache-dir", self.folder / "cache", "--key", self.host_key]
        command += ["--dir-cache-time", "0s"]  # or it would not see new receipts for five minutes
        command += ["--authorized-keys", self.authorized_keys if "publickey" in self.methods else ""]
        if "password" in self.methods:
            command += ["--user", self.user, "--pass", PASSWORD]
        return self._launch(*command, *self.config.split())


class Unchanged:
    """Replaces no method."""


class AsyncSsh(Server):
    """asyncssh, in a thread of this process. `options` go to `asyncssh.listen`.

    `sftp` and `account` are classes whose methods replace those of its SFTP server and of its SSH server.
    """

    def __init__(self, folder, methods="publickey", *, sftp=Unchanged, account=Unchanged, **options):
        super().__init__(folder, methods)
        self._sftp_changes, self._account_changes = sftp, account
        self._options = options

    def start(self):
        try:
            import asyncssh
        except ImportError:
            missing("asyncssh")
        started = threading.Event()

        class Sftp(self._sftp_changes, asyncssh.SFTPServer):
            pass

        class Account(self._account_changes, self._account(asyncssh)):
            pass

        async def serve():
            self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
            async with asyncssh.listen(
                HOST,
                self.port,
                server_factory=Account,
                server_host_keys=[self.host_key],
                sftp_factory=lambda channel: Sftp(channel, chroot=bytes(self.home)),
                config=None,
                **self._options,
            ):
                started.set()
                await self._stopping.wait()

        self._thread = threading.Thread(target=asyncio.run, args=[serve()], daemon=True)
        self._thread.start()
        wait_for(lambda: started.is_set() or not self._thread.is_alive(), "asyncssh")
        assert started.is_set()
        return self

    def stop(self):
        self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join()

    def _account(self, asyncssh):
        choices = [choice.split(",") for choice in self.methods.split()]
        public_key = asyncssh.read_private_key(self.identity_file).public_data

        class Account(asyncssh.SSHServer):
            def connection_made(self, connection):
                # asyncssh has no setting for several steps, so each success but the last is made partial.
                self.step = 0
                succeed = connection.send_userauth_success

                async def finish_step():
                    self.step += 1
                    if self.step == len(choices[0]):
                        await succeed()
                    else:
                        connection.send_userauth_failure(True)

                connection.send_userauth_success = finish_step

            def wants(self, method):
                return any(steps[self.step] == method for steps in choices)

            def public_key_auth_supported(self):
                return self.wants("publickey")

            def password_auth_supported(self):
                return self.wants("password")

            def kbdint_auth_supported(self):
                return self.wants("keyboard-interactive")

            def validate_public_key(self, _user, key):
                return key.public_data == public_key

            def validate_password(self, _user, password):
                return password == PASSWORD

            def get_kbdint_challenge(self, *_):
                return "", "", "en", [("Password:", False)]

            def validate_kbdint_response(self, _user, responses):
                return list(responses) == [PASSWORD]

        return Account
