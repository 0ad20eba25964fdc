"""Repairs an archived deposit from an upload of the same files, or of the same contents."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rdexfer.archive import records
from rdexfer.archive.archive import Archive
from rdexfer.archive.damage import Scrubbed
from rdexfer.archive.legal_holds import protect
from rdexfer.archive.scrub import scrub_deposit
from rdexfer.context import AgentContext
from rdexfer.errors import Retryable
from rdexfer.files import FileDigest, private_dir
from rdexfer.ledger import ReceivedDeposit, deposits, events, incidents, received_deposits
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.model.findings import FatalFinding
from rdexfer.ryde.authenticate import authenticate, pieces_beside

# Short, because that scrub may itself be waiting for the TLD's lock. The upload is then tried again.
SCRUB_WAIT_SECONDS = 10


def resupply(
    context: AgentContext,
    archive: Archive,
    deposit: ReceivedDeposit,
    folder: Path,
    files: Collection[FileDigest],
) -> None:
    """Repair what is damaged of `deposit` from the uploaded `files`, which are in `folder`.

    They are the deposit's own files, or an authentic upload with its contents. The caller has the TLD's
    lock. Raises Retryable if the upload is needed and could not be stored, so that it is not discarded.
    """
    with context.ledger.read() as db:
        is_known_damaged = incidents.get(db, IncidentKind.SCRUB, deposit.key) is not None
    sources = {file: folder / file.name for file in files}
    if not is_known_damaged and _check(context, archive, deposit, sources, deep=False).is_restorable:
        return
    # A scrub that is under way would report the old damage afterwards, or put the old files back.
    with context.locked(f"the files of {deposit.tld}", SCRUB_WAIT_SECONDS) as locked:
        _repair(locked, archive.under(locked), deposit, folder, sources)


def _check(
    context: AgentContext,
    archive: Archive,
    deposit: ReceivedDeposit,
    sources: dict[FileDigest, Path],
    deep: bool,
) -> Scrubbed:
    return scrub_deposit(
        context,
        archive,
        deposit,
        context.engine.keyring.decryption_key_ids(),
        deep,
        sources=sources,
        locked=True,
    )


def _repair(
    context: AgentContext,
    archive: Archive,
    deposit: ReceivedDeposit,
    folder: Path,
    sources: dict[FileDigest, Path],
) -> None:
    result = _check(context, archive, deposit, sources, deep=True)
    if result.is_restorable:
        return
    if unstored := [file for file in result.lost if file in sources]:
        raise Retryable(f"{unstored[0].name} is damaged in the archive, and no store took the uploaded copy")
    if deposit.content_sha256 is not None and not sources.keys() <= set(deposit.files):
        renewed = _with_uploaded_files(context, deposit, folder, sources)
    elif result.lost and _verifies_with_keyring(context, deposit, folder, sources):
        renewed = replace(deposit, files=tuple(file for file in deposit.files if file in sources))
    else:
        return  # the upload has nothing that the archive is missing
    renewed = replace(renewed, files=(*renewed.files, archive.export_signers(renewed.signers, folder)))
    renewed = _replace_files(context, archive, deposit, renewed, folder)
    result = _check(
        context, archive, renewed, {file: folder / file.name for file in renewed.files}, deep=True
    )
    if not result.is_restorable:
        raise Retryable(f"{deposit.name} is still damaged after it was archived again: {result.faults[0]}")


def _with_uploaded_files(
    context: AgentContext, deposit: ReceivedDeposit, folder: Path, files: Collection[FileDigest]
) -> ReceivedDeposit:
    """Return the deposit with the uploaded pieces and signatures, under the deposit's own name."""
    stem, renamed = deposit.name.rpartition("_S")[0], {}
    for file in files:
        name = f"{stem}_S{file.name.rpartition('_S')[2]}"
        renamed[(folder / file.name).rename(folder / name)] = replace(file, name=name)
    pieces, config = pieces_beside(folder / f"{deposit.name}.ryde"), context.config
    signed = authenticate(context.engine, pieces, config.signers_of(deposit.tld), config.limits.max_pieces)
    kept = tuple(renamed[path] for piece in signed.pieces for path in (piece.ryde, piece.sig))
    return replace(deposit, files=kept, signers=signed.signers, recipients=signed.summary.recipients)


def _verifies_with_keyring(
    context: AgentContext, deposit: ReceivedDeposit, folder: Path, files: Collection[FileDigest]
) -> bool:
    """Return whether the upload is the whole deposit, and today's copy of the signers' keys verifies it."""
    if set(files) == {file for file in deposit.files if not file.name.endswith(".asc")}:
        with suppress(FatalFinding):
            pieces = pieces_beside(folder / f"{deposit.name}.ryde")
            authenticate(context.engine, pieces, deposit.signers, len(files), archived=True)
            return True
    return False


def _replace_files(
    context: AgentContext, archive: Archive, old: ReceivedDeposit, new: ReceivedDeposit, folder: Path
) -> ReceivedDeposit:
    """Give a deposit the files of `new`, which are in `folder`. Its key and its verdict stay."""
    archive.keys(old.key)  # raises unless every store is there: a missing one may have the old files intact
    until = archive.retain_until(old)
    for file in old.files:
        if file not in new.files:  # what is intact of the first upload remains evidence
            with private_dir(context.scratch) as spare, suppress(FatalFinding):
                intact = archive.fetch(old, file, spare, alert=False)
                for store in archive.stores:
                    key = records.former_key(old, file)
                    archive.rewrite(store, key, intact, file.sha256, until)
    for file in new.files:
        if file not in old.files:
            for store in archive.stores:
                archive.rewrite(store, f"{new.key}/{file.name}", folder / file.name, file.sha256, until)
    with context.ledger.read() as db:
        row = received_deposits.get(db, old.key) or old
    new = archive.record(replace(row, files=new.files, signers=new.signers, recipients=new.recipients))
    with context.ledger.write() as db:
        deposits.save(db, new)
        events.append_for(db, "resupplied", new, signers=new.signers, files=[vars(f) for f in new.files])
        history = received_deposits.of_tld(db, new.tld)
    protect(context, archive, history, [new])
    return new
