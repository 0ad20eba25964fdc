"""Reads the files of an export, which may have been compressed with gzip, bzip2 or xz.

A file's name decides how it is read, and its bytes must agree. The XML in a sealed deposit is named `.xml`,
so nothing here lets a sender put compressed files in place of the plain ones that the standards require.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rdexfer.files import CHUNK_BYTES
from rdexfer.model import codes
from rdexfer.model.findings import Code, FatalFinding, Finding
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.unpacking import BZIP2, GZIP, XZ, Compression, CutShort, OverLimit, UnpackingError, unpack
from rdexfer.reader.xml_boundaries import Unfinished

BYTES_ALWAYS_ALLOWED = 256 * 1024 * 1024  # as an agent allows for a sealed deposit

_BY_SUFFIX = {compression.suffix: compression for compression in (GZIP, BZIP2, XZ)}
_MAGIC_BYTES = max(len(compression.magic) for compression in _BY_SUFFIX.values())
_EXPORT_NAME = re.compile(rf"(.+)\.xml(?:{'|'.join(map(re.escape, _BY_SUFFIX))})?", re.I | re.S | re.A)


class BadCompression(FatalFinding):
    """The file cannot be decompressed as its name says."""


class UnfinishedCompression(BadCompression, Unfinished):
    """The compressed data ends too early, as it does while the file is being written."""


def export_stem(path: Path) -> str | None:
    """Return the name without `.xml` and any `.gz`, `.bz2` or `.xz`, or None if it is not a deposit's."""
    named = _EXPORT_NAME.fullmatch(path.name)
    return named[1] if named else None


def compression_of(path: Path) -> Compression | None:
    """Return the compression that the name of `path` states, in any letter case."""
    return _BY_SUFFIX.get(path.suffix.lower())


def compressed_copy(path: Path) -> Path | None:
    """Return the file that gzip, bzip2 or xz has made of `path`, if there is one."""
    for suffix in (*_BY_SUFFIX, *map(str.upper, _BY_SUFFIX)):
        # Unlike Path.is_file, this raises nothing if the suffix makes the name too long.
        if os.path.isfile(f"{path}{suffix}"):
            return Path(f"{path}{suffix}")
    return None


def why_missing(path: Path) -> str:
    """Return the end of a sentence about a CSV file that a deposit names and that cannot be found."""
    if (copy := compressed_copy(path)) is None:
        return "is not there"
    return (
        f"is there only with {copy.suffix} added; decompress it. Such a file is read only if the XML"
        " is compressed too, and the file has no compression attribute"
    )


def plain_chunks(
    path: Path, progress: Progress = no_progress, chunk_bytes: int = CHUNK_BYTES
) -> Iterator[bytes]:
    """Yield the plain bytes of a deposit's XML file, or raise `BadCompression`."""
    return ExportFile.of_xml(path).chunks(progress, chunk_bytes)


@dataclass(frozen=True)
class ExportFile:
    """A file of an export, and the compression that was applied to it after the export was written."""

    path: Path
    compression: Compression | None
    is_xml: bool

    @classmethod
    def of_xml(cls, xml: Path) -> "ExportFile":
        """Return the deposit's XML file."""
        return cls(xml, compression_of(xml), is_xml=True)

    @classmethod
    def of_csv(cls, xml: Path, reference: str) -> "ExportFile":
        """Return the CSV file that `xml` refers to. It may be missing.

        `gzip *` compresses the CSV files along with the XML, which goes on naming them as they were.
        """
        path = xml.parent / reference
        if compression_of(xml) and not path.exists() and (copy := compressed_copy(path)):
            return cls(copy, compression_of(copy), is_xml=False)
        return cls(path, None, is_xml=False)

    def chunks(self, progress: Progress = no_progress, chunk_bytes: int = CHUNK_BYTES) -> Iterator[bytes]:
        """Yield the bytes that the exporter wrote. `progress` gets the bytes as they are stored."""
        with open(self.path, "rb", buffering=0) as file:
            if self.compression is None:
                chunk = file.read(chunk_bytes)
                if self.is_xml:
                    self._check_name(chunk)
                while chunk:
                    progress(len(chunk))
                    yield chunk
                    chunk = file.read(chunk_bytes)
                return
            self._check_name(file.read(_MAGIC_BYTES))
        try:
            yield from unpack(self.path, self.compression, chunk_bytes, BYTES_ALWAYS_ALLOWED, progress)
        except CutShort as error:
            raise UnfinishedCompression(self._finding(str(error))) from None
        except OverLimit as error:
            raise BadCompression(self._finding(str(error), codes.CONTENT_LIMIT_EXCEEDED)) from None
        except UnpackingError as error:
            raise BadCompression(self._finding(str(error))) from None

    def plain_size(self, progress: Progress = no_progress) -> int:
        """Return how many bytes `chunks` yields. A compressed file is read for it, and no bytes reported."""
        if self.compression is None:
            return self.path.stat().st_size
        return sum(map(len, self.chunks(lambda _done: progress(0))))

    def _check_name(self, head: bytes) -> None:
        """Raise `BadCompression` unless a file that starts with `head` can be what its name says."""
        named = self.compression
        found = next((each for each in _BY_SUFFIX.values() if head.startswith(each.magic)), None)
        if found is named or (named and named.magic.startswith(head)):
            return
        if found:
            message = f"the file is {found.name} data, but its name does not end in {found.suffix}; rename it"
        else:
            assert named is not None
            message = f"the name ends in {self.path.suffix}, but the file is not {named.name} data"
        raise BadCompression(self._finding(message))

    def _finding(self, message: str, code: Code | None = None) -> Finding:
        usual = codes.XML_PARSE_ERROR if self.is_xml else codes.INVALID_CSV
        return (code or usual).finding(message, file=self.path.name)
