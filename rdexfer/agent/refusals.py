"""Uploads that do not become deposits. They change no deposit's state and use up no revision.

Their files stay in the inbox for a while: a signature that fails now may be a stale one, beside a
file that is being uploaded again.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta

from rdexfer.agent import clock_watch, inbox, quarantine, receipts
from rdexfer.agent.inbox import Upload, UploadChanged
from rdexfer.agent.waiting import KINDS as WAITING_KINDS
from rdexfer.context import AgentContext
from rdexfer.ledger import events, incidents
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.model.findings import FatalFinding
from rdexfer.model.names import DepositName, name_in
from rdexfer.ryde.authenticate import Incomplete, TruncatedMessage

log = logging.getLogger(__name__)
ABOUT_UPLOADS = (IncidentKind.INCOMPLETE, IncidentKind.REFUSED, IncidentKind.CONFLICT)
# A clock that jumps ahead must not remove an upload that its sender has yet to finish. So removal
# also needs this many attempts, which the daemon spaces out by the monotonic clock.
LOOKS_BEFORE_GIVING_UP = 24


def refuse(
    context: AgentContext,
    upload: Upload,
    error: FatalFinding,
    kind: IncidentKind = IncidentKind.REFUSED,
    name: DepositName | None = None,
) -> None:
    """Report an upload that cannot become a deposit, and clear it once waiting can no longer help.

    `name` is the name that a misnamed upload should have.
    """
    if not all(file.is_unchanged() for file in upload.files):
        raise UploadChanged
    name = name or upload.name
    ours = name is not None and context.config.depositor_of.get(name.tld) == upload.depositor
    incident = Incident(
        kind,
        upload.subject,
        tld=name.tld if name and ours else None,
        message=str(error.finding),
        findings=(error.finding,),
        deposit=str(name) if name else None,
        stamp=upload.stamp,
    )
    with context.ledger.read() as db:
        dismissed = incidents.get(db, IncidentKind.DISMISSED, upload.subject)
    if dismissed is not None and dismissed.stamp == upload.stamp:
        context.ledger.confirm_lock()
        inbox.clear(upload.files)
        return
    settings = context.config.agent
    grace, waiting = (
        timedelta(seconds=settings.grace_seconds),
        replace(incident, kind=IncidentKind.INCOMPLETE),
    )
    if isinstance(error, Incomplete):
        patience = timedelta(days=settings.quarantine_days)
        if not _has_lasted(context, waiting, patience, LOOKS_BEFORE_GIVING_UP if patience else 1):
            return
    elif _may_be_half_written(upload, error) and not _has_lasted(context, waiting, grace):
        return
    _quarantine_and_report(context, upload, incident)
    if (
        _has_lasted(context, incident, grace)
        or kind is IncidentKind.CONFLICT
        or isinstance(error, Incomplete)
    ):
        context.ledger.confirm_lock()
        inbox.clear(upload.files)


def _may_be_half_written(upload: Upload, error: FatalFinding) -> bool:
    """Return whether the message is truncated and its signature is older, as during a second upload."""
    older = any(file.extension == "sig" and file.status.st_mtime < upload.modified for file in upload.files)
    return isinstance(error, TruncatedMessage) and older


def _has_lasted(context: AgentContext, incident: Incident, time: timedelta, looks: int = 1) -> bool:
    """Report the incident, and return whether it has been open for `time` and for `looks` attempts."""
    with context.ledger.write() as db:
        incident = incidents.report(db, incident)
        age = max(clock_watch.present(db) - incident.since, timedelta(0))
    if incident.attempts == 1 and incident.kind is IncidentKind.INCOMPLETE:
        log.info("%s waits: %s", incident.subject, incident.message)
    return age >= time and incident.attempts >= looks


def _quarantine_and_report(context: AgentContext, upload: Upload, incident: Incident) -> None:
    with context.ledger.read() as db:
        known = incidents.get(db, incident.kind, incident.subject)
    if known is not None and known.stamp == incident.stamp:
        return
    digests = quarantine.keep(context, upload, incident.message)
    log.error("%s is refused: %s", incident.subject, incident.message)
    if upload.name is not None and incident.tld is not None and incident.kind is IncidentKind.REFUSED:
        receipts.issue_for_upload(context, upload.name, "refused", digests, incident.findings[0])
    with context.ledger.write() as db:
        incidents.report(db, incident)
        files = [vars(digest) for digest in digests]
        details = {"upload": incident.subject, "finding": incident.message, "files": files}
        events.append(db, incident.kind, tld=incident.tld, deposit=incident.deposit, **details)


def close_incidents(context: AgentContext, upload: Upload) -> None:
    """Close the incidents about an authenticated deposit's revision and earlier ones."""
    name = upload.name
    assert name is not None
    with context.ledger.read() as db:
        candidates = incidents.list_all(db, *ABOUT_UPLOADS, tld=name.tld)
    for incident in candidates:
        about = name_in(incident.deposit or "")
        if about is None or replace(about, revision=name.revision) != name:
            continue
        # A replay of the current revision does not resolve a conflict with it; only a higher one does.
        needed = about.revision + 1 if incident.kind is IncidentKind.CONFLICT else about.revision
        if name.revision >= needed:
            with context.ledger.write() as db:
                incidents.clear(db, incident.kind, incident.subject)


def forget(context: AgentContext, present: Mapping[str, list[Upload]]) -> None:
    """Close the incidents of incomplete or waiting uploads that have left the inbox."""
    subjects = {upload.subject for uploads in present.values() for upload in uploads}
    with context.ledger.read() as db:
        waiting = [i for i in incidents.list_all(db, IncidentKind.INCOMPLETE, *WAITING_KINDS) if i.stamp]
    for incident in waiting:
        depositor = incident.subject.partition("/")[0]
        unreadable = depositor in context.config.depositors and depositor not in present
        if incident.subject not in subjects and not unreadable:
            with context.ledger.write() as db:
                incidents.clear(db, incident.kind, incident.subject)


def forget_old(context: AgentContext) -> None:
    """Close the refusals that are older than `quarantine_days`."""
    with context.ledger.write() as db:
        cutoff = clock_watch.present(db) - timedelta(days=context.config.agent.quarantine_days)
        for incident in incidents.list_all(
            db, IncidentKind.REFUSED, IncidentKind.CONFLICT, IncidentKind.DISMISSED
        ):
            if incident.since < cutoff:
                incidents.clear(db, incident.kind, incident.subject)
