"""The audit trail. Each event is a line of JSON that holds the SHA-256 of the line before it."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from typing import Any

from sqlalchemy import Connection, delete, func, insert, select

from rdexfer import clock
from rdexfer.ledger.deposits import Deposit
from rdexfer.ledger.tables import events as table

VERSION = 1
NO_EVENT = "0" * 64


def line_sha256(line: str) -> str:
    return hashlib.sha256(line.encode()).hexdigest()


def head(db: Connection) -> tuple[int, str]:
    """Return the number and digest of the last event."""
    last = db.execute(select(table.c.number, table.c.line).order_by(table.c.number.desc()).limit(1)).first()
    return (last.number, line_sha256(last.line)) if last else (0, NO_EVENT)


def append(
    db: Connection, action: str, *, tld: str | None = None, deposit: str | None = None, **details: Any
) -> int:
    """Add an event in the transaction that makes it true, and return its number."""
    number, previous = head(db)
    event = {
        "version": VERSION,
        "number": number + 1,
        "previous": previous,
        "at": clock.rfc3339(clock.now()),
        "action": action,
        "tld": tld,
        "deposit": deposit,
        "details": details,
    }
    put(db, [json.dumps(event, separators=(",", ":"), default=str)])
    return number + 1


def append_for(db: Connection, action: str, deposit: Deposit, **details: Any) -> int:
    """Add an event about `deposit`, and return its number."""
    return append(db, action, tld=deposit.tld, deposit=deposit.name, party=deposit.peer, **details)


def put(db: Connection, lines: Iterable[str]) -> None:
    """Store lines as they are."""
    parsed = ((line, json.loads(line)) for line in lines)
    rows = [
        {"line": line} | {key: event[key] for key in ("number", "action", "deposit")}
        for line, event in parsed
    ]
    db.execute(insert(table), rows)


def lines(db: Connection, after: int = 0, through: int | None = None) -> Iterator[str]:
    """Yield the lines of the events whose numbers are above `after` and at most `through`."""
    query = select(table.c.line).where(table.c.number > after).order_by(table.c.number)
    if through is not None:
        query = query.where(table.c.number <= through)
    yield from db.scalars(query.execution_options(yield_per=1000))


def line(db: Connection, number: int) -> str | None:
    found: str | None = db.scalar(select(table.c.line).where(table.c.number == number))
    return found


def cut(db: Connection, after: int) -> list[str]:
    """Remove the events after the number `after`, and return their lines. Only for joining a fork."""
    removed = list(lines(db, after))
    db.execute(delete(table).where(table.c.number > after))
    return removed


def last(db: Connection, *actions: str) -> dict[str, Any] | None:
    """Return the newest event that has one of these actions."""
    found = line(db, max(last_number(db, action) for action in actions))
    return json.loads(found) if found else None


def last_number(db: Connection, action: str) -> int:
    """Return the number of the newest event with this action, or 0."""
    return db.scalar(select(func.max(table.c.number)).where(table.c.action == action)) or 0


def with_action(db: Connection, *actions: str) -> list[dict[str, Any]]:
    """Return the events that have one of these actions, oldest first."""
    query = select(table.c.line).where(table.c.action.in_(actions)).order_by(table.c.number)
    return [json.loads(line) for line in db.scalars(query)]


def timeline(db: Connection, deposit_names: Iterable[str]) -> list[dict[str, Any]]:
    """Return the events about these deposits, oldest first."""
    query = select(table.c.line).where(table.c.deposit.in_(list(deposit_names))).order_by(table.c.number)
    return [json.loads(line) for line in db.scalars(query)]
