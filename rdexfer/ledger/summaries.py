"""The read-only queries behind the status, the metrics and the web page. They serve both sides."""

import datetime as dt
from collections.abc import Collection, Iterator
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, exists, func, select

from rdexfer.ledger.bulk import all_rows
from rdexfer.ledger.deposits import Deposit, deposit_type_of, select_records
from rdexfer.ledger.received_deposits import ReceivedDeposit
from rdexfer.ledger.sent_deposits import SentDeposit
from rdexfer.ledger.states import ReceivedState, SentState, State
from rdexfer.ledger.tables import deposits as table
from rdexfer.model.envelope import DepositType
from rdexfer.model.names import CHAIN_TYPES

# The states that meet a deadline, and those that need attention. Both sides store "accepted" and "rejected".
GOOD: tuple[State, ...] = (SentState.DELIVERED, ReceivedState.ACCEPTED, ReceivedState.SUPERSEDED)
FAULTY: tuple[State, ...] = (SentState.INVALID, ReceivedState.REJECTED, ReceivedState.HELD)
_EPOCH = dt.datetime.fromtimestamp(0, dt.UTC)


class DepositSummary(NamedTuple):
    """The few columns of a deposit that deadlines depend on."""

    tld: str
    peer: str
    date: dt.date
    type: str
    revision: int
    state: str
    delivered_at: dt.datetime | None

    @property
    def deposit_type(self) -> DepositType | None:
        """The RFC 8909 type, or None for a thin or thick file."""
        return deposit_type_of(self.type)


def _summaries(db: Connection, *conditions: ColumnElement[bool]) -> Iterator[DepositSummary]:
    query = select(*(table.c[name] for name in DepositSummary._fields)).where(~table.c.replaced, *conditions)
    return map(DepositSummary._make, all_rows(db, query))


def between(
    db: Connection, tlds: Collection[str], first: dt.date, last: dt.date = dt.date.max
) -> Iterator[DepositSummary]:
    """Return the deposits of `tlds` that are dated from `first` to `last`, both included."""
    return _summaries(db, table.c.tld.in_(tlds), table.c.date.between(first, last))


def delivered_without_verdict(db: Connection) -> Iterator[DepositSummary]:
    """Return the registry's deposits that wait for a verdict from an agent that gives receipts."""
    # The query uses only watch_until, whose index is small. Without receipts, every row stays "delivered".
    watched = _summaries(db, table.c.watch_until > _EPOCH)
    return (entry for entry in watched if entry.state == SentState.DELIVERED)


def faulty_bulk_files(db: Connection) -> Iterator[DepositSummary]:
    """Return the faulty thin and thick files for which no good one of the same or a later date exists."""
    other = table.alias().c
    corrected = exists().where(
        other.state.in_(GOOD),
        *(other[name] == table.c[name] for name in ("type", "tld", "peer")),
        other.date >= table.c.date,
    )
    return _summaries(db, table.c.state.in_(FAULTY), table.c.type.not_in(CHAIN_TYPES), ~corrected)


def last_good_fulls(db: Connection) -> list[tuple[str, str, dt.date]]:
    """Return the TLD, peer and date of the latest FULL, once for each good state."""
    query = (
        select(table.c.tld, table.c.peer, func.max(table.c.date))
        .where(table.c.state.in_(GOOD), table.c.type == DepositType.FULL.lower())
        .group_by(table.c.state, table.c.type, table.c.tld, table.c.peer)  # the order of an index
    )
    return all_rows(db, query)


def _listed(tlds: Collection[str]) -> ColumnElement[bool]:
    current = ~table.c.replaced
    return current & table.c.tld.in_(tlds) if tlds else current


def date_after_newest(db: Connection, tlds: Collection[str], count: int) -> dt.date | None:
    """Skip the `count` newest revisions of `tlds` (or of all TLDs), and return the date of the next."""
    query = select(table.c.date).where(_listed(tlds)).order_by(table.c.date.desc())
    day: dt.date | None = db.scalar(query.offset(count).limit(1))
    return day


def revisions(
    db: Connection,
    side: str,
    tlds: Collection[str] = (),
    first: dt.date = dt.date.min,
    last: dt.date = dt.date.max,
) -> list[Deposit]:
    """Return the whole records of `tlds` (or of all TLDs), oldest first, without those that were replaced."""
    record: type[Deposit] = SentDeposit if side == "registry" else ReceivedDeposit
    return select_records(db, record, _listed(tlds), table.c.date.between(first, last))
