"""When each of a TLD's destinations was added, and the FULL at which it starts."""

import datetime as dt
from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import Connection, delete, insert, select, update

from rdexfer.ledger.tables import deposits
from rdexfer.ledger.tables import destinations as table


@dataclass(frozen=True)
class Enrolment:
    """The start of one TLD's deposits at one destination."""

    added_at: dt.datetime | None = None  # None if the TLD has had the destination from the beginning
    first_full: dt.datetime | None = None  # the earliest watermark of a FULL sealed for it since then


def enrolments(db: Connection, tld: str | None = None) -> dict[str, dict[str, Enrolment]]:
    """Return the enrolments of one TLD or of all, by TLD and destination."""
    found: dict[str, dict[str, Enrolment]] = {}
    for row in db.execute(select(table).where(table.c.tld == tld) if tld else select(table)):
        found.setdefault(row.tld, {})[row.destination] = Enrolment(row.added_at, row.first_full)
    return found


def enrol(db: Connection, tld: str, names: Collection[str], moment: dt.datetime) -> None:
    """Make `names` the TLD's destinations. One that the TLD did not have is added at `moment`."""
    known = set(db.scalars(select(table.c.destination).where(table.c.tld == tld)))
    if known == set(names):
        return
    # Format 1 had no such table, and only its deposits show which destinations there were.
    before = known or set(db.scalars(select(deposits.c.peer).where(deposits.c.tld == tld).distinct()))
    db.execute(delete(table).where(table.c.tld == tld, table.c.destination.not_in(names)))
    for name in set(names) - known:
        added_at = moment if before and name not in before else None
        db.execute(insert(table), {"tld": tld, "destination": name, "added_at": added_at})


def note_full(db: Connection, tld: str, destination: str, watermark: dt.datetime) -> None:
    """Record that a FULL was sealed, if it is the earliest one for a destination that was added later."""
    is_earliest = table.c.first_full.is_(None) | (table.c.first_full > watermark)
    route = table.c.tld == tld, table.c.destination == destination, table.c.added_at.is_not(None)
    db.execute(update(table).where(*route, is_earliest).values(first_full=watermark))
