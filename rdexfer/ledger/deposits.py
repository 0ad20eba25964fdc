"""What the two sides' records of a deposit share, and the queries that work on either.

The table has one row for each revision of a deposit; at the registry, one for each destination too.
"""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeVar

from sqlalchemy import ColumnElement, Connection, delete, func, insert, select, update

from rdexfer import clock
from rdexfer.files import FileDigest
from rdexfer.ledger.bulk import all_rows
from rdexfer.ledger.states import ReceivedState, State, require_legal
from rdexfer.ledger.tables import deposits as table
from rdexfer.model.chain import moment
from rdexfer.model.envelope import DepositType, FormatName
from rdexfer.model.findings import Finding

_DEPOSIT_TYPES = {member.lower(): member for member in DepositType}


def deposit_type_of(type: str) -> DepositType | None:
    """Return the RFC 8909 type for the type in a file name, or None for a thin or thick file."""
    return _DEPOSIT_TYPES.get(type)


@dataclass(frozen=True, kw_only=True)
class Deposit:
    """The fields that `ReceivedDeposit` and `SentDeposit` have in common."""

    key: str  # its folder in the agent's archive or the registry's spool
    tld: str
    date: dt.date  # the watermark's date, which may differ by a day from the date in the name
    type: str  # as in the file name: full, diff, incr, thin or thick-N
    revision: int
    state: State
    name: str  # the name of the first piece, without the extension
    peer: str  # the destination at the registry, the depositor at the agent
    created_at: dt.datetime  # when it was sealed or received
    delivered_at: dt.datetime | None = None  # when its last file reached the agent
    judged_at: dt.datetime | None = None  # when it got its latest verdict
    deposit_id: str | None = None
    prev_id: str | None = None
    watermark: dt.datetime | None = None
    format: FormatName = "rfc"  # the format in which it was verified
    content_sha256: str | None = None
    files: tuple[FileDigest, ...] = ()  # pieces and signatures
    members: tuple[FileDigest, ...] = ()  # the files in the tar
    counts: dict[str, int] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    serial: int = 0  # the number of the agent's latest record and receipt
    # Changes when anything that the verdict depended on does. None if nothing can change the verdict.
    verdict_inputs_digest: str | None = None
    # At the agent: rejected, and then sent again with other contents under the same revision.
    # At the registry: invalid, and its export is gone. Only the chain takes note of such a row.
    replaced: bool = False
    stored: bool = True  # its files may still be in the archive or the spool

    @property
    def deposit_type(self) -> DepositType | None:
        """The RFC 8909 type, or None for a thin or thick file, which belongs to no chain."""
        return _DEPOSIT_TYPES.get(self.type)

    @property
    def date_and_type(self) -> tuple[dt.date, str]:
        """The pair that all revisions of one deposit have in common."""
        return self.date, self.type

    @property
    def order(self) -> tuple[dt.date, dt.datetime, bool, int]:
        """A sort key: oldest first, and a FULL before a DIFF with the same watermark."""
        return self.date, moment(self), self.deposit_type is not DepositType.FULL, self.revision

    def _with_state(self, state: State) -> Self:
        require_legal(self.name, self.state, state)
        return replace(self, state=state)

    @classmethod
    def from_row(cls, row: dict[str, Any]) -> Self:
        """Build the record from the values of its columns."""
        return cls(**row)


D = TypeVar("D", bound=Deposit)


def select_records(
    db: Connection, record: type[D], *conditions: ColumnElement[bool], at_once: bool = False
) -> list[D]:
    """Return the matching rows as `record`s, oldest first. Only this package calls it.

    `at_once` reads them as `bulk.all_rows` does, which is quicker for hundreds of rows.
    """
    names = [each.name for each in fields(record)]
    query = select(*(table.c[name] for name in names)).where(*conditions)
    rows = all_rows(db, query) if at_once else db.execute(query).all()
    found = (record.from_row(dict(zip(names, row, strict=True))) for row in rows)
    return sorted(found, key=lambda deposit: (deposit.order, deposit.tld, deposit.created_at))


def update_columns(db: Connection, deposit: D, values: Mapping[str, Any]) -> D:
    """Write only these columns. Callers use each side's `update`, whose arguments are typed."""
    changed = replace(deposit, **values)
    if "state" in values:
        _require_legal_for_row(db, changed)
    db.execute(update(table).where(table.c.key == deposit.key).values(dict(values)))
    return changed


def save(db: Connection, deposit: Deposit) -> None:
    """Insert the deposit's row, or replace all of it. Raises IllegalTransition."""
    _require_legal_for_row(db, deposit)
    remove(db, [deposit])
    db.execute(insert(table), vars(deposit))


def _require_legal_for_row(db: Connection, deposit: Deposit) -> None:
    """Check the change against the stored state, since the caller's copy may be out of date."""
    old = db.scalar(select(table.c.state).where(table.c.key == deposit.key))
    if old is not None:
        require_legal(deposit.name, type(deposit.state)(old), deposit.state)


def remove(db: Connection, deposits: Iterable[Deposit]) -> None:
    db.execute(delete(table).where(table.c.key.in_([deposit.key for deposit in deposits])))


def tlds(db: Connection) -> list[str]:
    """Return the TLDs that have a deposit, in alphabetical order."""
    return list(db.scalars(select(table.c.tld).distinct().order_by(table.c.tld)))


def has_tld(db: Connection, tld: str) -> bool:
    return db.scalar(select(table.c.key).where(table.c.tld == tld).limit(1)) is not None


def trusted_now(db: Connection) -> dt.datetime | None:
    """Return the earlier of the clock and the newest accepted watermark, or None if nothing is accepted.

    Removals measure age up to this time, so a clock that jumps ahead deletes nothing.
    """
    accepted = table.c.state == ReceivedState.ACCEPTED  # the registry stores the same string
    newest: dt.datetime | None = db.scalar(select(func.max(table.c.watermark)).where(accepted))
    return None if newest is None else min(clock.now(), newest)


def oldest_stored(db: Connection) -> dict[str, dt.datetime]:
    """Return, for each TLD, when the oldest deposit that still has its files was created."""
    query = select(table.c.tld, func.min(table.c.created_at)).where(table.c.stored).group_by(table.c.tld)
    return dict(db.execute(query).all())
