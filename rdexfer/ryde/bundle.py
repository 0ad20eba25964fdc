"""The tar of a deposit, as a stream (Specification 2, A.4 steps 1 and 2)."""

import hashlib
import tarfile
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path, PurePosixPath

from rdexfer.errors import Retryable
from rdexfer.files import FileDigest, combined_sha256, read_chunks, sha256sums, stamp
from rdexfer.model.envelope import Envelope
from rdexfer.model.names import DepositName
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.compressed import BadCompression, ExportFile
from rdexfer.ryde.resend import MAX_PROLOG_BYTES, with_resend


class ExportChanged(Retryable):
    """The export was rewritten while it was being read."""


def export_files(xml: Path, envelope: Envelope) -> list[Path]:
    """Return the deposit's XML and the CSV files that it refers to, each once and as it is stored."""
    return [xml, *(file.path for file in _csv_members(xml, envelope).values())]


def content_sha256(xml: Path, envelope: Envelope, progress: Progress = no_progress) -> str:
    """Return one digest of the export's plain contents, which compressing its files does not change."""

    def sha256(file: ExportFile) -> str:
        try:
            return FileDigest.of("", file.chunks(progress)).sha256
        except BadCompression:
            # The export still needs an identity, under which verification reports the damage.
            return FileDigest.of("", read_chunks(file.path, progress=progress)).sha256

    return combined_sha256(map(sha256, (ExportFile.of_xml(xml), *_csv_members(xml, envelope).values())))


def _csv_members(xml: Path, envelope: Envelope) -> dict[str, ExportFile]:
    """Return the deposit's CSV files by their names in the tar."""
    names = (str(PurePosixPath(reference)) for reference in envelope.csv_files)
    return {name: ExportFile.of_csv(xml, name) for name in names if name != xml.name}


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
        """Return the `content_sha256` of the export as it was read, before `resend` was set."""
        return combined_sha256(self._sources)

    def __iter__(self) -> Iterator[bytes]:
        size = 0
        for chunk in self._entries():
            size += len(chunk)
            yield chunk
        end = 2 * tarfile.BLOCKSIZE
        yield bytes(end + -(size + end) % tarfile.RECORDSIZE)

    def _entries(self) -> Iterator[bytes]:
        revision = self._name.revision
        resend = None if revision == (self._envelope.resend or 0) else revision
        yield from self._file(ExportFile.of_xml(self._xml), f"{self._name}.xml", resend)
        for member, file in _csv_members(self._xml, self._envelope).items():
            yield from self._file(file, member, None)
        if self._checksums:
            sums = sha256sums(self.members)
            yield from self._entry(f"{self._name}.sha256", len(sums), [sums])

    def _file(self, file: ExportFile, member: str, resend: int | None) -> Iterator[bytes]:
        """Yield the tar entry of a file, decompressed. With `resend`, the root's attribute is set too."""
        before = stamp(file.path.stat())
        size = file.plain_size(self._progress)  # a tar header comes before the data
        chunks, start = file.chunks(self._progress), b""
        while len(start) < MAX_PROLOG_BYTES and (chunk := next(chunks, b"")):
            start += chunk
        rewritten = start if resend is None else with_resend(start, resend)
        original = None if resend is None else hashlib.sha256(start)

        def rest() -> Iterator[bytes]:
            for chunk in chunks:
                if original is not None:
                    original.update(chunk)
                yield chunk

        yield from self._entry(member, size + len(rewritten) - len(start), chain([rewritten], rest()))
        if stamp(file.path.stat()) != before:
            raise ExportChanged(f"{file.path} changed while it was being sealed")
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
