"""The agent's record of a deposit, and its queries. Lists of deposits are oldest first."""

import datetime as dt
import json
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypedDict, Unpack

from sqlalchemy import ColumnElement, Connection, Text, cast, func, select

from rdexfer.ledger.deposits import Deposit, select_records, update_columns
from rdexfer.ledger.states import ReceivedState
from rdexfer.ledger.tables import deposits as table
from rdexfer.model.names import CHAIN_TYPES

# The rules under which new verdicts are given. Every verdict of ledger format version 1 has rules version 1.
RULES_VERSION = 2


@dataclass(frozen=True, kw_only=True)
class ReceivedDeposit(Deposit):
    """One revision of a deposit at the escrow agent."""

    state: ReceivedState
    base: str | None = None  # the key of the deposit it is built on
    # The keys of the bases on which it last passed, the FULL first. None if it never passed, if that verdict
    # has been shown to be wrong, or if an earlier release gave it: the `base` of each then leads to the FULL.
    accepted_on: tuple[str, ...] | None = None
    rules_version: int = RULES_VERSION  # the rules under which it got its state
    reverify_requested: bool = False  # an operator has asked for a new verdict
    signers: tuple[str, ...] = ()
    recipients: tuple[str, ...] = ()  # the ids of the keys that can decrypt it
    receipt_due: bool = False
    scrubbed_at: dt.datetime | None = None
    # When it was imported from another archive; None if it came through the inbox. An imported deposit
    # causes no receipt, mail, ICANN notice or alert.
    imported: dt.datetime | None = None

    @property
    def accepted_under_earlier_rules(self) -> bool:
        """Whether it owes its place in the chain to the verdict of an earlier release."""
        passed = self.state in (ReceivedState.ACCEPTED, ReceivedState.SUPERSEDED)
        return passed and self.rules_version < RULES_VERSION

    @property
    def is_formerly_accepted(self) -> bool:
        """Whether it was accepted, and is rejected or held only because a base has been corrected."""
        return self.accepted_on is not None and self.state in (ReceivedState.REJECTED, ReceivedState.HELD)

    @property
    def retention_start(self) -> dt.datetime:
        """The time from which its retention runs."""
        # Nothing is received before its watermark, so an earlier time of receipt came from a wrong clock.
        # A rejected deposit can have any watermark, and an expired one may have been rejected.
        if self.watermark is None or self.state in (ReceivedState.REJECTED, ReceivedState.EXPIRED):
            return self.created_at
        return max(self.created_at, self.watermark)

    def with_state(self, state: ReceivedState) -> Self:
        """Return a copy in `state`. Raises IllegalTransition."""
        return self._with_state(state)

    @classmethod
    def from_row(cls, row: dict[str, Any]) -> Self:
        row.update(
            state=ReceivedState(row["state"]),
            signers=tuple(row["signers"]),
            recipients=tuple(row["recipients"]),
            accepted_on=None if row["accepted_on"] is None else tuple(row["accepted_on"]),
        )
        return cls(**row)


class ReceivedChanges(TypedDict, total=False):
    """The fields that `update` can set. A verdict replaces the whole row, with `deposits.save`."""

    state: ReceivedState
    serial: int
    stored: bool
    reverify_requested: bool
    receipt_due: bool
    scrubbed_at: dt.datetime


def update(db: Connection, deposit: ReceivedDeposit, **changes: Unpack[ReceivedChanges]) -> ReceivedDeposit:
    """Set only these fields, keeping what others wrote since `deposit` was read. Raises IllegalTransition."""
    return update_columns(db, deposit, changes)


def _where(db: Connection, *conditions: ColumnElement[bool]) -> list[ReceivedDeposit]:
    return select_records(db, ReceivedDeposit, *conditions)


def get(db: Connection, key: str) -> ReceivedDeposit | None:
    return next(iter(_where(db, table.c.key == key)), None)


def of_tld(db: Connection, tld: str) -> list[ReceivedDeposit]:
    return select_records(db, ReceivedDeposit, table.c.tld == tld, at_once=True)


