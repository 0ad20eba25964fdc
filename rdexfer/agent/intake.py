"""One upload, from the inbox to the archive. Each step can be killed and run again."""

import logging
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from rdexfer import clock
from rdexfer.agent import inbox, receipts, refusals
from rdexfer.agent.inbox import InboxFile, Upload
from rdexfer.agent.verdicts import VerdictRecorder
from rdexfer.archive.records import deposit_key
from rdexfer.context import AgentContext
from rdexfer.files import FileDigest, private_dir
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, received_deposits, tlds
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.model.names import DepositName
from rdexfer.pipeline.sealed import OpenedDeposit, open_sealed
from rdexfer.ryde.authenticate import Authenticated, Incomplete, Piece, authenticate, require_sizes

log = logging.getLogger(__name__)


class _Conflict(FatalFinding):
    """The upload's revision is already taken by other contents."""


class Copies:
    """The upload's files, copied out of the sender's reach as they are asked for."""

    def __init__(self, context: AgentContext, upload: Upload, folder: Path) -> None:
        self._context = context
        self._upload = upload
        self.folder = folder
        self.digests: dict[InboxFile, FileDigest] = {}

    def take(self, file: InboxFile) -> Path:
        """Copy the file unless that is done, and return the copy's path."""
        target = self.folder / self._upload.standard_name(file)
        if file not in self.digests:
            self.digests[file] = file.copy(target, self._context.progress)
        return target

    def piece(self, number: int) -> Piece | None:
        """Return a copy of a piece and its signature, or None if the upload has no such piece."""
        ryde, sig = self._upload.file(number, "ryde"), self._upload.file(number, "sig")
        if ryde is None:
            return None
        if sig is None or sig.status.st_size == 0:
            raise Incomplete(codes.MISSING_SIGNATURE.finding("no signature has arrived", file=ryde.path.name))
        require_sizes(ryde.path.name, ryde.status.st_size, sig.status.st_size, self._context.config.limits)
        return Piece(self.take(ryde), self.take(sig))

    def authenticate(self, signers: Collection[str]) -> Authenticated:
        return authenticate(self._context.engine, self.piece, signers, self._context.config.limits.max_pieces)


def ingest(context: AgentContext, recorder: VerdictRecorder, upload: Upload) -> None:
    """Authenticate, verify and archive one upload.

    `upload` is well named, for a TLD of its depositor, and the caller has that TLD's lock.
    """
    name = upload.name
    assert name is not None
    with private_dir(context.scratch) as wire, private_dir(context.scratch) as plain:
        copies = Copies(context, upload, wire)
        try:
            if known := _known_bytes(recorder, upload, copies):
                _replay(context, upload, known, upload.files)
                return
            signed = copies.authenticate(context.config.signers_of(name.tld))
        except FatalFinding as error:
            refusals.refuse(context, upload, error)
            return
        files = [file for file in copies.digests if file.piece <= len(signed.pieces)]
        deposit = _arrival(upload, name, signed, [copies.digests[file] for file in files])

        names = [file.path.name for file in files]
        deposit, xml = _with_contents(
            deposit, open_sealed(context.engine, signed, names, plain, context.config.limits)
        )
        try:
            if same := _same_contents(recorder, deposit):
                _replay(context, upload, same, files)
                return
        except _Conflict as error:
            refusals.refuse(context, replace(upload, files=tuple(files)), error, IncidentKind.CONFLICT)
            return

        deposit = recorder.verdict(deposit, xml, signed_at=max(s.created for s in signed.signatures))
        # Of an upload that came in the clear, only the signatures are kept: it is personal data.
        kept = (f for f in deposit.files if signed.outline.encryption or f.name.endswith(".sig"))
        deposit = replace(deposit, files=(*kept, _signers_keys(context, signed, wire)))

        # Bytes before rows: archive, record, acknowledge, and only then clear the inbox.
        recorder.archive.add(deposit, wire)
        recorder.commit(deposit)
    _acknowledge(context, upload, files)


def _arrival(
    upload: Upload, name: DepositName, signed: Authenticated, files: list[FileDigest]
) -> ReceivedDeposit:
    """Return the first record of an authenticated upload, before it is opened."""
    return ReceivedDeposit(
        key=deposit_key(name, files),
        tld=name.tld,
        date=name.date,
        type=name.type,
        revision=name.revision,
        state=ReceivedState.HELD,
        name=name.stem(),
        peer=upload.depositor,
        created_at=clock.now(),
        delivered_at=upload.arrived_at,
        files=tuple(files),
        signers=signed.signers,
        recipients=signed.outline.recipients,
    )


def _with_contents(deposit: ReceivedDeposit, opened: OpenedDeposit) -> tuple[ReceivedDeposit, Path | None]:
    """Return the deposit with what opening it showed, and its XML if that can be verified."""
    deposit = replace(
        deposit, members=opened.members, content_sha256=opened.content_sha256, findings=opened.findings
    )
    envelope = opened.envelope
    if envelope is None or opened.name_contradicts_contents:
        return deposit, None
    deposit = replace(deposit, deposit_id=envelope.id, prev_id=envelope.prev_id)
    return replace(deposit, date=envelope.watermark.date(), watermark=envelope.watermark), opened.xml


def _known_bytes(recorder: VerdictRecorder, upload: Upload, copies: Copies) -> ReceivedDeposit | None:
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


def _same_contents(recorder: VerdictRecorder, deposit: ReceivedDeposit) -> ReceivedDeposit | None:
    """Return the known deposit with the same revision and contents, however it was encrypted.

    Raises _Conflict if the revision has other contents and was not rejected.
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
                raise _Conflict(codes.REVISION_CONFLICT.finding(message))
    return None


def _signers_keys(context: AgentContext, signed: Authenticated, folder: Path) -> FileDigest:
    """Write the signers' public keys to `folder`, so that the archive can check the deposit later."""
    keys = b"".join(context.engine.keyring.export(signer) for signer in signed.signers)
    digest = FileDigest.of("", [keys])
    digest = replace(digest, name=f"signer-{digest.sha256[:8]}.asc")
    (folder / digest.name).write_bytes(keys)
    return digest


def _replay(
    context: AgentContext, upload: Upload, deposit: ReceivedDeposit, files: Collection[InboxFile]
) -> None:
    """Record that a known deposit came again, and acknowledge it again."""
    log.info("%s came again; it stays %s", deposit.name, deposit.state)
    with context.ledger.write() as db:
        events.append_for(db, "replay", deposit)
        received_deposits.update(
            db, deposit, receipt_due=not deposit.replaced and deposit.state is not ReceivedState.EXPIRED
        )
        tlds.request_work(db, deposit.tld)  # for the receipt, should it fail while the inbox is cleared
    _acknowledge(context, upload, files)


def _acknowledge(context: AgentContext, upload: Upload, files: Collection[InboxFile]) -> None:
    """Close the upload's incidents, write the receipts and clear the inbox."""
    assert upload.name is not None
    refusals.close_incidents(context, upload)
    try:
        receipts.issue_due(context, upload.name.tld)
    finally:  # the ledger remembers a receipt that could not be written
        inbox.clear(files)
