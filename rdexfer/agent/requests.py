"""What an operator can ask of the agent daemon. Each request is recorded in the audit trail."""

from datetime import date

from rdexfer.agent import intake, waiting
from rdexfer.agent.inbox import UploadChanged
from rdexfer.agent.verdicts import VerdictRecorder
from rdexfer.archive.consistency import require_current
from rdexfer.context import AgentContext, operator
from rdexfer.errors import ConfigError, Retryable
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, incidents, received_deposits, tlds
from rdexfer.ledger.incidents import Incident


def verify_again(context: AgentContext, tld: str, day: date, reason: str) -> list[ReceivedDeposit]:
    """Ask for a new verdict on the rejected deposits of `day`, and return them."""
    with context.locked(tld) as locked, locked.ledger.write() as db:
        rejected = [
            d
            for d in received_deposits.of_day(db, tld, day)
            if d.state is ReceivedState.REJECTED and not d.replaced
        ]
        if not rejected:
            raise ConfigError(f"no deposit of {tld} for {day} is rejected; see `rdexfer status`")
        readable = [deposit for deposit in rejected if deposit.verdict_inputs_digest is not None]
        if not readable:
            raise ConfigError(
                f"{rejected[-1].name} was rejected before its contents were read; it must be sent again"
            )
        for deposit in readable:
            received_deposits.update(db, deposit, reverify_requested=True)
            events.append_for(db, "override", deposit, reason=reason, by=operator())
        tlds.request_work(db, tld)
    return readable


def reject(context: AgentContext, subject: str, reason: str) -> bool:
    """Reject an upload that waits for a key or for the clock. Return whether it became a rejected deposit.

    If another deposit has its revision, that one keeps its verdict, and the upload goes to the quarantine.
    """
    tld = _waiting_incident(context, subject).tld
    assert tld is not None
    changed = Retryable(f"the files of {subject} have changed or gone since the agent looked at them")
    with context.locked(tld) as locked:
        require_current(locked, tld, locked=True)
        incident = _waiting_incident(locked, subject)  # the daemon may have received it meanwhile
        upload = waiting.upload_of(locked, incident)
        if upload is None or upload.name is None:
            raise changed
        recorder = VerdictRecorder(locked, tld)
        try:
            if intake.is_revision_taken(recorder, upload.name):
                waiting.set_aside(locked, upload, reason, by=operator())
                return False
            intake.reject(locked, recorder, upload, incident, reason)
        except UploadChanged:
            raise changed from None
    return True


def _waiting_incident(context: AgentContext, subject: str) -> Incident:
    with context.ledger.read() as db:
        found = {i.subject: i for i in incidents.list_all(db, *waiting.KINDS) if i.deposit}
    if subject not in found:
        choices = ", ".join(found) or "none"
        raise ConfigError(
            f"{subject} does not wait for a key or for the clock; the uploads that do: {choices}"
        )
    return found[subject]
