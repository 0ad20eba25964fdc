"""Documents for ICANN. A row stays after it is sent, so that the same one is never queued twice."""

from dataclasses import dataclass
from typing import Literal

from sqlalchemy import Connection, insert, select, update

from rdexfer.ledger import events
from rdexfer.ledger.tables import outbox as table


@dataclass(frozen=True)
class Document:
    """A report or notification that is queued for ICANN."""

    name: str
    kind: Literal["report", "notification"]
    tld: str
    deposit_id: str
    document: bytes


def has(db: Connection, name: str) -> bool:
    return db.scalar(select(table.c.name).where(table.c.name == name)) is not None


def queue(db: Connection, document: Document, deposit: str | None = None) -> None:
    if not has(db, document.name):
        number = events.append(db, "icann-queued", tld=document.tld, deposit=deposit, document=document.name)
        db.execute(insert(table), vars(document) | {"number": number})


def unsent(db: Connection, tld: str) -> list[Document]:
    columns = (table.c[name] for name in Document.__dataclass_fields__)
    query = select(*columns).where(table.c.outcome.is_(None), table.c.tld == tld).order_by(table.c.number)
    return [Document(**row) for row in db.execute(query).mappings()]


def tlds_with_unsent(db: Connection) -> dict[str, int]:
    """Return each TLD that has unsent documents, with the number of the newest."""
    query = select(table.c.tld, table.c.number).where(table.c.outcome.is_(None)).order_by(table.c.number)
    return dict(db.execute(query).all())


def close(db: Connection, document: Document, outcome: Literal["sent", "replaced", "dismissed"]) -> None:
    """Record a document's outcome, and drop its contents."""
    db.execute(update(table).where(table.c.name == document.name).values(outcome=outcome, document=b""))
    events.append(db, f"icann-{outcome}", tld=document.tld, document=document.name)
