"""Folders that have a deposit's files, but neither a readable record nor a row in the ledger.

Each has a `scrub` incident until that revision, or a higher one, is received.
"""

import re
from collections.abc import Collection, Iterable
from pathlib import PurePosixPath

from sqlalchemy import Connection

from rdexfer.files import combined_sha256
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, incidents, received_deposits
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.model import codes

_FOLDER = re.compile(r"([^/]+/[^/]+)_R([0-9]+)_[0-9a-f]{16}")


def advice(folder: str) -> str:
    return f"{folder} has no readable record; copy its .ryde and .sig files into the inbox"


def report(db: Connection, tld: str, folder: str) -> None:
    fault = codes.ARCHIVE_FILE_DAMAGED.finding(advice(folder), file=folder)
    incidents.report(db, Incident(IncidentKind.SCRUB, folder, tld, fault.message, (fault,)))


def of_tld(db: Connection, tld: str) -> list[Incident]:
    """Return the incidents of the TLD's unrecorded folders, dismissed ones included."""
    return [
        incident
        for incident in incidents.list_all(db, IncidentKind.SCRUB, tld=tld)
        if _FOLDER.fullmatch(incident.subject) and received_deposits.get(db, incident.subject) is None
    ]


def end(db: Connection, tld: str, arriving: Collection[ReceivedDeposit]) -> None:
    """End the incidents of the folders whose place these deposits take. Call it before they get rows."""
    for incident in of_tld(db, tld):
        day, revision = _day_and_revision(incident.subject)
        for deposit in arriving:
            other_day, other_revision = _day_and_revision(deposit.key)
            is_good = deposit.state is not ReceivedState.REJECTED and not deposit.replaced
            if deposit.key == incident.subject or (
                is_good and other_day == day and other_revision >= revision
            ):
                incidents.clear(db, IncidentKind.SCRUB, incident.subject)


def was_received(db: Connection, folder: str, keys: Iterable[str]) -> bool:
    """Return whether the audit trail shows that the folder is more than the remains of a crash."""
    names = {PurePosixPath(key).stem for key in keys if key.startswith(f"{folder}/")}
    for event in events.timeline(db, names):
        if event["action"] == "received":
            sent = [file["sha256"] for file in event["details"]["files"] if not file["name"].endswith(".asc")]
            if folder.endswith(combined_sha256(sent)[:16]):
                return True
    return False


def _day_and_revision(folder: str) -> tuple[str, int]:
    """Return the part of a folder's name that all revisions share, and its revision."""
    match = _FOLDER.fullmatch(folder)
    return (match[1], int(match[2])) if match else (folder, 0)
