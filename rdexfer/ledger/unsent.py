"""The files in the export folder that look like deposits but are not sent, each with the reason."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, delete, insert, select, update

from rdexfer.ledger.exports import WAS_SEALED
from rdexfer.ledger.tables import exports, passed_over
from rdexfer.text import printable


class UnsentReason(StrEnum):
    """Why a file is not sent. The values are stored, and appear in JSON output."""

    INVALID = "invalid"
    UNROUTABLE = "unroutable"
    UNREADABLE = "unreadable"
    UNSUPPORTED = "unsupported"  # packed in a way that rdexfer does not read
    LINKED_FOLDER = "linked folder"
    WAITING = "waiting"
    NOT_A_DEPOSIT = "not a deposit"
    TEMPORARY = "temporary"
    DISPLACED = "displaced"
    NEEDS_FULL = "needs FULL"
    TOO_OLD = "too old"


@dataclass(frozen=True)
class Unsent:
    """A file that is not sent, or not to every destination."""

    path: str
    tld: str | None
    reason: UnsentReason
    message: str

    def to_json(self) -> dict[str, Any]:
        return {"path": self.path, "tld": self.tld, "reason": self.reason.value, "message": self.message}


def list_all(db: Connection, tlds: Collection[str] = ()) -> list[Unsent]:
    """Return the files of `tlds` (or of all TLDs) and those of no known TLD, in the order of the reasons."""
    columns = exports.c.path, exports.c.tld, exports.c.unsent_reason, exports.c.unsent_message
    undecided = exports.c.pending & ~WAS_SEALED
    found = {}
    for path, tld, reason, message in db.execute(
        select(*columns).where(exports.c.unsent_reason.is_not(None) | undecided)
    ):
        shown = printable(path)
        found[shown] = Unsent(
            shown, tld, UnsentReason(reason or UnsentReason.WAITING), message or "it is not yet sealed"
        )
    found |= {file.path: file for file in of_last_scan(db)}
    wanted = (file for file in found.values() if not tlds or file.tld is None or file.tld in tlds)
    rank = {reason: index for index, reason in enumerate(UnsentReason)}
    return sorted(wanted, key=lambda file: (rank[file.reason], file.path))


def of_last_scan(db: Connection) -> set[Unsent]:
    """Return the files that the last scan passed over."""
    rows = db.execute(select(passed_over))
    return {Unsent(row.path, row.tld, UnsentReason(row.reason), row.message) for row in rows}


def record_scan(db: Connection, files: Collection[Unsent]) -> None:
    """Replace the files that the last scan passed over."""
    db.execute(delete(passed_over))
    if files:
        db.execute(insert(passed_over), [vars(file) for file in files])


def record_decision(db: Connection, path: str, why: tuple[UnsentReason, str] | None) -> None:
    """Store why an export is not sent, or None if it is."""
    reason, message = why or (None, None)
    db.execute(
        update(exports).where(exports.c.path == path).values(unsent_reason=reason, unsent_message=message)
    )
