"""Uploads that wait in the inbox for a secret key or for the clock. Each has an incident of its own."""

import logging
from collections.abc import Collection, Iterable
from dataclasses import replace
from datetime import UTC, datetime, time, timedelta

from rdexfer import clock
from rdexfer.agent import inbox, quarantine, receipts
from rdexfer.agent.inbox import Upload
from rdexfer.context import AgentContext
from rdexfer.errors import ClockDisagrees
from rdexfer.ledger import ReceivedDeposit, ReceivedState, deposits, events, incidents
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.model import codes
from rdexfer.model.findings import Finding
from rdexfer.model.names import DepositName, name_in
from rdexfer.openpgp.base import NoSecretKey, SignerExpired

log = logging.getLogger(__name__)

KINDS = (IncidentKind.UNDECRYPTABLE, IncidentKind.CLOCK)


def require_proof_of_expiry(context: AgentContext, name: DepositName, error: SignerExpired) -> None:
    """Raise ClockDisagrees if nothing but this machine's clock says that the signer has expired."""
    with context.ledger.read() as db:
        newest_watermark = deposits.trusted_now(db)
    earliest_watermark = datetime.combine(name.date, time.min, UTC)  # less a day, by which a name may be off
    if (
        error.signed_at < error.expired_at
        and (newest_watermark is None or newest_watermark < error.expired_at)
        and earliest_watermark - error.expired_at < timedelta(days=1)
    ):
        raise ClockDisagrees(
            f"it was signed at {clock.rfc3339(error.signed_at)} and the signature is valid until "
            f"{clock.rfc3339(error.expired_at)}, but this machine's clock says {clock.rfc3339(clock.now())}; "
            "correct the clock or, if it is right, import the depositor's extended key"
        ) from error


def for_clock(context: AgentContext, upload: Upload, error: ClockDisagrees) -> Incident:
    """Report that the upload waits for the clock. The depositor has nothing to do, and is not told."""
    return _report(context, upload, IncidentKind.CLOCK, str(error), ())


def for_key(context: AgentContext, upload: Upload, arrival: ReceivedDeposit, error: NoSecretKey) -> Incident:
    """Report that the upload waits for a secret key, and tell the depositor with a `held` receipt."""
    assert upload.name is not None
    finding = codes.UNKNOWN_RECIPIENT.finding(
        f"the deposit is encrypted to key {', '.join(arrival.recipients)}, which the agent does not have "
        "or cannot decrypt it with; "
        "send it again, encrypted to the agent's current key"
    )
    with context.ledger.read() as db:
        known = incidents.get(db, IncidentKind.UNDECRYPTABLE, upload.subject)
    if known is None or known.stamp != upload.stamp:
        receipts.issue_for_upload(context, upload.name, "held", arrival.files, finding)
    return _report(context, upload, IncidentKind.UNDECRYPTABLE, str(error), (finding,))


def _report(
    context: AgentContext, upload: Upload, kind: IncidentKind, message: str, findings: tuple[Finding, ...]
) -> Incident:
    name = upload.name
    assert name is not None
    incident = Incident(
        kind, upload.subject, name.tld, message, findings, deposit=str(name), stamp=upload.stamp
    )
    with context.ledger.write() as db:
        for outdated in {*KINDS, IncidentKind.INCOMPLETE, IncidentKind.REFUSED} - {kind}:
            incidents.clear(db, outdated, upload.subject)
        incident = incidents.report(db, incident)
        if incident.attempts == 1:
            details = {"upload": upload.subject, "cause": kind, "message": incident.message}
            events.append(db, "waiting", tld=name.tld, deposit=str(name), **details)
    log.error("%s waits: %s", upload.subject, incident.message)
    return incident


def end(context: AgentContext, upload: Upload) -> None:
    """Close the incident of an upload that no longer waits, if it has one."""
    with context.ledger.read() as db:
        found = incidents.list_all(db, *KINDS, subject=upload.subject)
    for incident in found:
        with context.ledger.write() as db:
            incidents.clear(db, incident.kind, incident.subject)


def upload_of(context: AgentContext, incident: Incident) -> Upload | None:
    """Return the upload that the incident is about, or None if its files have changed or gone."""
    depositor = context.config.depositor_of.get(incident.tld or "")
    if depositor is None:
        return None
    uploads = inbox.uploads_in(depositor, context.config.depositors[depositor].inbox)
    return next((u for u in uploads if (u.subject, u.stamp) == (incident.subject, incident.stamp)), None)


def standing_revisions(history: Iterable[ReceivedDeposit], name: DepositName) -> Collection[int]:
    """Return the revisions of the deposit called `name` that have arrived and were not rejected."""
    standing = (d for d in history if d.state is not ReceivedState.REJECTED and not d.replaced)
    names = (name_in(deposit.name) for deposit in standing)
    return {other.revision for other in names if other and replace(other, revision=name.revision) == name}


def retire_replaced(
    context: AgentContext, history: Collection[ReceivedDeposit], tld: str, arrived: DepositName | None = None
) -> None:
    """Quarantine each undecryptable upload that a higher revision, or the upload `arrived`, replaces."""
    with context.ledger.read() as db:
        undecryptable = incidents.list_all(db, IncidentKind.UNDECRYPTABLE, tld=tld)
    for incident in undecryptable:
        name = name_in(incident.deposit or "")
        assert name is not None
        newest = max(standing_revisions(history, name), default=-1)
        is_replaced = newest > name.revision or (newest == name.revision and name == arrived)
        if is_replaced and (upload := upload_of(context, incident)):
            set_aside(context, upload, f"it could not be decrypted, and R{newest} has taken its place")


def set_aside(context: AgentContext, upload: Upload, reason: str, **details: str) -> None:
    """Move a waiting upload to the quarantine, and close its incident."""
    assert upload.name is not None
    files = [vars(digest) for digest in quarantine.keep(context, upload, reason)]
    with context.ledger.write() as db:
        about = {"upload": upload.subject, "reason": reason, "files": files, **details}
        events.append(db, "retired", tld=upload.name.tld, deposit=str(upload.name), **about)
    inbox.clear(upload.files)
    end(context, upload)
    log.info("%s is set aside in the quarantine: %s", upload.subject, reason)
