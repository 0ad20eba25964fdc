"""The deposits that are in the registry's export folder now."""

import datetime as dt
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, delete, exists, insert, or_, select, update

from rdexfer import stored
from rdexfer.ledger.deposits import deposit_type_of
from rdexfer.ledger.states import SentState
from rdexfer.ledger.tables import deposits
from rdexfer.ledger.tables import exports as table
from rdexfer.model.envelope import DepositType, Envelope


@dataclass(frozen=True)
class Export:
    """An unsealed deposit in the export folder, as the last scan found it."""

    path: str
    stamp: str  # identifies the state of its files when they had settled
    tld: str
    type: str
    envelope: Envelope
    sha256: str | None = None
    hashed_stamp: str | None = None  # `sha256` is current while this equals `stamp`
    number: int = 0  # of the exports for one date and type, the highest is the one to send
    override: str | None = None  # the operator's reason for sending it although it is invalid
    pending: bool = True  # it, or the configuration, has changed since the daemon last decided on it

    @property
    def is_hashed(self) -> bool:
        """Whether `sha256` is that of its present contents."""
        return self.hashed_stamp == self.stamp

    @property
    def deposit_type(self) -> DepositType | None:
        """The RFC 8909 type, or None for a thin file."""
        return deposit_type_of(self.type)

    # These make an export a `model.chain.Link`, in which a later export is a higher revision.

    @property
    def key(self) -> str:
        return self.path

    @property
    def name(self) -> str:
        return self.path

    @property
    def date(self) -> dt.date:
        return self.watermark.date()

    @property
    def revision(self) -> int:
        return self.number

    @property
    def deposit_id(self) -> str:
        return self.envelope.id

    @property
    def prev_id(self) -> str | None:
        return self.envelope.prev_id

    @property
    def watermark(self) -> dt.datetime:
        return self.envelope.watermark

    @property
    def date_and_type(self) -> tuple[dt.date, str]:
        """The pair that all exports of one deposit have in common."""
        return self.envelope.watermark.date(), self.type


class Sighting(NamedTuple):
    """The fields that a scan needs in order to tell that an export is unchanged."""

    stamp: str
    tld: str
    type: str
    csv_files: Collection[str]


_OF_SAME_DEPOSIT = [deposits.c[name] == table.c[name] for name in ("tld", "date", "type")]
_OF_SAME_CONTENTS = [*_OF_SAME_DEPOSIT, deposits.c.content_sha256 == table.c.sha256]
WAS_SEALED = exists().where(*_OF_SAME_CONTENTS, deposits.c.state != SentState.INVALID)


def _where(db: Connection, *conditions: ColumnElement[bool]) -> list[Export]:
    query = select(*(table.c[each.name] for each in fields(Export))).where(*conditions)
    return [
        Export(**{**row, "envelope": stored.from_fields(Envelope, row["envelope"], "the ledger")})
        for row in db.execute(query).mappings()
    ]


def list_all(db: Connection, tld: str | None = None) -> list[Export]:
    return _where(db, table.c.tld == tld) if tld else _where(db)


def get(db: Connection, path: str) -> Export | None:
    return next(iter(_where(db, table.c.path == path)), None)


def of_day(db: Connection, tld: str, day: dt.date) -> list[Export]:
    return within(db, tld, [(day, day)])


def within(
    db: Connection, tld: str, periods: Iterable[tuple[dt.date, dt.date]], ignore_before: dt.date | None = None
) -> list[Export]:
    """Return the TLD's exports that are dated in `periods`; before `ignore_before`, only pending ones."""
    dated = or_(*(table.c.date.between(first, last) for first, last in periods))
    wanted = table.c.pending | (table.c.date >= (ignore_before or dt.date.min))
    return _where(db, table.c.tld == tld, dated, wanted)


def accepted(db: Connection, tld: str) -> list[Export]:
    """Return the TLD's exports whose contents at least one destination has accepted."""
    # As a negation, the state cannot make SQLite prefer its index to that of the date.
    is_accepted = deposits.c.state.not_in(set(SentState) - {SentState.ACCEPTED})
    return _where(db, table.c.tld == tld, exists().where(*_OF_SAME_CONTENTS, is_accepted))


def sightings(db: Connection) -> dict[str, Sighting]:
    """Return what is known of every export's files, by the path of its XML."""
    query = select(table.c.path, table.c.stamp, table.c.tld, table.c.type, table.c.envelope["csv_files"])
    return {row[0]: Sighting(*row[1:]) for row in db.execute(query)}


def pending_days(db: Connection, tld: str) -> set[dt.date]:
    """Return the dates of the TLD's exports that await a decision."""
    return set(db.scalars(select(table.c.date).where(table.c.tld == tld, table.c.pending)))


def days_never_sealed(db: Connection, tld: str) -> list[dt.date]:
    """Return the date of each export of whose date and type nothing was sealed or held back, oldest first."""
    query = select(table.c.date).where(table.c.tld == tld, ~exists().where(*_OF_SAME_DEPOSIT))
    return sorted(db.scalars(query))


def reopen(db: Connection, tld: str, day: dt.date | None = None) -> None:
    """Have the daemon decide again on the TLD's exports, or on those of one day."""
    query = update(table).where(table.c.tld == tld).values(pending=True)
    db.execute(query if day is None else query.where(table.c.date == day))


def close(db: Connection, export: Export) -> None:
    """Record that nothing is left to do for the export, unless its files have changed meanwhile."""
    db.execute(
        update(table).where(table.c.path == export.path, table.c.stamp == export.stamp).values(pending=False)
    )


def _reopen_beside(db: Connection, path: str) -> None:
    """Reopen the exports of the same day as the one at `path`, which may have displaced them."""
    if row := db.execute(select(table.c.tld, table.c.date).where(table.c.path == path)).first():
        reopen(db, row.tld, row.date)


def note(db: Connection, export: Export) -> None:
    """Record what a scan found at a path, keeping what is known of the contents it had before."""
    seen = {
        "stamp": export.stamp,
        "tld": export.tld,
        "type": export.type,
        "date": export.date,
        "envelope": stored.fields_of(export.envelope),
        "pending": export.pending,
        "unsent_reason": None,
        "unsent_message": None,
    }
    _reopen_beside(db, export.path)
    if not db.execute(update(table).where(table.c.path == export.path).values(seen)).rowcount:
        db.execute(insert(table), vars(export) | seen)


def record_hash(db: Connection, export: Export) -> None:
    """Store the export's digest, and the number and override that go with those contents."""
    query = update(table).where(table.c.path == export.path)
    db.execute(
        query.values(
            sha256=export.sha256,
            hashed_stamp=export.hashed_stamp,
            number=export.number,
            override=export.override,
        )
    )


def set_override(db: Connection, export: Export, reason: str) -> None:
    """Store the operator's reason for sending the export although it is invalid."""
    db.execute(update(table).where(table.c.path == export.path).values(override=reason))


def forget(db: Connection, paths: Collection[str]) -> None:
    for path in paths:
        _reopen_beside(db, path)
        db.execute(delete(table).where(table.c.path == path))
