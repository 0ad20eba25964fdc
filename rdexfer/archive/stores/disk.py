"""A copy of the archive in a folder."""

import os
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from rdexfer.archive.stores import base
from rdexfer.archive.stores.base import Conflict, NotFound
from rdexfer.durable import TEMPORARY_PREFIX, fsync_path, make_dirs, sweep_temporaries, temporary_file
from rdexfer.errors import Retryable
from rdexfer.files import CHUNK_BYTES, read_chunks
from rdexfer.progress import Progress, no_progress


class DiskStore(base.Store):
    """A `Store` in a local folder."""

    def __init__(self, name: str, folder: Path) -> None:
        self.name = name
        self._root = folder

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
        path = self._path(key)
        # A copy that is being replaced may not be readable at all.
        same = None if replace else base.holds(self, key, sha256, progress)
        sweep_temporaries(path.parent)
        if same is None:
            make_dirs(path.parent)
            with temporary_file(path.parent, 0o666) as (temporary, out), base.open_source(source) as file:
                for chunk in base.verified_chunks(file, key, sha256, CHUNK_BYTES):
                    out.write(chunk)
                    progress(len(chunk))
                out.flush()
                os.fsync(out.fileno())
                same = _publish(temporary, path, replace) or base.holds(self, key, sha256, progress)
        if not same:
            raise Conflict(self.name, key)
        # Also for what was there already: its writer may have been killed before it got this far.
        for step in (path, *self._folders_above(path), self._root):
            fsync_path(step)

    def read(self, key: str, sha256: str | None = None) -> Iterator[bytes]:
        try:
            yield from read_chunks(self._path(key))
        except FileNotFoundError:
            raise NotFound(self.name, key) from None

    def list(self, prefix: str) -> Iterator[str]:
        for path in self._files(prefix):
            if not path.name.startswith(TEMPORARY_PREFIX):
                yield path.relative_to(self._root).as_posix()

    def delete(self, key: str) -> None:
        self._remove(self._path(key))

    def protect(
        self, key: str, *, retain_until: datetime | None = None, legal_hold: bool | None = None
    ) -> None:
        """Do nothing: a folder has no locks, so only the ledger enforces retention and holds."""

    def sweep(self, prefix: str) -> None:
        for path in self._files(prefix):
            if path.name.startswith(TEMPORARY_PREFIX):
                self._remove(path)

    def probe(self) -> None:
        try:
            with temporary_file(self._present_root()) as (first, out):
                out.write(b"probe")
                out.flush()
                os.fsync(out.fileno())
                os.link(first, second := first.with_suffix(".link"))
                second.unlink()
        except OSError as error:
            raise Retryable(
                f"cannot write to the store {self.name} in {self._root}: {error.strerror}; "
                "it needs write permission, free space and a file system with hard links"
            ) from error

    def _present_root(self) -> Path:
        if not self._root.is_dir():
            raise Retryable(
                f"the store {self.name} has no folder {self._root}; check its mount and permissions"
            )
        return self._root

    def _path(self, key: str) -> Path:
        return self._present_root() / base.checked_key(key)

    def _folders_above(self, path: Path) -> Iterator[Path]:
        """Return the folders between `path` and the root, innermost first."""
        return (self._root / folder for folder in path.relative_to(self._root).parents[:-1])

    def _files(self, prefix: str) -> Iterator[Path]:
        top = self._present_root() / base.folder_prefix(prefix)
        for folder, folders, names in os.walk(top, onerror=_raise_unless_gone):
            # The root of a file system has a lost+found that only root may read.
            folders[:] = sorted(set(folders) - {"lost+found"})
            yield from (Path(folder, name) for name in sorted(names))

    def _remove(self, path: Path) -> None:
        path.unlink(missing_ok=True)
        for folder in self._folders_above(path):
            try:
                folder.rmdir()
            except FileNotFoundError:
                continue
            except OSError:  # not empty
                fsync_path(folder)
                return
        fsync_path(self._root)


def _publish(temporary: Path, path: Path, replace: bool) -> bool:
    """Give the file its final name. Return False if another writer came first: a link never overwrites."""
    try:
        (os.replace if replace else os.link)(temporary, path)
    except FileExistsError:
        return False
    return True


def _raise_unless_gone(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError | NotADirectoryError):
        raise error
