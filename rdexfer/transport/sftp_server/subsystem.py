"""The listener's answers to SFTP requests, on a virtual root that holds `inbox` and `receipts`.

Most senders upload into the folder that they log in to, so `/NAME` is another path for `/inbox/NAME`.
"""

import errno
import hashlib
import itertools
import logging
import os
import posixpath
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from rdexfer.model.names import name_in
from rdexfer.text import printable
from rdexfer.transport import packets
from rdexfer.transport.packets import (
    NO_ATTRIBUTES,
    Attribute,
    Declined,
    OpenFlag,
    Packet,
    PacketStream,
    ProtocolError,
    SftpStatus,
    Type,
    string,
    uint32,
    uint64,
)
from rdexfer.transport.sftp_server.inbox import (
    Inbox,
    UploadFile,
    is_plain_name,
    open_regular,
    regular_files,
    stat_regular,
)

log = logging.getLogger(__name__)

MAX_HANDLES = 8  # per session
MAX_PATH_BYTES = 4096
NAMES_PER_ANSWER = 100
LOGIN_FOLDER, INBOX, RECEIPTS = "", "inbox", "receipts"
WHERE_TO_UPLOAD = "upload into the login folder or /inbox, with no subfolder"

_EXTENSIONS = (packets.POSIX_RENAME, packets.FSYNC, packets.LIMITS, packets.RANGE_DIGEST)
_OS_FLAGS = {OpenFlag.CREATE: os.O_CREAT, OpenFlag.TRUNCATE: os.O_TRUNC, OpenFlag.EXCLUSIVE: os.O_EXCL}
_STATUSES = {errno.ENOENT: SftpStatus.NO_SUCH_FILE, errno.EACCES: SftpStatus.PERMISSION_DENIED}
# These are the depositor's mistakes. Any other error of the file system is logged for the operator.
_UNREMARKABLE = (errno.ENOENT, errno.EEXIST, errno.ENAMETOOLONG)

Answer = tuple[Type, bytes]
H = TypeVar("H")


@dataclass(frozen=True)
class ReceiptFile:
    """A receipt that a session has open for reading."""

    descriptor: int


@dataclass(frozen=True)
class DirectoryEntry:
    """A file or folder as a client sees it."""

    name: str
    mode: int
    size: int = 0
    modified: int = 0

    @classmethod
    def of(cls, name: str, status: os.stat_result) -> "DirectoryEntry":
        """Return the entry for a file with this status."""
        return cls(name, status.st_mode, status.st_size, int(status.st_mtime) % 2**32)

    def attributes(self) -> bytes:
        """Encode the size, mode and times as SFTP attributes."""
        present = uint32(Attribute.SIZE | Attribute.MODE | Attribute.TIMES)
        return present + uint64(self.size) + uint32(self.mode) + uint32(self.modified) * 2

    def listed(self) -> bytes:
        """Encode the entry for a NAME packet."""
        when = time.strftime("%b %d %H:%M", time.gmtime(self.modified))
        long_name = f"{stat.filemode(self.mode)} 1 0 0 {self.size:>12} {when} {self.name}"
        return string(self.name) + string(long_name) + self.attributes()


@dataclass(frozen=True)
class Listing:
    """A folder that a session has open, with the entries that it has not yet read."""

    entries: Iterator[DirectoryEntry]


def _folder_entry(name: str) -> DirectoryEntry:
    return DirectoryEntry(name, stat.S_IFDIR | (0o500 if name == RECEIPTS else 0o700))


def _status(status: int, message: str) -> Answer:
    return Type.STATUS, uint32(status) + string(message) + string("en")


_OK = _status(SftpStatus.OK, "Success")
_END = _status(SftpStatus.EOF, "End of file")


def _absolute(request: Packet) -> str:
    """Read the next field as a normalised path in the virtual root, which `..` cannot leave."""
    raw = request.string()
    path = raw.decode(errors="surrogateescape")
    if len(raw) > MAX_PATH_BYTES or not path.isprintable():
        raise Declined(SftpStatus.PERMISSION_DENIED, "a path must be short, printable UTF-8")
    return posixpath.normpath("/" + path.lstrip("/"))


