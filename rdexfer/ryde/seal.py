"""From an export to signed pieces (Specification 2, A.4)."""

import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from rdexfer.config import Destination
from rdexfer.durable import durable_write, write_bytes
from rdexfer.errors import Retryable
from rdexfer.files import FileDigest, read_chunks
from rdexfer.model.envelope import Envelope
from rdexfer.model.findings import FatalFinding
from rdexfer.model.names import DepositName
from rdexfer.openpgp.gnupg import Engine
from rdexfer.ryde.authenticate import NAME_NOTATION, PIECES_NOTATION
from rdexfer.ryde.bundle import Bundle
from rdexfer.ryde.deflate import Compression, deflated
from rdexfer.ryde.packets import ZIP, Tag, framed, literal_header
from rdexfer.ryde.streams import Reader
from rdexfer.ryde.summary import summarise_message

DEFLATE_BLOCK_POWER = 21  # 2 MiB
COMPRESSED_PART_POWER = 18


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
    literal = framed(
        Tag.LITERAL, chain([literal_header(f"{name}.tar", bundle.mtime)], bundle), DEFLATE_BLOCK_POWER
    )
    with closing(deflated(literal, compression)) as deflate:
        packets = framed(Tag.COMPRESSED, chain([bytes([ZIP])], deflate), COMPRESSED_PART_POWER)
        files = encrypt_and_sign(engine, packets, name, destination, out)
    return Sealed(files, tuple(bundle.members), bundle.export_sha256)


def encrypt_and_sign(
    engine: Engine, packets: Iterable[bytes], name: DepositName, destination: Destination, out: Path
) -> tuple[FileDigest, ...]:
    """Encrypt `packets`, split the message into pieces in `out`, and sign each piece."""
    with closing(engine.encrypt(packets, destination.recipients)) as message:
        reader = Reader(message)
        _require_integrity_packet(reader)
        pieces = list(_split(reader, name, destination.split_bytes or sys.maxsize, out))
    files: list[FileDigest] = []
    for piece in pieces:
        notations = {NAME_NOTATION: piece.name, PIECES_NOTATION: str(len(pieces))}
        files += piece, sign_file(engine, out / piece.name, notations, destination.armor_signatures)
    return tuple(files)


def sign_file(engine: Engine, path: Path, notations: dict[str, str], armor: bool = False) -> FileDigest:
    """Write a signature beside `path`, after checking it as the receiver will."""
    signature = engine.sign(read_chunks(path), notations, armor=armor)
    try:
        engine.verify(read_chunks(path), signature, [engine.settings.key], name=path.name)
    except FatalFinding as error:
        raise Retryable(f"a signature that was just made does not verify: {error}") from error
    write_bytes(path.with_suffix(".sig"), signature)
    return FileDigest.of(path.with_suffix(".sig").name, [signature])


def _require_integrity_packet(message: Reader) -> None:
    encryption = summarise_message([message.peek(64 * 1024)]).encryption
    if encryption is not Tag.INTEGRITY_PROTECTED:
        raise Retryable(
            f"gpg wrote packet type {encryption} instead of 18, which other OpenPGP programs may not read; "
            "have the recipient remove OCB from the key's preferences, or add your own key to recipients"
        )


def _split(message: Reader, name: DepositName, piece_bytes: int, out: Path) -> Iterator[FileDigest]:
    number = 0
    while not message.at_end():
        number += 1
        path, digest, size = out / f"{name.stem(number)}.ryde", hashlib.sha256(), 0
        with durable_write(path) as piece:
            for chunk in message.up_to(piece_bytes):
                digest.update(chunk)
                size += piece.write(chunk)
        yield FileDigest(path.name, size, digest.hexdigest())
