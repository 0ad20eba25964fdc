"""The keys in a GnuPG home."""

import os
import shutil
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from rdexfer.errors import ConfigError, Retryable
from rdexfer.files import stamp
from rdexfer.openpgp.base import KEY_OPERATION_SECONDS, Key, Keyring, KeyType, Part
from rdexfer.openpgp.gnupg.running import OPTIONS, public_key_options, short_home, uses_keyboxd
from rdexfer.openpgp.summary import has_version_5_key
from rdexfer.text import printable

# No OCB among the preferences: GnuPG 2.4 would use it, and other implementations cannot read it.
_PREFERENCES = "AES256 AES192 AES SHA256 SHA384 SHA512 ZIP ZLIB BZIP2 Uncompressed"
_ALGORITHMS = {
    "rsa": "Key-Type: RSA\nKey-Length: 3072\nKey-Usage: sign\nSubkey-Type: RSA\nSubkey-Length: 3072\n",
    "ed25519": "Key-Type: EDDSA\nKey-Curve: ed25519\nKey-Usage: sign\n"
    "Subkey-Type: ECDH\nSubkey-Curve: cv25519\n",
}


class GnupgKeyring(Keyring):
    """Lists, makes, imports and exports the keys in one GnuPG home."""

    def __init__(self, home: Path, program: str = "gpg") -> None:
        self.home = home
        self.program = program

    def remove_link(self) -> None:
        """Remove the link through which a home with a long path is used."""
        if (link := short_home(self.home)) != self.home:
            link.unlink()

    def require_home(self) -> None:
        if not self.home.is_dir():
            raise Retryable(f"the GnuPG home {self.home} is not a folder; check openpgp.home")

    @contextmanager
    def _gpg(self, *options: str) -> Iterator[Any]:
        """Yield a python-gnupg client whose processes are killed after `KEY_OPERATION_SECONDS`."""
        import gnupg

        started: list[subprocess.Popen[bytes]] = []

        class Watched(gnupg.GPG):  # type: ignore[misc]
            """Records each process that it starts, so that the timer can end it."""

            def _open_subprocess(self, *arguments: Any, **keywords: Any) -> Any:
                started.append(super()._open_subprocess(*arguments, **keywords))
                return started[-1]

        def end_all() -> None:
            for process in started:
                process.kill()

        self.require_home()
        if shutil.which(self.program) is None:
            raise Retryable(f"{self.program} is not installed; install GnuPG 2.2 or later")
        timer = threading.Timer(KEY_OPERATION_SECONDS, end_all)  # python-gnupg has no time-outs
        timer.start()
        try:
            yield Watched(self.program, gnupghome=str(short_home(self.home)), options=[*OPTIONS, *options])
        except ValueError as error:
            raise Retryable(f"gpg failed on {self.home}: {printable(str(error), 300)}") from error
        finally:
            timer.cancel()
            timer.join()
        if any(process.wait() < 0 for process in started):
            raise Retryable(f"gpg was ended while it worked on {self.home}")

    def keys(self, *, secret: bool = False) -> dict[str, Key]:
        with self._gpg(*(() if secret else public_key_options(self.home))) as gpg:
            listing = gpg.list_keys(secret)
        if listing.returncode != 0:
            raise Retryable(f"cannot list the keys in {self.home}: {printable(listing.stderr, 300)}")
        return {entry["fingerprint"]: _key(entry, secret) for entry in listing}

    def decryption_key_ids(self) -> set[str]:
        return {
            part.key_id for key in self.keys(secret=True).values() for part in key.parts if part.has_secret
        }

    def stamp(self) -> object:
        patterns = ("pubring.???", "common.conf", "public-keys.d/pubring.db", "private-keys-v1.d/*.key")
        files = [path for pattern in patterns for path in self.home.glob(pattern)]
        return [stamp(path.stat()) for path in sorted(files)]

    def generate(self, name: str, key_type: KeyType) -> str:
        recipe = (
            f"%no-protection\n{_ALGORITHMS[key_type.algorithm]}Subkey-Usage: encrypt\n"
            f"Name-Real: {printable(name)}\nExpire-Date: 0\nPreferences: {_PREFERENCES}\n%commit\n"
        )
        with self._gpg() as gpg:
            gpg.encoding = "utf-8"
            made = gpg.gen_key(recipe)
        if not made.fingerprint:
            raise Retryable(f"gpg could not make a key: {printable(made.stderr[-300:])}")
        return str(made.fingerprint)

    def export(self, fingerprint: str) -> bytes:
        return self._export(fingerprint, minimal=True)

    def export_whole(self, fingerprint: str) -> bytes:
        return self._export(fingerprint, minimal=False)

    def _export(self, fingerprint: str, *, minimal: bool) -> bytes:
        with self._gpg(*public_key_options(self.home)) as gpg:
            armored: str = gpg.export_keys(fingerprint, minimal=minimal)
        if not armored:
            raise Retryable(f"there is no key {fingerprint} in {self.home}; import it")
        return armored.encode()

    def import_public(self, data: bytes) -> list[str]:
        with self._gpg(*public_key_options(self.home)) as gpg:
            result = gpg.import_keys(data)
            is_before_2_3 = gpg.version < (2, 3)
        if not result.fingerprints:
            if is_before_2_3 and has_version_5_key(data):
                raise ConfigError(
                    "this key or a subkey of it has version 5 (LibrePGP), which needs GnuPG 2.3 or later; "
                    "upgrade GnuPG, or ask for a key of version 4 or 6"
                )
            raise ConfigError("found no OpenPGP public key that GnuPG can import")
        return list(dict.fromkeys(result.fingerprints))

    def sweep(self) -> None:
        """Remove the lock files that killed gpg processes of this host left. gpg never does."""
        for path in (*self.home.glob(".#lk*"), *self.home.glob("public-keys.d/.#lk*")):
            pid = path.name.rpartition(".")[2]
            if path.name.endswith(f".{os.uname().nodename}.{pid}") and pid.isdecimal():
                try:
                    os.kill(int(pid), 0)
                except ProcessLookupError:
                    path.unlink(missing_ok=True)
                except PermissionError:  # it lives, as another user
                    continue

    def has_background_process(self) -> bool:
        # The sockets may be under /run/user instead, but keyboxd's lock is always in the home.
        signs = ("S.gpg-agent", "S.keyboxd", "public-keys.d/pubring.db.lock")
        return any(os.path.exists(self.home / name) for name in signs)

    def stop_background_processes(self) -> None:
        self._run_tool("gpgconf", "--kill", "all")
        if uses_keyboxd(self.home):  # not every gpgconf ends the keyboxd of a home other than the default
            self._run_tool("gpg-connect-agent", "--no-autostart", "--keyboxd", "KILLKEYBOXD", "/bye")

    def _run_tool(self, name: str, *arguments: str) -> None:
        """Run one of GnuPG's tools on the home, from gpg's own folder if it is there. Failure is ignored."""
        tool = shutil.which(name, path=os.path.dirname(shutil.which(self.program) or "")) or name
        command = [tool, "--homedir", str(short_home(self.home)), *arguments]
        with suppress(OSError, subprocess.TimeoutExpired):
            subprocess.run(command, capture_output=True, timeout=30, check=False)


def _key(entry: dict[str, Any], secret: bool) -> Key:
    parts = tuple(
        Part(
            key_id=part["keyid"],
            usage="".join(letter for letter in part["cap"] if letter.islower()),
            expires=datetime.fromtimestamp(int(part["expires"]), UTC) if part["expires"] else None,
            revoked=part["trust"] == "r",
            has_secret=secret and part.get("token") != "#",  # '#' marks a stub whose secret is elsewhere
            created=datetime.fromtimestamp(int(part["date"]), UTC),
        )
        for part in (entry, *entry.get("subkey_info", {}).values())
    )
    user_id = "".join(entry["uids"][:1]).encode("latin-1", "replace").decode(errors="replace")
    version = 5 if len(entry["fingerprint"]) == 64 else 4
    return Key(entry["fingerprint"], printable(user_id, 200), parts, version)
