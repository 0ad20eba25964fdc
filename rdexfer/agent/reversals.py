"""Tells the depositor and the operator that a deposit which was accepted is now rejected or held."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from sqlalchemy import Connection

from rdexfer.agent.notices import last_full
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, incidents
from rdexfer.ledger.acceptances import Way
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.model import codes
from rdexfer.model.findings import Finding, Severity

log = logging.getLogger(__name__)


def explained(findings: Sequence[Finding], remaining: Way | None) -> tuple[Finding, ...]:
    """Return the findings, with a note on the deciding one that says if the deposit stays restorable."""
    if remaining is None:
        note = "its earlier acceptance is withdrawn"
    else:
        note = "it was accepted before a base was corrected, and stays restorable on the earlier revision"
    cause = next(
        f for f in findings if f.severity is Severity.ERROR or f.code == codes.BASE_NOT_ACCEPTED.name
    )
    return tuple(replace(f, message=f"{f.message}; {note}") if f is cause else f for f in findings)


def report(
    db: Connection, old: ReceivedDeposit | None, new: ReceivedDeposit, history: Sequence[ReceivedDeposit]
) -> None:
    """Record that a verdict reverses an acceptance, or end the incident of a day that is accepted again."""
    if new.deposit_type is None:
        return
    subject = f"{new.tld} {new.date}"
    if new.state is ReceivedState.ACCEPTED:
        incidents.clear(db, IncidentKind.DRILL, subject)
    if old is None or new.state not in (ReceivedState.REJECTED, ReceivedState.HELD):
        return
    is_withdrawn = old.is_formerly_accepted and not new.is_formerly_accepted
    if old.state is not ReceivedState.ACCEPTED and not is_withdrawn:
        return
    if new.is_formerly_accepted:
        fate = "a base was corrected; it can still be restored, on the revisions that it was accepted on"
    else:
        fate = "that acceptance was wrong; it can no longer be restored"
    message = f"{new.name} was accepted and is now {new.state}, because {fate}"
    log.warning("%s", message)
    events.append_for(db, "reversed", new, restorable=new.is_formerly_accepted)
    # Until a later FULL settles the day, the alerts on rejected and held deposits already cover it.
    newest = last_full(history)
    has_other = any(
        d.date == new.date and d.deposit_type and d.state is ReceivedState.ACCEPTED for d in history
    )
    if newest is not None and new.date < newest and not has_other and not new.imported:
        message += f". Have it sent again, or acknowledge this with `rdexfer archive drill {new.tld}`"
        incidents.report(db, Incident(IncidentKind.DRILL, subject, new.tld, message, deposit=new.name))
