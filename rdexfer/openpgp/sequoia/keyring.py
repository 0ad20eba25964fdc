"""The version 6 keys, which are plain files in the folder `rfc9580` of `openpgp.home`.

`FINGERPRINT.asc` is a public key, and `FINGERPRINT.key` is a secret key. Any RFC 9580 program reads them.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from rdexfer.durable import make_dirs, write_bytes
from rdexfer.errors import ConfigError, Retryable
from rdexfer.files import stamp
from rdexfer.openpgp.base import Key, Keyring, KeyType, Part, Usage
from rdexfer.openpgp.sequoia.calls import NOT_INSTALLED, OperationFailed, WorkerCall, is_installed
from rdexfer.openpgp.summary import is_armored
from rdexfer.text import decode_saved, printable

PUBLIC, SECRET = ".asc", ".key"
MAX_CACHED_KEYS = 10_000
_FILE_NAME = re.compile(r"([0-9A-F]{64})(\.asc|\.key)")


@dataclass(frozen=True)
class StoredKey:
    """A key as its files describe it, with its public half in armor."""

    key: Key
    armored: bytes


# What was read, or why it could not be, by fingerprint and the files' stamps. Reading costs a process.
_cache: dict[tuple[str, ...], StoredKey | str] = {}


class SequoiaKeyring(Keyring):
    """Lists, makes, imports and exports the version 6 keys of one home."""

    def __init__(self, home: Path) -> None:
        self.home = home
        self.folder = home / "rfc9580"

    def _files(self, fingerprint: str) -> list[Path]:
        paths = (self.folder / f"{fingerprint}{suffix}" for suffix in (PUBLIC, SECRET))
        return [path for path in paths if path.exists() or path.is_symlink()]

    def has(self, fingerprint: str) -> bool:
        """Tell whether there is a file for the key. This works without pysequoia."""
        return len(fingerprint) == 64 and bool(self._files(fingerprint))

    def fingerprints(self, *, secret: bool = False) -> list[str]:
        """Return the fingerprints that the files are named after. This works without pysequoia."""
        if not self.folder.exists():
            return []
        names = (_FILE_NAME.fullmatch(path.name) for path in self.folder.iterdir())
        return sorted({name[1] for name in names if name and (name[2] == SECRET or not secret)})

    def file_in_hex(self, fingerprint: str, suffix: str) -> str | None:
        """Return one of a key's files as the worker takes it, or None if there is no such file."""
        path = self.folder / f"{fingerprint}{suffix}"
        if path not in self._files(fingerprint):
            return None
        data = path.read_bytes()
        text = decode_saved(data).encode()
        return (text if is_armored(text) else data).hex()

    def _read(self, fingerprints: Collection[str]) -> dict[str, StoredKey | str]:
        """Return each key, or why it cannot be read. One such key must not stop work with the others."""
        if not fingerprints or not is_installed():
            return dict.fromkeys(fingerprints, NOT_INSTALLED)
        found: dict[str, StoredKey | str] = {}
        stamps, unread = {}, {}
        for each in fingerprints:
            try:
                stamps[each] = (each, *(stamp(path.stat()) for path in self._files(each)))
                if known := _cache.get(stamps[each]):
                    found[each] = known
                else:
                    unread[each] = (self.file_in_hex(each, PUBLIC), self.file_in_hex(each, SECRET))
            except OSError as error:
                found[each] = f"cannot read {error.filename}: {error.strerror}"
        if unread:
            descriptions = WorkerCall("describe", {"keys": list(unread.values())}).run()
            if len(_cache) > MAX_CACHED_KEYS:
                _cache.clear()
            for each, description in zip(unread, descriptions, strict=True):
                found[each] = _cache[stamps[each]] = self._stored_key(each, description)
        return found

    def _stored_key(self, fingerprint: str, description: dict[str, Any]) -> StoredKey | str:
        if description.get("fingerprint") != fingerprint:
            reason = description.get("error") or f"it holds the key {description['fingerprint']}"
            files = " or ".join(map(str, self._files(fingerprint)))
            return f"{files} is not that key ({printable(reason, 200)}); restore the file from your backup"
        parts = tuple(Part(**part | {"expires": moment(part["expires"])}) for part in description["parts"])
        secret_file = self.folder / f"{fingerprint}{SECRET}"
        if secret_file.exists() and not any(part.has_secret for part in parts):
            return f"{secret_file} holds only the public key; restore the secret key from your backup"
        key = Key(fingerprint, printable(description["user_id"], 200), parts, version=6)
        return StoredKey(key, description["armored"].encode())

    def get(self, fingerprint: str) -> StoredKey:
        """Return a key that `has` finds, or raise `Retryable` with the reason why it cannot be read."""
        found = self._read([fingerprint])[fingerprint]
        if isinstance(found, str):
            raise Retryable(f"cannot use the key {fingerprint}: {found}")
        return found

    def keys(self, *, secret: bool = False) -> dict[str, Key]:
        found = self._read(self.fingerprints(secret=secret)).values()
        keys = [each.key for each in found if isinstance(each, StoredKey)]
        if not secret:
            keys = [
                replace(key, parts=tuple(replace(p, has_secret=False) for p in key.parts)) for key in keys
            ]
        return {key.fingerprint: key for key in keys}

    def decryption_key_ids(self) -> set[str]:
        # Unlike GnuPG, pysequoia does not decrypt with a key that has expired.
        keys = self.keys(secret=True).values()
        return {p.key_id for key in keys for p in key.parts if p.has_secret and not key.is_expired(p)}

    def why_unusable(self, fingerprint: str, usage: Usage, *, secret: bool = False) -> str | None:
        if self.has(fingerprint) and isinstance(found := self._read([fingerprint])[fingerprint], str):
            return found
        if secret and fingerprint not in self.fingerprints(secret=True):
            return (
                f"there is no such secret key in {self.home}; a version 6 key must be in the file "
                f"{self.folder / (fingerprint + SECRET)}, named exactly so: restore or rename it"
            )
        return super().why_unusable(fingerprint, usage, secret=secret)

    def generate(self, name: str, key_type: KeyType) -> str:
        _require_installed()
        made = WorkerCall("generate", {"name": printable(name), "algorithm": key_type.algorithm}).run()
        self._write(made["fingerprint"], SECRET, made["secret"])
        return str(made["fingerprint"])

    def export(self, fingerprint: str) -> bytes:
        return self.get(fingerprint).armored

    def import_public(self, data: bytes) -> list[str]:
        _require_installed()
        try:
            keys: dict[str, str] = WorkerCall("split", {"data": data.hex()}).run()
        except OperationFailed as error:
            raise ConfigError(f"the version 6 key cannot be read: {error}") from error
        if not keys or any(len(fingerprint) != 64 for fingerprint in keys):
            raise ConfigError("expected only version 6 keys in this file; import the keys one at a time")
        for fingerprint, key in keys.items():
            copies = [key]
            # A damaged file is replaced. An intact one may hold a revocation that the new copy does not.
            if self.has(fingerprint) and isinstance(
                known := self._read([fingerprint])[fingerprint], StoredKey
            ):
                copies.append(known.armored.hex())
            self._write(fingerprint, PUBLIC, WorkerCall("merge", {"copies": copies}).run())
        return list(keys)

    def _write(self, fingerprint: str, suffix: str, armored: str) -> None:
        if not self.home.is_dir():
            raise Retryable(f"{self.home} is not a folder; check openpgp.home")
        make_dirs(self.folder, 0o700)
        write_bytes(self.folder / f"{fingerprint}{suffix}", armored.encode(), 0o600)

    def stamp(self) -> object:
        paths = (path for each in self.fingerprints() for path in self._files(each))
        return [stamp(path.stat()) for path in paths if path.exists()]


def moment(timestamp: float | None) -> datetime | None:
    """Return the time that the worker reported in seconds."""
    return None if timestamp is None else datetime.fromtimestamp(timestamp, UTC)


def _require_installed() -> None:
    if not is_installed():
        raise ConfigError(NOT_INSTALLED)
