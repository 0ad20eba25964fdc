"""Step 1 of Specification 2, A.8: checks who signed the pieces, and that all of them are there."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

from rdexfer.config import Limits
from rdexfer.files import read_chunks
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.model.names import DepositName, parse_stem
from rdexfer.openpgp import Engine, Signature
from rdexfer.openpgp.base import MAX_SIGNATURE_BYTES, max_encrypted_size, require_signature_size
from rdexfer.openpgp.summary import MessageSummary, is_armored, summarise_message
from rdexfer.ryde.as_signed import AsSigned
from rdexfer.ryde.file_names import SealedFileName, parse_file_name

# A signature covers a file's bytes but not its name, and nothing in A.4 counts the pieces.
NAME_NOTATION = "file@rdexfer.invalid"
PIECES_NOTATION = "pieces@rdexfer.invalid"


class Incomplete(FatalFinding):
    """The pieces that have arrived are valid, but more must come."""


class TruncatedMessage(FatalFinding):
    """A signature fails, and the message ends too early: damaged, or still being written."""


class Renamed(FatalFinding):
    """The signature says that the file had another name."""

    def __init__(self, finding: Finding, signed_as: DepositName | None) -> None:
        super().__init__(finding)
        self.signed_as = signed_as


@dataclass(frozen=True)
class Piece:
    """A .ryde file and its signature, in a folder where no sender can change them."""

    ryde: Path
    sig: Path


@dataclass(frozen=True)
class Authenticated:
    """Evidence that pinned keys signed every piece. Nothing is decrypted without it."""

    pieces: tuple[Piece, ...]
    signatures: tuple[Signature, ...]
    summary: MessageSummary
    findings: tuple[Finding, ...]

    @property
    def signers(self) -> tuple[str, ...]:
        """Return the fingerprints of the keys that signed the pieces."""
        return tuple(sorted({signature.signer for signature in self.signatures}))

    @property
    def signed_at(self) -> datetime:
        """Return the time of the last signature."""
        return max(signature.created for signature in self.signatures)

    @property
    def size(self) -> int:
        return sum(piece.ryde.stat().st_size for piece in self.pieces)


def authenticate(
    engine: Engine,
    piece_numbered: Callable[[int], Piece | None],
    signers: Collection[str],
    max_pieces: int,
    *,
    archived: bool = False,
    as_signed: AsSigned | None = None,
) -> Authenticated:
    """Ask for pieces from S1 on and check each signature, until they make a whole message.

    `piece_numbered` returns None for a piece that is missing. For an `archived` deposit, the signing key may
    have expired or been revoked since. With `as_signed`, that checks the signatures in place of `engine`.
    Raises `FatalFinding` if the message is not whole and authentic.
    """
    pieces: list[Piece] = []
    signatures: list[Signature] = []
    count = None
    failed: tuple[Piece | None, FatalFinding] | None = None
    while len(pieces) != count:
        piece = None
        try:
            if (piece := piece_numbered(len(pieces) + 1)) is None:
                break
            if len(pieces) == max_pieces:
                raise FatalFinding(
                    codes.BUNDLE_TOO_LARGE.finding(f"the deposit has more than {max_pieces} pieces")
                )
            signatures.append(_verify(engine, piece, signers, archived, as_signed))
        except FatalFinding as error:
            failed = piece, error  # it matters only if the pieces before it are not a whole message
            break
        pieces.append(piece)
        stated = signatures[0].notations.get(PIECES_NOTATION, "")
        if re.fullmatch("[0-9]{1,9}", stated) and int(stated) > 0:
            count = int(stated)

    message = _summarise(engine, pieces)
    is_incomplete = message.truncated if count is None else len(pieces) < count
    if is_incomplete:
        raise _why_not_whole(engine, pieces, count, failed)

    armored = [piece.ryde for piece in pieces[:1] if message.armored]
    armored += [piece.sig for piece in pieces if is_armored(read_signature(piece.sig))]
    findings = (codes.ARMORED.finding("expected binary OpenPGP, found armor", file=f.name) for f in armored)
    return Authenticated(tuple(pieces), tuple(signatures), message, tuple(findings))


def _summarise(engine: Engine, pieces: Iterable[Piece]) -> MessageSummary:
    return summarise_message(
        read_chunks(*(piece.ryde for piece in pieces), progress=lambda _: engine.progress(0))
    )


def _why_not_whole(
    engine: Engine, pieces: list[Piece], count: int | None, failed: tuple[Piece | None, FatalFinding] | None
) -> FatalFinding:
    """Return the error that explains why `pieces` are not a whole message."""
    if failed is None:
        total = f" of {count}" if count else ""
        return Incomplete(codes.INCOMPLETE_UPLOAD.finding(f"piece S{len(pieces) + 1}{total} has not arrived"))
    piece, error = failed
    if (
        piece
        and error.finding.code == codes.INVALID_SIGNATURE.name
        and _summarise(engine, [*pieces, piece]).truncated
    ):
        return TruncatedMessage(error.finding)
    return error


def require_sizes(name: str, ryde_bytes: int, sig_bytes: int, limits: Limits) -> None:
    """Reject a piece that is too large, before it is copied. A sparse file costs its sender nothing."""
    require_signature_size(sig_bytes, name)
    if ryde_bytes > max_encrypted_size(limits.max_unpacked_bytes):
        message = f"the file is over {limits.max_unpacked_bytes} bytes long; see [limits]"
        raise FatalFinding(codes.BUNDLE_TOO_LARGE.finding(message, file=name))


def read_signature(path: Path) -> bytes:
    """Read a signature file, up to one byte more than a signature may have."""
    with path.open("rb") as file:
        return file.read(MAX_SIGNATURE_BYTES + 1)


def _verify(
    engine: Engine, piece: Piece, signers: Collection[str], archived: bool, as_signed: AsSigned | None
) -> Signature:
    name, read, data = piece.ryde.name, partial(read_chunks, piece.ryde), read_signature(piece.sig)
    if as_signed is None:
        signature = engine.verify(read, data, signers, name=name, archived=archived)
    else:
        signature = as_signed.verify(read, data, signers, name)
    if (stated := signature.notations.get(NAME_NOTATION)) is not None:
        signed_as = parse_stem(stated.removesuffix(".ryde"))
        if signed_as != parse_stem(piece.ryde.stem):
            message = f"the file was renamed after it was signed; it should be named {stated}"
            raise Renamed(
                codes.INVALID_FILENAME.finding(message, file=name), signed_as[0] if signed_as else None
            )
    return signature


def files_beside(ryde: Path) -> dict[Path, SealedFileName]:
    """Return the .ryde and .sig files in the folder of `ryde` that are one upload with it, in name order."""
    given = parse_file_name(ryde.name)
    if given is None:
        return {}
    found = {}
    for path in sorted(ryde.parent.iterdir()):
        name = parse_file_name(path.name)
        if name and name.label == given.label and path.is_file():
            found[path] = name
    return found


def pieces_beside(ryde: Path) -> Callable[[int], Piece | None]:
    """Return a function that finds, by its number, a piece of the deposit that `ryde` belongs to."""
    files = files_beside(ryde)

    def find(number: int, extension: str) -> Path | None:
        paths = [path for path, name in files.items() if (name.piece, name.extension) == (number, extension)]
        # Of two spellings, the file that was asked for wins, and then the standard name.
        return min(paths, key=lambda path: (path != ryde, path.name != files[path].standard), default=None)

    def piece_numbered(number: int) -> Piece | None:
        path, sig = find(number, "ryde"), find(number, "sig")
        if path is None:
            return None
        if sig is None or sig.stat().st_size == 0:
            message = f"expected the signature {path.with_suffix('.sig').name} beside it"
            raise FatalFinding(codes.MISSING_SIGNATURE.finding(message, file=path.name))
        return Piece(path, sig)

    return piece_numbered
