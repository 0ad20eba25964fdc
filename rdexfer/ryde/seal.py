"""From an export to signed pieces (Specification 2, A.4)."""

import hashlib
import sys
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from rdexfer.config import Destination
from rdexfer.durable import durable_write, write_bytes
from rdexfer.errors import Retryable
from rdexfer.files import FileDigest, read_chunks
from rdexfer.model.envelope import Envelope
from rdexfer.model.findings import FatalFinding
from rdexfer.model.names import DepositName
from rdexfer.openpgp import Engine, PlainFile
from rdexfer.openpgp.deflate import Compression
from rdexfer.ryde.authenticate import NAME_NOTATION, PIECES_NOTATION
from rdexfer.ryde.bundle import Bundle
from rdexfer.streams import Reader


@dataclass(frozen=True)
class Sealed:
    """The digests of what sealing wrote, packed and read."""

    files: tuple[FileDigest, ...]  # in the order they are sent: each .ryde, then its .sig
    members: tuple[FileDigest, ...]
    export_sha256: str


def seal(
    engine: Engine,
    xml: Path,
    envelope: Envelope,
    name: DepositName,
    destination: Destination,
    out: Path,
    compression: Compression = "fast",
) -> Sealed:
    """Write the pieces and signatures into `out`, which the caller discards if this fails."""
    bundle = Bundle(xml, envelope, name, destination.uses_checksums, engine.progress)
    file = PlainFile(bundle, f"{name}.tar", bundle.mtime, compression)
    files = encrypt_and_sign(engine, file, name, destination, out)
    return Sealed(files, tuple(bundle.members), bundle.export_sha256)


def encrypt_and_sign(
    engine: Engine, file: PlainFile, name: DepositName, destination: Destination, out: Path
) -> tuple[FileDigest, ...]:
    """Encrypt `file`, split the message into pieces in `out`, and sign each piece."""
    with closing(engine.encrypt(file, destination.recipients)) as message:
        pieces = list(_split(Reader(message), name, destination, out))
    files: list[FileDigest] = []
    for piece in pieces:
        notations = {NAME_NOTATION: piece.name, PIECES_NOTATION: str(len(pieces))}
        files += piece, sign_file(engine, out / piece.name, notations, destination.armor_signatures)
    return tuple(files)


def sign_file(engine: Engine, path: Path, notations: dict[str, str], armor: bool = False) -> FileDigest:
    """Write a signature beside `path`, after checking it as the receiver will."""
    signature = engine.sign(read_chunks(path), notations, armor=armor)
    try:
        engine.verify(lambda: read_chunks(path), signature, [engine.settings.key], name=path.name)
    except FatalFinding as error:
        raise Retryable(f"a signature that was just made does not verify: {error}") from error
    write_bytes(path.with_suffix(".sig"), signature)
    return FileDigest.of(path.with_suffix(".sig").name, [signature])


def _split(message: Reader, name: DepositName, destination: Destination, out: Path) -> Iterator[FileDigest]:
    number = 0
    while not message.at_end():
        if number == destination.max_pieces:
            raise Retryable(
                f"{name} needs more than {number} pieces of {destination.split_bytes} bytes; raise the "
                "destination's split_bytes, or its max_pieces if the agent accepts more"
            )
        number += 1
        path, digest, size = out / f"{name.stem(number)}.ryde", hashlib.sha256(), 0
        with durable_write(path) as piece:
            for chunk in message.up_to(destination.split_bytes or sys.maxsize):
                digest.update(chunk)
                size += piece.write(chunk)
        yield FileDigest(path.name, size, digest.hexdigest())
