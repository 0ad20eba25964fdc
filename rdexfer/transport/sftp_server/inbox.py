"""A depositor's inbox as the listener writes it: flat, regular files only, and within its quota."""

import errno
import os
import stat
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rdexfer.durable import TEMPORARY_PREFIX, fsync_path

FILE_MODE = 0o640
RECOUNT_SECONDS = 5


def is_plain_name(name: str) -> bool:
    """Tell whether a depositor may see and use this file name."""
    return name.isprintable() and not name.startswith(TEMPORARY_PREFIX)


def regular_files(folder: Path) -> Iterator[tuple[str, os.stat_result]]:
    """Yield the name and status of each regular file in `folder`, which need not exist."""
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):  # the agent took it meanwhile
                if stat.S_ISREG((status := entry.stat(follow_symlinks=False)).st_mode):
                    yield entry.name, status


def stat_regular(path: Path) -> os.stat_result:
    """Return the status of a regular file, and raise `PermissionError` for anything else."""
    status = path.lstat()
    if not stat.S_ISREG(status.st_mode):
        raise PermissionError(errno.EACCES, "not a regular file")
    return status


def open_regular(path: Path, flags: int) -> int:
    """Open `path` only if it is a regular file or does not exist, and return the descriptor."""
    with suppress(FileNotFoundError):
        stat_regular(path)
    return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, FILE_MODE)


@dataclass(eq=False)
class UploadFile:
    """A file of the inbox that a session has open."""

    name: str
    descriptor: int
    append: bool


class Inbox:
    """Writes a depositor's inbox within its quota, for all of that depositor's sessions.

    A file counts with its stated size, so the holes of a sparse file count too.

    A client reaches each file through its login folder and through `/inbox`, but finds it listed only in
    the one where it put it. Otherwise a tool that mirrors into the login folder would see copies of its
    uploads in `/inbox`, and delete them. After a restart, all are listed in `/inbox`.
    """

    def __init__(self, folder: Path, quota_bytes: int, max_files: int) -> None:
        self.folder = folder
        self.quota_bytes = quota_bytes
        self._max_files = max_files
        self._lock = threading.Lock()
        self._uploads: set[UploadFile] = set()
        self._in_login_folder: set[str] = set()
        # Between counts these only grow, so they err on the high side as the agent clears the inbox.
        self._bytes = self._files = 0
        self._recount_at = 0.0

    def is_in_login_folder(self, name: str) -> bool:
        """Tell whether the file was last written through the login folder."""
        return name in self._in_login_folder

    def open(self, name: str, flags: int, *, append: bool, login_folder: bool) -> UploadFile:
        """Open a file for writing. `flags` are any of O_CREAT, O_TRUNC and O_EXCL."""
        path = self.folder / name
        with self._lock:
            if flags & os.O_EXCL:
                self._refuse_taken(name)
            try:
                # Never create without a reservation, even if the agent takes the file at this moment.
                descriptor = open_regular(path, os.O_RDWR | flags & ~os.O_CREAT)
            except FileNotFoundError:
                if not flags & os.O_CREAT:
                    raise
                self._reserve(files=1)
                descriptor = open_regular(path, os.O_RDWR | flags)
            upload = UploadFile(name, descriptor, append)
            self._uploads.add(upload)
            self._place(name, login_folder)
        return upload

    def write(self, upload: UploadFile, offset: int, data: bytes) -> None:
        with self._lock:
            status = self._status_in_inbox(upload)
            if upload.append:
                offset = status.st_size
            if data and offset + len(data) > status.st_size:
                self._reserve(size=offset + len(data) - status.st_size)
            while data:
                written = os.pwrite(upload.descriptor, data, offset)
                data, offset = data[written:], offset + written

    def resize(self, upload: UploadFile, size: int) -> None:
        """Cut the file to `size` bytes, or extend it within the quota."""
        with self._lock:
            growth = size - self._status_in_inbox(upload).st_size
            if growth > 0:
                self._reserve(size=growth)
            if growth:
                os.ftruncate(upload.descriptor, size)

    def close(self, upload: UploadFile) -> None:
        """Flush the file and its name to disk, and close it."""
        try:
            os.fsync(upload.descriptor)
            fsync_path(self.folder)
        finally:
            with self._lock:
                self._uploads.remove(upload)
                os.close(upload.descriptor)

    def rename(self, old: str, new: str, *, replace: bool, login_folder: bool) -> None:
        with self._lock:
            stat_regular(self.folder / old)
            if not replace:
                self._refuse_taken(new)
            os.rename(self.folder / old, self.folder / new)
            self._in_login_folder.discard(old)
            self._place(new, login_folder)
            for upload in self._uploads:
                if upload.name == old:
                    upload.name = new
        fsync_path(self.folder)

    def remove(self, name: str, *, login_folder: bool) -> None:
        """Remove a file. One that is in the login folder cannot be removed through `/inbox`."""
        with self._lock:
            stat_regular(self.folder / name)
            if self.is_in_login_folder(name) and not login_folder:
                raise FileNotFoundError(errno.ENOENT, "the file is in the login folder")
            os.unlink(self.folder / name)

    def _place(self, name: str, login_folder: bool) -> None:
        if login_folder:
            self._in_login_folder.add(name)
        else:
            self._in_login_folder.discard(name)

    def _refuse_taken(self, name: str) -> None:
        if os.path.lexists(self.folder / name):
            raise FileExistsError(errno.EEXIST, "the name is taken")

    def _status_in_inbox(self, upload: UploadFile) -> os.stat_result:
        """Return the open file's status, or raise ESTALE if its name no longer leads to it."""
        status = os.fstat(upload.descriptor)
        with suppress(FileNotFoundError):
            if os.path.samestat(status, os.lstat(os.path.join(self.folder, upload.name))):
                return status
        raise OSError(errno.ESTALE, "the file has left the inbox; send it again")

    def _reserve(self, size: int = 0, files: int = 0) -> None:
        """Count more bytes or files against the quota, or raise EDQUOT."""
        if self._excess(size, files) or time.monotonic() > self._recount_at:
            self._recount()
        if excess := self._excess(size, files):
            raise OSError(errno.EDQUOT, excess)
        self._bytes += size
        self._files += files

    def _excess(self, size: int, files: int) -> str | None:
        """Return a message if this addition would exceed a limit, and None otherwise."""
        if size and self._bytes + size > self.quota_bytes:
            return f"the inbox would exceed its quota of {self.quota_bytes} bytes"
        if files and self._files + files > self._max_files:
            return f"the inbox would exceed its limit of {self._max_files} files"
        return None

    def _recount(self) -> None:
        listed = dict(regular_files(self.folder))
        self._in_login_folder.intersection_update(listed)
        # A file that is open takes up space even after it is removed.
        held_open = [os.fstat(upload.descriptor) for upload in self._uploads]
        sizes = {status.st_ino: status.st_size for status in (*listed.values(), *held_open)}
        self._bytes, self._files = sum(sizes.values()), len(listed)
        self._recount_at = time.monotonic() + RECOUNT_SECONDS
