"""Copies a whole installation, ledger and archive, to other back ends. The old one is left as it was."""

from dataclasses import dataclass

from rdexfer.archive.archive import Archive
from rdexfer.archive.legal_holds import protect
from rdexfer.archive.stores import Store
from rdexfer.context import AgentContext, operator
from rdexfer.errors import ConfigError, Retryable
from rdexfer.files import FileDigest, private_dir
from rdexfer.ledger import ReceivedState, copying, deposits, events, received_deposits


@dataclass
class Moved:
    """How many files and ledger rows were copied."""

    files: int = 0
    rows: int = 0


def move(old: AgentContext, new: AgentContext) -> Moved:
    """Copy the files, then all rows in one transaction, so that it can be run again after any failure."""
    with new.ledger.read() as db:
        if not copying.is_empty(db):
            raise ConfigError(
                "the ledger to move to is not empty; give the new configuration an empty database"
            )
    source, target, moved = Archive(old), Archive(new), Moved()
    with old.ledger.read() as db:
        names = deposits.tlds(db)
    copied: set[str] = set()
    for tld in names:
        copied |= _copy_deposits(old, source, target, tld)
    for store in source.stores:
        for key in sorted(set(store.list("")) - copied):
            copied.add(key)
            _copy_other(old, store, target, key)
    moved.files = len(copied)

    with old.ledger.read() as old_db, new.ledger.write() as new_db:
        moved.rows = copying.copy_all(old_db, new_db)
        events.append(new_db, "move", by=operator(), **vars(moved))
    for tld in names:
        with new.ledger.read() as db:
            history = received_deposits.of_tld(db, tld)
        protect(new, target, history, history)
    return moved


def _copy_deposits(old: AgentContext, source: Archive, target: Archive, tld: str) -> set[str]:
    with old.ledger.read() as db:
        live = [
            deposit
            for deposit in received_deposits.of_tld(db, tld)
            if deposit.state is not ReceivedState.EXPIRED
        ]
    for deposit in live:
        with private_dir(old.scratch) as folder:
            for file in deposit.files:
                source.fetch(deposit, file, folder)
            target.add(deposit, folder)
        for store in target.stores:
            for file in deposit.files:
                if fault := target.fault(store, deposit, file):
                    raise Retryable(f"a copy did not read back as it was written: {fault}")
    return {f"{deposit.key}/{file.name}" for deposit in live for file in deposit.files}


def _copy_other(old: AgentContext, holder: Store, target: Archive, key: str) -> None:
    """Copy a file that is not one of a deposit's: a record, a hold, the audit trail or anything else."""
    with private_dir(old.scratch) as folder:
        with (folder / "copy").open("wb") as copy:
            digest = FileDigest.of(key, (chunk for chunk in holder.read(key) if copy.write(chunk)))
        for store in target.stores:
            store.put(key, folder / "copy", digest.sha256, progress=old.progress)
            if FileDigest.of(key, store.read(key)) != digest:
                raise Retryable(f"{key} did not read back from the store {store.name} as it was written")
