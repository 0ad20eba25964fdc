"""Fetches the agent's receipts, and records each one that is signed and is about the deposit we sent."""

import logging
from datetime import timedelta

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.config import Destination
from rdexfer.context import RegistryContext
from rdexfer.durable import make_dirs, sweep_temporaries, write_bytes
from rdexfer.errors import BadDeposit, Failures
from rdexfer.files import FileDigest
from rdexfer.ledger import SentDeposit, SentState, deposits, events, sent_deposits, tlds
from rdexfer.ledger.sent_deposits import ResendCause, SentChanges
from rdexfer.model import codes
from rdexfer.model.envelope import DepositType
from rdexfer.model.findings import Findings, Severity
from rdexfer.registry.delivery import UNTIL_ANSWERED
from rdexfer.ryde.receipt import MAX_RECEIPT_BYTES, SUFFIX, Receipt, read_receipt
from rdexfer.service import domain_falls
from rdexfer.transport import connect

log = logging.getLogger(__name__)

# A verdict can change: the agent may lift a rejection, or verify a deposit again when its base is resent.
SECOND_VERDICT_WAIT = timedelta(days=2)
_WITH_VERDICT = (SentState.ACCEPTED, SentState.REJECTED)
_STATES = {"accepted": SentState.ACCEPTED, "superseded": SentState.ACCEPTED, "held": SentState.DELIVERED}


def fetch(context: RegistryContext, destination: str) -> None:
    """Fetch and record the receipts that are awaited from `destination`."""
    settings = context.config.destinations[destination]
    with context.ledger.read() as db:
        watched = sent_deposits.awaiting_receipt(db, destination, clock.now())
    with connect(settings, context.progress) as remote, Failures() as failures:
        for deposit in watched:
            context.progress(0)
            data = remote.fetch_receipt(deposit.name + SUFFIX, MAX_RECEIPT_BYTES)
            if data is not None:
                with failures.noted():
                    _take(context, settings, deposit, data)


def _take(context: RegistryContext, settings: Destination, deposit: SentDeposit, data: bytes) -> None:
    """Check a fetched receipt, and keep and record it if it is new."""
    name = deposit.name + SUFFIX
    kept = context.state_dir / "receipts" / deposit.peer / deposit.tld / name
    if deposit.judged_at is not None and kept.is_file() and kept.read_bytes() == data:
        return
    receipt = read_receipt(context.engine, data, settings.receipt_signers or settings.recipients, name)
    same_bytes = receipt.files == deposit.files or (receipt.members and receipt.members == deposit.members)
    if receipt.deposit != deposit.name or not (same_bytes or receipt.verdict == "refused"):
        raise BadDeposit(
            f"{name} is about other contents than we sent, so the agent already has that revision; "
            f"send the next one with `rdexfer registry resend {deposit.tld} {deposit.date}`"
        )
    if deposit.judged_at is not None and receipt.serial <= deposit.serial:
        return
    make_dirs(kept.parent)
    write_bytes(kept, data)
    with context.ledger.write() as db:
        _record(db, settings, deposit, receipt, FileDigest.of(name, [data]).sha256)
        domain_falls.review(db, context.config, deposit.tld)


def _record(
    db: Connection, settings: Destination, deposit: SentDeposit, receipt: Receipt, sha256: str
) -> None:
    """Apply a receipt's verdict to the deposit, and decide which receipts are still awaited."""
    now = clock.now()
    state = _STATES.get(receipt.verdict, SentState.REJECTED)
    findings = Findings()
    second_verdict = {SentState.DELIVERED: UNTIL_ANSWERED, SentState.REJECTED: now + SECOND_VERDICT_WAIT}
    changes = SentChanges(
        state=state, serial=receipt.serial, judged_at=now, watch_until=second_verdict.get(state)
    )
    this_and_later = sent_deposits.on_or_after(db, deposit.tld, deposit.peer, deposit.date)
    revisions = [
        other
        for other in this_and_later
        if other.date_and_type == deposit.date_and_type and other.state is not SentState.INVALID
    ]

    if receipt.verdict == "refused" and set(receipt.files) != set(deposit.files):
        findings.add(codes.DAMAGED_IN_TRANSIT.finding("the agent received other bytes than we sent"))
        is_latest = deposit.revision == max(other.revision for other in revisions)
        if is_latest and deposit.automatic_resends < settings.max_automatic_resends:
            changes["resend"] = ResendCause.RECEIPT
    findings.extend(receipt.findings)
    changes["findings"] = tuple(findings)
    sent_deposits.update(db, deposit, **changes)
    events.append_for(db, "receipt", deposit, verdict=receipt.verdict, sha256=sha256)
    if state is not SentState.DELIVERED:
        events.append_for(db, state, deposit, findings=sorted({finding.code for finding in findings}))
    tlds.request_work(db, deposit.tld)

    if state is SentState.ACCEPTED and deposit.revision:
        for other in this_and_later:
            if other.date_and_type == deposit.date_and_type and other.revision < deposit.revision:
                sent_deposits.update(db, other, watch_until=None)
            elif (
                other.deposit_type in (DepositType.DIFF, DepositType.INCR)
                and other.date_and_type != deposit.date_and_type
                and other.state in _WITH_VERDICT
            ):
                sent_deposits.update(db, other, watch_until=now + SECOND_VERDICT_WAIT)
    errors = [finding for finding in findings if finding.severity is Severity.ERROR]
    level = logging.ERROR if errors or state is SentState.REJECTED else logging.INFO
    cause = f": {errors[0]}" if errors else ""
    log.log(level, "%s says that %s is %s%s", deposit.peer, deposit.name, receipt.verdict, cause)


def remove_old(context: RegistryContext) -> None:
    """Delete the kept receipts that are older than `receipt_days`."""
    for folder in context.state_dir.glob("receipts/*/*"):
        context.progress(0)
        sweep_temporaries(folder)
    with context.ledger.read() as db:
        present = deposits.trusted_now(db)
    if present is None:
        return
    cutoff = present - timedelta(days=context.config.registry.receipt_days)
    for path in context.state_dir.glob(f"receipts/*/*/*{SUFFIX}"):
        context.progress(0)
        if path.stat().st_mtime < cutoff.timestamp():
            path.unlink()
