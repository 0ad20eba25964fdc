"""The deposits that are in the registry's export folder now."""

import datetime as dt
from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import Connection, delete, insert, select, update

from rdexfer import stored
from rdexfer.ledger.deposits import deposit_type_of
from rdexfer.ledger.tables import exports as table
from rdexfer.model.envelope import DepositType, Envelope


@dataclass(frozen=True)
class Export:
    """An unsealed deposit in the export folder, as the last scan found it."""

    path: str
    stamp: str  # identifies the state of its files when they had settled
    tld: str
    type: str
    envelope: Envelope
    sha256: str | None = None
    hashed_stamp: str | None = None  # `sha256` is current while this equals `stamp`
    number: int = 0  # of the exports for one date and type, the highest is the one to send
    override: str | None = None  # the operator's reason for sending it although it is invalid

    @property
    def deposit_type(self) -> DepositType | None:
        """The RFC 8909 type, or None for a thin file."""
        return deposit_type_of(self.type)

    # These make an export a `model.chain.Link`, in which a later export is a higher revision.

    @property
    def key(self) -> str:
        return self.path

    @property
    def name(self) -> str:
        return self.path

    @property
    def date(self) -> dt.date:
        return self.watermark.date()

    @property
    def revision(self) -> int:
        return self.number

    @property
    def deposit_id(self) -> str:
        return self.envelope.id

    @property
    def prev_id(self) -> str | None:
        return self.envelope.prev_id

    @property
    def watermark(self) -> dt.datetime:
        return self.envelope.watermark

    @property
    def date_and_type(self) -> tuple[dt.date, str]:
        """The pair that all exports of one deposit have in common."""
        return self.envelope.watermark.date(), self.type


def list_all(db: Connection, tld: str | None = None) -> list[Export]:
    query = select(table)
    if tld:
        query = query.where(table.c.tld == tld)
    rows = db.execute(query).mappings()
    return [
        Export(**{**row, "envelope": stored.from_fields(Envelope, row["envelope"], "the ledger")})
        for row in rows
    ]


def note(db: Connection, export: Export) -> None:
    """Record what a scan found at a path, keeping what is known of the contents it had before."""
    seen = {
        "stamp": export.stamp,
        "tld": export.tld,
        "type": export.type,
        "envelope": stored.fields_of(export.envelope),
    }
    if not db.execute(update(table).where(table.c.path == export.path).values(seen)).rowcount:
        db.execute(insert(table), vars(export) | seen)


def record_hash(db: Connection, export: Export) -> None:
    """Store the export's digest, and the number and override that go with those contents."""
    query = update(table).where(table.c.path == export.path)
    db.execute(
        query.values(
            sha256=export.sha256,
            hashed_stamp=export.hashed_stamp,
            number=export.number,
            override=export.override,
        )
    )


def set_override(db: Connection, export: Export, reason: str) -> None:
    """Store the operator's reason for sending the export although it is invalid."""
    db.execute(update(table).where(table.c.path == export.path).values(override=reason))


def forget(db: Connection, paths: Collection[str]) -> None:
    for path in paths:
        db.execute(delete(table).where(table.c.path == path))
