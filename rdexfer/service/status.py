"""The state of things as one JSON document."""

from collections.abc import Collection
from datetime import date
from typing import Any

from sqlalchemy import Connection

from rdexfer.clock import rfc3339
from rdexfer.deposit.names import parse_stem
from rdexfer.ledger import Deposit, State, deposits, incidents
from rdexfer.ledger.deposits import column
from rdexfer.ledger.incidents import Kind


def revisions(db: Connection, tlds: Collection[str] = (), since: date = date.min) -> list[Deposit]:
    """One for each revision. An incomplete upload shows as one only where no deposit has its name."""
    found = deposits.where(
        db, ~column.replaced, column.date >= since, *([column.tld.in_(tlds)] if tlds else [])
    )
    names = {deposit.name for deposit in found}
    for incident in incidents.every(db, Kind.INCOMPLETE):
        name, _ = parse_stem(incident.deposit or "") or (None, 0)
        if (
            name
            and incident.tld
            and str(name) not in names
            and name.date >= since
            and (not tlds or name.tld in tlds)
        ):
            names.add(str(name))
            waiting = Deposit(
                key=incident.subject,
                **vars(name),
                state=State.INCOMPLETE,
                name=str(name),
                party=incident.subject.partition("/")[0],
                created_at=incident.since,
                findings=incident.findings,
            )
            found.append(waiting)
    return sorted(found, key=lambda d: (d.tld, d.date, d.type != "full", d.type, d.party, d.revision))


def deposit_json(deposit: Deposit, side: str) -> dict[str, Any]:
    moments = {
        name: getattr(deposit, name) for name in ("watermark", "created_at", "delivered_at", "judged_at")
    }
    return {
        "tld": deposit.tld,
        "date": deposit.date.isoformat(),
        "type": deposit.type,
        "revision": deposit.revision,
        "state": deposit.state.value,
        "name": deposit.name,
        "destination" if side == "registry" else "depositor": deposit.party,
        "id": deposit.deposit_id,
        "prev_id": deposit.prev_id,
        **{name: moment and rfc3339(moment) for name, moment in moments.items()},
        "counts": deposit.counts,
        "files": [vars(file) for file in deposit.files],
        "members": [vars(file) for file in deposit.members],
        "findings": [finding.to_json() for finding in deposit.findings],
    }
