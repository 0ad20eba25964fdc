"""Legal holds. A hold keeps a TLD's deposits, or those of a range of dates, whatever their age."""

import json
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Any

from sqlalchemy import Connection, delete, insert, select

from rdexfer.ledger.tables import events
from rdexfer.ledger.tables import holds as table


@dataclass(frozen=True)
class Hold:
    """A legal hold on a TLD's deposits from `first` to `last`. None leaves that end open."""

    id: str
    tld: str
    first: date | None
    last: date | None
    reason: str
    placed_at: datetime
    lifted_at: datetime | None = None

    def covers(self, day: date) -> bool:
        return (self.first or date.min) <= day <= (self.last or date.max)


def in_force(db: Connection, tld: str | None = None) -> list[Hold]:
    query = select(table).where(table.c.lifted_at.is_(None))
    if tld:
        query = query.where(table.c.tld == tld)
    return [Hold(**row) for row in db.execute(query.order_by(table.c.placed_at)).mappings()]


def of_tld(db: Connection, tld: str) -> dict[str, Hold]:
    """Return the TLD's holds by id, lifted ones included."""
    return {row["id"]: Hold(**row) for row in db.execute(select(table).where(table.c.tld == tld)).mappings()}


def all_holds(db: Connection) -> list[Hold]:
    """Return the holds of every TLD, lifted ones included."""
    return [Hold(**row) for row in db.execute(select(table)).mappings()]


def placements(db: Connection) -> list[dict[str, Any]]:
    """Return the details of each event that placed a hold."""
    lines = db.scalars(select(events.c.line).where(events.c.action == "hold"))
    return [json.loads(line)["details"] for line in lines]


def only_in_trail(db: Connection, tld: str | None = None) -> list[Hold]:
    """Return the holds whose placing or lifting the audit trail tells of, and the rows do not."""
    query = (
        select(events.c.line).where(events.c.action.in_(("hold", "hold-lifted"))).order_by(events.c.number)
    )
    # The events first: each is committed with its row.
    told = [event for event in map(json.loads, db.scalars(query)) if tld in (None, event["tld"])]
    if not told:
        return []
    rows = {hold.id: hold for hold in all_holds(db)}
    found: dict[str, Hold] = {}
    for event in told:
        details, at = event["details"], datetime.fromisoformat(event["at"])
        hold = found.get(details["hold"]) or rows.get(details["hold"])
        if hold is None:
            first, last = (day and date.fromisoformat(day) for day in details["dates"])
            hold = Hold(details["hold"], event["tld"], first, last, details["reason"], at)
        if event["action"] == "hold-lifted" and hold.lifted_at is None:
            hold = replace(hold, lifted_at=at)
        found[hold.id] = hold
    return [hold for hold in found.values() if hold != rows.get(hold.id)]


def newest(db: Connection) -> Hold | None:
    """Return the hold that was placed last, lifted or not."""
    row = db.execute(select(table).order_by(table.c.placed_at.desc()).limit(1)).mappings().first()
    return Hold(**row) if row else None


def save(db: Connection, hold: Hold) -> None:
    db.execute(delete(table).where(table.c.id == hold.id))
    db.execute(insert(table), vars(hold))
