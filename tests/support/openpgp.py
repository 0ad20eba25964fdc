"""OpenPGP keys made at test time, and stock gpg as another sender or agent would run it."""

import io
import subprocess
import tarfile

from rdexfer.openpgp.gnupg import Keyring
from tests.support import need


class Home:
    """A GnuPG home with one key of its own."""

    def __init__(self, path, algorithm="ed25519", *, generate=True):
        need("gpg")
        path.mkdir(mode=0o700)
        self.path = path
        self.keyring = Keyring(path)
        self.key = self.keyring.generate(path.name, algorithm) if generate else None

    def gpg(self, *arguments, data=b"", check=True):
        command = [
            "gpg",
            "--homedir",
            self.path,
            "--no-options",
            "--batch",
            "--yes",
            "--trust-model",
            "always",
        ]
        command += ["--disable-dirmngr", "--pinentry-mode", "loopback", *arguments]
        done = subprocess.run(command, input=data, capture_output=True, timeout=120)
        assert done.returncode == 0 or not check, done.stderr.decode()
        return done.stdout

    def quick_key(self, *options, usage="sign", expiry="never", passphrase=""):
        """Make the home's key with stock gpg."""
        self.gpg(
            *options, "--passphrase", passphrase, "--quick-gen-key", self.path.name, "ed25519", usage, expiry
        )
        [self.key] = self.keyring.keys()
        return self

    @property
    def public_key(self):
        return self.keyring.export(self.key)

    def learn(self, *others):
        for other in others:
            self.keyring.import_public(other.public_key)


class Keys:
    def __init__(self, folder):
        self._folder = folder
        self._homes = []
        self.registry, self.agent, self.stranger = (self.new() for _ in range(3))
        self.registry.learn(self.agent)
        self.agent.learn(self.registry, self.stranger)
        self.stranger.learn(self.agent)

    def new(self, *arguments, **options):
        """Another home, for a test that changes its keys."""
        self._homes.append(Home(self._folder / f"home{len(self._homes)}", *arguments, **options))
        return self._homes[-1]

    def close(self):
        for home in self._homes:
            home.keyring.stop_agent()


def tar_of(members, format=tarfile.USTAR_FORMAT):
    """`members` maps each name to its bytes, or to a TarInfo for what is not a plain file."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=format) as tar:
        for name, content in members.items():
            header = content if isinstance(content, tarfile.TarInfo) else tarfile.TarInfo()
            data = b"" if header is content else content
            header.name, header.size = name, len(data)
            tar.addfile(header, io.BytesIO(data))
    return buffer.getvalue()
