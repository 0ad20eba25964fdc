"""What every store promises, and the rules they share."""

import hashlib
import io
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from typing import BinaryIO, Protocol

from rdexfer.durable import TEMPORARY_PREFIX
from rdexfer.errors import RdexferError, Retryable
from rdexfer.progress import Progress, no_progress


class NotFound(RdexferError):
    """The store is in working order and has nothing under that key."""

    def __init__(self, store: str, key: str) -> None:
        super().__init__(f"the store {store} has no {key}")


class Conflict(Retryable):
    """The store already has other bytes under that key."""

    def __init__(self, store: str, key: str) -> None:
        super().__init__(f"the store {store} holds other bytes as {key}, and keeps them; scrub the archive")


class Locked(Retryable):
    """Object Lock forbids the deletion."""


class InColdStorage(Retryable):
    """The store has the file in a class that cannot be read until an operator has it restored."""

    ADVICE = "restore it with S3's RestoreObject, and keep the archive in a class that can be read at once"

    def __init__(self, store: str, action: str, storage_class: str) -> None:
        super().__init__(
            f"the store {store} cannot {action}: it is in cold storage ({storage_class}); {self.ADVICE}"
        )


class Store(Protocol):
    """One copy of the archive, which keeps files under keys.

    Keys are relative paths. A store that fails raises `Retryable` or OSError, and never `NotFound`.
    """

    name: str

    def put(
        self,
        key: str,
        source: Path | bytes,
        sha256: str,
        *,
        retain_until: datetime | None = None,
        replace: bool = False,
        progress: Progress = no_progress,
    ) -> None:
        """Store a file durably. Other bytes under the key raise `Conflict`, unless `replace` is set."""

    def read(self, key: str, sha256: str | None = None) -> Iterator[bytes]:
        """Yield a file's bytes. A missing file raises `NotFound` at the first chunk.

        A store with versions yields the one that has the digest `sha256`, or else the newest, even
        behind a delete marker. The caller still has to verify the bytes.
        """

    def is_hidden(self, key: str, sha256: str) -> bool:
        """Return whether the bytes with this digest are only behind a delete marker or a newer version."""
        return False

    def reveal(self, key: str, sha256: str) -> bool:
        """Make hidden bytes the current version again, as protected as before. Return whether any were."""
        return False

    def list(self, prefix: str) -> Iterator[str]:
        """Yield the keys below a folder ("" for all), in any order, including those behind delete markers."""

    def list_with_deleted(self, prefix: str) -> Iterator[str]:
        """Yield what `list` does, and the keys of which only a delete marker is left."""
        return self.list(prefix)

    def why_locked(self, key: str) -> str | None:
        """Return why Object Lock would refuse to delete some version of a file, or None."""
        return None

    def delete(self, key: str) -> None:
        """Delete every version of a file, if there is any. Raises `Locked`."""

    def protect(
        self, key: str, *, retain_until: datetime | None = None, legal_hold: bool | None = None
    ) -> None:
        """Extend retention, never shortening it, and set or lift a legal hold. Only with Object Lock.

        A legal hold that somebody else placed is never lifted.
        """

    def claim_legal_holds(self, tld: str, keys: Iterable[str]) -> None:
        """Count the legal holds on these files as rdexfer's own. Only the first call for a TLD does so.

        Earlier releases kept no record of the holds that they placed.
        """
        return

    def sweep(self, prefix: str) -> None:
        """Remove unfinished writes below a folder that the caller has locked."""

    def probe(self) -> None:
        """Raise unless the store can be reached and written, and has Object Lock if that is configured."""


def checked_key(key: str) -> str:
    """Return `key`, or raise if it is not a safe relative path."""
    parts = key.split("/")
    if not key.isprintable() or any(p in ("", ".", "..") or p.startswith(TEMPORARY_PREFIX) for p in parts):
        raise RdexferError(f"{key!r} cannot be a key of the archive")
    return key


def folder_prefix(prefix: str) -> str:
    return checked_key(prefix.removesuffix("/")) + "/" if prefix else ""


def open_source(source: Path | bytes) -> BinaryIO:
    return io.BytesIO(source) if isinstance(source, bytes) else source.open("rb")


def verified_chunks(file: BinaryIO, key: str, sha256: str, chunk_bytes: int) -> Iterator[bytes]:
    """Yield the file's bytes, then raise if their digest is wrong, before anything is published."""
    digest = hashlib.sha256()
    while chunk := file.read(chunk_bytes):
        digest.update(chunk)
        yield chunk
    if digest.hexdigest() != sha256:
        raise Retryable(f"the bytes to store as {key} have SHA-256 {digest.hexdigest()}, not {sha256}")


def holds(store: Store, key: str, sha256: str, progress: Progress) -> bool | None:
    """Return whether the stored bytes have this digest, or None if the file is missing."""
    digest = hashlib.sha256()
    try:
        for chunk in store.read(key):
            digest.update(chunk)
            progress(0)
    except NotFound:
        return None
    return digest.hexdigest() == sha256
