"""The signed certificate of destruction, and its place in the archive."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Literal

from pydantic import AwareDatetime
from sqlalchemy import Connection

from rdexfer import stored
from rdexfer.archive.archive import Archive
from rdexfer.errors import BadDeposit
from rdexfer.files import FileDigest
from rdexfer.ledger import ReceivedDeposit, ReceivedState, destructions
from rdexfer.ledger.destructions import Destruction
from rdexfer.openpgp import Engine
from rdexfer.ryde import signed

VERSION = 1
FOLDER = "_certificates"


@dataclass(frozen=True)
class DestroyedDeposit:
    """A deposit in a certificate, with the digests of its files and of what they contained."""

    name: str
    folder: str
    date: date
    depositor: str
    state: str  # before the destruction; "expired" if it had been removed earlier
    files: tuple[FileDigest, ...]
    members: tuple[FileDigest, ...]

    @classmethod
    def of(cls, deposit: ReceivedDeposit) -> "DestroyedDeposit":
        return cls(
            deposit.name,
            deposit.key,
            deposit.date,
            deposit.peer,
            deposit.state,
            deposit.files,
            deposit.members,
        )


@dataclass(frozen=True)
class DestroyedFile:
    """A file in a certificate that is not one of a deposit's recorded files."""

    place: str  # "store NAME", "inbox of NAME", "quarantine" or "cache"
    name: str
    sha256: str | None  # None if it could not be read


@dataclass
class Certificate:
    """Says what was destroyed of a TLD, by whom, when and why, and what was out of reach."""

    agent: str
    tld: str
    by: str
    reason: str
    host: str
    begun_at: AwareDatetime
    retention_days: int | None  # None if it is not known, and no deposit was left for it to keep
    age_measured_by: Literal["watermark", "clock"]
    finished_at: AwareDatetime | None = None
    finished_by: str | None = None
    stores: list[str] = field(default_factory=list)
    deposits: list[DestroyedDeposit] = field(default_factory=list)
    other_files: list[DestroyedFile] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)
    not_reached: list[str] = field(default_factory=list)


def dump(certificate: Certificate) -> bytes:
    return stored.dump("destruction", VERSION, stored.fields_of(certificate))


def load(data: bytes, origin: str) -> Certificate:
    """Read a certificate without its signature. Raises Unreadable or NewerFormat."""
    return stored.from_fields(Certificate, stored.load("destruction", VERSION, data, origin), origin)


def sign(engine: Engine, certificate: Certificate) -> bytes:
    return signed.attach(engine, dump(certificate))


def key_of(tld: str, sha256: str) -> str:
    """Return the key in the archive of the signed certificate that has this digest."""
    return f"{FOLDER}/{tld}_{sha256[:16]}.certificate"


def intact_among(copies: Sequence[object], destruction: Destruction) -> bytes | None:
    """Return the copy that has the digest which the audit trail gives, if there is one."""
    for data in copies:
        if isinstance(data, bytes) and hashlib.sha256(data).hexdigest() == destruction.sha256:
            return data
    return None


def read(archive: Archive, destruction: Destruction) -> bytes:
    """Return the signed certificate from any store that has it intact. Raises Unreadable."""
    data = intact_among(list(archive.copies(destruction.certificate).values()), destruction)
    if data is None:
        raise stored.Unreadable(f"no store has an intact copy of {destruction.certificate}")
    return data


def require_not_destroyed(db: Connection, tld: str, history: Sequence[ReceivedDeposit]) -> None:
    """Raise BadDeposit if the TLD was destroyed, and has had no deposit since."""
    is_empty = all(deposit.state is ReceivedState.EXPIRED for deposit in history)
    if is_empty and (destruction := destructions.latest(db).get(tld)):
        raise BadDeposit(
            f"the deposits of {tld} were destroyed on {destruction.at.date()}; "
            f"the certificate is {destruction.certificate} in the archive"
        )
