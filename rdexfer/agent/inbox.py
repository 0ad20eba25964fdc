"""What is in a depositor's inbox. The sender can change any of it at any moment."""

import os
import stat
from collections import defaultdict
from collections.abc import Generator, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

from rdexfer import clock
from rdexfer.files import CHUNK_BYTES, FileDigest, combined_sha256, stamp
from rdexfer.ledger.deposits import deposit_type_of
from rdexfer.model.envelope import DepositType
from rdexfer.model.names import DepositName
from rdexfer.progress import Progress, no_progress
from rdexfer.ryde.file_names import parse_file_name
from rdexfer.text import printable


class UploadChanged(Exception):
    """The sender changed a file after the scan. The next scan will see the result."""


@dataclass(frozen=True)
class InboxFile:
    """A file in an inbox, with its status at the time of the scan."""

    path: Path
    status: os.stat_result
    piece: int
    extension: str | None  # "ryde" or "sig"; None for a file that is neither

    def is_unchanged(self) -> bool:
        try:
            return stamp(self.path.lstat()) == stamp(self.status)
        except FileNotFoundError:
            return False

    def chunks(self, progress: Progress) -> Generator[bytes, None, None]:
        """Yield the file's bytes. Raises UploadChanged if it has changed since the scan."""
        if not self.is_unchanged():
            raise UploadChanged
        descriptor = os.open(self.path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        with open(descriptor, "rb", buffering=0) as source:
            while stamp(os.fstat(descriptor)) == stamp(self.status):
                if not (chunk := source.read(CHUNK_BYTES)):
                    return
                progress(len(chunk))
                yield chunk
        raise UploadChanged

    def copy(self, target: Path, progress: Progress) -> FileDigest:
        """Copy the file and return its digest. After a rename, the sender could still write to it."""
        with target.open("wb") as copy:

            def copied(chunk: bytes) -> bytes:
                copy.write(chunk)
                return chunk

            return FileDigest.of(target.name, map(copied, self.chunks(progress)))


@dataclass(frozen=True)
class Upload:
    """The files in an inbox whose names belong to one deposit, or one stray file."""

    depositor: str
    label: str
    name: DepositName | None  # None if the files are misnamed
    files: tuple[InboxFile, ...]

    @property
    def subject(self) -> str:
        """The upload's name in incidents and logs."""
        return printable(f"{self.depositor}/{self.label}")

    @cached_property
    def stamp(self) -> str:
        """A digest that changes when any of the files does."""
        return combined_sha256(f"{file.path.name}:{stamp(file.status)}" for file in self.files)

    @property
    def modified(self) -> float:
        return max(file.status.st_mtime for file in self.files)

    @property
    def arrived_at(self) -> datetime:
        """When the last file arrived, taken from the change time, which a sender cannot set."""
        changed = max(file.status.st_ctime for file in self.files)
        return min(clock.now(), datetime.fromtimestamp(changed, UTC))

    def file(self, piece: int, extension: str) -> InboxFile | None:
        return next((file for file in self.files if (file.piece, file.extension) == (piece, extension)), None)

    def standard_name(self, file: InboxFile) -> str:
        """Return the name under which `file` is archived."""
        if self.name is None or file.extension is None:
            return f"upload.{file.extension}"
        return f"{self.name.stem(file.piece)}.{file.extension}"


def uploads_in(depositor: str, inbox: Path, progress: Progress = no_progress) -> list[Upload]:
    """Return the inbox's uploads, oldest first, with a FULL before a DIFF of the same day."""
    groups: defaultdict[tuple[str, DepositName | None], list[InboxFile]] = defaultdict(list)
    for path in sorted(inbox.iterdir(), key=lambda path: path.name):
        progress(0)
        with suppress(FileNotFoundError):
            status = path.lstat()
            name = parse_file_name(path.name) if stat.S_ISREG(status.st_mode) else None
            if name is None:
                groups[path.name, None].append(InboxFile(path, status, 1, None))
            else:
                groups[name.label, name.deposit].append(InboxFile(path, status, name.piece, name.extension))
    uploads = [Upload(depositor, label, name, tuple(files)) for (label, name), files in groups.items()]
    return sorted(
        uploads,
        key=lambda u: (
            (u.name.date, deposit_type_of(u.name.type) is not DepositType.FULL, u.name.revision)
            if u.name
            else ()
        ),
    )


def clear(files: Iterable[InboxFile]) -> None:
    """Remove files that were dealt with. One that has changed since is a new upload, and stays."""
    for file in files:
        if file.is_unchanged() and not stat.S_ISDIR(file.status.st_mode):
            file.path.unlink(missing_ok=True)
