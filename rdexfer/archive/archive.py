"""The archive as a whole: every write goes to all its stores, and a read takes any intact copy."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from rdexfer import config
from rdexfer.archive import records
from rdexfer.archive.markers import open_stores
from rdexfer.archive.stores import NotFound, Store
from rdexfer.context import AgentContext
from rdexfer.errors import Retryable, Stopping
from rdexfer.files import FileDigest, private_dir
from rdexfer.ledger import ReceivedDeposit
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.openpgp.gnupg import Engine, Keyring
from rdexfer.ryde.authenticate import Authenticated, authenticate, pieces_beside
from rdexfer.ryde.unseal import Unsealed, unseal
from rdexfer.stored import Unreadable


class Archive:
    """The deposits' files and records, kept in one or more stores."""

    def __init__(self, context: AgentContext) -> None:
        self._context = context
        self.stores: Sequence[Store] = open_stores(context)

    def retain_until(self, deposit: ReceivedDeposit) -> datetime:
        return deposit.created_at + timedelta(days=self._context.config.tld(deposit.tld).retention_days)

    def add(self, deposit: ReceivedDeposit, folder: Path) -> None:
        """Store the deposit's files, which are in `folder`. The caller has the TLD's lock."""
        for store in self.stores:
            store.sweep(deposit.key)
            for file in deposit.files:
                store.put(
                    f"{deposit.key}/{file.name}",
                    folder / file.name,
                    file.sha256,
                    retain_until=self.retain_until(deposit),
                    progress=self._context.progress,
                )

    def record(self, deposit: ReceivedDeposit) -> ReceivedDeposit:
        """Write the deposit's next record, and return the deposit with that serial."""
        # A crash may have left a record that the ledger never heard of.
        last = max(deposit.serial, *map(records.serial_of, self.keys(deposit.key)), 0)
        deposit = replace(deposit, serial=last + 1)
        self._context.ledger.confirm_lock()
        self.put(records.record_key(deposit), records.dump_record(deposit), self.retain_until(deposit))
        return deposit

    def has_record(self, deposit: ReceivedDeposit) -> bool:
        """Return whether every store has the record that the ledger's row calls for."""
        key = records.record_key(deposit)
        try:
            found = [records.load_record(data, key) for data in self.versions(key)]
        except Unreadable:
            return False
        return len(found) == len(self.stores) and all(
            records.agrees_with_ledger(record, deposit) for record in found
        )

    def put(self, key: str, data: bytes, retain_until: datetime | None = None) -> None:
        for store in self.stores:
            store.put(key, data, hashlib.sha256(data).hexdigest(), retain_until=retain_until)

    def keys(self, prefix: str) -> list[str]:
        return sorted({key for store in self.stores for key in store.list(prefix)})

    def versions(self, key: str) -> Iterator[bytes]:
        """Yield a small file's contents from each store that has it."""
        for store in self.stores:
            try:
                yield b"".join(store.read(key))
            except NotFound:
                continue

    def fault(
        self, store: Store, deposit: ReceivedDeposit, file: FileDigest, copy_to: Path | None = None
    ) -> Finding | None:
        """Return what is wrong with one store's copy of a file, or None if it is intact."""
        key = f"{deposit.key}/{file.name}"
        try:
            found = FileDigest.of(file.name, self._read(store, key, copy_to))
        except NotFound:
            return codes.ARCHIVE_FILE_ABSENT.finding(f"the store {store.name} lacks the file", file=key)
        if found == file:
            return None
        message = f"expected SHA-256 {file.sha256} in the store {store.name}, found {found.sha256}"
        return codes.ARCHIVE_FILE_DAMAGED.finding(message, file=key)

    def _read(self, store: Store, key: str, copy_to: Path | None) -> Iterator[bytes]:
        with open(copy_to or "/dev/null", "wb") as copy:
            for chunk in store.read(key):
                self._context.progress(len(chunk))
                copy.write(chunk)
                yield chunk

    def fetch(self, deposit: ReceivedDeposit, file: FileDigest, into: Path) -> Path:
        """Copy the first intact copy of a file. Raises FatalFinding if there is none."""
        problem: Exception | None = None
        for store in self.stores:
            try:
                fault = self.fault(store, deposit, file, into / file.name)
            except Stopping:
                raise
            except (Retryable, OSError) as error:
                problem = error  # that copy may be intact, so this outranks damage elsewhere
                continue
            if fault is None:
                return into / file.name
            problem = problem or FatalFinding(fault)
        assert problem is not None
        raise problem

    @contextmanager
    def authenticated(self, deposit: ReceivedDeposit) -> Iterator[Authenticated]:
        """Check the deposit's pieces against the keys archived with it, even if those have since expired."""
        context = self._context
        settings = context.config.openpgp
        with (
            private_dir(context.scratch) as folder,
            Keyring.temporary(context.scratch, settings.program) as keyring,
        ):
            for file in deposit.files:
                path = self.fetch(deposit, file, folder)
                if path.suffix == ".asc":
                    keyring.import_public(path.read_bytes())
            engine = Engine(
                settings.model_copy(update={"home": keyring.home}), context.scratch, context.progress
            )
            pieces = pieces_beside(folder / f"{deposit.name}.ryde")
            yield authenticate(engine, pieces, deposit.signers, len(deposit.files), archived=True)

    def unpack(self, deposit: ReceivedDeposit, into: Path) -> Unsealed:
        """Decrypt into the empty folder `into`."""
        with self.authenticated(deposit) as signed:
            # Limits that were lowered later must not lock away what was accepted.
            size = sum(member.size + 4096 for member in deposit.members) + 2**24
            limits = config.Limits(max_unpacked_bytes=size, max_unpacked_ratio=size, max_members=size)
            return unseal(self._context.engine, signed, into, limits)
