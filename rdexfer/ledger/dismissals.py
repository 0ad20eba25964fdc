"""Problems that still exist, but that an operator has asked not to be alerted about.

A dismissal names the problem as it was, so it lapses when a deposit gets a new verdict or is damaged anew.
"""

from sqlalchemy import Connection, select

from rdexfer.ledger import facts
from rdexfer.ledger.incidents import Incident
from rdexfer.ledger.summaries import DepositSummary
from rdexfer.ledger.tables import facts as table

_PREFIX = "dismissed "


def _fact(trouble: DepositSummary | Incident) -> tuple[str, str]:
    """Return the name and the value of the fact that dismisses `trouble`."""
    if isinstance(trouble, Incident):
        return f"{_PREFIX}{trouble.kind} {trouble.subject}", trouble.since.isoformat()
    return f"{_PREFIX}deposit {trouble.peer} {trouble.name}", f"{trouble.state} {trouble.serial}"


def add(db: Connection, trouble: DepositSummary | Incident) -> None:
    facts.put(db, *_fact(trouble))


class Dismissals:
    """All dismissals, read once. `trouble in dismissals` tells whether one applies."""

    def __init__(self, db: Connection) -> None:
        rows = db.execute(select(table.c.name, table.c.value).where(table.c.name.startswith(_PREFIX)))
        self._facts = set(map(tuple, rows))

    def __contains__(self, trouble: DepositSummary | Incident) -> bool:
        return bool(self._facts) and _fact(trouble) in self._facts
