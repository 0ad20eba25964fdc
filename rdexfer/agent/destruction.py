"""Destroys all of a TLD's data at the end of its contract. Each step can be killed and run again.

One transaction expires every deposit and saves a draft of the certificate. The draft is added to before
anything else is removed, so the certificate also lists what an interrupted run removed.
"""

import hashlib
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.agent import destruction_plan
from rdexfer.agent.destruction_plan import DestructionPlan, DestructionRequest
from rdexfer.archive import certificates, retention, trail
from rdexfer.archive.archive import Archive, ReadFailed
from rdexfer.archive.certificates import Certificate, DestroyedDeposit, DestroyedFile
from rdexfer.archive.stores import NotFound, Store
from rdexfer.context import AgentContext, operator
from rdexfer.errors import ConfigError, Retryable
from rdexfer.files import FileDigest
from rdexfer.ledger import destructions, drills, events, facts, incidents, outbox
from rdexfer.ledger.destructions import Destruction
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.scratch import scratch
from rdexfer.service.jobs import Job

PASSES = 3  # the daemon may quarantine an upload, or a sender add one, while the others are removed
# Prefixes, followed by the TLD, of two names in `ledger.facts` that last until the destruction is complete.
_DRAFT = "draft certificate of "
_SIGNED = "signed certificate of "
_KEPT = (
    "the records of the deposits, which have digests, counts and findings; a finding can name an object",
    "the receipts, the lifted holds and the audit trail",
)


@dataclass(frozen=True)
class Destroyed:
    """A completed destruction, with its signed certificate."""

    destruction: Destruction
    certificate: bytes


def is_complete(context: AgentContext, tld: str, plan: DestructionPlan) -> bool:
    """Tell whether the TLD has been destroyed, and nothing of it has turned up since."""
    with context.ledger.read() as db:
        return plan.is_empty and facts.get(db, _DRAFT + tld) is None and tld in destructions.latest(db)


def destroy(context: AgentContext, request: DestructionRequest, shown: DestructionPlan) -> Destroyed:
    """Remove the TLD's data, unless that has been done. `shown` is the plan that the operator agreed to."""
    tld = request.tld
    # A drill has plaintext in scratch, and does not take the TLD's lock.
    with (
        context.locked("restore drills") as without_drills,
        without_drills.locked(f"the files of {tld}") as without_scrubs,
        without_scrubs.locked(tld) as locked,
    ):
        plan = destruction_plan.survey(locked, tld, locked=True)
        if not is_complete(locked, tld, plan):
            if {deposit.key for deposit in plan.deposits} - {deposit.key for deposit in shown.deposits}:
                raise Retryable(f"a deposit of {tld} has arrived meanwhile; run the command again")
            _carry_out(locked, request, plan)
    trail.checkpoint(context)  # so that a rebuilt ledger knows of it
    with context.ledger.read() as db:
        destruction = destructions.latest(db)[tld]
    return Destroyed(destruction, certificates.read(Archive(context), destruction))


def jobs(db: Connection) -> Iterator[Job]:
    """Yield a job for each unfinished destruction, which fails until an operator has finished it."""
    for name in facts.names_with_prefix(db, _DRAFT):
        tld = name.removeprefix(_DRAFT)
        incident = _unfinished(tld)
        yield Job(
            incident.kind, incident.subject, partial(_require_finished, tld=tld), tld, lane="destructions"
        )


def _unfinished(tld: str) -> Incident:
    message = (
        "it has begun and is not complete, so files may remain and there is no certificate; "
        f"run `rdexfer archive destroy {tld}` again, unless it is still running"
    )
    return Incident(IncidentKind.UPKEEP, f"destruction of {tld}", tld, message)


def _require_finished(context: AgentContext, tld: str) -> None:
    with context.ledger.read() as db:
        if facts.get(db, _DRAFT + tld) is not None:
            raise Retryable(_unfinished(tld).message)


def _carry_out(context: AgentContext, request: DestructionRequest, plan: DestructionPlan) -> None:
    tld, archive = request.tld, Archive(context)
    for _ in range(PASSES):
        destruction_plan.require_allowed(context, request, plan)
        draft = _save_draft(context, archive, request, plan)
        _remove(context, archive, tld, plan)
        plan = destruction_plan.survey(context, tld, locked=True)
        if plan.is_empty:
            _certify(context, archive, draft, plan)
            return
    raise Retryable(f"files of {tld} keep appearing; stop whatever writes them, and run the command again")


