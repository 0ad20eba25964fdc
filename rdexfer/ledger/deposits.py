"""One row for each revision of a deposit; at the registry, for each destination."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from sqlalchemy import ColumnElement, Connection, delete, func, insert, select, update

from rdexfer import clock
from rdexfer.files import FileDigest
from rdexfer.ledger.tables import deposits as table
from rdexfer.model.findings import Finding

column = table.c  # for the conditions of `where` and `tlds`
_NAMES = table.c.keys()


class State(StrEnum):
    INVALID = "invalid"
    SEALED = "sealed"
    DELIVERED = "delivered"
    INCOMPLETE = "incomplete"  # shown for an upload that is not yet a deposit; never stored
    HELD = "held"
    ACCEPTED = "accepted"
    REJECTED = "rejected"
    SUPERSEDED = "superseded"
    EXPIRED = "expired"


@dataclass(frozen=True, kw_only=True)
class Deposit:
    key: str  # its folder in the agent's archive or the registry's spool
    tld: str
    date: dt.date  # of the watermark, which the name's may miss by a day
    type: str
    revision: int
    state: State
    name: str  # of the first piece, without the extension
    party: str  # the destination, or the depositor
    created_at: dt.datetime  # when it was sealed, or taken in
    delivered_at: dt.datetime | None = None  # when its last file reached the agent
    judged_at: dt.datetime | None = None
    deposit_id: str | None = None
    prev_id: str | None = None
    watermark: dt.datetime | None = None
    content_sha256: str | None = None
    files: tuple[FileDigest, ...] = ()  # pieces and signatures
    members: tuple[FileDigest, ...] = ()  # of the tar
    counts: dict[str, int] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    serial: int = 0  # of the agent's latest record and receipt
    base: str | None = None  # the key of the deposit it is built on
    basis: str | None = None  # stands for all that its verdict depended on; None if nothing can change it
    stored: bool = True  # its files may still be in the archive or the spool

    # At the agent
    signers: tuple[str, ...] = ()
    recipients: tuple[str, ...] = ()  # the ids of the keys that can decrypt it
    replaced: bool = False  # rejected, and then sent again with other contents under the same revision
    receipt_due: bool = False
    scrubbed_at: dt.datetime | None = None

    # At the registry
    export_number: int = 0
    files_started: int = 0  # how many of `files` have begun to upload; all but the last of them arrived
    resend: str | None = None  # who asked for the next revision: "operator" or "receipt"
    automatic_resends: int = 0
    watch_until: dt.datetime | None = None  # its receipt is fetched until then
    report: bytes | None = None  # for ICANN, once it is delivered

    @property
    def slot(self) -> tuple[dt.date, str]:
        """What the revisions of one deposit have in common."""
        return self.date, self.type

    @property
    def order(self) -> tuple[dt.date, dt.datetime, bool, int]:
        """Oldest first, and a FULL before a DIFF with the same watermark."""
        start = dt.datetime.combine(self.date, dt.time(), dt.UTC)
        return self.date, self.watermark or start, self.type != "full", self.revision


def _deposit(row: dict[str, Any]) -> Deposit:
    row.update(state=State(row["state"]), signers=tuple(row["signers"]), recipients=tuple(row["recipients"]))
    return Deposit(**row)


def where(db: Connection, *conditions: ColumnElement[bool]) -> list[Deposit]:
    """Matching deposits, oldest first."""
    rows = db.execute(select(table).where(*conditions)).all()
    found = (_deposit(dict(zip(_NAMES, row, strict=True))) for row in rows)
    return sorted(found, key=lambda deposit: (deposit.order, deposit.tld, deposit.created_at))


def of_tld(db: Connection, tld: str) -> list[Deposit]:
    return where(db, table.c.tld == tld)


def of_day(db: Connection, tld: str, day: dt.date) -> list[Deposit]:
    return where(db, table.c.tld == tld, table.c.date == day)


def get(db: Connection, key: str) -> Deposit | None:
    return next(iter(where(db, table.c.key == key)), None)


def tlds(db: Connection, *conditions: ColumnElement[bool]) -> list[str]:
    return list(db.scalars(select(table.c.tld).where(*conditions).distinct().order_by(table.c.tld)))


def dates(db: Connection, *conditions: ColumnElement[bool]) -> set[dt.date]:
    return set(db.scalars(select(table.c.date).where(*conditions)))


def last_delivery(db: Connection, *conditions: ColumnElement[bool]) -> dt.datetime | None:
    last: dt.datetime | None = db.scalar(select(func.max(table.c.delivered_at)).where(*conditions))
    return last


def routes(db: Connection, *conditions: ColumnElement[bool]) -> dict[tuple[str, str], frozenset[str]]:
    """The keys of matching deposits, by party and TLD."""
    keys: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
    for party, tld, key in db.execute(select(table.c.party, table.c.tld, table.c.key).where(*conditions)):
        keys[party, tld].add(key)
    return {route: frozenset(found) for route, found in keys.items()}


def trusted_now(db: Connection) -> dt.datetime | None:
    """Now, as far as an accepted watermark bears out this machine's clock. Removals count age from it."""
    newest: dt.datetime | None = db.scalar(
        select(func.max(table.c.watermark)).where(table.c.state == State.ACCEPTED)
    )
    return newest and min(clock.now(), newest)


def oldest_stored(db: Connection) -> dict[str, dt.datetime]:
    """For each TLD, when the oldest deposit that still has its files was created."""
    query = select(table.c.tld, func.min(table.c.created_at)).where(table.c.stored).group_by(table.c.tld)
    return dict(db.execute(query).all())


def save(db: Connection, deposit: Deposit) -> None:
    remove(db, [deposit])
    db.execute(insert(table), vars(deposit))


def change(db: Connection, deposit: Deposit, **values: Any) -> Deposit:
    """Set only these columns, so that what others have set since `deposit` was read stays."""
    db.execute(update(table).where(table.c.key == deposit.key).values(values))
    return replace(deposit, **values)


def remove(db: Connection, deposits: Iterable[Deposit]) -> None:
    db.execute(delete(table).where(table.c.key.in_([deposit.key for deposit in deposits])))
