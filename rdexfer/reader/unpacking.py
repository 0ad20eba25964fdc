"""Decompresses exports and CSV files, within limits that hold whatever a file says of itself."""

import bz2
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

from isal import igzip_lib, isal_zlib

from rdexfer.progress import Progress, no_progress

MAX_RATIO = 200
MAX_XZ_MEMORY_BYTES = 128 * 1024 * 1024  # what `xz -9` writes needs 65 MiB
MAX_ZIP_DIRECTORY_BYTES = 256 * 1024  # zipfile holds every entry in memory

_READ_BYTES = 64 * 1024

_Decompressor = igzip_lib.IgzipDecompressor | bz2.BZ2Decompressor | lzma.LZMADecompressor


class UnpackingError(Exception):
    """The file cannot be decompressed. The message says why, and quotes none of its data."""


class CutShort(UnpackingError):
    """The data is right so far, but ends too early."""


class OverLimit(UnpackingError):
    """Decompressing would take more space or memory than is allowed."""


@dataclass(frozen=True)
class Compression:
    """A compression format, and how to recognise and read its files."""

    name: str
    suffix: str
    magic: bytes
    decompressor: Callable[[], _Decompressor] | None  # None for an archive, which is not read as a stream


GZIP = Compression("gzip", ".gz", b"\x1f\x8b", partial(igzip_lib.IgzipDecompressor, igzip_lib.DECOMP_GZIP))
BZIP2 = Compression("bzip2", ".bz2", b"BZh", bz2.BZ2Decompressor)
XZ = Compression("xz", ".xz", b"\xfd7zXZ\0", partial(lzma.LZMADecompressor, memlimit=MAX_XZ_MEMORY_BYTES))
ZIP = Compression("zip", ".zip", b"PK\3\4", None)


def unpack(
    path: Path,
    compression: Compression,
    chunk_bytes: int,
    bytes_always_allowed: int,
    progress: Progress = no_progress,
) -> Iterator[bytes]:
    """Yield the decompressed bytes, in chunks of `chunk_bytes` but for the last, or raise `UnpackingError`.

    `progress` gets the compressed bytes as they are read.
    """
    allowed = max(bytes_always_allowed, MAX_RATIO * path.stat().st_size)
    with open(path, "rb") as file:
        if compression is ZIP:
            parts = _sole_zip_member(file, path.stat().st_size, chunk_bytes)
        else:
            parts = _streams(file, compression, chunk_bytes, progress)
        for chunk in parts:
            if (allowed := allowed - len(chunk)) < 0:
                raise OverLimit(f"the file expands to more than {MAX_RATIO} times its size")
            yield chunk


def _streams(
    file: BinaryIO, compression: Compression, chunk_bytes: int, progress: Progress
) -> Iterator[bytes]:
    """Yield the data of each stream in turn. `cat` and parallel compressors write several into one file."""
    assert compression.decompressor is not None

    def read() -> bytes:
        data = file.read(_READ_BYTES)
        progress(len(data))
        return data

    parts: list[bytes] = []
    room, pending = chunk_bytes, read()
    while True:
        stream = compression.decompressor()
        while not stream.eof:
            at_end = stream.needs_input and not (pending := pending or read())
            data, pending = _decompress(stream, compression, pending, room), b""
            if at_end and not data and not stream.eof:
                raise CutShort(f"the {compression.name} data is cut short")
            if data:
                parts.append(data)
                room -= len(data)
            if not room:
                yield b"".join(parts)
                parts, room = [], chunk_bytes
        # Zeros may follow a stream: xz specifies them, and tapes add them.
        pending = stream.unused_data.lstrip(b"\0")
        # ISA-L misreads a gzip header that it gets in two parts.
        while len(pending) < _READ_BYTES and (more := read()):
            pending = (pending + more).lstrip(b"\0")
        if not pending:
            break
        if not compression.magic.startswith(pending[: len(compression.magic)]):
            raise UnpackingError(f"other bytes follow the end of the {compression.name} data")
    if parts:
        yield b"".join(parts)


def _decompress(stream: _Decompressor, compression: Compression, data: bytes, max_bytes: int) -> bytes:
    try:
        return stream.decompress(data, max_bytes)
    except (OSError, isal_zlib.error, lzma.LZMAError) as error:  # type: ignore[misc]
        if "Memory usage limit" in str(error):  # lzma has one class for all its errors
            raise OverLimit(
                f"the xz data needs more than {MAX_XZ_MEMORY_BYTES // 2**20} MiB of memory to decompress;"
                " compress it with a smaller dictionary, as xz -9 does"
            ) from None
        raise UnpackingError(f"the {compression.name} data is damaged") from None


class _GuardedZipReader:
    """The file under a `ZipFile`, which refuses to read a directory over `MAX_ZIP_DIRECTORY_BYTES`.

    zipfile has no limit of its own. It asks for the whole directory in one read, when it is opened.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.seek, self.tell, self.seekable = file.seek, file.tell, file.seekable
        self.directory_is_read = False

    def read(self, size: int = -1, /) -> bytes:
        if size > MAX_ZIP_DIRECTORY_BYTES and not self.directory_is_read:
            raise UnpackingError("the zip archive holds very many files, expected one")
        return self._file.read(size)


def _sole_zip_member(file: BinaryIO, size: int, chunk_bytes: int) -> Iterator[bytes]:
    """Yield the data of the only file in a zip archive. Its name is never used as a path."""
    with suppress(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError):
        guarded = _GuardedZipReader(file)
        archive = zipfile.ZipFile(guarded)
        guarded.directory_is_read = True
        members = [member for member in archive.infolist() if not member.filename.endswith("/")]
        if len(members) != 1:
            raise UnpackingError(f"the zip archive holds {len(members)} files, expected one")
        if members[0].flag_bits & 1:
            raise UnpackingError("the zip archive is encrypted")
        # zipfile expands the other methods without a bound on memory.
        if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise UnpackingError("the zip archive's file is neither deflated nor stored")
        if 0 <= members[0].header_offset < size:
            with archive.open(members[0]) as plain:
                yield from iter(partial(plain.read, chunk_bytes), b"")
            return
    raise UnpackingError("the zip data is damaged or cut short")
