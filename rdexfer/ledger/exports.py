"""The deposits that lie in the registry's export folder now."""

import datetime as dt
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, delete, insert, select, update

from rdexfer import stored
from rdexfer.ledger.tables import exports as table
from rdexfer.model.envelope import Envelope


@dataclass(frozen=True)
class Export:
    path: str
    stamp: str  # of its files when they had settled
    tld: str
    type: str
    envelope: Envelope
    sha256: str | None = None
    hashed_stamp: str | None = None  # `sha256` is current while this equals `stamp`
    number: int = 0  # of the exports for one date and type, the highest is the one to send
    override: str | None = None  # the operator's reason for sending it although it is invalid

    @property
    def slot(self) -> tuple[dt.date, str]:
        return self.envelope.watermark.date(), self.type


def list_all(db: Connection, tld: str | None = None) -> list[Export]:
    rows = db.execute(select(table).where(*([table.c.tld == tld] if tld else []))).mappings()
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


def change(db: Connection, export: Export, **values: Any) -> None:
    db.execute(update(table).where(table.c.path == export.path).values(values))


def forget(db: Connection, paths: Collection[str]) -> None:
    for path in paths:
        db.execute(delete(table).where(table.c.path == path))
