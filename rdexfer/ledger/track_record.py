"""The read-only queries about how a TLD's deposits have gone, for reports and the release conditions."""

import datetime as dt
from collections.abc import Collection, Mapping
from functools import cache

from sqlalchemy import Connection, Text, case, cast, func, literal, select

from rdexfer.ledger.bulk import all_rows
from rdexfer.ledger.states import ReceivedState
from rdexfer.ledger.summaries import GOOD
from rdexfer.ledger.tables import Utc
from rdexfer.ledger.tables import deposits as table
from rdexfer.model.envelope import DepositType
from rdexfer.model.names import CHAIN_TYPES


def faultless_days(
    db: Connection,
    tlds: Collection[str],
    deadlines: Mapping[dt.date, dt.datetime],
    full_days: Collection[dt.date],
) -> dict[str, set[dt.date]]:
    """Return for each TLD the days in `deadlines` that need no closer look.

    Such a day had a good deposit of the type due by its deadline, and has no faulty one.
    """
    deadline = case({day: literal(at, Utc) for day, at in deadlines.items()}, value=table.c.date)
    is_good, day_text = table.c.state.in_(GOOD), cast(table.c.date, Text)
    is_type_due = (table.c.type == DepositType.FULL.lower()) | table.c.date.not_in(full_days)
    kinds = is_good & is_type_due & (table.c.delivered_at <= deadline), ~is_good
    query = (
        select(table.c.tld, *(func.aggregate_strings(case((kind, day_text)), " ") for kind in kinds))
        .where(table.c.tld.in_(tlds), table.c.date.between(min(deadlines), max(deadlines)))
        .where(table.c.type.in_(CHAIN_TYPES), ~table.c.replaced)
        .group_by(table.c.tld)
    )
    days = {day.isoformat(): day for day in deadlines}

    @cache  # most TLDs have the same answer
    def parse(text: str | None) -> set[dt.date]:
        return {days[word] for word in (text or "").split() if word in days}

    return {tld: parse(met) - parse(faulty) for tld, met, faulty in all_rows(db, query)}


def tlds_of(db: Connection, depositor: str) -> set[str]:
    """Return the TLDs for which the depositor has ever deposited."""
    return set(db.scalars(select(table.c.tld).where(table.c.peer == depositor).distinct()))


def kept_by(db: Connection, depositor: str, tld: str) -> list[tuple[str, dt.date, dt.datetime | None]]:
    """Return the key, date and last scrub of each of the depositor's deposits that has not expired."""
    query = select(table.c.key, table.c.date, table.c.scrubbed_at).where(
        table.c.tld == tld, table.c.peer == depositor, table.c.state != ReceivedState.EXPIRED
    )
    return all_rows(db, query)