def _save_draft(
    context: AgentContext, archive: Archive, request: DestructionRequest, plan: DestructionPlan
) -> Certificate:
    """Add the plan to the draft of the certificate, and expire its deposits."""
    tld = request.tld
    files = [_stored_file(archive, store, key) for store, key in plan.unlisted]
    files += (file for leftover in plan.leftovers for file in leftover.files(context.progress))
    with context.ledger.write() as db:
        if saved := facts.get(db, _DRAFT + tld):
            draft = certificates.load(saved.encode(), _DRAFT + tld)
        elif plan.history or not plan.is_empty:
            draft = _begin(db, context, request)
        else:
            raise ConfigError(f"the agent has nothing of {tld} to destroy")
        listed = {deposit.folder for deposit in draft.deposits}
        draft.deposits += (DestroyedDeposit.of(d) for d in plan.history if d.key not in listed)
        draft.other_files = list(dict.fromkeys((*draft.other_files, *files)))
        draft.stores = sorted({*draft.stores, *(store.name for store in archive.stores)})
        facts.put(db, _DRAFT + tld, certificates.dump(draft).decode())
        incidents.report(db, _unfinished(tld))  # `_certify` ends it
        if not plan.is_empty:
            facts.remove(db, _SIGNED + tld)
        for deposit in plan.deposits:
            retention.expire(db, deposit)
    return draft


def _begin(db: Connection, context: AgentContext, request: DestructionRequest) -> Certificate:
    """Record that the destruction begins, and return a draft that lists nothing yet."""
    draft = Certificate(
        agent=context.config.agent.name,
        tld=request.tld,
        by=operator(),
        reason=request.reason,
        host=socket.gethostname(),
        begun_at=clock.now(),
        retention_days=destruction_plan.retention_days(db, context.config, request),
        age_measured_by="clock" if request.trust_clock else "watermark",
    )
    details = {name: getattr(draft, name) for name in ("by", "reason", "retention_days", "age_measured_by")}
    events.append(db, "destruction-begun", tld=request.tld, **details)
    return draft


def _stored_file(archive: Archive, store: Store, key: str) -> DestroyedFile:
    sha256 = None
    with suppress(NotFound, ReadFailed):  # a file need not be readable to be removed
        sha256 = FileDigest.of("", archive.read(store, key)).sha256
    return DestroyedFile(f"store {store.name}", key, sha256)


def _remove(context: AgentContext, archive: Archive, tld: str, plan: DestructionPlan) -> None:
    retention.remove_expired(context, archive, tld)
    for store, key in plan.unlisted:
        retention.delete_file(context, store, key)
    for store in archive.stores:
        store.sweep(tld)
    for leftover in plan.leftovers:
        leftover.remove(context)
    with scratch(context.config.scratch_dir):
        pass  # opening it removes the folders of the processes that have died


def _certify(context: AgentContext, archive: Archive, draft: Certificate, plan: DestructionPlan) -> None:
    """Sign and archive the certificate, and end everything that would alert for the TLD."""
    tld = draft.tld
    with context.ledger.read() as db:
        text = facts.get(db, _SIGNED + tld)
    if text is None:
        draft.finished_at, draft.finished_by = clock.now(), operator()
        draft.kept, draft.not_reached = list(_KEPT), destruction_plan.out_of_reach(context, tld, plan)
        text = certificates.sign(context.engine, draft).decode()
        with context.ledger.write() as db:  # so that a second run archives the same bytes
            facts.put(db, _SIGNED + tld, text)
    sha256 = hashlib.sha256(text.encode()).hexdigest()
    key = certificates.key_of(tld, sha256)
    archive.put(key, text.encode())
    with context.ledger.write() as db:
        for incident in incidents.list_all(db, *IncidentKind, tld=tld):
            incidents.clear(db, incident.kind, incident.subject)
        for document in outbox.unsent(db, tld):
            outbox.close(db, document, "dismissed")
        drills.remove(db, tld)
        destructions.add(db, tld, key, sha256, draft.by, draft.reason)
        facts.remove(db, _DRAFT + tld)
        facts.remove(db, _SIGNED + tld)
