"""One upload, from the inbox to the archive. Each step can be killed and run again."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from rdexfer import clock
from rdexfer.agent import inbox, receipts, refusals, replays
from rdexfer.agent.copies import Copies
from rdexfer.agent.inbox import InboxFile, Upload
from rdexfer.agent.verdicts import VerdictRecorder
from rdexfer.archive.records import deposit_key
from rdexfer.context import AgentContext
from rdexfer.files import FileDigest, private_dir
from rdexfer.ledger import ReceivedDeposit, ReceivedState
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.model.findings import FatalFinding
from rdexfer.model.names import DepositName
from rdexfer.pipeline.sealed import OpenedDeposit, open_sealed
from rdexfer.ryde.authenticate import Authenticated


def ingest(context: AgentContext, recorder: VerdictRecorder, upload: Upload) -> None:
    """Authenticate, verify and archive one upload.

    `upload` is well named, for a TLD of its depositor, and the caller has that TLD's lock.
    """
    name = upload.name
    assert name is not None
    with private_dir(context.scratch) as wire, private_dir(context.scratch) as plain:
        copies = Copies(context, upload, wire)
        try:
            known = replays.known_bytes(recorder, upload, copies)
            if known and replays.replay(context, recorder, known, copies):
                _acknowledge(context, upload, upload.files)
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
            same = replays.same_contents(recorder, deposit)
            if same and replays.replay(context, recorder, same, copies):
                _acknowledge(context, upload, files)
                return
        except replays.Conflict as error:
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


def _signers_keys(context: AgentContext, signed: Authenticated, folder: Path) -> FileDigest:
    """Write the signers' public keys to `folder`, so that the archive can check the deposit later."""
    keys = b"".join(context.engine.keyring.export(signer) for signer in signed.signers)
    digest = FileDigest.of("", [keys])
    digest = replace(digest, name=f"signer-{digest.sha256[:8]}.asc")
    (folder / digest.name).write_bytes(keys)
    return digest


def _acknowledge(context: AgentContext, upload: Upload, files: Collection[InboxFile]) -> None:
    """Close the upload's incidents, write the receipts and clear the inbox."""
    assert upload.name is not None
    refusals.close_incidents(context, upload)
    try:
        receipts.issue_due(context, upload.name.tld)
    finally:  # the ledger remembers a receipt that could not be written
        inbox.clear(files)
