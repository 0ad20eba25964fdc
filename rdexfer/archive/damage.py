"""The `scrub` incident, which stands for the damage that is known in one part of the archive."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from sqlalchemy import Connection

from rdexfer.archive.markers import store_settings
from rdexfer.archive.stores.base import InColdStorage
from rdexfer.context import AgentContext
from rdexfer.files import FileDigest, combined_sha256
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, incidents, received_deposits, tlds
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.model import codes
from rdexfer.model.findings import Finding
from rdexfer.openpgp.sequoia.calls import NOT_INSTALLED

log = logging.getLogger(__name__)

_OUTAGE = "is unavailable"


@dataclass
class Scrubbed:
    """The damage that was found in one part of the archive: what remains, and what was repaired."""

    subject: str  # a deposit's key, that key and "/records" for its older records, or a folder like "_holds"
    deposit: ReceivedDeposit | None = None
    faults: list[Finding] = field(default_factory=list)
    repaired: list[Finding] = field(default_factory=list)
    lost: list[FileDigest] = field(default_factory=list)  # the deposit's files that no store has intact
    can_be_opened: bool = True

    @property
    def is_restorable(self) -> bool:
        return not self.lost and self.can_be_opened

    @property
    def is_deposit(self) -> bool:
        return self.deposit is not None and self.subject == self.deposit.key


def unreadable(store: str, key: str, cause: str, *, outage: bool) -> Finding:
    """Return the finding that a file cannot be read. With `outage`, the whole store is the cause."""
    what = _OUTAGE if outage else "cannot be read"
    return codes.ARCHIVE_FILE_UNREADABLE.finding(f"the store {store} {what}: {cause}", file=key)


def is_outage(fault: Finding) -> bool:
    """Return whether a fault is that of a whole store, for which the `store` incident alerts."""
    summary = fault.message.partition(": ")[0]
    return fault.code == codes.ARCHIVE_FILE_UNREADABLE.name and summary.endswith(_OUTAGE)


def is_in_cold_storage(fault: Finding) -> bool:
    """Return whether a fault only says that a file must be restored in S3 before it can be read."""
    is_unreadable = fault.code == codes.ARCHIVE_FILE_UNREADABLE.name
    return is_unreadable and fault.message.endswith(InColdStorage.ADVICE)


def needs_operator(fault: Finding) -> bool:
    """Return whether a check waits for a file in cold storage, or for the library of version 6 keys."""
    return is_in_cold_storage(fault) or (
        fault.code == codes.ARCHIVE_CANNOT_BE_OPENED.name and fault.message.endswith(NOT_INSTALLED)
    )


def is_unchecked(fault: Finding) -> bool:
    """Return whether a fault only means that the file could not be checked, which is not damage."""
    return is_outage(fault) or needs_operator(fault)


def unrestorable(context: AgentContext, history: Sequence[ReceivedDeposit]) -> set[str]:
    """Return the keys of the deposits known not to open, or to have a file damaged in every store."""
    if not history:
        return set()
    with context.ledger.read() as db:
        known = incidents.list_all(db, IncidentKind.SCRUB, tld=history[0].tld)
    stores, found = store_settings(context.config), set()
    files = {f"{d.key}/{file.name}" for d in history for file in d.files}
    for incident in known:
        faulty_stores: defaultdict[str | None, set[str]] = defaultdict(set)
        for fault in incident.findings:
            if fault.code == codes.ARCHIVE_CANNOT_BE_OPENED.name:
                found.add(incident.subject)
            elif fault.file in files and fault.code != codes.ARCHIVE_FILE_HIDDEN.name:
                text = fault.message.replace(",", " ")
                faulty_stores[fault.file].update(name for name in stores if f"the store {name} " in text)
        if any(len(names) == len(stores) for names in faulty_stores.values()):
            found.add(incident.subject)
    return found


def note(context: AgentContext, result: Scrubbed) -> None:
    """Record the result of a check, which opens, renews or ends the subject's incident.

    A check that missed a store or a file ends no incident.
    """
    is_complete = not any(map(is_unchecked, result.faults))
    result = replace(result, faults=[fault for fault in result.faults if not is_unchecked(fault)])
    if not result.faults and not result.repaired:
        with context.ledger.read() as db:
            if incidents.get(db, IncidentKind.SCRUB, result.subject) is None:
                return
    with context.ledger.write() as db:
        for fault in result.repaired:
            log.warning("repaired %s", fault)
            _append_event(db, "mended", result, fault)
        if result.deposit and not result.faults:  # a verdict may be waiting for these files
            tlds.request_work(db, result.deposit.tld)
        if is_complete or result.faults:
            set_incident(db, result)


def add(context: AgentContext, deposit: ReceivedDeposit, faults: Iterable[Finding]) -> None:
    """Add faults that were met while reading a deposit to those that are known of it."""
    if not (faults := [fault for fault in faults if not is_unchecked(fault)]):
        return
    with context.ledger.write() as db:
        row = received_deposits.get(db, deposit.key)
        if row is None or row.state is ReceivedState.EXPIRED or row.files != deposit.files:
            return  # a prune or a replay has changed the files since the caller read the ledger
        incident = incidents.get(db, IncidentKind.SCRUB, deposit.key)
        known = incident.findings if incident else ()
        if new := [fault for fault in faults if _identity(fault) not in map(_identity, known)]:
            set_incident(db, Scrubbed(deposit.key, deposit, [*known, *new]))


def set_incident(db: Connection, result: Scrubbed) -> None:
    """Make the subject's incident list exactly these faults, or end it if there are none."""
    if not result.faults:
        incidents.clear(db, IncidentKind.SCRUB, result.subject)
        return
    first, tld = result.faults[0], result.deposit.tld if result.deposit else None
    log.error("%s is damaged in the archive: %s", result.subject, first)
    incident = Incident(
        IncidentKind.SCRUB, result.subject, tld, str(first), tuple(result.faults), stamp=_stamp(result.faults)
    )
    if incidents.report(db, incident).attempts == 1:
        _append_event(db, "damaged", result, first)


def _append_event(db: Connection, action: str, result: Scrubbed, fault: Finding) -> None:
    if result.deposit:
        events.append_for(db, action, result.deposit, fault=str(fault))
    else:
        events.append(db, action, fault=str(fault))


def _stamp(faults: Sequence[Finding]) -> str:
    """Return a value that stands for the damage, so that a dismissal ends when the damage changes."""
    return combined_sha256(sorted(set(map(_identity, faults))))


def _identity(fault: Finding) -> str:
    """Return a text that is equal for two findings of the same damage."""
    message = fault.message
    if fault.code == codes.ARCHIVE_FILE_UNREADABLE.name:
        message = message.partition(": ")[0]  # the store's own explanation can differ from try to try
    return f"{fault.code} {fault.file} {message}"
