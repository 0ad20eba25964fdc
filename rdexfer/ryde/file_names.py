"""The names of a sealed deposit's files, as senders really write them (Specification 2, A.5)."""

import re
from dataclasses import dataclass

from rdexfer.model.names import DepositName, parse_stem

_PROCESSED_FILE = re.compile(r"(?P<stem>.+?)\.(?P<extension>ryde|sig|ryde\.sig)", re.IGNORECASE | re.DOTALL)
_PIECE_NUMBER = re.compile(r"(_S)[0-9]+(_R[0-9]+)$", re.IGNORECASE)


@dataclass(frozen=True)
class SealedFileName:
    """What the name of a .ryde or .sig file says."""

    label: str  # the stem as written, but with S1: the files of one upload share it
    deposit: DepositName | None  # None if the stem does not follow A.5
    piece: int
    extension: str  # "ryde" or "sig"

    @property
    def standard(self) -> str:
        """Return the name as A.5 spells it. A stem that does not follow A.5 is left as it is."""
        stem = self.deposit.stem(self.piece) if self.deposit else self.label
        return f"{stem}.{self.extension}"


def parse_file_name(file_name: str) -> SealedFileName | None:
    """Parse a name that ends in .ryde, .sig or .ryde.sig, in any case. Return None for any other."""
    match = _PROCESSED_FILE.fullmatch(file_name)
    if match is None:
        return None
    extension = match["extension"].lower().removeprefix("ryde.")
    parsed = parse_stem(match["stem"])
    if parsed is None:
        return SealedFileName(match["stem"], None, 1, extension)
    deposit, piece = parsed
    return SealedFileName(_PIECE_NUMBER.sub(r"\g<1>1\2", match["stem"]), deposit, piece, extension)


def extension_of(file_name: str) -> str | None:
    """Return "ryde" or "sig" for a file of a sealed deposit, and None for any other."""
    name = parse_file_name(file_name)
    return name.extension if name else None
