"""Moves one upload from the inbox to the archive. Each step can be killed and run again."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from rdexfer import clock
from rdexfer.agent import clock_watch, inbox, receipts, refusals, replays, waiting
from rdexfer.agent.copies import Copies
from rdexfer.agent.inbox import InboxFile, Upload
from rdexfer.agent.verdicts import VerdictRecorder
from rdexfer.archive.records import deposit_key
from rdexfer.context import AgentContext, operator
from rdexfer.errors import ClockDisagrees
from rdexfer.files import FileDigest, private_dir
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.model.names import DepositName
from rdexfer.openpgp.base import Keyring, NoSecretKey, SignerExpired
from rdexfer.pipeline.sealed import OpenedDeposit, open_sealed
from rdexfer.ryde.authenticate import Authenticated
from rdexfer.text import printable


def ingest(context: AgentContext, recorder: VerdictRecorder, upload: Upload) -> Incident | None:
    """Authenticate, verify and archive one upload. If it must wait in the inbox, return its incident.

    `upload` is well named, for a TLD of its depositor, and the caller has that TLD's lock.
    """
    assert upload.name is not None
    try:
        incident = _receive(context, recorder, upload)
    except ClockDisagrees as error:
        return waiting.for_clock(context, upload, error)
    if incident is None:
        waiting.end(context, upload)
    else:
        waiting.retire_replaced(context, recorder.deposits, upload.name.tld)
    return incident


def _receive(context: AgentContext, recorder: VerdictRecorder, upload: Upload) -> Incident | None:
    name = upload.name
    assert name is not None
    with private_dir(context.scratch) as wire, private_dir(context.scratch) as plain:
        copies = Copies(context, upload, wire)
        try:
            if known := replays.known_bytes(recorder, upload, copies):
                replays.replay(context, recorder, known, copies)
                _acknowledge(context, recorder, upload, upload.files)
                return None
            signed = copies.authenticate(context.config.signers_of(name.tld))
        except FatalFinding as error:
            if isinstance(error, SignerExpired):
                waiting.require_proof_of_expiry(context, name, error)
            refusals.refuse(context, upload, error)
            return None
        clock_watch.advance(context, signed.signed_at)
        files = signed_files(copies, signed)
        deposit = arrival(upload, name, signed, [copies.digests[file] for file in files])

        names = [file.path.name for file in files]
        try:
            opened = open_sealed(context.engine, signed, names, plain, context.config.limits)
        except NoSecretKey as error:
            return waiting.for_key(context, upload, deposit, error)
        deposit, xml = with_contents(deposit, opened)
        try:
            if same := replays.same_contents(recorder, deposit):
                replays.replay(context, recorder, same, copies)
                _acknowledge(context, recorder, upload, files)
                return None
        except replays.RevisionConflict as error:
            refusals.refuse(context, replace(upload, files=tuple(files)), error, IncidentKind.CONFLICT)
            return None
        archive(recorder, recorder.verdict(deposit, xml, signed_at=signed.signed_at), signed, wire)
    _acknowledge(context, recorder, upload, files)
    return None


def reject(
    context: AgentContext, recorder: VerdictRecorder, upload: Upload, incident: Incident, reason: str
) -> None:
    """Archive a waiting upload as a rejected deposit, unopened. The caller has the TLD's lock."""
    name = upload.name
    assert name is not None
    with private_dir(context.scratch) as wire:
        copies = Copies(context, upload, wire)
        # The signer's expiry may be what it waits for. The files were signed by a pinned key all the same.
        signed = copies.authenticate(context.config.signers_of(name.tld), archived=True)
        files = signed_files(copies, signed)
        deposit = arrival(upload, name, signed, [copies.digests[file] for file in files])
        if all(other.key != deposit.key for other in recorder.deposits):  # else an earlier try got this far
            findings = (*incident.findings, codes.REJECTED_BY_AGENT.finding(printable(reason)))
            deposit = recorder.verdict(replace(deposit, findings=findings), None)
            with context.ledger.write() as db:
                events.append_for(db, "override", deposit, verdict="rejected", reason=reason, by=operator())
            archive(recorder, deposit, signed, wire)
    waiting.end(context, upload)
    _acknowledge(context, recorder, upload, files)


def is_revision_taken(recorder: VerdictRecorder, name: DepositName) -> bool:
    """Tell whether recording a deposit under `name` would replace one that was not rejected."""
    return any(
        other.state is not ReceivedState.REJECTED and not other.replaced and other.revision == name.revision
        for other in recorder.deposits
        if other.name == str(name) or (other.date, other.type) == (name.date, name.type)
    )


def signed_files(copies: Copies, signed: Authenticated) -> list[InboxFile]:
    """Return the files of the authenticated pieces, in the order of the pieces."""
    files = (file for file in copies.digests if file.piece <= len(signed.pieces))
    return sorted(files, key=lambda file: (file.piece, file.extension))


def archive(
    recorder: VerdictRecorder,
    deposit: ReceivedDeposit,
    signed: Authenticated,
    wire: Path,
    former_keys: Keyring | None = None,
) -> None:
    """Put the deposit's files from the folder `wire` in the archive, and then record its verdict.

    `former_keys` has the signers' keys of an imported deposit.
    """
    # Of an upload that came in the clear, only the signatures are kept: it is personal data.
    kept = (f for f in deposit.files if signed.summary.encryption or f.name.endswith(".sig"))
    deposit = replace(
        deposit, files=(*kept, recorder.archive.export_signers(signed.signers, wire, former_keys))
    )
    # The files are stored before the ledger lists them. The receipt follows, and the inbox is cleared last.
    recorder.archive.add(deposit, wire)
    recorder.commit(deposit)


def arrival(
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
        recipients=signed.summary.recipients,
    )


def with_contents(deposit: ReceivedDeposit, opened: OpenedDeposit) -> tuple[ReceivedDeposit, Path | None]:
    """Return the deposit with what opening it showed, and its XML if that can be verified."""
    deposit = replace(
        deposit, members=opened.members, content_sha256=opened.content_sha256, findings=opened.findings
    )
    envelope = opened.envelope
    if envelope is None or opened.name_contradicts_contents:
        return deposit, None
    deposit = replace(deposit, deposit_id=envelope.id, prev_id=envelope.prev_id)
    return replace(deposit, date=envelope.watermark.date(), watermark=envelope.watermark), opened.xml


def _acknowledge(
    context: AgentContext, recorder: VerdictRecorder, upload: Upload, files: Collection[InboxFile]
) -> None:
    """Close the upload's incidents, write the receipts and clear the inbox."""
    assert upload.name is not None
    refusals.close_incidents(context, upload)
    try:
        receipts.issue_due(context, upload.name.tld)
    finally:  # the ledger remembers a receipt that could not be written
        context.ledger.confirm_lock()
        inbox.clear(files)
    waiting.retire_replaced(context, recorder.deposits, upload.name.tld, arrived=upload.name)
