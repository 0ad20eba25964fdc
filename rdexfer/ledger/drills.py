"""When each TLD's restore was last drilled, and when it must be again."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection, delete, insert, select

from rdexfer.ledger import facts, tables

GRACE = timedelta(days=2)  # a drill that is due may have to wait for others
_SINCE = "drills since "  # with the TLD, the name of a fact


@dataclass(frozen=True)
class Drill:
    """The record of one TLD's restore drills."""

    tld: str
    since: datetime  # when the TLD was first found to have something to restore
    tried_at: datetime | None = None
    succeeded_at: datetime | None = None
    restored: str | None = None  # the name of the newest deposit in the last drill that passed


def deadline(drill: Drill, drill_days: float) -> datetime | None:
    """Return the time after which the TLD's drill is overdue, or None if drills are turned off."""
    if not drill_days:
        return None
    return (drill.succeeded_at or drill.since) + timedelta(days=drill_days) + GRACE


def list_all(db: Connection) -> dict[str, Drill]:
    """Return the records by TLD. A TLD with nothing to restore has none, and so is never overdue."""
    outcomes = {row["tld"]: dict(row) for row in db.execute(select(tables.drills)).mappings()}
    found = {}
    for name, since in db.execute(select(tables.facts).where(tables.facts.c.name.startswith(_SINCE))):
        tld = name.removeprefix(_SINCE)
        found[tld] = Drill(since=datetime.fromisoformat(since), **outcomes.get(tld, {"tld": tld}))
    return found


def save(db: Connection, drill: Drill) -> None:
    remove(db, drill.tld)
    facts.put(db, _SINCE + drill.tld, drill.since.isoformat())
    if drill.tried_at is not None:
        db.execute(insert(tables.drills), {c.name: getattr(drill, c.name) for c in tables.drills.columns})


def remove(db: Connection, tld: str) -> None:
    db.execute(delete(tables.drills).where(tables.drills.c.tld == tld))
    db.execute(delete(tables.facts).where(tables.facts.c.name == _SINCE + tld))
