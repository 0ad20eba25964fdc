"""What every store promises, and the rules they share."""

import hashlib
import io
from collections.abc import Iterator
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
    """Other bytes are under that key."""

    def __init__(self, store: str, key: str) -> None:
        super().__init__(f"the store {store} holds other bytes as {key}, and keeps them; scrub the archive")


class Locked(Retryable):
    """Object Lock forbids the deletion."""


class Store(Protocol):
    """Keys are relative paths. A store that fails raises `Retryable` or OSError, and never `NotFound`."""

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
        """Durable on return. The same bytes already there are fine; others are `Conflict` or replaced."""

    def read(self, key: str) -> Iterator[bytes]:
        """Raises `NotFound` at the first chunk."""

    def list(self, prefix: str) -> Iterator[str]:
        """The keys below a folder ("" for all), in no promised order."""

    def delete(self, key: str) -> None:
        """Free every version of a file, if there is any. Raises `Locked`."""

    def protect(
        self, key: str, *, retain_until: datetime | None = None, legal_hold: bool | None = None
    ) -> None:
        """Extend retention, never shortening it, and set or lift a legal hold. Only with Object Lock."""

    def sweep(self, prefix: str) -> None:
        """Remove unfinished writes below a folder that the caller has locked."""

    def probe(self) -> None:
        """Raise unless the store can be reached and written, and has Object Lock if that is configured."""


def checked_key(key: str) -> str:
    parts = key.split("/")
    if not key.isprintable() or any(p in ("", ".", "..") or p.startswith(TEMPORARY_PREFIX) for p in parts):
        raise RdexferError(f"{key!r} cannot be a key of the archive")
    return key


def folder_prefix(prefix: str) -> str:
    return checked_key(prefix.removesuffix("/")) + "/" if prefix else ""


def open_source(source: Path | bytes) -> BinaryIO:
    return io.BytesIO(source) if isinstance(source, bytes) else source.open("rb")


def verified_chunks(file: BinaryIO, key: str, sha256: str, chunk_bytes: int) -> Iterator[bytes]:
    """The file's bytes; a wrong digest raises after the last, before anything is published."""
    digest = hashlib.sha256()
    while chunk := file.read(chunk_bytes):
        digest.update(chunk)
        yield chunk
    if digest.hexdigest() != sha256:
        raise Retryable(f"the bytes to store as {key} have SHA-256 {digest.hexdigest()}, not {sha256}")


def holds(store: Store, key: str, sha256: str, progress: Progress) -> bool | None:
    """Whether the stored bytes themselves have this digest; None if there are none."""
    digest = hashlib.sha256()
    try:
        for chunk in store.read(key):
            digest.update(chunk)
            progress(0)
    except NotFound:
        return None
    return digest.hexdigest() == sha256
