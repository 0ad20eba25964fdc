"""OpenPGP keys made at test time, and stock gpg as another sender or agent would run it."""

import io
import subprocess
import tarfile
import time
from datetime import UTC, datetime, timedelta

import pysequoia as sq

from rdexfer.openpgp import KeyType, open_keyring
from tests.support import need


class Home:
    """A GnuPG home with one key of its own."""

    def __init__(self, path, algorithm="ed25519", *, generate=True):
        need("gpg")
        path.mkdir(mode=0o700)
        self.path = path
        self.keyring = open_keyring(path)
        self.key = self.keyring.generate(path.name, KeyType(algorithm)) if generate else None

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

    def encrypt(self, data, recipient):
        self.learn(recipient)
        return self.gpg("-r", recipient.key, "-e", data=data)

    def sign(self, data, text=False):
        return self.gpg("-u", self.key, *["--textmode"] * text, "-b", data=data)

    def sign_inline(self, data):
        return self.gpg("-u", self.key, "-s", data=data)

    def revoke(self):
        certificate = (self.path / "openpgp-revocs.d" / f"{self.key}.rev").read_bytes()
        self.gpg("--import", data=certificate.replace(b":-----BEGIN", b"-----BEGIN"))

    def expire(self):
        """Let the key expire. What it has signed was signed before that."""
        time.sleep(1.1)
        self.gpg("--quick-set-expire", self.key, "seconds=1")
        time.sleep(2.1)


class Version6Home(Home):
    """A home whose own key has version 6. It acts through pysequoia, without the product's checks."""

    def __init__(self, path, algorithm="ed25519"):
        super().__init__(path, generate=False)
        self.key = self.keyring.generate(path.name, KeyType(algorithm, 6))
        self.secret_file = path / "rfc9580" / f"{self.key}.key"

    @property
    def secret(self):
        return sq.Tsk.from_file(str(self.secret_file))

    def encrypt(self, data, recipient):
        return sq.encrypt(data, [sq.Cert.from_bytes(recipient.public_key)], armor=False)

    def decrypt(self, message):
        return sq.decrypt(message, self.secret.decryptor()).bytes

    def sign(self, data, text=False):
        if text:  # only a cleartext signature is made in text mode
            signed = sq.sign(self.secret.signer(), b"text", mode=sq.SignatureMode.CLEAR)
            return signed[signed.index(b"-----BEGIN PGP SIGNATURE") :]
        return sq.sign(self.secret.signer(), data, mode=sq.SignatureMode.DETACHED, armor=False)

    def sign_inline(self, data):
        return sq.sign(self.secret.signer(), data, armor=False)

    def revoke(self):
        revocation = self.secret.extract_certificate().revoke(self.secret.certifier())
        self.secret_file.write_bytes(bytes(self.secret) + bytes(revocation))

    def expire(self):
        time.sleep(1.1)
        end = datetime.now(UTC) + timedelta(seconds=1)
        expiring = self.secret.extract_certificate().set_expiration(end, self.secret.certifier())
        secret_keys = [p for p in sq.packet.PacketPile.from_bytes(bytes(self.secret)) if p.fingerprint]
        packets = [*sq.packet.PacketPile.from_bytes(bytes(expiring))]
        merged = [next((s for s in secret_keys if s.fingerprint == p.fingerprint), p) for p in packets]
        self.secret_file.write_bytes(bytes(sq.Tsk.from_packets(merged)))
        time.sleep(2.1)


class Keys:
    def __init__(self, folder):
        self._folder = folder
        self._homes = []
        self.registry, self.agent, self.stranger = (self.new() for _ in range(3))
        self.registry.learn(self.agent)
        self.agent.learn(self.registry, self.stranger)
        self.stranger.learn(self.agent)

    def new(self, *arguments, version=4, **options):
        """Another home, for a test that changes its keys."""
        kind = Version6Home if version == 6 else Home
        self._homes.append(kind(self._folder / f"home{len(self._homes)}", *arguments, **options))
        return self._homes[-1]

    def close(self):
        for home in self._homes:
            home.keyring.stop_background_processes()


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
