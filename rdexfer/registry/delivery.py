"""Pushes one TLD's sealed deposits to one destination, oldest first."""

import logging
from datetime import UTC, datetime

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.context import RegistryContext
from rdexfer.icann import documents
from rdexfer.ledger import Deposit, State, deposits, events, outbox, tlds
from rdexfer.ledger.deposits import column
from rdexfer.model import codes
from rdexfer.registry import spool
from rdexfer.transport import Remote, connect

log = logging.getLogger(__name__)

# No deadline, which a long outage or a clock that was behind would make us miss.
UNTIL_ANSWERED = datetime(9999, 1, 1, tzinfo=UTC)


def deliver(context: RegistryContext, tld: str, destination: str) -> float | None:
    """Gives the seconds to wait, when the minimum gap holds the next deposit back."""
    settings = context.config.destinations[destination]
    route = (column.tld == tld, column.party == destination)
    while True:
        with context.ledger.read() as db:
            waiting = deposits.where(db, column.state == State.SEALED, *route)
            # A time still to come is from a clock that was ahead, and would hide the deliveries since.
            last = deposits.last_delivery(db, *route, column.delivered_at <= clock.now())
        if not waiting:
            return None
        # A delivery that is begun is finished first, or its pieces would lie among another's.
        deposit = next((d for d in waiting if d.files_started), min(waiting, key=lambda d: _turn(d, waiting)))
        since_last = (clock.now() - last).total_seconds() if last else None
        if since_last is not None and since_last < settings.min_gap_seconds:
            log.info("%s waits for the minimum gap at %s", deposit.name, destination)
            return settings.min_gap_seconds - since_last
        with connect(settings, context.progress) as remote:
            _upload(context, remote, deposit)


def _turn(deposit: Deposit, waiting: list[Deposit]) -> tuple[int, int]:
    """Revisions go in order even if a later one has an earlier watermark."""
    return [other.slot for other in waiting].index(deposit.slot), deposit.revision


def _upload(context: RegistryContext, remote: Remote, deposit: Deposit) -> None:
    interrupted = deposit.files_started - 1
    for index, file in list(enumerate(deposit.files))[max(interrupted, 0) :]:
        intact = spool.is_intact(context, deposit, file)
        with context.ledger.write() as db:
            if deposits.get(db, deposit.key) is None:
                return  # withdrawn for a newer export
            if not intact:
                _discard(db, deposit, file.name)
                return
            deposits.change(db, deposit, files_started=index + 1)
        path = spool.folder_of(context, deposit) / file.name
        remote.upload(path, file.name, resume=index == interrupted, progress=context.progress)

    now = clock.now()
    watch_until = UNTIL_ANSWERED if context.config.destinations[deposit.party].uses_receipts else None
    with context.ledger.write() as db:
        deposits.change(db, deposit, state=State.DELIVERED, delivered_at=now, watch_until=watch_until)
        events.append_for(db, "delivered", deposit)
        _queue_report(context, db, deposit)
    log.info("%s is delivered to %s", deposit.name, deposit.party)


def _discard(db: Connection, deposit: Deposit, name: str) -> None:
    """It never arrived whole, so its revision is free for the export to be sealed again."""
    finding = codes.SPOOL_DAMAGED.finding(
        "the sealed file is absent from the spool, or has changed", file=name
    )
    log.error("%s must be sealed again: %s", deposit.name, finding)
    deposits.change(db, deposit, state=State.INVALID, findings=(finding,), basis=None, stored=False)
    earlier = (column.revision < deposit.revision, column.party == deposit.party, column.type == deposit.type)
    for other in deposits.where(db, column.tld == deposit.tld, column.date == deposit.date, *earlier)[-1:]:
        deposits.change(db, other, resend="operator")  # the request that it answered is open again
    events.append_for(db, "spool-damaged", deposit, file=name)
    tlds.request_work(db, deposit.tld)


def _queue_report(context: RegistryContext, db: Connection, deposit: Deposit) -> None:
    """ICANN hears of the deposit at the escrow agent, which is the TLD's first destination."""
    config = context.config
    if (
        config.icann is None
        or deposit.report is None
        or config.tld(deposit.tld).destinations[:1] != (deposit.party,)
    ):
        return
    prefix = f"{deposit.tld}_{deposit.date}_{deposit.type}_R"
    for earlier in outbox.unsent(db, deposit.tld):
        if earlier.name.startswith(prefix):  # sent later, it would replace this one at ICANN
            outbox.close(db, earlier, "replaced")
    name = f"{prefix}{deposit.revision}.rep"
    document = outbox.Document(name, "report", deposit.tld, documents.id_of(deposit.report), deposit.report)
    outbox.queue(db, document, deposit.name)
