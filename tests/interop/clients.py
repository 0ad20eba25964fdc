"""Real SFTP clients behind one interface. Each verifies the host key, and reads none of the user's files."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from rdexfer.transport.keys import ssh_fingerprint
from tests.support import missing, need
from tests.support.sshd import HOST

HERE = Path(__file__).parent
KEY_TYPES = ("ed25519", "ecdsa", "rsa")


class ClientFailed(Exception):
    """The client ended with an error. The message is what it printed."""


def installed(path):
    return path if os.path.exists(path) else missing(path)


@dataclass
class Client:
    """One program, set up to log in with `key`. A subclass defines `put`, `get` and perhaps `resume`."""

    port: int
    user: str
    key: Path
    known_hosts: Path
    home: Path  # for the program's own files; it may be shared between tests

    key_types = KEY_TYPES  # those that the program can log in with; the first is the usual one
    resume = None

    def run(self, program, *arguments, input=""):
        done = subprocess.run(
            [need(program), *map(str, arguments)],
            input=input,
            capture_output=True,
            text=True,
            timeout=120,
            env={"PATH": os.environ["PATH"], "HOME": str(self.home)},
        )
        if done.returncode:
            raise ClientFailed(done.stdout + done.stderr)

    @property
    def login(self):
        return f"{self.user}@{HOST}"

    @property
    def openssh_options(self):
        options = [f"Port={self.port}", f"IdentityFile={self.key}", f"UserKnownHostsFile={self.known_hosts}"]
        options += ["IdentitiesOnly=yes", "BatchMode=yes", "StrictHostKeyChecking=yes"]
        return ["-F", "none", *(f"-o{option}" for option in options)]


class BatchClient(Client):
    """A client that takes the commands of OpenSSH's sftp. A subclass defines `batch`."""

    def put(self, local, remote):
        self.batch(f"put {local} {remote}")

    def resume(self, local, remote):
        self.batch(f"reput {local} {remote}")

    def get(self, remote, local):
        self.batch(f"get {remote} {local}")


class CopyClient(Client):
    """A client that takes a source and a target. A subclass defines `copy`."""

    def remote(self, path):
        return f"{self.login}:{path}"

    def put(self, local, remote):
        self.copy(local, self.remote(remote))

    def get(self, remote, local):
        self.copy(self.remote(remote), local)


class Sftp(BatchClient):
    def batch(self, command):
        self.run("sftp", *self.openssh_options, "-b", "-", self.login, input=command)


class Scp(CopyClient):
    def copy(self, source, target):
        self.run("scp", "-s", *self.openssh_options, source, target)  # -s is the default from OpenSSH 9.0


class Lftp(Client):
    def batch(self, command):
        ssh = " ".join([need("ssh"), *self.openssh_options])
        setup = f"set sftp:connect-program '{ssh}'; set net:max-retries 1; set cmd:fail-exit yes"
        self.run("lftp", "--norc", "-c", f"{setup}; open -u {self.user}, sftp://{HOST}; {command}")

    def put(self, local, remote):
        self.batch(f"put {local} -o {remote}")

    def resume(self, local, remote):
        self.batch(f"put -c {local} -o {remote}")

    def get(self, remote, local):
        self.batch(f"get {remote} -o {local}")


class Curl(Client):
    key_types = ("ed25519", "ecdsa")  # whether RSA works depends on the version of libssh2

    def transfer(self, remote, *options):
        # curl has no option for this file, and looks for it under HOME.
        (self.home / ".ssh").mkdir(exist_ok=True)
        (self.home / ".ssh/known_hosts").write_text(self.known_hosts.read_text())
        login = "--user", f"{self.user}:", "--key", self.key, "--pubkey", f"{self.key}.pub"
        self.run("curl", "-q", "-sS", *login, *options, f"sftp://{HOST}:{self.port}/~/{remote}")

    def put(self, local, remote):
        self.transfer(remote, "--upload-file", local)

    def resume(self, local, remote):
        self.transfer(remote, "--upload-file", local, "--continue-at", "-")

    def get(self, remote, local):
        self.transfer(remote, "--output", local)


class Rclone(CopyClient):
    def remote(self, path):
        return f":sftp:{path}"

    def copy(self, source, target, command="copyto"):
        server = f"host={HOST}", f"port={self.port}", f"user={self.user}"
        keys = f"key-file={self.key}", f"known-hosts-file={self.known_hosts}"
        options = [f"--sftp-{option}" for option in (*server, *keys)]
        self.run("rclone", command, "--retries=1", "--low-level-retries=1", *options, source, target)


class Putty(Client):
    @property
    def putty_options(self):
        converted = self.key.with_suffix(".ppk")
        self.run("puttygen", self.key, "-o", converted)
        options = ["-batch", "-noagent", "-P", self.port, "-i", converted]
        for line in self.known_hosts.read_text().splitlines():
            options += "-hostkey", ssh_fingerprint(line.partition(" ")[2])
        return options


class Psftp(Putty, BatchClient):
    def batch(self, command):
        (self.home / "batch").write_text(command + "\n")
        self.run("psftp", *self.putty_options, "-b", self.home / "batch", self.login)


class Pscp(Putty, CopyClient):
    def copy(self, source, target):
        self.run("pscp", *self.putty_options, source, target)


class LibraryClient(Client):
    """A library, driven by a small program in this folder. A subclass defines `call`."""

    def put(self, local, remote):
        self.call("put", local, remote)

    def resume(self, local, remote):
        self.call("resume", local, remote)

    def get(self, remote, local):
        self.call("get", remote, local)

    @property
    def arguments(self):
        return self.port, self.user, self.key, self.known_hosts


class Jsch(LibraryClient):
    key_types = ("ecdsa",)

    def call(self, *request):
        jar = installed("/usr/share/java/jsch.jar")
        if not (self.home / "JschClient.class").exists():
            self.run("javac", "-cp", jar, "-d", self.home, HERE / "JschClient.java")
        quick_start = "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"
        self.run("java", *quick_start, "-cp", f"{jar}:{self.home}", "JschClient", *self.arguments, *request)


class Phpseclib3(LibraryClient):
    autoload = "/usr/share/php/phpseclib3/autoload.php"

    def call(self, *request):
        self.run("php", HERE / "phpseclib_client.php", installed(self.autoload), *self.arguments, *request)


class Phpseclib2(Phpseclib3):
    autoload = "/usr/share/php/phpseclib/autoload.php"
    key_types = ("rsa",)


CLIENTS = (Sftp, Scp, Lftp, Curl, Rclone, Psftp, Pscp, Jsch, Phpseclib2, Phpseclib3)
