"""Sends the queued reports and notifications to ICANN."""

import logging
from collections.abc import Iterator
from functools import partial

from rdexfer.config import Config
from rdexfer.context import Context
from rdexfer.ledger import outbox
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.service.jobs import Job

log = logging.getLogger(__name__)


def jobs(context: Context[Config]) -> Iterator[Job]:
    """Yield a job for each TLD that has unsent documents."""
    if context.config.icann is None:
        return
    with context.ledger.read() as db:
        waiting = outbox.tlds_with_unsent(db)
    for tld, newest in waiting.items():
        # One lane, one wide: ICANN limits the rate of logins.
        yield Job(
            IncidentKind.ICANN, tld, partial(_send_all, tld=tld), tld, token=newest, every=0, lane="icann"
        )


def _send_all(context: Context[Config], tld: str) -> None:
    from rdexfer.icann.client import Client, Rejected

    config, settings = context.config, context.config.tld(tld)
    assert config.icann is not None
    rejection = None
    with context.locked(f"the ICANN queue of {tld}", 0) as locked, Client(config.icann) as client:
        with locked.ledger.read() as db:
            unsent = outbox.unsent(db, tld)
        for document in unsent:
            context.progress(0)
            locked.ledger.confirm_lock()
            try:
                client.send(
                    document.kind,
                    tld,
                    document.deposit_id,
                    document.name,
                    document.document,
                    user=settings.icann_user,
                    password_file=settings.icann_password_file,
                )
            except Rejected as error:  # it stays queued, but does not hold up the next day's
                rejection = rejection or error
                continue
            with locked.ledger.write() as db:
                outbox.close(db, document, "sent")
            log.info("sent %s to ICANN", document.name)
    if rejection is not None:
        raise rejection
