"""A folder on this machine as a destination, for a party that fetches the files itself."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rdexfer.durable import fsync_path, make_dirs
from rdexfer.errors import Retryable
from rdexfer.files import read_chunks
from rdexfer.progress import Progress, no_progress
from rdexfer.transport.remote import PART_SUFFIX, within_limit


@contextmanager
def _failing_as(action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Retryable(f"cannot {action}: {error}; check the folder's permissions and free space") from error


class FolderRemote:
    """A `Remote` that copies files into a local folder."""

    def __init__(self, folder: Path, receipts: str) -> None:
        self._folder = folder
        self._receipts = Path(receipts)

    def upload(
        self, local: Path, name: str, *, resume: bool = False, progress: Progress = no_progress
    ) -> None:
        # Copying again costs no more than comparing, so there is nothing to resume. The temporary
        # name is fixed, unlike durable_write's, so that a retry clears what a killed process left.
        part = self._folder / (name + PART_SUFFIX)
        with _failing_as(f"copy {name} to {self._folder}"):
            make_dirs(self._folder)
            part.unlink(missing_ok=True)
            try:
                with part.open("xb") as out:
                    out.writelines(read_chunks(local, progress=progress))
                    out.flush()
                    os.fsync(out.fileno())
                part.replace(self._folder / name)
            finally:
                part.unlink(missing_ok=True)
            fsync_path(self._folder)

    def fetch_receipt(self, name: str, max_bytes: int) -> bytes | None:
        path = self._receipts / name
        with _failing_as(f"read the receipt {path}"):
            try:
                # The other party writes this folder, and opening a FIFO would wait for ever.
                with open(path, "rb", opener=lambda p, flags: os.open(p, flags | os.O_NONBLOCK)) as file:
                    return within_limit(file.read(max_bytes + 1) or b"", name, max_bytes)
            except FileNotFoundError:
                return None

    def probe(self) -> bool:
        with _failing_as(f"create {self._folder}"):
            make_dirs(self._folder)
        if not os.access(self._folder, os.W_OK | os.X_OK):
            raise Retryable(f"cannot write in {self._folder}; check its owner and mode")
        return True
