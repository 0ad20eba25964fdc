"""The daemons that share a PostgreSQL ledger. All times are by the database's clock."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, delete, func, insert, select

from rdexfer.ledger.tables import incidents
from rdexfer.ledger.tables import nodes as table


@dataclass(frozen=True)
class HungJob:
    """A job that has taken a lock and shows no progress."""

    name: str
    silent_seconds: float
    backends: list[int]  # the server processes through which it took its locks


@dataclass(frozen=True)
class Node:
    """A daemon, as of its last heartbeat."""

    name: str
    label: str  # of its connections
    hung: list[HungJob]
    silent_seconds: float = 0


def beat(db: Connection, node: Node) -> None:
    """Record that the node is running now."""
    details = {"label": node.label, "hung": [vars(job) for job in node.hung]}
    db.execute(delete(table).where(table.c.name == node.name))
    db.execute(insert(table).values(name=node.name, seen_at=_now(db), details=details))


def list_all(db: Connection) -> list[Node]:
    now = _now(db)
    return [
        Node(
            name,
            details["label"],
            [HungJob(**job) for job in details["hung"]],
            (now - seen_at).total_seconds(),
        )
        for name, seen_at, details in db.execute(select(table))
    ]


def forget(db: Connection, name: str) -> None:
    """Remove a node that is gone, and the incidents of its work."""
    db.execute(delete(table).where(table.c.name == name))
    db.execute(delete(incidents).where(incidents.c.node == name))


def _now(db: Connection) -> datetime:
    now: datetime = db.execute(select(func.clock_timestamp())).scalar_one()
    return now
