"""From authenticated pieces to the deposit's files (Specification 2, A.8 steps 2 and 3)."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from rdexfer.config import Limits
from rdexfer.files import FileDigest, combined_sha256, read_chunks
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.openpgp import Engine, PlainFile
from rdexfer.openpgp.packets import Tag
from rdexfer.progress import Progress
from rdexfer.ryde.authenticate import Authenticated
from rdexfer.ryde.untar import untar
from rdexfer.streams import Chunk, Malformed, Reader, decompressed

RATIO_FREE_BYTES = 256 * 1024 * 1024  # up to this size a deposit may be compressed to any degree
MAX_CHECKSUM_LIST_BYTES = 16 * 1024 * 1024
_GZIP_MAGIC = b"\x1f\x8b"
_CHECKSUM_LINE = re.compile(r"([0-9a-fA-F]{64}) [ *](.+)")


@dataclass(frozen=True)
class Unsealed:
    """The files of a deposit that has been decrypted and unpacked."""

    xml: Path
    members: tuple[FileDigest, ...]  # named from the XML's folder
    checksums: str | None  # the member that lists the others' digests
    findings: tuple[Finding, ...]

    @property
    def content_sha256(self) -> str:
        """Return a digest that is the same for the same files, however they were packed and encrypted."""
        return combined_sha256(sorted(m.sha256 for m in self.members if m.name != self.checksums))


@contextmanager
def decrypted(engine: Engine, signed: Authenticated, limits: Limits) -> Iterator[PlainFile]:
    """Yield the file inside the encrypted message. Reading its data stops at the size that `limits` allow."""
    message = signed.summary
    if message.encryption is None:
        raise FatalFinding(codes.NOT_ENCRYPTED.finding(f"the file is not encrypted: {message.fault}"))
    if message.fault or not message.recipients:
        reason = message.fault or "it is not encrypted to a public key"
        raise FatalFinding(codes.DECRYPTION_FAILED.finding(f"the message cannot be decrypted: {reason}"))
    ciphertext = read_chunks(*(piece.ryde for piece in signed.pieces), progress=engine.progress)
    with engine.decrypt(ciphertext, message) as file:
        yield replace(file, data=_bounded(file.data, signed, limits, engine.progress))


def _bounded(
    chunks: Iterable[Chunk], signed: Authenticated, limits: Limits, progress: Progress
) -> Iterator[Chunk]:
    allowed = min(limits.max_unpacked_bytes, max(RATIO_FREE_BYTES, limits.max_unpacked_ratio * signed.size))
    size = 0
    for chunk in chunks:
        progress(0)
        if (size := size + len(chunk)) > allowed:
            message = f"{signed.size} bytes unpack to more than {allowed}; see [limits]"
            raise FatalFinding(codes.BUNDLE_TOO_LARGE.finding(message))
        yield chunk


def unseal(engine: Engine, signed: Authenticated, into: Path, limits: Limits) -> Unsealed:
    """Decrypt and unpack into the empty folder `into`, which the caller discards if this fails."""
    findings = list(signed.findings)
    if signed.summary.encryption is Tag.ENCRYPTED:
        findings.append(codes.NO_INTEGRITY_PACKET.finding("the message has no integrity packet (MDC)"))
    with decrypted(engine, signed, limits) as file:
        tar = Reader(file.data)
        if tar.peek(2) == _GZIP_MAGIC:
            findings.append(codes.GZIPPED_TAR.finding("expected a plain tar, found a gzipped one"))
            tar = Reader(_bounded(decompressed(tar.rest(), "gzip"), signed, limits, engine.progress))
        try:
            members = untar(tar, into, limits.max_members)
        except Malformed as error:
            raise FatalFinding(codes.INVALID_TAR.finding(f"the tar cannot be read: {error}")) from error

    xml = _deposit_xml(members, signed.pieces[0].ryde.stem)
    members = [replace(member, name=_relative(member.name, xml.parent)) for member in members]
    checksums = next((m for m in members if m.name == xml.with_suffix(".sha256").name), None)
    if checksums is not None:
        _check_sums(into / xml.parent, checksums, members)
    return Unsealed(into / xml, tuple(members), checksums.name if checksums else None, tuple(findings))


def _deposit_xml(members: list[FileDigest], stem: str) -> PurePosixPath:
    """Return the member that is the deposit: the only XML file, or the one named `stem`.xml."""
    paths = (PurePosixPath(member.name) for member in members)
    found = [path for path in paths if path.suffix.lower() == ".xml" and len(path.parts) <= 2]
    if len(found) > 1:
        found = [path for path in found if path.stem == stem] or found
    if len(found) != 1:
        raise FatalFinding(
            codes.NO_DEPOSIT_XML.finding(f"expected {stem}.xml in the tar, found {len(found)} XML files")
        )
    return found[0]


def _relative(name: str, folder: PurePosixPath) -> str:
    path = PurePosixPath(name)
    return str(path.relative_to(folder) if path.is_relative_to(folder) else ".." / path)


def _check_sums(folder: Path, checksums: FileDigest, members: list[FileDigest]) -> None:
    """Raise unless the list `checksums` names exactly the other members, with their digests."""

    def mismatch(message: str, file: str) -> FatalFinding:
        return FatalFinding(codes.MEMBER_CHECKSUM_MISMATCH.finding(message, file=file))

    if checksums.size > MAX_CHECKSUM_LIST_BYTES:
        raise mismatch(f"the list of checksums is over {MAX_CHECKSUM_LIST_BYTES} bytes long", checksums.name)
    listed = {}
    text = (folder / checksums.name).read_text("utf-8-sig", errors="replace")
    for line in filter(None, text.splitlines()):
        if (match := _CHECKSUM_LINE.fullmatch(line)) is None:
            raise mismatch("expected lines as sha256sum writes them", checksums.name)
        listed[str(PurePosixPath(match[2]))] = match[1].lower()
    found = {member.name: member.sha256 for member in members if member is not checksums}
    for name in sorted(listed.keys() | found.keys()):
        if listed.get(name) != found.get(name):
            expected, actual = listed.get(name, "no such file"), found.get(name, "no such file")
            raise mismatch(f"{checksums.name} says {expected}, the tar has {actual}", name)