def since_oldest_kept(db: Connection, tld: str) -> list[ReceivedDeposit]:
    """Return the TLD's deposits without the expired ones from before the oldest chain that is still kept."""
    own, is_kept = table.c.tld == tld, table.c.stored | (table.c.state != ReceivedState.EXPIRED)
    oldest = db.scalar(select(func.min(table.c.date)).where(own, is_kept))
    if oldest is None:
        return []
    # The ids of a kept deposit may lead through the expired ones just before it.
    full = db.scalar(select(func.max(table.c.date)).where(own, table.c.type == "full", table.c.date < oldest))
    return _where(db, own, table.c.date >= full) if full else of_tld(db, tld)


def of_day(db: Connection, tld: str, day: dt.date) -> list[ReceivedDeposit]:
    return _where(db, table.c.tld == tld, table.c.date == day)


def with_name(db: Connection, tld: str, name: str) -> list[ReceivedDeposit]:
    return _where(db, table.c.tld == tld, table.c.name == name)


def keys_with_name(db: Connection, tld: str, name: str) -> list[str]:
    """Return the keys of the deposits that `with_name` returns, in the order of their arrival."""
    query = select(table.c.key).where(table.c.tld == tld, table.c.name == name)
    return list(db.scalars(query.order_by(table.c.created_at)))


def with_receipt_due(db: Connection, tld: str) -> list[ReceivedDeposit]:
    return _where(db, table.c.tld == tld, table.c.receipt_due)


def dates_received(db: Connection, tld: str, since: dt.date) -> set[dt.date]:
    """Return the dates from `since` on that have a FULL, DIFF or INCR, in any state."""
    query = select(table.c.date).where(
        table.c.tld == tld, table.c.date >= since, table.c.type.in_(CHAIN_TYPES)
    )
    return set(db.scalars(query))


def tlds_to_restore(db: Connection) -> set[str]:
    """Return the TLDs that have an accepted FULL, and so a state to restore."""
    query = select(table.c.tld).where(table.c.state == ReceivedState.ACCEPTED, table.c.type == "full")
    return set(db.scalars(query.distinct()))


def acceptance_stamp(db: Connection, tld: str) -> str:
    """Return a value that changes whenever a deposit of the TLD is accepted."""
    query = select(func.count(), func.sum(table.c.serial), func.sum(table.c.revision))
    row = db.execute(query.where(table.c.tld == tld, table.c.state == ReceivedState.ACCEPTED)).one()
    return " ".join(map(str, row))


# A deposit that was last scrubbed, or else received, between these two times needs no scrub.
Recent = tuple[dt.datetime, dt.datetime]


def _needs_scrub(recent: Recent | None) -> ColumnElement[bool]:
    live = table.c.state != ReceivedState.EXPIRED
    if recent is None:
        return live
    return live & ~func.coalesce(table.c.scrubbed_at, table.c.created_at).between(*recent)


def tlds_to_scrub(db: Connection, recent: Recent | None) -> list[str]:
    """Return the TLDs that have a deposit to scrub."""
    query = select(table.c.tld).where(_needs_scrub(recent)).distinct().order_by(table.c.tld)
    return list(db.scalars(query))


def to_scrub(db: Connection, tld: str, recent: Recent | None) -> list[ReceivedDeposit]:
    """Return the TLD's deposits that have not expired and were not scrubbed recently."""
    return _where(db, table.c.tld == tld, _needs_scrub(recent))


def get_to_scrub(db: Connection, key: str, recent: Recent | None) -> ReceivedDeposit | None:
    """Return the deposit with `key` if it still needs a scrub."""
    return next(iter(_where(db, table.c.key == key, _needs_scrub(recent))), None)


class RecipientGroup(NamedTuple):
    """The archived deposits that are encrypted to the same keys."""

    recipients: list[str]
    size: int
    example: str  # the name of one of them


def recipient_groups(db: Connection) -> list[RecipientGroup]:
    """Group the deposits that could be opened and have not expired by the keys that decrypt them."""
    as_text = cast(table.c.recipients, Text)  # PostgreSQL cannot group by JSON
    query = (
        select(as_text, func.count(), func.min(table.c.name))
        .where(table.c.state != ReceivedState.EXPIRED, table.c.content_sha256.is_not(None))
        .group_by(as_text)
    )
    return [RecipientGroup(json.loads(text), size, name) for text, size, name in db.execute(query)]
