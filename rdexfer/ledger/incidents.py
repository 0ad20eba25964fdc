"""What is wrong now, apart from the states of deposits. A row is deleted when its cause is fixed."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import datetime
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection, delete, insert, select

from rdexfer import clock
from rdexfer.ledger.tables import incidents as table
from rdexfer.model.findings import Finding
from rdexfer.text import printable


class IncidentKind(StrEnum):
    """What an incident is about. The values are stored."""

    # Work that failed for an outside reason, and is being retried
    SCAN = "scan"
    PROCESS = "process"  # verifying and sealing an export; receiving an upload
    UPLOAD = "upload"
    RECEIPT = "receipt"
    ICANN = "icann"
    MAIL = "mail"  # sending mail to a depositor
    UPKEEP = "upkeep"
    # Faults in the files themselves
    EXPORT = "export"  # a file in the export folder that cannot become a deposit
    INCOMPLETE = "incomplete"  # a piece or a signature is missing; it alerts after the grace time
    REFUSED = "refused"  # an upload that is unauthenticated, misnamed or not permitted
    CONFLICT = "conflict"  # other contents under a revision that is taken
    SCRUB = "scrub"
    # Faults of the installation
    STORE = "store"  # a store is missing, or is not the one that the ledger knows
    LEDGER = "ledger"  # the ledger was behind the archive, or the two disagree
    DRILL = "drill"  # a restore drill failed, or an earlier day's acceptance was reversed
    UNDECRYPTABLE = "undecryptable"  # an authentic upload is encrypted to a key that the agent does not have
    CLOCK = "clock"  # this machine's clock has jumped, or disagrees with an upload
    NODE = "node"  # a node or a command has stopped working while it held a lock
    RELOAD = "reload"  # a reload was refused, so the daemon does not run the configuration in the file
    DISMISSED = "dismissed"  # a silenced refusal, kept so that the same files raise no new alert


@dataclass(frozen=True)
class Incident:
    """An open problem, identified by its kind and subject."""

    kind: IncidentKind
    subject: str
    tld: str | None
    message: str
    findings: tuple[Finding, ...] = ()
    since: datetime = field(default_factory=clock.now)
    attempts: int = 1
    deposit: str | None = None  # the name of the deposit it is about, if that is known
    stamp: str | None = None  # of the files it is about
    node: str | None = None  # the node that it belongs to; None if it concerns all

    def to_json(self) -> dict[str, Any]:
        return {
            "kind": self.kind.value,
            "subject": self.subject,
            "tld": self.tld,
            "deposit": self.deposit,
            "message": self.message,
            "findings": [finding.to_json() for finding in self.findings],
            "since": clock.rfc3339(self.since),
            "attempts": self.attempts,
            "node": self.node,
        }


def subject_on(node: str | None, subject: str) -> str:
    """Return the subject under which a node reports its own failing work, apart from other nodes'."""
    return f"{subject} on {node}" if node else subject


def list_all(
    db: Connection, *kinds: IncidentKind, tld: str | None = None, subject: str | None = None
) -> list[Incident]:
    """Return the matching incidents, oldest first. Dismissed ones are left out unless asked for."""
    query = (
        select(table)
        .where(table.c.kind.in_(kinds or set(IncidentKind) - {IncidentKind.DISMISSED}))
        .order_by(table.c.since, table.c.subject)
    )
    if tld is not None:
        query = query.where(table.c.tld == tld)
    if subject is not None:
        query = query.where(table.c.subject == printable(subject))
    return [Incident(**{**row, "kind": IncidentKind(row["kind"])}) for row in db.execute(query).mappings()]


def of_failing_work(
    db: Connection, node: str | None, kinds: Collection[IncidentKind]
) -> set[tuple[IncidentKind, str]]:
    """Return the kind and subject of a node's own incidents, and of those of `kinds` that have no node.

    If `node` is None, the ledger is not shared, and the incidents of every node count as its own.
    """
    own = table.c.node == node if node else table.c.node.is_not(None)
    if node:  # a refused reload belongs to its node too, but no job stands for it
        own &= table.c.kind != IncidentKind.RELOAD
    query = select(table.c.kind, table.c.subject).where(
        own | (table.c.node.is_(None) & table.c.kind.in_(kinds))
    )
    return {(IncidentKind(kind), subject) for kind, subject in db.execute(query)}


def get(db: Connection, kind: IncidentKind, subject: str) -> Incident | None:
    return next(iter(list_all(db, kind, subject=subject)), None)


def report(db: Connection, incident: Incident) -> Incident:
    """Open an incident, or count another attempt on one that is open."""
    incident = replace(incident, subject=printable(incident.subject), message=printable(incident.message))
    if earlier := get(db, incident.kind, incident.subject):
        if earlier.stamp == incident.stamp:
            incident = replace(incident, since=earlier.since, attempts=earlier.attempts + 1)
        clear(db, incident.kind, incident.subject)
    db.execute(insert(table), vars(incident))
    return incident


def clear(db: Connection, kind: IncidentKind, subject: str) -> None:
    db.execute(delete(table).where(table.c.kind == kind, table.c.subject == printable(subject)))


def dismiss(db: Connection, incident: Incident) -> None:
    """Turn a refusal into a DISMISSED incident, so that the same files raise no new alert."""
    clear(db, incident.kind, incident.subject)
    report(db, replace(incident, kind=IncidentKind.DISMISSED))