class Subsystem:
    """One SFTP session of one depositor. `has_tld` tells whether a TLD is this depositor's."""

    def __init__(self, depositor: str, inbox: Inbox, receipts: Path, has_tld: Callable[[str], bool]) -> None:
        self._has_tld = has_tld
        self._depositor = depositor
        self._inbox = inbox
        self._folders = {LOGIN_FOLDER: inbox.folder, INBOX: inbox.folder, RECEIPTS: receipts}
        self._handles: dict[bytes, UploadFile | ReceiptFile | Listing] = {}
        self._numbers = itertools.count()
        self._last_fault = ""
        self._advised = False
        self._handlers: dict[int | bytes, Callable[[Packet], Answer]] = {
            Type.OPEN: self._open,
            Type.CLOSE: self._close,
            Type.READ: self._read,
            Type.WRITE: self._write,
            Type.STAT: self._stat,
            Type.LSTAT: self._stat,
            Type.FSTAT: self._fstat,
            Type.SETSTAT: self._setstat,
            Type.FSETSTAT: self._fsetstat,
            Type.MKDIR: self._mkdir,
            Type.OPENDIR: self._opendir,
            Type.READDIR: self._readdir,
            Type.REMOVE: self._remove,
            Type.REALPATH: self._realpath,
            Type.RENAME: lambda request: self._rename(request, replace=False),
            packets.POSIX_RENAME: lambda request: self._rename(request, replace=True),
            packets.FSYNC: self._fsync,
            packets.LIMITS: self._limits,
            packets.RANGE_DIGEST: self._range_digest,
        }

    def serve(self, stream: PacketStream) -> None:
        """Answer requests until the channel ends, which raises."""
        if stream.receive().type != Type.INIT:
            raise ProtocolError("the SFTP session did not begin with INIT")
        stream.send(Type.VERSION, uint32(packets.VERSION), *(string(e) + string("1") for e in _EXTENSIONS))
        try:
            while True:
                request = stream.receive()
                number = request.uint32()
                kind, body = self._answer(request)
                stream.send(kind, uint32(number), body)
        finally:
            for handle in self._handles.values():
                with suppress(OSError):
                    self._release(handle)

    def _answer(self, request: Packet) -> Answer:
        handler = self._handlers.get(request.string() if request.type == Type.EXTENDED else request.type)
        try:
            return handler(request) if handler else _status(SftpStatus.UNSUPPORTED, "Operation unsupported")
        except Declined as declined:
            return _status(declined.status, str(declined))
        except OverflowError:
            return _status(SftpStatus.BAD_MESSAGE, "the offset is too large")
        except OSError as error:
            cause = error.strerror or "Failure"  # the agent's real paths stay hidden
            if error.errno not in _UNREMARKABLE and cause != self._last_fault:
                log.warning("SFTP request of %s failed: %s", self._depositor, cause)
                self._last_fault = cause  # a refused upload repeats it for every write in flight
            return _status(_STATUSES.get(error.errno or 0, SftpStatus.FAILURE), cause)

    def _locate(self, request: Packet) -> tuple[str, str]:
        """Read the next field as a folder and a file name. The name is empty for a folder itself."""
        path = _absolute(request)
        folder, separator, name = path[1:].partition("/")
        if not separator and folder not in self._folders:
            folder, name = LOGIN_FOLDER, folder
        if folder not in self._folders or "/" in name or not is_plain_name(name):
            if request.type == Type.OPEN:
                self._advise("open", path)
            raise Declined(SftpStatus.NO_SUCH_FILE, f"No such file: {WHERE_TO_UPLOAD}")
        if self._is_foreign_receipt(folder, name):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))  # as if it were not there
        return folder, name

    def _is_foreign_receipt(self, folder: str, name: str) -> bool:
        """Tell whether this is the receipt of another depositor's TLD, since two may share the folder."""
        deposit = name_in(posixpath.splitext(name)[0]) if folder == RECEIPTS else None
        return deposit is not None and not self._has_tld(deposit.tld)

    def _advise(self, verb: str, path: str) -> None:
        """Log a session's first use of a wrong folder, since few clients show the text of a refusal."""
        if not self._advised:
            self._advised = True
            log.warning(
                "%s tried to %s %s; it must %s", self._depositor, verb, printable(path, 200), WHERE_TO_UPLOAD
            )

    def _locate_upload(self, request: Packet) -> tuple[str, bool]:
        """Read the next field as an upload. Return its name, and whether it is in the login folder."""
        folder, name = self._locate(request)
        return _writable(folder, name), folder == LOGIN_FOLDER

    def _handle(self, request: Packet, kind: type[H]) -> H:
        handle = self._handles.get(request.string())
        if not isinstance(handle, kind):
            raise Declined(SftpStatus.PERMISSION_DENIED, "the handle does not allow that")
        return handle

    def _keep(self, opener: Callable[[], UploadFile | ReceiptFile | Listing]) -> Answer:
        """Open something with `opener`, and answer with a new handle for it."""
        if len(self._handles) >= MAX_HANDLES:
            raise Declined(SftpStatus.FAILURE, f"a session may have {MAX_HANDLES} files open")
        key = uint64(next(self._numbers))
        self._handles[key] = opener()
        return Type.HANDLE, string(key)

    def _release(self, handle: UploadFile | ReceiptFile | Listing | None) -> None:
        if isinstance(handle, UploadFile):
            self._inbox.close(handle)
        elif isinstance(handle, ReceiptFile):
            os.close(handle.descriptor)

    def _open(self, request: Packet) -> Answer:
        folder, name = self._locate(request)
        flags = request.uint32()
        if folder == RECEIPTS and name and flags == OpenFlag.READ:
            return self._keep(lambda: ReceiptFile(open_regular(self._folders[folder] / name, os.O_RDONLY)))
        if not flags & OpenFlag.WRITE:
            raise Declined(SftpStatus.PERMISSION_DENIED, "only the files in /receipts can be read")
        os_flags = sum(os_flag for flag, os_flag in _OS_FLAGS.items() if flags & flag)
        name, append = _writable(folder, name), bool(flags & OpenFlag.APPEND)
        return self._keep(
            lambda: self._inbox.open(name, os_flags, append=append, login_folder=folder == LOGIN_FOLDER)
        )

    def _close(self, request: Packet) -> Answer:
        handle = self._handles.pop(request.string(), None)
        self._release(handle)
        if isinstance(handle, UploadFile):
            log.info("%s wrote %s", self._depositor, handle.name)
        return _OK if handle else _status(SftpStatus.FAILURE, "no such handle")

    def _read(self, request: Packet) -> Answer:
        receipt, offset, length = self._handle(request, ReceiptFile), request.uint64(), request.uint32()
        data = os.pread(receipt.descriptor, min(length, packets.MAX_DATA_BYTES), offset)
        return (Type.DATA, string(data)) if data else _END

    def _write(self, request: Packet) -> Answer:
        self._inbox.write(self._handle(request, UploadFile), request.uint64(), request.string())
        return _OK

    def _fsync(self, request: Packet) -> Answer:
        os.fsync(self._handle(request, UploadFile).descriptor)
        return _OK

    def _range_digest(self, request: Packet) -> Answer:
        upload, offset, length = self._handle(request, UploadFile), request.uint64(), request.uint32()
        if length > packets.MAX_DIGEST_BYTES:
            raise Declined(SftpStatus.BAD_MESSAGE, f"a range may be {packets.MAX_DIGEST_BYTES} bytes long")
        return Type.EXTENDED_REPLY, string(
            hashlib.sha256(os.pread(upload.descriptor, length, offset)).digest()
        )

    def _stat(self, request: Packet) -> Answer:
        folder, name = self._locate(request)
        entry = (
            DirectoryEntry.of(name, stat_regular(self._folders[folder] / name))
            if name
            else _folder_entry(folder)
        )
        return Type.ATTRS, entry.attributes()

    def _fstat(self, request: Packet) -> Answer:
        handle = self._handles.get(request.string())
        if not isinstance(handle, UploadFile | ReceiptFile):
            raise Declined(SftpStatus.FAILURE, "no such file handle")
        return Type.ATTRS, DirectoryEntry.of("", os.fstat(handle.descriptor)).attributes()

    def _setstat(self, request: Packet) -> Answer:
        """Set a file's size. Modes and times are ignored, since many clients fail if they are refused."""
        name, login_folder = self._locate_upload(request)
        size = request.attributes().size
        if size is not None:
            upload = self._inbox.open(name, 0, append=False, login_folder=login_folder)
            try:
                self._inbox.resize(upload, size)
            finally:
                self._inbox.close(upload)
        return _OK

    def _fsetstat(self, request: Packet) -> Answer:
        """Do as `_setstat` on an open file. scp overwrites in place, and then cuts off the rest this way."""
        upload, size = self._handle(request, UploadFile), request.attributes().size
        if size is not None:
            self._inbox.resize(upload, size)
        return _OK

    def _mkdir(self, request: Packet) -> Answer:
        path = _absolute(request)
        if path[1:] in self._folders:
            raise FileExistsError(errno.EEXIST, "the folder exists")
        self._advise("make the folder", path)
        raise Declined(SftpStatus.PERMISSION_DENIED, f"folders cannot be made: {WHERE_TO_UPLOAD}")

    def _opendir(self, request: Packet) -> Answer:
        folder, name = self._locate(request)
        if name:
            raise Declined(SftpStatus.NO_SUCH_FILE, "not a folder")
        return self._keep(lambda: Listing(self._entries(folder)))

    def _entries(self, folder: str) -> Iterator[DirectoryEntry]:
        if folder == LOGIN_FOLDER:
            yield from map(_folder_entry, (INBOX, RECEIPTS))
        for name, status in regular_files(self._folders[folder]):
            if self._is_foreign_receipt(folder, name):
                continue
            listed_in = LOGIN_FOLDER if self._inbox.is_in_login_folder(name) else INBOX
            if is_plain_name(name) and folder in (listed_in, RECEIPTS):
                yield DirectoryEntry.of(name, status)

    def _readdir(self, request: Packet) -> Answer:
        entries = itertools.islice(self._handle(request, Listing).entries, NAMES_PER_ANSWER)
        names = [entry.listed() for entry in entries]
        return (Type.NAME, uint32(len(names)) + b"".join(names)) if names else _END

    def _remove(self, request: Packet) -> Answer:
        name, login_folder = self._locate_upload(request)
        self._inbox.remove(name, login_folder=login_folder)
        return _OK

    def _rename(self, request: Packet, replace: bool) -> Answer:
        old, _ = self._locate_upload(request)
        new, login_folder = self._locate_upload(request)
        self._inbox.rename(old, new, replace=replace, login_folder=login_folder)
        return _OK

    def _realpath(self, request: Packet) -> Answer:
        return Type.NAME, uint32(1) + string(_absolute(request)) * 2 + NO_ATTRIBUTES

    def _limits(self, _request: Packet) -> Answer:
        limits = packets.MAX_PACKET_BYTES, packets.MAX_DATA_BYTES, packets.MAX_DATA_BYTES, MAX_HANDLES
        return Type.EXTENDED_REPLY, b"".join(map(uint64, limits))


def _writable(folder: str, name: str) -> str:
    """Return `name` if it is a file of the inbox, and decline otherwise."""
    if folder == RECEIPTS or not name:
        raise Declined(SftpStatus.PERMISSION_DENIED, f"this cannot be changed: {WHERE_TO_UPLOAD}")
    return name
