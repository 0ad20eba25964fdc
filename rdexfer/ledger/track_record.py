"""The read-only queries about how a TLD's deposits have gone, for reports and the release conditions."""

import datetime as dt
import json
from collections.abc import Collection, Mapping
from typing import Any

from sqlalchemy import Connection, case, func, literal, select

from rdexfer.ledger.bulk import all_rows
from rdexfer.ledger.states import ReceivedState
from rdexfer.ledger.summaries import GOOD
from rdexfer.ledger.tables import Utc, events
from rdexfer.ledger.tables import deposits as table
from rdexfer.model.envelope import DepositType
from rdexfer.model.names import CHAIN_TYPES


def faultless_days(
    db: Connection,
    tlds: Collection[str],
    deadlines: Mapping[dt.date, dt.datetime],
    full_days: Collection[dt.date],
) -> dict[str, int]:
    """Return for each TLD a lower bound on the days in `deadlines` on which nothing went wrong.

    It is the days with a good deposit of the type due by the deadline, less the faulty deposits.
    """
    deadline = case({day: literal(at, Utc) for day, at in deadlines.items()}, value=table.c.date)
    is_good = table.c.state.in_(GOOD)
    is_type_due = (table.c.type == DepositType.FULL.lower()) | table.c.date.not_in(full_days)
    met = case((is_good & is_type_due & (table.c.delivered_at <= deadline), table.c.date))
    query = (
        select(table.c.tld, func.count(met.distinct()) - func.count(case((~is_good, 1))))
        .where(table.c.tld.in_(tlds), table.c.date.between(min(deadlines), max(deadlines)))
        .where(table.c.type.in_(CHAIN_TYPES), ~table.c.replaced)
        .group_by(table.c.tld)
    )
    return dict(all_rows(db, query))


def tlds_of(db: Connection, depositor: str) -> set[str]:
    """Return the TLDs for which the depositor has ever deposited."""
    return set(db.scalars(select(table.c.tld).where(table.c.peer == depositor).distinct()))


def kept_by(db: Connection, depositor: str, tld: str) -> list[tuple[str, dt.date, dt.datetime | None]]:
    """Return the key, date and last scrub of each of the depositor's deposits that has not expired."""
    query = select(table.c.key, table.c.date, table.c.scrubbed_at).where(
        table.c.tld == tld, table.c.peer == depositor, table.c.state != ReceivedState.EXPIRED
    )
    return all_rows(db, query)


def events_with(db: Connection, *actions: str) -> list[dict[str, Any]]:
    """Return the audit events that have one of these actions, oldest first."""
    query = select(events.c.line).where(events.c.action.in_(actions)).order_by(events.c.number)
    return [json.loads(line) for line in db.scalars(query)]
