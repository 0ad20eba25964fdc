"""Stores one file on an SFTP server. It needs only open, write and close; all else is used if allowed."""

import hashlib
import logging
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from rdexfer.errors import Retryable
from rdexfer.transport import packets
from rdexfer.transport.packets import Declined, OpenFlag, SftpStatus
from rdexfer.transport.remote import PART_SUFFIX
from rdexfer.transport.sftp_client.requests import Requests

log = logging.getLogger(__name__)

# Limits the copies that pile up on a server that lets nothing be replaced, removed or renamed.
MAX_SPARE_NAMES = 9


class FileUpload:
    """The steps of one upload over one connection. A step that the server refuses raises `Declined`."""

    def __init__(
        self, sftp: Requests, source: BinaryIO, final: str, temporary: bool, count: Callable[[int], None]
    ) -> None:
        self._sftp = sftp
        self._source = source
        self._size = os.fstat(source.fileno()).st_size
        self._count = count
        self.final = final
        self.path = final + PART_SUFFIX if temporary else final
        self.resumed_at = 0

    def resume(self) -> None:
        """Finish an earlier upload, from the first block that differs."""
        # Compare and write through one handle, since some servers empty a file on opening it to write.
        handle = self._sftp.open(self.path, OpenFlag.READ | OpenFlag.WRITE)
        with self._sftp.closing(handle):
            there = self._sftp.fstat(handle).size
            if there is None or there > self._size:
                raise Declined(SftpStatus.FAILURE, "the file there is longer, or of unknown size")
            self.resumed_at = self._equal_bytes(handle, there)
            self._write_from(self.resumed_at, handle)
        self._confirm_size()

    def remove_leftover(self) -> None:
        """Remove what an earlier attempt left, if allowed. Some servers open it but cannot replace it."""
        with suppress(Declined):
            self._sftp.remove(self.path)

    def start_over(self) -> None:
        """Send the whole file."""
        try:
            handle = self._create()
        except Declined:
            if not self._is_delivered():
                raise
            self.path = self.final
            return
        with self._sftp.closing(handle):
            self._write_from(0, handle)
        self._confirm_size()

    def publish(self) -> None:
        """Rename the uploaded file to its final name, replacing any file there."""
        if self.path == self.final:
            return
        try:
            self._rename_to_final()
        except Declined:
            if not self._is_delivered():
                raise
            self.remove_leftover()

    def _create(self) -> bytes:
        """Open an empty file, under a spare temporary name if a leftover blocks the usual one."""
        flags = OpenFlag.WRITE | OpenFlag.CREATE | OpenFlag.TRUNCATE
        with suppress(Declined):
            return self._sftp.open(self.path, flags)
        # Servers differ in the status they give for a missing folder, and some never overwrite.
        make_folder(self._sftp, str(PurePosixPath(self.path).parent))
        self._free_name(self.path)
        try:
            return self._sftp.open(self.path, flags)
        except Declined:
            if self.path == self.final:
                raise
            for number in range(1, MAX_SPARE_NAMES + 1):
                spare = f"{self.final}.{number}{PART_SUFFIX}"
                with suppress(Declined):
                    handle = self._sftp.open(spare, flags)
                    self.path = spare
                    return handle
            raise

    def _free_name(self, path: str) -> None:
        """Remove any file at `path`, or else rename it, as far as the server allows."""
        try:
            self._sftp.remove(path)
        except Declined as declined:
            if declined.status != SftpStatus.NO_SUCH_FILE:
                with suppress(Declined):
                    self._sftp.rename(path, self._unused_name())

    def _unused_name(self) -> str:
        return f"{self.final}.{secrets.token_hex(4)}{PART_SUFFIX}"

    def _rename_to_final(self) -> None:
        if packets.POSIX_RENAME in self._sftp.extensions:
            with suppress(Declined):  # servers announce it even where their storage cannot do it
                return self._sftp.posix_rename(self.path, self.final)
        try:
            return self._sftp.rename(self.path, self.final)
        except Declined as declined:
            if declined.status == SftpStatus.NO_SUCH_FILE:
                raise
            if declined.forbidden:
                # That may mean "not over a file" or "never". Find out before the old file is given up.
                trial = self._unused_name()
                self._sftp.rename(self.path, trial)
                self._sftp.rename(trial, self.path)
        self._free_name(self.final)  # a plain rename refuses an existing name
        return self._sftp.rename(self.path, self.final)

    def _is_delivered(self) -> bool:
        """Tell whether the final name holds exactly our bytes, from an attempt whose last answer was lost."""
        try:
            handle = self._sftp.open(self.final, OpenFlag.READ)
            with self._sftp.closing(handle):
                return self._ends_like_ours(handle) and self._equal_bytes(handle, self._size) == self._size
        except Declined:
            return False

    def _equal_bytes(self, handle: bytes, there: int) -> int:
        """Return how many leading bytes of the remote file equal ours.

        Its size is not enough: the file may have a hole, or be from another upload.
        """
        offset = 0
        if packets.RANGE_DIGEST in self._sftp.extensions:
            with closing(self._sftp.range_digests(handle, there)) as digests:
                for length, digest in digests:
                    if hashlib.sha256(self._read(offset, length)).digest() != digest:
                        break
                    offset += length
                    self._count(length)
        else:
            with closing(self._sftp.read_ahead(handle, there)) as blocks:
                for block in blocks:
                    if self._read(offset, len(block)) != block:
                        break
                    offset += len(block)
                    self._count(len(block))
        return offset

    def _ends_like_ours(self, handle: bytes) -> bool:
        """Tell whether the remote file has our last byte, and nothing after it."""
        last = max(self._size - 1, 0)
        return self._sftp.read(handle, last, 2) == self._read(last, 2)

    def _write_from(self, offset: int, handle: bytes) -> None:
        self._sftp.write(handle, offset, self._blocks(offset), self._count)
        if packets.FSYNC in self._sftp.extensions:
            try:
                self._sftp.fsync(handle)
            except Declined as declined:
                if not declined.forbidden:
                    raise

    def _confirm_size(self) -> None:
        """Raise if the server shows that it holds less or more than it confirmed."""
        try:
            there = self._sftp.stat(self.path).size
        except Declined:
            return  # stat is forbidden or the file was taken at once; each write and the close were confirmed
        if there in (self._size, None):
            return
        try:  # the size may come from a cache, or be that of an encrypted copy
            handle = self._sftp.open(self.path, OpenFlag.READ)
            with self._sftp.closing(handle):
                whole = self._ends_like_ours(handle)
        except Declined:
            # Some servers pass each file on and list it as empty. They have nothing to resume from.
            whole = there == 0 and self.resumed_at == 0
        if not whole:
            raise Declined(
                SftpStatus.FAILURE, f"it holds {there} of the {self._size} bytes that it confirmed"
            )
        log.info(
            "the server confirmed all %d bytes of %s, and lists it with %d", self._size, self.path, there
        )

    def _read(self, offset: int, length: int) -> bytes:
        with reading(self._source.name):
            return os.pread(self._source.fileno(), length, offset)

    def _blocks(self, offset: int) -> Iterator[bytes]:
        while block := self._read(offset, self._sftp.write_bytes):
            yield block
            offset += len(block)


def make_folder(sftp: Requests, path: str) -> None:
    """Create a remote folder and its parents, as far as the server allows."""
    folder = PurePosixPath(path)
    for step in (*reversed(folder.parents), folder):
        if step.name:
            with suppress(Declined):  # it exists, or the next request says what is wrong
                sftp.mkdir(str(step))


@contextmanager
def reading(local: Path | str) -> Iterator[None]:
    """Report an error of the local disk as such, and not as one of the network."""
    try:
        yield
    except OSError as error:
        raise Retryable(f"cannot read {local}: {error.strerror}") from error
