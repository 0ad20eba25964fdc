"""What the ledger and the audit trail know of all legal holds, lifted ones included."""

import json
from typing import Any

from sqlalchemy import Connection, select

from rdexfer.ledger import tables
from rdexfer.ledger.holds import Hold


def all_holds(db: Connection) -> list[Hold]:
    return [Hold(**row) for row in db.execute(select(tables.holds)).mappings()]


def placements(db: Connection) -> list[dict[str, Any]]:
    """Return the details of each event that placed a hold."""
    lines = db.scalars(select(tables.events.c.line).where(tables.events.c.action == "hold"))
    return [json.loads(line)["details"] for line in lines]
