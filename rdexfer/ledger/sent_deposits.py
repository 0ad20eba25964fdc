"""The registry's record of a deposit, and its queries. Lists of deposits are oldest first."""

import datetime as dt
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Self, TypedDict, Unpack

from sqlalchemy import ColumnElement, Connection, func, or_, select

from rdexfer.ledger.deposits import Deposit, select_records, update_columns
from rdexfer.ledger.states import SentState
from rdexfer.ledger.tables import deposits as table
from rdexfer.model.findings import Finding


class ResendCause(StrEnum):
    """Why the same export is to be sent again as the next revision."""

    OPERATOR = "operator"  # `rdexfer registry resend`
    RECEIPT = "receipt"  # a receipt showed that the files were damaged in transit


@dataclass(frozen=True, kw_only=True)
class SentDeposit(Deposit):
    """One revision of a deposit at the registry, for one destination."""

    state: SentState
    export_number: int = 0
    files_started: int = 0  # how many of `files` have begun to upload; all but the last of them arrived
    resend: ResendCause | None = None  # set while the next revision is wanted
    automatic_resends: int = 0
    watch_until: dt.datetime | None = None  # its receipt is fetched until then
    report: bytes | None = None  # sent to ICANN once the deposit is delivered

    def with_state(self, state: SentState) -> Self:
        """Return a copy in `state`. Raises IllegalTransition."""
        return self._with_state(state)

    @classmethod
    def from_row(cls, row: dict[str, Any]) -> Self:
        resend = None if row["resend"] is None else ResendCause(row["resend"])
        row.update(state=SentState(row["state"]), resend=resend)
        return cls(**row)


class SentChanges(TypedDict, total=False):
    """The fields that `update` can set."""

    state: SentState
    delivered_at: dt.datetime
    judged_at: dt.datetime
    findings: tuple[Finding, ...]
    serial: int
    verdict_inputs_digest: str | None
    replaced: bool
    stored: bool
    files_started: int
    resend: ResendCause | None
    watch_until: dt.datetime | None
    report: bytes | None


def update(db: Connection, deposit: SentDeposit, **changes: Unpack[SentChanges]) -> SentDeposit:
    """Set only these fields, keeping what others wrote since `deposit` was read. Raises IllegalTransition."""
    return update_columns(db, deposit, changes)


def _where(db: Connection, *conditions: ColumnElement[bool]) -> list[SentDeposit]:
    return select_records(db, SentDeposit, *conditions)


def get(db: Connection, key: str) -> SentDeposit | None:
    return next(iter(_where(db, table.c.key == key)), None)


def of_tld(db: Connection, tld: str) -> list[SentDeposit]:
    return _where(db, table.c.tld == tld)


def of_day(db: Connection, tld: str, day: dt.date) -> list[SentDeposit]:
    return _where(db, table.c.tld == tld, table.c.date == day)


def within(db: Connection, tld: str, periods: Iterable[tuple[dt.date, dt.date]]) -> list[SentDeposit]:
    """Return the TLD's deposits that are dated in `periods`."""
    return _where(db, table.c.tld == tld, or_(*(table.c.date.between(*period) for period in periods)))


def _days(db: Connection, tld: str, *conditions: ColumnElement[bool]) -> set[dt.date]:
    return set(db.scalars(select(table.c.date).where(table.c.tld == tld, *conditions)))


def unsent_days(db: Connection, tld: str) -> set[dt.date]:
    """Return the dates that have a deposit that is held back, waits for its upload, or is to be resent."""
    unsent = table.c.state.in_((SentState.INVALID, SentState.SEALED)) & ~table.c.replaced
    return _days(db, tld, unsent | table.c.resend.is_not(None))


def full_days(db: Connection, tld: str, last: dt.date) -> list[dt.date]:
    """Return the dates up to `last` for which a FULL was sealed, oldest first."""
    sealed = table.c.state != SentState.INVALID
    return sorted(_days(db, tld, table.c.type == "full", sealed, table.c.date <= last))


def days_with_ids(db: Connection, tld: str, ids: Collection[str]) -> set[dt.date]:
    """Return the dates of the deposits that have one of these ids."""
    return _days(db, tld, table.c.deposit_id.in_(ids))


def spooled_keys(db: Connection, tld: str) -> set[str]:
    """Return the keys of the TLD's deposits that have files in the spool."""
    return set(db.scalars(select(table.c.key).where(table.c.tld == tld, table.c.stored)))


def on_or_after(db: Connection, tld: str, destination: str, day: dt.date) -> list[SentDeposit]:
    return _where(db, table.c.tld == tld, table.c.peer == destination, table.c.date >= day)


def awaiting_upload(db: Connection, tld: str, destination: str) -> list[SentDeposit]:
    return _where(db, table.c.state == SentState.SEALED, table.c.tld == tld, table.c.peer == destination)


def awaiting_receipt(db: Connection, destination: str, now: dt.datetime) -> list[SentDeposit]:
    return _where(db, table.c.peer == destination, table.c.watch_until > now)


def spooled_and_delivered_before(db: Connection, cutoff: dt.datetime) -> list[SentDeposit]:
    return _where(db, table.c.stored, table.c.state != SentState.SEALED, table.c.delivered_at < cutoff)


def previous_revision(db: Connection, deposit: SentDeposit) -> SentDeposit | None:
    """Return the last of the deposit's lower revisions for the same destination."""
    lower = _where(
        db,
        table.c.tld == deposit.tld,
        table.c.date == deposit.date,
        table.c.type == deposit.type,
        table.c.peer == deposit.peer,
        table.c.revision < deposit.revision,
    )
    return lower[-1] if lower else None


def last_delivery(db: Connection, tld: str, destination: str, now: dt.datetime) -> dt.datetime | None:
    """Return when the TLD's latest delivery to `destination` ended.

    A time after `now` is ignored: it came from a clock that was ahead, and would hide later deliveries.
    """
    query = select(func.max(table.c.delivered_at)).where(
        table.c.tld == tld, table.c.peer == destination, table.c.delivered_at <= now
    )
    last: dt.datetime | None = db.scalar(query)
    return last


def keys_in_state(db: Connection, state: SentState) -> dict[tuple[str, str], frozenset[str]]:
    """Return the keys of the deposits in `state`, by destination and TLD."""
    return _keys_by_route(db, table.c.state == state)


def keys_awaiting_receipt(db: Connection, now: dt.datetime) -> dict[tuple[str, str], frozenset[str]]:
    """Return the keys of the deposits whose receipts are being fetched, by destination and TLD."""
    return _keys_by_route(db, table.c.watch_until > now)


def _keys_by_route(db: Connection, condition: ColumnElement[bool]) -> dict[tuple[str, str], frozenset[str]]:
    keys: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
    for peer, tld, key in db.execute(select(table.c.peer, table.c.tld, table.c.key).where(condition)):
        keys[peer, tld].add(key)
    return {route: frozenset(found) for route, found in keys.items()}
