"""The jobs that hand each depositor's queued mail to the mail server."""

import logging
from collections.abc import Iterator
from functools import partial

from rdexfer.agent.mail.wording import compose
from rdexfer.archive import consistency, trail
from rdexfer.context import AgentContext
from rdexfer.errors import RdexferError, Retryable, Stopping, explain
from rdexfer.ledger import mail, marks
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.ledger.mail import QueuedMail
from rdexfer.service.jobs import Job
from rdexfer.transport import smtp

log = logging.getLogger(__name__)

CONNECTIONS = 4


def jobs(context: AgentContext) -> Iterator[Job]:
    """Yield a job for each depositor with unsent mail, so that none waits for another."""
    with context.ledger.read() as db:
        waiting = mail.depositors_with_unsent(db)
    for name, newest in waiting.items():
        if name in context.config.depositors and context.config.depositors[name].contacts:
            run, subject = partial(_send_all, depositor=name), mail.queue_name(name)
            yield Job(
                IncidentKind.MAIL, subject, run, token=newest, every=0, lane="mail", lane_width=CONNECTIONS
            )


def _send_all(context: AgentContext, depositor: str) -> None:
    settings = context.config.mail
    assert settings is not None
    if not consistency.is_compared(context):  # a ledger from a backup may list mail that has been sent
        consistency.require_current_trail(context)
    with context.locked(f"the {mail.queue_name(depositor)}", 0) as locked:
        with locked.ledger.read() as db:
            unsent, archived = mail.unsent(db, depositor), marks.get(db, marks.AUDIT_ARCHIVED)
        if not unsent:
            return
        if unsent[-1].number > archived:
            _archive_trail(locked)
        sender = _Sender(locked)
        try:
            with smtp.connect(settings, locked.progress) as session:
                for queued in unsent:
                    sender.send(session, queued)
        except Stopping:
            raise
        except RdexferError as error:
            sender.failures.append(str(error))
        if sender.has_sent:
            _archive_trail(locked)
        with locked.ledger.read() as db:
            left = mail.unsent(db, depositor)
        if left and sender.failures:
            more = f" and {len(left) - 1:,} more" if len(left) > 1 else ""
            raise Retryable(f"cannot send {left[0].name}{more}: {sender.failures[0]}")


def _archive_trail(context: AgentContext) -> None:
    """Archive the events about mail at once, so that a lost ledger causes no second copy."""
    try:
        trail.checkpoint(context)
    except Stopping:
        raise
    except (RdexferError, OSError) as error:  # a second copy would do less harm than a late mail
        log.warning("the events about mail are not archived yet: %s", explain(error))


class _Sender:
    """Sends one depositor's messages in order, past any that the server refuses."""

    def __init__(self, context: AgentContext) -> None:
        self._context = context
        self._deferred: set[str] = set()  # addresses whose later mail must not overtake an earlier one
        self.failures: list[str] = []
        self.has_sent = False

    def send(self, session: smtp.SmtpSession, queued: QueuedMail) -> None:
        context = self._context
        context.progress(0)
        with context.ledger.read() as db:
            if not mail.is_unsent(db, queued):  # it has been dismissed
                return
        # The contacts are read now, so that correcting an address frees its mail.
        contacts = dict.fromkeys(context.config.depositors[queued.depositor].contacts)
        owed = [address for address in contacts if queued.digest(address) not in queued.reached]
        tried = [address for address in owed if address not in self._deferred]
        context.ledger.confirm_lock()
        refused = session.send(compose(context.config, queued), tried) if tried else {}
        self._deferred.update(address for address, reply in refused.items() if reply.is_temporary)
        self.failures += (f"the server refused it for {to}: {reply}" for to, reply in refused.items())
        reached = [address for address in tried if address not in refused]
        if owed and not reached:
            return
        with context.ledger.write() as db:
            if reached == owed:
                mail.close(db, queued, "sent")
            else:
                mail.note_reached(db, queued, reached)
        self.has_sent = True
        log.info(
            "sent %s to %d of %d contacts", queued.name, len(queued.reached) + len(reached), len(contacts)
        )
