"""Writes that survive a power cut: temporary file, fsync, rename, directory fsync."""

import fcntl
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

TEMPORARY_PREFIX = ".rdexfer-tmp-"


def fsync_path(path: Path) -> None:
    """Flush a file, or a directory's entries."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_dirs(path: Path, mode: int = 0o777) -> None:
    """Create `path` and its parents so that each new entry is on disk."""
    if path.is_dir():
        return
    make_dirs(path.parent)
    path.mkdir(mode=mode, exist_ok=True)
    fsync_path(path.parent)


@contextmanager
def temporary_file(folder: Path, mode: int = 0o644) -> Iterator[tuple[Path, BinaryIO]]:
    """Yield a new file that is removed afterwards. Until then `sweep_temporaries` leaves it alone."""
    while True:
        path = folder / (TEMPORARY_PREFIX + secrets.token_hex(8))
        try:
            with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as out:
                fcntl.flock(out, fcntl.LOCK_EX)
                if path.exists():  # otherwise a sweep removed it before it was locked
                    yield path, out
                    return
        finally:
            if path.exists():
                path.unlink(missing_ok=True)


@contextmanager
def durable_write(path: Path, mode: int = 0o644) -> Iterator[BinaryIO]:
    """Yield a file that appears at `path` whole, or not at all."""
    with temporary_file(path.parent, mode) as (temporary, out):
        yield out
        out.flush()
        os.fsync(out.fileno())
        os.replace(temporary, path)
    fsync_path(path.parent)


def write_bytes(path: Path, data: bytes, mode: int = 0o644) -> None:
    """Write `data` so that it appears at `path` whole, or not at all."""
    with durable_write(path, mode) as out:
        out.write(data)


def sweep_temporaries(folder: Path) -> None:
    """Remove the temporary files that killed writers left in `folder`. A live writer locks its file."""
    for leftover in folder.glob(TEMPORARY_PREFIX + "*"):
        with suppress(FileNotFoundError, BlockingIOError), leftover.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            leftover.unlink()
