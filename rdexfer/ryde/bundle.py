"""The tar of a deposit, as a stream (Specification 2, A.4 steps 1 and 2)."""

import hashlib
import os
import tarfile
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path, PurePosixPath

from rdexfer.errors import Retryable
from rdexfer.files import CHUNK_BYTES, FileDigest, combined_sha256, sha256sums, stamp
from rdexfer.model.envelope import Envelope
from rdexfer.model.names import DepositName
from rdexfer.progress import Progress
from rdexfer.ryde.resend import MAX_PROLOG_BYTES, with_resend


class ExportChanged(Retryable):
    """The export was rewritten while it was being read."""


def export_files(xml: Path, envelope: Envelope) -> list[Path]:
    """Return the deposit's XML and the CSV files that it refers to, each once."""
    return list(dict.fromkeys([xml, *(xml.parent / reference for reference in envelope.csv_files)]))


class Bundle:
    """The tar of a deposit. Iterate over it once for its bytes; the digests are complete afterwards."""

    def __init__(self, xml: Path, envelope: Envelope, name: DepositName, checksums: bool, progress: Progress):
        self._xml = xml
        self._envelope = envelope
        self._name = name
        self._checksums = checksums
        self._progress = progress
        self._sources: list[str] = []
        self.mtime = max(int(envelope.watermark.timestamp()), 0)
        self.members: list[FileDigest] = []

    @property
    def export_sha256(self) -> str:
        """Return one digest of the export's files as they were read, before `resend` was set."""
        return combined_sha256(self._sources)

    def __iter__(self) -> Iterator[bytes]:
        size = 0
        for chunk in self._entries():
            size += len(chunk)
            yield chunk
        end = 2 * tarfile.BLOCKSIZE
        yield bytes(end + -(size + end) % tarfile.RECORDSIZE)

    def _entries(self) -> Iterator[bytes]:
        _, *csv_files = export_files(self._xml, self._envelope)
        revision = self._name.revision
        resend = None if revision == (self._envelope.resend or 0) else revision
        yield from self._file(self._xml, f"{self._name}.xml", resend)
        for path in csv_files:
            yield from self._file(path, str(PurePosixPath(path.relative_to(self._xml.parent))), None)
        if self._checksums:
            sums = sha256sums(self.members)
            yield from self._entry(f"{self._name}.sha256", len(sums), [sums])

    def _file(self, path: Path, member: str, resend: int | None) -> Iterator[bytes]:
        """Yield the tar entry of a file. With `resend`, the root's attribute is set on the way."""
        with path.open("rb") as source:
            before = os.fstat(source.fileno())
            start = source.read(MAX_PROLOG_BYTES)
            self._progress(len(start))
            rewritten = start if resend is None else with_resend(start, resend)
            original = None if resend is None else hashlib.sha256(start)

            def rest() -> Iterator[bytes]:
                while chunk := source.read(CHUNK_BYTES):
                    self._progress(len(chunk))
                    if original is not None:
                        original.update(chunk)
                    yield chunk

            size = before.st_size + len(rewritten) - len(start)
            yield from self._entry(member, size, chain([rewritten], rest()))
            if stamp(os.fstat(source.fileno())) != stamp(before):
                raise ExportChanged(f"{path} changed while it was being sealed")
        self._sources.append(self.members[-1].sha256 if original is None else original.hexdigest())

    def _entry(self, name: str, size: int, chunks: Iterable[bytes]) -> Iterator[bytes]:
        header = tarfile.TarInfo(name)
        header.size, header.mtime, header.mode = size, self.mtime, 0o640
        # Plain ustar, unless a name is long or a member reaches 8 GiB.
        yield header.tobuf(tarfile.PAX_FORMAT)
        digest, written = hashlib.sha256(), 0
        for chunk in chunks:
            digest.update(chunk)
            written += len(chunk)
            yield chunk
        if written != size:
            raise ExportChanged(f"{name} changed its size while it was being sealed")
        yield bytes(-size % tarfile.BLOCKSIZE)
        self.members.append(FileDigest(name, size, digest.hexdigest()))
