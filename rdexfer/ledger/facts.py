"""A table of named text values, called facts, for state that needs no table of its own."""

from sqlalchemy import Connection, delete, insert, select

from rdexfer.ledger.tables import facts as table


def get(db: Connection, name: str) -> str | None:
    value: str | None = db.scalar(select(table.c.value).where(table.c.name == name))
    return value


def names_with_prefix(db: Connection, prefix: str) -> list[str]:
    return sorted(db.scalars(select(table.c.name).where(table.c.name.startswith(prefix, autoescape=True))))


def put(db: Connection, name: str, value: str) -> None:
    db.execute(delete(table).where(table.c.name == name))
    db.execute(insert(table), {"name": name, "value": value})


def remove(db: Connection, name: str) -> None:
    db.execute(delete(table).where(table.c.name == name))


def remove_with_prefix(db: Connection, prefix: str) -> None:
    db.execute(delete(table).where(table.c.name.startswith(prefix, autoescape=True)))
