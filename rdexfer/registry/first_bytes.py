"""Tells by its first bytes whether a file holds a deposit, whatever its name."""

import bz2
import gzip
import lzma
import os
import re
import stat
import zipfile
import zlib
from collections.abc import Callable
from io import BufferedIOBase
from itertools import islice
from typing import BinaryIO

from rdexfer.files import stamp
from rdexfer.reader.unpacking import BZIP2, GZIP, XZ
from rdexfer.registry.listing import is_companion

HEAD_BYTES = 16 * 1024
MAX_ZIP_MEMBERS = 20

_ROOT = re.compile(rb"<(?:[\w.-]{1,64}:)?deposit\s[^<>]*urn:ietf:params:xml:ns:rde-")
_BEFORE_XML = b"\xef\xbb\xbf\xfe\xff \t\r\n"  # byte order marks and white space
_TAR_MAGIC_OFFSET = 257
_OPENERS: dict[bytes, Callable[[BinaryIO], BufferedIOBase]] = {
    GZIP.magic: gzip.open,
    BZIP2.magic: bz2.open,
    XZ.magic: lzma.open,
}
# zipfile raises RuntimeError for a member that is encrypted, or compressed in a way that it does not know.
_UNREADABLE = OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError


class FirstBytes:
    """Remembers which files hold a deposit, so that each is read once while it is unchanged."""

    def __init__(self) -> None:
        self._this_scan: dict[str, tuple[str, bool]] = {}
        self._last_scan: dict[str, tuple[str, bool]] = {}

    def begin_scan(self) -> None:
        """Forget the files that the last scan did not ask about."""
        self._last_scan, self._this_scan = self._this_scan, {}

    def show_deposit(self, path: str) -> bool:
        """Tell whether the file starts as a deposit does, or is packed and has such a file inside."""
        try:
            status = os.stat(path)
            known = self._last_scan.get(path)
            if known is None or known[0] != stamp(status):
                known = stamp(status), stat.S_ISREG(status.st_mode) and _holds_deposit(path)
        except OSError:
            return False  # nothing says that it is a deposit, so it must not fail the scan
        self._this_scan[path] = known
        return known[1]


def _holds_deposit(path: str) -> bool:
    with open(path, "rb") as file:
        head = file.read(HEAD_BYTES)
        file.seek(0)
        try:
            if head.startswith(b"PK\x03\x04"):
                with zipfile.ZipFile(file) as archive:
                    return _has_deposit_member(archive)
            for magic, open_packed in _OPENERS.items():
                if head.startswith(magic):
                    with open_packed(file) as plain:
                        return _starts_deposit(plain.read(HEAD_BYTES))
        except _UNREADABLE:
            return False
    return _starts_deposit(head)


def _has_deposit_member(archive: zipfile.ZipFile) -> bool:
    members = (member for member in archive.infolist() if not is_companion(member.filename))
    for member in islice(members, MAX_ZIP_MEMBERS):
        with archive.open(member) as file:
            if _starts_deposit(file.read(HEAD_BYTES)):
                return True
    return False


def _starts_deposit(head: bytes) -> bool:
    """Tell whether these are the first bytes of a deposit's XML, or of a tar file that begins with one."""
    text = head.replace(b"\0", b"")  # so that UTF-16 matches too
    is_tar = head.startswith(b"ustar", _TAR_MAGIC_OFFSET)
    return (is_tar or text.lstrip(_BEFORE_XML).startswith(b"<")) and _ROOT.search(text) is not None
