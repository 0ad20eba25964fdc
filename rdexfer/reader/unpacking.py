"""Decompresses a CSV file, within limits that hold whatever the file says of itself."""

import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from isal import igzip, isal_zlib

from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding

MAX_RATIO = 200
BYTES_ALWAYS_ALLOWED = 1024 * 1024
MAX_ZIP_DIRECTORY_BYTES = 256 * 1024  # zipfile holds every entry in memory

_DAMAGE = (igzip.BadGzipFile, isal_zlib.error, zipfile.BadZipFile, zlib.error, EOFError)


class _Unusable(Exception):
    """An intact zip archive that does not hold one plain file."""


@dataclass(frozen=True)
class Compression:
    """A compression format: the bytes that its files start with, and how to open one."""

    magic: bytes
    open: Callable[[Path], AbstractContextManager[IO[bytes]]]


@contextmanager
def _sole_member(path: Path) -> Iterator[IO[bytes]]:
    """Open the only file in a zip archive. Its name is never used as a path."""
    with open(path, "rb") as file:
        # There is no public way to learn the directory's size before it is read.
        end = zipfile._EndRecData(file)  # type: ignore[attr-defined]
        if end and end[zipfile._ECD_SIZE] > MAX_ZIP_DIRECTORY_BYTES:  # type: ignore[attr-defined]
            raise _Unusable("the zip archive holds very many files, expected one")
        try:
            archive = zipfile.ZipFile(file)
            members = [member for member in archive.infolist() if not member.filename.endswith("/")]
            if len(members) != 1:
                raise _Unusable(f"the zip archive holds {len(members)} files, expected one")
            if members[0].flag_bits & 1:
                raise _Unusable("the zip archive is encrypted")
            # zipfile expands the other methods without a bound on memory.
            if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise _Unusable("the zip archive's file is neither deflated nor stored")
            if not 0 <= members[0].header_offset < path.stat().st_size:
                raise zipfile.BadZipFile
            plain = archive.open(members[0])
        except (NotImplementedError, ValueError):
            raise zipfile.BadZipFile from None
        with plain:
            yield plain


COMPRESSIONS = {
    "gzip": Compression(b"\x1f\x8b", igzip.IGzipFile),  # type: ignore[arg-type]
    "zip": Compression(b"PK\3\4", _sole_member),
}


def unpack(path: Path, compression: str, reference: str, chunk_bytes: int) -> Iterator[bytes]:
    """Yield the decompressed bytes. Raises `FatalFinding` if they are damaged or over the limit."""
    allowed = max(BYTES_ALWAYS_ALLOWED, MAX_RATIO * path.stat().st_size)
    try:
        with COMPRESSIONS[compression].open(path) as plain:
            while chunk := plain.read(chunk_bytes):
                if (allowed := allowed - len(chunk)) < 0:
                    message = f"the file expands to more than {MAX_RATIO} times its size"
                    raise FatalFinding(codes.CONTENT_LIMIT_EXCEEDED.finding(message, file=reference))
                yield chunk
    except _Unusable as error:
        raise FatalFinding(codes.INVALID_CSV.finding(str(error), file=reference)) from None
    except _DAMAGE:  # type: ignore[misc]
        message = f"the {compression} data is damaged or cut short"
        raise FatalFinding(codes.INVALID_CSV.finding(message, file=reference)) from None
