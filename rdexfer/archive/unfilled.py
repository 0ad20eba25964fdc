"""Remembers which stores have yet to be given all that the ledger lists."""

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.ledger import facts, incidents
from rdexfer.ledger.incidents import Incident, IncidentKind


def subject(store: str) -> str:
    """Return the subject of the incident, which is also that of the job that fills the store."""
    return f"filling {store}"


def since(db: Connection, store: str) -> str | None:
    """Return when the store was last found to need filling, or None if it needs none."""
    return facts.get(db, subject(store))


def add(db: Connection, store: str) -> None:
    facts.put(db, subject(store), clock.now().isoformat())
    report(db, store)


def report(db: Connection, store: str) -> None:
    """Open the incident that shows the store in `status`, unless it is open."""
    if incidents.get(db, IncidentKind.UPKEEP, subject(store)) is None:
        message = f"the store {store} is not complete yet; the daemon is filling it from the other stores"
        incidents.report(db, Incident(IncidentKind.UPKEEP, subject(store), None, message))


def remove(db: Connection, store: str) -> None:
    facts.remove(db, subject(store))
    incidents.clear(db, IncidentKind.UPKEEP, subject(store))
