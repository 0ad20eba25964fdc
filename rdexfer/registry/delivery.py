"""Pushes one TLD's sealed deposits to one destination, oldest first."""

import logging
from datetime import UTC, datetime

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.context import RegistryContext
from rdexfer.errors import Retryable
from rdexfer.icann import documents
from rdexfer.ledger import SentDeposit, SentState, events, outbox, sent_deposits, tlds
from rdexfer.model import codes
from rdexfer.registry import backlog, journal, spool
from rdexfer.service import domain_falls
from rdexfer.transport import Remote, connect

log = logging.getLogger(__name__)

# A receipt is awaited without a time limit, so that a long outage or a wrong clock cannot end the wait.
UNTIL_ANSWERED = datetime(9999, 1, 1, tzinfo=UTC)


def deliver(context: RegistryContext, tld: str, destination: str) -> float | None:
    """Upload the sealed deposits. Return the seconds to wait if the minimum gap delays the next one."""
    settings = context.config.destinations[destination]
    while True:
        with context.ledger.read() as db:
            waiting = sent_deposits.awaiting_upload(db, tld, destination)
            last = sent_deposits.last_delivery(db, tld, destination, clock.now())
        if not waiting:
            return None
        # A delivery that is begun is finished first, or its pieces would be mixed with another's.
        deposit = next((d for d in waiting if d.files_started), min(waiting, key=lambda d: _turn(d, waiting)))
        since_last = (clock.now() - last).total_seconds() if last else None
        if since_last is not None and since_last < settings.min_gap_seconds:
            log.info("%s waits for the minimum gap at %s", deposit.name, destination)
            return settings.min_gap_seconds - since_last
        if backlog.is_too_old(context, deposit) or backlog.removed_keys(context, [deposit]):
            if tld not in context.config.tlds:
                raise Retryable(f"{deposit.name} may not be sent as it is sealed; put [tlds.{tld}] back")
            with context.ledger.write() as db:
                tlds.request_work(db, tld)  # the preparation withdraws it
            return None
        with connect(settings, context.progress) as remote:
            _upload(context, remote, deposit)


def _turn(deposit: SentDeposit, waiting: list[SentDeposit]) -> tuple[int, int]:
    """Return a sort key that keeps revisions in order, even if a later one has an earlier watermark."""
    return [other.date_and_type for other in waiting].index(deposit.date_and_type), deposit.revision


def _upload(context: RegistryContext, remote: Remote, deposit: SentDeposit) -> None:
    """Upload the deposit's files, starting at the interrupted one if any, and record the delivery."""
    interrupted = deposit.files_started - 1
    for index, file in list(enumerate(deposit.files))[max(interrupted, 0) :]:
        intact = spool.is_intact(context, deposit, file)
        with context.ledger.write() as db:
            if _is_withdrawn(db, deposit):
                return
            if not intact:
                _discard(db, deposit, file.name)
                return
            sent_deposits.update(db, deposit, files_started=index + 1)
        if index == len(deposit.files) - 1:
            journal.record(context, deposit)
        path = spool.folder_of(context, deposit) / file.name
        remote.upload(path, file.name, resume=index == interrupted, progress=context.progress)

    now = clock.now()
    watch_until = UNTIL_ANSWERED if context.config.destinations[deposit.peer].uses_receipts else None
    with context.ledger.write() as db:
        if _is_withdrawn(db, deposit):
            return
        sent_deposits.update(
            db, deposit, state=SentState.DELIVERED, delivered_at=now, watch_until=watch_until
        )
        events.append_for(db, "delivered", deposit)
        _queue_report(context, db, deposit)
        domain_falls.review(db, context.config, deposit.tld, [deposit])
    log.info("%s is delivered to %s", deposit.name, deposit.peer)


def _is_withdrawn(db: Connection, deposit: SentDeposit) -> bool:
    """Tell whether a newer export or a change of settings has taken the deposit out of the queue."""
    stored = sent_deposits.get(db, deposit.key)
    return stored is None or stored.state is not SentState.SEALED


def _discard(db: Connection, deposit: SentDeposit, name: str) -> None:
    """Mark a deposit whose spool is damaged as invalid, and have it sealed again."""
    finding = codes.SPOOL_DAMAGED.finding(
        "the sealed file is absent from the spool, or has changed", file=name
    )
    log.error("%s must be sealed again: %s", deposit.name, finding)
    backlog.take_back(db, deposit, finding, stored=False)
    events.append_for(db, "spool-damaged", deposit, file=name)
    tlds.request_work(db, deposit.tld)


def _queue_report(context: RegistryContext, db: Connection, deposit: SentDeposit) -> None:
    """Queue the report to ICANN if the deposit went to the escrow agent, the TLD's first destination."""
    config = context.config
    if (
        config.icann is None
        or deposit.report is None
        or config.tld(deposit.tld).destinations[:1] != (deposit.peer,)
    ):
        return
    prefix = f"{deposit.tld}_{deposit.date}_{deposit.type}_R"
    for earlier in outbox.unsent(db, deposit.tld):
        if earlier.name.startswith(prefix):  # sent later, it would replace this one at ICANN
            outbox.close(db, earlier, "replaced")
    name = f"{prefix}{deposit.revision}.rep"
    document = outbox.Document(name, "report", deposit.tld, documents.id_of(deposit.report), deposit.report)
    outbox.queue(db, document, deposit.name)
