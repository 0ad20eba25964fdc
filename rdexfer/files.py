"""Reading, hashing and noticing change in files of any size."""

import fcntl
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from rdexfer.progress import Progress, no_progress

CHUNK_BYTES = 1024 * 1024


@dataclass(frozen=True)
class FileDigest:
    """A file's name, size and SHA-256."""

    name: str
    size: int
    sha256: str

    @classmethod
    def of(cls, name: str, chunks: Iterable[bytes]) -> "FileDigest":
        """Return the digest of the bytes in `chunks`."""
        digest, size = hashlib.sha256(), 0
        for chunk in chunks:
            digest.update(chunk)
            size += len(chunk)
        return cls(name, size, digest.hexdigest())


def combined_sha256(parts: Iterable[str]) -> str:
    """Return one digest that stands for several strings, in order."""
    return hashlib.sha256("\n".join(parts).encode(errors="surrogateescape")).hexdigest()


def sha256sums(files: Iterable[FileDigest]) -> bytes:
    """Return a list of `files` that `sha256sum -c` reads."""
    return "".join(f"{file.sha256}  {file.name}\n" for file in files).encode()


def read_chunks(*paths: Path, progress: Progress = no_progress) -> Iterator[bytes]:
    """Yield the bytes of `paths`, one file after another."""
    for path in paths:
        with path.open("rb", buffering=0) as source:
            while chunk := source.read(CHUNK_BYTES):
                progress(len(chunk))
                yield chunk


def stamp(status: os.stat_result) -> str:
    """Return a string that changes whenever the file does.

    It includes the change time, which a user cannot set back.
    """
    return f"{status.st_ino}:{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"


@contextmanager
def private_dir(parent: Path | None, prefix: str = "work-") -> Iterator[Path]:
    """Yield a 0700 folder for plaintext, and remove it afterwards."""
    folder = Path(tempfile.mkdtemp(prefix=prefix, dir=parent))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def try_lock(descriptor: int) -> bool:
    """Take an exclusive lock without waiting, and tell whether that succeeded."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def file_lock(path: Path) -> Iterator[bool]:
    """Try to lock `path`, and yield whether that succeeded. The lock is freed if the process dies."""
    descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o644)
    try:
        yield try_lock(descriptor)
    finally:
        os.close(descriptor)
