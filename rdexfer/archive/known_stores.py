"""Records in `ledger.facts` each store name that has been used. Any other name is a new store."""

from typing import Any

from sqlalchemy import Connection, select

from rdexfer.ledger import facts, tables

EXPECTED = "expected"  # it was configured when the ledger got its id, and has had no marker yet
MARKED = "marked"


def fact_name(store: str) -> str:
    return f"store {store}"


def names(db: Connection) -> set[str]:
    """Return the name of each store that has had a marker, configured or not."""
    table, prefix = tables.facts, fact_name("")
    query = select(table.c.name).where(table.c.name.startswith(prefix), table.c.value == MARKED)
    return {name.removeprefix(prefix) for name in db.scalars(query)}


def marked_by(event: dict[str, Any]) -> str | None:
    """Return the name of the store that got its marker in this audit event, if any."""
    return event["details"]["store"] if event["action"] in ("store-marked", "store-adopted") else None


def recover(db: Connection, event: dict[str, Any]) -> None:
    """Update the facts from an audit event that the ledger has got back from the archive."""
    if name := marked_by(event):
        if former := event["details"].get("was"):
            facts.remove(db, fact_name(former))
        facts.put(db, fact_name(name), MARKED)
