"""Copies a whole installation, ledger and archive, to other back ends. The old one is left as it was."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from rdexfer.archive import damage, documents, records
from rdexfer.archive.archive import Archive, ReadFailed, absent
from rdexfer.archive.damage import Scrubbed
from rdexfer.archive.legal_holds import protect
from rdexfer.archive.stores import NotFound
from rdexfer.context import AgentContext, operator
from rdexfer.errors import ConfigError, Retryable
from rdexfer.files import FileDigest, private_dir, read_chunks
from rdexfer.ledger import ReceivedState, copying, deposits, events, holds, received_deposits
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.stored import Unreadable


@dataclass
class Moved:
    """How many files and ledger rows were copied, and the files of which there was no intact copy."""

    files: int = 0
    rows: int = 0
    damaged: list[Finding] = field(default_factory=list)


def move(old: AgentContext, new: AgentContext) -> Moved:
    """Copy and lock the files, then copy all rows in one transaction, so a failed move can be run again."""
    with new.ledger.read() as db:
        if not copying.is_empty(db):
            raise ConfigError(
                "the ledger to move to is not empty; give the new configuration an empty database"
            )
    source, target, moved = Archive(old), Archive(new), Moved()
    with old.ledger.read() as db:
        names = deposits.tlds(db)
    copied: set[str] = set()
    damaged: list[Scrubbed] = []
    for tld in names:
        copied |= _copy_deposits(old, source, target, tld, damaged)
    moved.damaged = [fault for result in damaged for fault in result.faults]
    listed = {fault.file for fault in moved.damaged}
    # The stores' markers are not among these keys: each new store gets its own.
    for key in sorted(set(source.keys("")) - copied):
        if (fault := _copy_other(old, source, target, key)) is None:
            copied.add(key)
        elif key not in listed:
            moved.damaged.append(fault)
    moved.files = len(copied)
    lost = {result.subject: result.lost for result in damaged}
    for tld in names:
        _protect_copies(old, new, target, tld, lost)

    with old.ledger.read() as old_db, new.ledger.write() as new_db:
        moved.rows = copying.copy_all(old_db, new_db)
        events.append(new_db, "move", by=operator(), **vars(moved))
        for result in damaged:
            damage.set_incident(new_db, result)
    return moved


def _protect_copies(
    old: AgentContext, new: AgentContext, target: Archive, tld: str, lost: dict[str, list[FileDigest]]
) -> None:
    """Set Object Lock on a TLD's files in the new stores, from the deposits and holds in the old ledger."""
    with old.ledger.read() as db:
        history, in_force = received_deposits.of_tld(db, tld), holds.in_force(db, tld)
    # Object Lock cannot be set on a file that is missing.
    history = [replace(d, files=tuple(f for f in d.files if f not in lost.get(d.key, ()))) for d in history]
    protect(new, target, history, history, in_force)


def _copy_deposits(
    old: AgentContext, source: Archive, target: Archive, tld: str, damaged: list[Scrubbed]
) -> set[str]:
    """Copy the intact files of a TLD's deposits and return their keys. Adds to `damaged` what is not."""
    with old.ledger.read() as db:
        live = [d for d in received_deposits.of_tld(db, tld) if d.state is not ReceivedState.EXPIRED]
    copied = set()
    for deposit in live:
        result = Scrubbed(deposit.key, deposit)
        with private_dir(old.scratch) as folder:
            for file in deposit.files:
                try:
                    source.fetch(deposit, file, folder, alert=False)
                except FatalFinding as error:
                    result.faults.append(error.finding)
                    result.lost.append(file)
            intact = tuple(file for file in deposit.files if file not in result.lost)
            target.add(replace(deposit, files=intact), folder)
        for store in target.stores:
            for file in intact:
                if fault := target.fault(store, deposit, file):
                    raise Retryable(f"a copy did not read back as it was written: {fault}")
        copied |= {f"{deposit.key}/{file.name}" for file in intact}
        if result.faults:
            damaged.append(result)
    return copied


def _copy_other(old: AgentContext, source: Archive, target: Archive, key: str) -> Finding | None:
    """Copy a record, a hold, an audit segment or any other file, even a damaged one.

    Returns a finding if no store could read it.
    """
    with private_dir(old.scratch) as folder:
        path = folder / "copy"
        if documents.is_document(key) and (data := _intact_document(old, source, key)):
            path.write_bytes(data)
        elif fault := _read_any(source, key, path):
            return fault
        digest = FileDigest.of(key, read_chunks(path))
        for store in target.stores:
            store.put(key, path, digest.sha256, progress=old.progress)
            if FileDigest.of(key, store.read(key)) != digest:
                raise Retryable(f"{key} did not read back from the store {store.name} as it was written")
    return None


def _intact_document(old: AgentContext, source: Archive, key: str) -> bytes | None:
    """Return the record that agrees with the ledger's row, or else the intact copy, or None."""
    with old.ledger.read() as db:
        row = received_deposits.get(db, key.rpartition("/")[0])
    if row is not None and records.record_key(row) == key:
        return source.current_record(row)
    with suppress(Unreadable):
        return source.intact(key)
    return None


def _read_any(source: Archive, key: str, path: Path) -> Finding | None:
    """Copy a file from the first store that can read it. Returns a finding if none can."""
    fault = None
    for store in source.stores:
        try:
            with path.open("wb") as out:
                out.writelines(source.read(store, key))
            return None
        except NotFound:
            fault = fault or absent(store, key)
        except ReadFailed as error:
            if error.may_pass:
                raise
            fault = error.finding
    return fault
