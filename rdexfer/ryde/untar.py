"""Unpacks a tar stream that holds plain files and nothing else.

tarfile reads each header's fields, but not the stream: it takes a damaged header for the end of
the archive, and reads an extended header of any size into memory.
"""

import hashlib
import os
import tarfile
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath

from rdexfer.files import FileDigest
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.parallel import ordered_map
from rdexfer.streams import Chunk, Malformed, Reader, gathered

MAX_EXTENDED_HEADER_BYTES = 64 * 1024
MAX_NAME_BYTES = 1024
MAX_NAME_PART_BYTES = 255
MAX_NAME_PARTS = 16
_QUEUED_CHUNKS = 8
_KINDS = {
    tarfile.LNKTYPE: "a hard link",
    tarfile.SYMTYPE: "a symbolic link",
    tarfile.CHRTYPE: "a device",
    tarfile.BLKTYPE: "a device",
    tarfile.FIFOTYPE: "a named pipe",
}


def untar(tar: Reader, into: Path, max_members: int) -> list[FileDigest]:
    """Write each member below the empty folder `into`."""
    members = []
    for header in _headers(tar, max_members):
        if not header.isdir() and header.type not in (tarfile.REGTYPE, tarfile.AREGTYPE):
            raise _unsafe(header.name, f"is {_KINDS.get(header.type, 'not a plain file')}")
        name = _safe_name(header.name)
        if not header.isdir():
            sha256 = _write(into, name, tar.take(header.size))
            members.append(FileDigest(str(name), header.size, sha256))
            tar.read(-header.size % tarfile.BLOCKSIZE)
    if any(bytes(chunk).strip(b"\0") for chunk in tar.rest()):
        raise Malformed("data follows the end of the tar")
    return members


def _headers(tar: Reader, max_members: int) -> Iterator[tarfile.TarInfo]:
    """Yield each member's header, with GNU long names and PAX records applied."""
    extended: dict[str, str] = {}
    members = extensions = 0
    while (block := tar.read(tarfile.BLOCKSIZE)).strip(b"\0"):
        try:
            header = tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape")
        except tarfile.TarError as error:
            raise Malformed(f"expected a tar header, found other data ({error})") from error
        if header.type in (tarfile.GNUTYPE_LONGNAME, tarfile.XHDTYPE, tarfile.XGLTYPE):
            extensions += 1
            extended |= _extended(tar, header)
        else:
            members += 1
            yield _with(header, extended)
            extended = {}
        if members > max_members or extensions > 2 * max_members:
            raise FatalFinding(codes.BUNDLE_TOO_LARGE.finding(f"the tar has more than {max_members} members"))


def _extended(tar: Reader, header: tarfile.TarInfo) -> dict[str, str]:
    if not 0 <= header.size <= MAX_EXTENDED_HEADER_BYTES:
        raise Malformed(f"an extended tar header is over {MAX_EXTENDED_HEADER_BYTES} bytes long")
    data = tar.read(header.size + -header.size % tarfile.BLOCKSIZE)[: header.size]
    if header.type == tarfile.GNUTYPE_LONGNAME:
        return {"path": data.rstrip(b"\0").decode(errors="surrogateescape")}
    records = {}
    while data:  # POSIX pax: "<length> <key>=<value>\n"
        digits, _, _ = data[:8].partition(b" ")
        if not digits.isdigit() or not len(digits) + 1 < int(digits) <= len(data):
            raise Malformed("a PAX record is damaged")
        key, _, value = (
            data[len(digits) + 1 : int(digits) - 1].decode(errors="surrogateescape").partition("=")
        )
        records[key] = value
        data = data[int(digits) :]
    return records if header.type == tarfile.XHDTYPE else {}


def _with(header: tarfile.TarInfo, extended: dict[str, str]) -> tarfile.TarInfo:
    header.name = extended.get("path", header.name)
    size = extended.get("size", str(header.size))
    if not (size.isascii() and size.isdigit() and len(size) < 20):
        raise Malformed("a tar member's size is not a number")
    header.size = int(size)
    if any(key.startswith("GNU.sparse.") for key in extended):
        header.type = tarfile.GNUTYPE_SPARSE
    return header


def _unsafe(name: str, reason: str) -> FatalFinding:
    return FatalFinding(codes.UNSAFE_MEMBER.finding(f"the tar member {reason}", file=name))


def _safe_name(name: str) -> PurePosixPath:
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts:
        raise _unsafe(name, "has a path outside the bundle")
    if not name.isprintable():
        raise _unsafe(name, "has a name with control characters, or one that is not UTF-8")
    too_long = len(name.encode()) > MAX_NAME_BYTES or len(path.parts) > MAX_NAME_PARTS
    if too_long or any(len(part.encode()) > MAX_NAME_PART_BYTES for part in path.parts):
        raise _unsafe(name, "has too long a name")
    return path


def _write(into: Path, name: PurePosixPath, chunks: Iterable[Chunk]) -> str:
    """Write one member and return its SHA-256. Another thread does both, while this one inflates."""
    try:
        (into / name).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(into / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except (FileExistsError, NotADirectoryError, IsADirectoryError):
        raise _unsafe(str(name), "has the name of an earlier one") from None
    digest = hashlib.sha256()
    with open(descriptor, "wb") as out:

        def consume(chunk: Chunk) -> None:
            digest.update(chunk)
            out.write(chunk)

        for _ in ordered_map(consume, gathered(chunks), threads=1, ahead=_QUEUED_CHUNKS, name="untar"):
            pass
    return digest.hexdigest()
