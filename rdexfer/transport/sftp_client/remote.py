"""An SFTP server as a destination. It needs only open, write and close; all else is used if allowed."""

import hashlib
import os
import posixpath
import stat
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from rdexfer.config import Destination
from rdexfer.errors import Retryable
from rdexfer.progress import Progress, no_progress
from rdexfer.transport import packets
from rdexfer.transport.packets import Declined, OpenFlag, SftpStatus
from rdexfer.transport.remote import PART_SUFFIX, Remote, within_limit
from rdexfer.transport.sftp_client.session import Session


@contextmanager
def connect_sftp(destination: Destination, progress: Progress) -> Iterator[Remote]:
    """Log in to the destination's server, and yield it as a `Remote`."""
    with closing(Session(destination)) as session:
        yield SftpRemote(destination, session, progress)


class SftpRemote:
    """A `Remote` that uploads over one SFTP session."""

    def __init__(self, destination: Destination, session: Session, progress: Progress) -> None:
        self._settings = destination
        self._session = session
        self._progress = progress
        self._sftp = session.open(progress)

    def upload(
        self, local: Path, name: str, *, resume: bool = False, progress: Progress = no_progress
    ) -> None:
        self._session.run(lambda: self._upload(local, name, resume), progress)

    def fetch_receipt(self, name: str, max_bytes: int) -> bytes | None:
        return self._session.run(lambda: self._fetch(name, max_bytes), self._progress)

    def probe(self) -> None:
        self._session.run(self._probe, self._progress)

    @contextmanager
    def _refusal(self, action: str, remedy: str) -> Iterator[None]:
        """Turn a declined request into a `Retryable` that names the action and the remedy."""
        try:
            yield
        except Declined as declined:
            raise Retryable(f"{self._session.label} refused to {action}: {declined}; {remedy}") from declined

    def _upload(self, local: Path, name: str, resume: bool) -> None:
        final = str(PurePosixPath(self._settings.remote_dir, name))
        path = final + PART_SUFFIX if self._settings.uses_temporary_names else final
        with _reading(local):
            source = local.open("rb")
        with source, self._refusal(f"store {path}", "check remote_dir, and the quota and free space there"):
            if not (resume and self._resume(source, path)):
                self._start_over(source, path)
        if path != final:
            with self._refusal(f"rename {path}", "if it never allows that, set temporary_names = false"):
                self._publish(path, final)

    def _start_over(self, source: BinaryIO, path: str) -> None:
        flags = OpenFlag.WRITE | OpenFlag.CREATE | OpenFlag.TRUNCATE
        try:
            handle = self._sftp.open(path, flags)
        except Declined:
            # Servers differ in the status they give for a missing folder, and some never overwrite.
            self._make_folder()
            with suppress(Declined):
                self._sftp.remove(path)
            handle = self._sftp.open(path, flags)
        with self._sftp.closing(handle):
            size = self._write_from(0, source, handle)
        self._confirm_size(path, size)

    def _resume(self, source: BinaryIO, path: str) -> bool:
        """Finish an earlier upload. Return False if the server does not allow that."""
        try:
            # Compare and write through one handle, since some servers empty a file on opening it to write.
            handle = self._sftp.open(path, OpenFlag.READ | OpenFlag.WRITE)
            with self._sftp.closing(handle):
                there = self._sftp.fstat(handle).size
                if there is None or there > os.fstat(source.fileno()).st_size:
                    return False
                size = self._write_from(self._equal_bytes(source, handle, there), source, handle)
            self._confirm_size(path, size)
        except Declined:
            return False
        return True

    def _equal_bytes(self, source: BinaryIO, handle: bytes, there: int) -> int:
        """Return how many leading bytes of the remote file equal ours.

        Its size is not enough: the file may have a hole, or be from another upload.
        """
        offset = 0
        while offset < there:
            block = _read(source, offset, min(packets.MAX_DIGEST_BYTES, there - offset))
            if packets.RANGE_DIGEST in self._sftp.extensions:
                equal = self._sftp.range_digest(handle, offset, len(block)) == hashlib.sha256(block).digest()
            else:
                equal = self._sftp.read(handle, offset, len(block)) == block
            if not (block and equal):
                break
            offset += len(block)
            self._session.count(len(block))
        return offset

    def _write_from(self, offset: int, source: BinaryIO, handle: bytes) -> int:
        blocks = _blocks(source, offset, self._sftp.write_bytes)
        size = self._sftp.write(handle, offset, blocks, self._session.count)
        self._extension(packets.FSYNC, lambda: self._sftp.fsync(handle))
        return size

    def _confirm_size(self, path: str, size: int) -> None:
        try:
            there = self._sftp.stat(path).size
        except Declined:
            return  # stat is forbidden or the file was taken at once; each write and the close were confirmed
        if there not in (size, None):
            raise Declined(SftpStatus.FAILURE, f"it holds {there} of the {size} bytes that it confirmed")

    def _publish(self, part: str, final: str) -> None:
        """Rename the uploaded file to its final name, replacing any file there."""
        if self._extension(packets.POSIX_RENAME, lambda: self._sftp.posix_rename(part, final)):
            return
        try:
            self._sftp.rename(part, final)
        except Declined as declined:
            if declined.forbidden or declined.status == SftpStatus.NO_SUCH_FILE:
                raise
            # A plain rename refuses an existing name, with a bare "Failure".
            with suppress(Declined):
                self._sftp.remove(final)
            self._sftp.rename(part, final)

    def _extension(self, name: bytes, request: Callable[[], None]) -> bool:
        """Make a request if the server offers and allows it, and tell whether it was made."""
        if name not in self._sftp.extensions:
            return False
        try:
            request()
        except Declined as declined:
            if not declined.forbidden:
                raise
            return False
        return True

    def _make_folder(self) -> None:
        folder = PurePosixPath(self._settings.remote_dir)
        for step in (*reversed(folder.parents), folder):
            if step.name:
                with suppress(Declined):  # it exists, or the next request says what is wrong
                    self._sftp.mkdir(str(step))

    def _fetch(self, name: str, max_bytes: int) -> bytes | None:
        path = posixpath.join(self._settings.receipts_path, name)
        with self._refusal(f"hand over {path}", "check receipts_dir, and its permissions there"):
            try:
                handle = self._sftp.open(path, OpenFlag.READ)
            except Declined as declined:
                if declined.status == SftpStatus.NO_SUCH_FILE:
                    return None
                raise
            with self._sftp.closing(handle):
                receipt = self._sftp.read(handle, 0, max_bytes + 1)
        return within_limit(receipt, name, max_bytes)

    def _probe(self) -> None:
        folder = self._settings.remote_dir
        try:
            mode = self._sftp.stat(folder).mode
        except Declined as declined:
            if declined.status != SftpStatus.NO_SUCH_FILE:
                return  # a server that forbids stat tells us nothing
            self._make_folder()
            with self._refusal(f"create the missing folder {folder}", "check remote_dir"):
                mode = self._sftp.stat(folder).mode
        if mode is not None and stat.S_ISREG(mode):
            raise Retryable(f"{folder} on {self._session.label} is not a folder; check remote_dir")


@contextmanager
def _reading(local: Path | str) -> Iterator[None]:
    """Report an error of the local disk as such, and not as one of the network."""
    try:
        yield
    except OSError as error:
        raise Retryable(f"cannot read {local}: {error.strerror}") from error


def _read(source: BinaryIO, offset: int, length: int) -> bytes:
    with _reading(source.name):
        return os.pread(source.fileno(), length, offset)


def _blocks(source: BinaryIO, offset: int, length: int) -> Iterator[bytes]:
    while block := _read(source, offset, length):
        yield block
        offset += len(block)
