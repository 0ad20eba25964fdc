"""Named counters that record how far a long job has come."""

from sqlalchemy import Connection, delete, insert, select

from rdexfer.ledger.tables import marks as table


def get(db: Connection, name: str) -> int:
    return db.scalar(select(table.c.number).where(table.c.name == name)) or 0


def put(db: Connection, name: str, number: int) -> None:
    db.execute(delete(table).where(table.c.name == name))
    db.execute(insert(table), {"name": name, "number": number})
