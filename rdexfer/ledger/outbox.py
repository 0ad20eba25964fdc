"""Documents for ICANN. A row stays after it is sent, so that the same one is never queued twice.

The table also holds the mail to depositors, which only `ledger.mail` reads and writes.
"""

from dataclasses import dataclass
from datetime import date
from typing import Literal

from sqlalchemy import Connection, delete, insert, select, update

from rdexfer.ledger import events, marks
from rdexfer.ledger.tables import outbox as table

MAIL = "mail"  # the kind of the rows that are not for ICANN
_PAUSED = "outbox-paused"
_IS_UNSENT = table.c.outcome.is_(None) & (table.c.kind != MAIL)


@dataclass(frozen=True)
class Document:
    """A report or notification that is queued for ICANN."""

    name: str
    kind: Literal["report", "notification"]
    tld: str
    deposit_id: str
    document: bytes


def non_receipt_name(tld: str, day: date) -> str:
    """Return the name of the notification (DRFN) that a day's deposit did not arrive."""
    return f"{tld}_{day}_missing.xml"


def has(db: Connection, name: str) -> bool:
    return db.scalar(select(table.c.name).where(table.c.name == name)) is not None


def queue(db: Connection, document: Document, deposit: str | None = None) -> None:
    """Queue a document, unless one of that name was ever queued."""
    if not has(db, document.name):
        number = events.append(db, "icann-queued", tld=document.tld, deposit=deposit, document=document.name)
        db.execute(insert(table), vars(document) | {"number": number})


def unsent(db: Connection, tld: str) -> list[Document]:
    columns = (table.c[name] for name in Document.__dataclass_fields__)
    query = select(*columns).where(_IS_UNSENT, table.c.tld == tld).order_by(table.c.number)
    return [Document(**row) for row in db.execute(query).mappings()]


def tlds_with_unsent(db: Connection) -> dict[str, int]:
    """Return each TLD that has unsent documents, with the number of the newest; none while paused."""
    if is_paused(db):
        return {}
    query = select(table.c.tld, table.c.number).where(_IS_UNSENT).order_by(table.c.number)
    return dict(db.execute(query).all())


def close(db: Connection, document: Document, outcome: Literal["sent", "replaced", "dismissed"]) -> None:
    """Record a document's outcome, and drop its contents."""
    db.execute(update(table).where(table.c.name == document.name).values(outcome=outcome, document=b""))
    events.append(db, f"icann-{outcome}", tld=document.tld, document=document.name)


def remember(db: Connection, name: str, tld: str, number: int, outcome: str) -> None:
    """Record the outcome that a recovered audit event gives for one of the agent's notifications."""
    db.execute(delete(table).where(table.c.name == name))
    row = vars(Document(name, "notification", tld, "", b""))
    db.execute(insert(table), row | {"number": number, "outcome": outcome})


def is_paused(db: Connection) -> bool:
    """Return whether sending waits for the agent to learn from the archive what it has already sent."""
    return bool(marks.get(db, _PAUSED))


def set_paused(db: Connection, paused: bool) -> None:
    marks.put(db, _PAUSED, int(paused))
