"""Named counters that record how far a long job has come."""

from sqlalchemy import Connection, delete, insert, select

from rdexfer.ledger.tables import marks as table

AUDIT_ARCHIVED = "audit-archived"  # the number of the last audit event that is in the archive


def get(db: Connection, name: str) -> int:
    return db.scalar(select(table.c.number).where(table.c.name == name)) or 0


def put(db: Connection, name: str, number: int) -> None:
    db.execute(delete(table).where(table.c.name == name))
    db.execute(insert(table), {"name": name, "number": number})
