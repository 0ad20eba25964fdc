"""The read-only queries behind the status, the metrics and the web page. They serve both sides."""

import datetime as dt
from collections.abc import Collection, Iterator
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, Text, case, cast, exists, func, or_, select

from rdexfer.ledger.bulk import all_rows
from rdexfer.ledger.deposits import Deposit, deposit_type_of, select_records
from rdexfer.ledger.received_deposits import RULES_VERSION, ReceivedDeposit
from rdexfer.ledger.sent_deposits import SentDeposit
from rdexfer.ledger.states import ReceivedState, SentState, State
from rdexfer.ledger.tables import deposits as table
from rdexfer.ledger.tables import events
from rdexfer.model import codes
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
    name: str
    serial: int
    was_accepted: bool  # it was accepted, and has since expired or got another verdict
    breaks_rules: bool  # an earlier release accepted it, and today's rules would not
    imported: dt.datetime | None = None  # when it was imported; None if it came through the inbox

    @property
    def met_deadline(self) -> bool:
        """Whether it is good or once was. Nothing that happens later makes its day a missed one."""
        return self.state in GOOD or bool(self.was_accepted)

    @property
    def deposit_type(self) -> DepositType | None:
        """The RFC 8909 type, or None for a thin or thick file."""
        return deposit_type_of(self.type)


_FINDINGS = cast(table.c.findings, Text)
# The registry has no `accepted_on`; its audit trail holds each verdict that it was told.
_ACCEPTANCE_ON_RECORD = or_(
    cast(table.c.accepted_on, Text) != "null",
    exists().where(
        events.c.deposit == table.c.name,
        events.c.line.contains('"party":"' + table.c.peer + '","verdict":"accepted"'),
    ),
)
_LIVE = table.c.imported.is_(None)  # imported history raises no alert
_VERIFIED = table.c.base.is_not(None) | (table.c.type == DepositType.FULL.lower())
# A CASE stops at the first match, so most rows are decided by their state alone.
_DERIVED = {
    "was_accepted": case(
        (table.c.judged_at.is_(None) & (table.c.state == SentState.DELIVERED), 0),
        (table.c.state.in_((ReceivedState.ACCEPTED, ReceivedState.SUPERSEDED)), 0),
        (
            (table.c.state == ReceivedState.EXPIRED) & _VERIFIED & ~_FINDINGS.contains('"severity": "error"'),
            1,
        ),
        (_ACCEPTANCE_ON_RECORD, 1),
        else_=0,
    ),
    "breaks_rules": case(
        (table.c.rules_version >= RULES_VERSION, 0),
        (_FINDINGS.contains(f'"{codes.ACCEPTED_UNDER_EARLIER_RULES.name}"'), 1),
        else_=0,
    ),
}
_COLUMNS = [
    _DERIVED[name].label(name) if name in _DERIVED else table.c[name] for name in DepositSummary._fields
]


def _summaries(db: Connection, *conditions: ColumnElement[bool]) -> Iterator[DepositSummary]:
    query = select(*_COLUMNS).where(~table.c.replaced, *conditions)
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


def reversed_verdicts(db: Connection) -> Iterator[DepositSummary]:
    """Return the deposits that were accepted, are rejected or held now, and have no good higher revision."""
    other = table.alias().c
    corrected = exists().where(
        *(other[name] == table.c[name] for name in ("tld", "date", "type")),
        other.revision > table.c.revision,
        other.state.in_(GOOD),
        # At the agent, the correction may come from a new depositor.
        (other.peer == table.c.peer) | (cast(table.c.accepted_on, Text) != "null"),
    )
    lost = table.c.state.in_((ReceivedState.REJECTED, ReceivedState.HELD))
    return _summaries(db, lost, table.c.type.in_(CHAIN_TYPES), _ACCEPTANCE_ON_RECORD, ~corrected, _LIVE)


def faulty_bulk_files(db: Connection, latest: dt.date) -> Iterator[DepositSummary]:
    """Return the faulty thin and thick files for which no good one of the same or a later date exists.

    A date after `latest` is not believed: such a file corrects none, and any that came after it corrects it.
    """
    other = table.alias().c
    corrected = exists().where(
        other.state.in_(GOOD),
        *(other[name] == table.c[name] for name in ("type", "tld", "peer")),
        other.date <= latest,
        (other.date >= table.c.date)
        | ((table.c.date > latest) & (other.delivered_at > table.c.delivered_at)),
    )
    return _summaries(db, table.c.state.in_(FAULTY), table.c.type.not_in(CHAIN_TYPES), ~corrected, _LIVE)


def last_good(db: Connection, type: str, latest: dt.date) -> list[tuple[str, str, str, dt.date]]:
    """Return the TLD, peer, state and date of the last deposit of `type` up to `latest`, by good state."""
    query = (
        select(table.c.tld, table.c.peer, table.c.state, func.max(table.c.date))
        .where(table.c.state.in_(GOOD), table.c.type == type, table.c.date <= latest)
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
