"""Since when each TLD has been served, its longest retention, and whether it has work waiting."""

from collections.abc import Iterable
from datetime import datetime, timedelta

from sqlalchemy import Connection, insert, select, update

from rdexfer.ledger import facts, tables
from rdexfer.ledger.bulk import all_rows
from rdexfer.ledger.states import SentState
from rdexfer.ledger.tables import deposits, destinations
from rdexfer.ledger.tables import tlds as table

CLOCK_TOLERANCE = timedelta(hours=1)
_RETENTION = "longest retention of "  # with the TLD, the name of a fact


def since(db: Connection) -> dict[str, datetime]:
    """Return when each TLD was first served."""
    return dict(all_rows(db, select(table.c.tld, table.c.since)))


def record_serials(db: Connection, tld: str) -> dict[str, int]:
    """Return the key of each of the TLD's deposits, with the number of its latest record."""
    return dict(all_rows(db, select(deposits.c.key, deposits.c.serial).where(deposits.c.tld == tld)))


def enrol(db: Connection, names: Iterable[str], moment: datetime) -> None:
    """Add the TLDs that are new, as served since `moment`."""
    if new := set(names) - since(db).keys():
        db.execute(insert(table), [{"tld": tld, "since": moment, "requested": 0, "done": 0} for tld in new])


def correct_future_starts(db: Connection, now: datetime) -> None:
    """Move each start that is after `now` back to `now`: it was recorded by a clock that was ahead.

    Nothing moves if a deposit that passed is dated after `now` too, since then this clock is behind.
    """
    starts = table.c.since, destinations.c.added_at
    limit = now + CLOCK_TOLERANCE
    if not any(db.scalar(select(start).where(start > limit).limit(1)) for start in starts):
        return
    passed = deposits.c.state.in_((SentState.DELIVERED, SentState.ACCEPTED))  # the agent's "accepted" too
    if db.scalar(select(deposits.c.key).where(passed, deposits.c.watermark > limit).limit(1)) is None:
        for start in starts:
            db.execute(update(start.table).where(start > limit).values({start: now}))


def longest_retention(db: Connection) -> dict[str, int]:
    """Return the highest `retention_days` that each TLD is known to have had."""
    rows = db.execute(select(tables.facts).where(tables.facts.c.name.startswith(_RETENTION)))
    return {name.removeprefix(_RETENTION): int(days) for name, days in rows}


def set_longest_retention(db: Connection, tld: str, days: int) -> None:
    facts.put(db, _RETENTION + tld, str(days))


def request_work(db: Connection, *names: str) -> None:
    """Ask the daemon to process these TLDs. The request lasts until `finish_work`."""
    db.execute(update(table).where(table.c.tld.in_(names)).values(requested=table.c.requested + 1))


def waiting(db: Connection) -> dict[str, int]:
    """Return each TLD that has work, with the number to pass to `finish_work`."""
    rows = db.execute(select(table.c.tld, table.c.requested).where(table.c.requested > table.c.done))
    return dict(rows.all())


def finish_work(db: Connection, tld: str, requested: int) -> None:
    """Mark the requests up to `requested` as done. A request made since stays open."""
    db.execute(update(table).where(table.c.tld == tld, table.c.done < requested).values(done=requested))
