"""Uploads that the agent already has: the same files again, or the same contents sealed again."""

import logging

from rdexfer.agent.copies import Copies
from rdexfer.agent.inbox import Upload
from rdexfer.agent.verdicts import VerdictRecorder
from rdexfer.archive.resupply import resupply
from rdexfer.context import AgentContext
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, received_deposits, tlds
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding

log = logging.getLogger(__name__)


class RevisionConflict(FatalFinding):
    """The upload's revision is already taken by other contents."""


def known_bytes(recorder: VerdictRecorder, upload: Upload, copies: Copies) -> ReceivedDeposit | None:
    """Return the deposit that has exactly these files: the upload is a replay, or a crash left it behind."""
    for deposit in recorder.deposits:
        if deposit.name == str(upload.name):
            sizes = {file.name: file.size for file in deposit.files}
            if all(sizes.get(upload.standard_name(file)) == file.status.st_size for file in upload.files):
                for file in upload.files:
                    copies.take(file)
                if set(copies.digests.values()) <= set(deposit.files):
                    return deposit
    return None


def same_contents(recorder: VerdictRecorder, deposit: ReceivedDeposit) -> ReceivedDeposit | None:
    """Return the known deposit with the same revision and contents, however it was encrypted.

    Raises RevisionConflict if the revision has other contents and was not rejected.
    """
    for other in recorder.deposits:
        same_revision = (other.date_and_type, other.revision) == (deposit.date_and_type, deposit.revision)
        if other.key == deposit.key:
            return other
        if same_revision and not other.replaced:
            if deposit.content_sha256 is not None and other.content_sha256 == deposit.content_sha256:
                return other
            if other.state is not ReceivedState.REJECTED:
                message = (
                    f"{other.name} is {other.state} with other contents; send these as a higher revision"
                )
                raise RevisionConflict(codes.REVISION_CONFLICT.finding(message))
    return None


def replay(
    context: AgentContext, recorder: VerdictRecorder, deposit: ReceivedDeposit, copies: Copies
) -> None:
    """Repair a known deposit from the upload if it is damaged, and make its receipt due again.

    `copies.folder` has the uploaded files under their standard names.
    """
    if deposit.state is not ReceivedState.EXPIRED:
        resupply(context, recorder.archive, deposit, copies.folder, list(copies.digests.values()))
    log.info("%s came again; it stays %s", deposit.name, deposit.state)
    with context.ledger.write() as db:
        events.append_for(db, "replay", deposit)
        received_deposits.update(
            db, deposit, receipt_due=not deposit.replaced and deposit.state is not ReceivedState.EXPIRED
        )
        tlds.request_work(db, deposit.tld)  # for the receipt, should it fail while the inbox is cleared
        recorder.reload(db)  # a repair can change the row
