"""Which TLDs have been destroyed. The audit trail says so, and therefore a rebuilt ledger knows it too."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection

from rdexfer.ledger import events


@dataclass(frozen=True)
class Destruction:
    """One completed destruction of a TLD's deposits."""

    tld: str
    at: datetime
    certificate: str  # its key in the archive
    sha256: str  # of the signed certificate


def add(db: Connection, tld: str, certificate: str, sha256: str, by: str, reason: str) -> None:
    events.append(db, "destroyed", tld=tld, certificate=certificate, sha256=sha256, by=by, reason=reason)


def list_all(db: Connection) -> list[Destruction]:
    """Return every destruction, oldest first."""
    return [
        Destruction(
            event["tld"],
            datetime.fromisoformat(event["at"]),
            event["details"]["certificate"],
            event["details"]["sha256"],
        )
        for event in events.with_action(db, "destroyed")
    ]


def latest(db: Connection) -> dict[str, Destruction]:
    """Return each TLD's last destruction."""
    return {destruction.tld: destruction for destruction in list_all(db)}


def copies_handed_out(db: Connection, tld: str) -> list[dict[str, Any]]:
    """Return the events of the TLD's releases and restores, whose results no destruction reaches."""
    return [event for event in events.with_action(db, "release", "restore") if event["tld"] == tld]
