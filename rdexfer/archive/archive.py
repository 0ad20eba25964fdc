"""The archive as a whole: every write goes to all its stores, and a read takes any intact copy."""

import copy
import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from rdexfer import clock, config
from rdexfer.archive import damage, documents, records, unfilled
from rdexfer.archive.markers import StoreUnavailable, open_stores
from rdexfer.archive.stores import NotFound, Store
from rdexfer.context import AgentContext
from rdexfer.errors import RdexferError, Retryable, Stopping, explain
from rdexfer.files import FileDigest, private_dir
from rdexfer.ledger import ReceivedDeposit, received_deposits
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.openpgp import Keyring, temporary_engine
from rdexfer.ryde.authenticate import Authenticated, authenticate, pieces_beside
from rdexfer.ryde.unseal import Unsealed, unseal


class ReadFailed(Retryable):
    """A store could not be read."""

    def __init__(self, store: Store, key: str, cause: Exception, *, outage: bool = False) -> None:
        outage = outage or isinstance(cause, StoreUnavailable)
        self.finding = damage.unreadable(store.name, key, explain(cause), outage=outage)
        super().__init__(self.finding.message)
        self.cause = cause
        # An OSError is about one file. Any other error may be about the connection or the mount.
        self.may_pass = not isinstance(cause, OSError)


def absent(store: Store, key: str) -> Finding:
    """Return the finding that a file is missing from a store."""
    return codes.ARCHIVE_FILE_ABSENT.finding(f"the store {store.name} lacks the file", file=key)


class NoIntactCopy(FatalFinding):
    """A file is damaged or missing in every store."""


class Archive:
    """The deposits' files and records, kept in one or more stores."""

    def __init__(self, context: AgentContext) -> None:
        self._context = context
        self.stores: Sequence[Store] = open_stores(context)
        self.unreachable: dict[str, Exception] = {}  # by name; only `skip_unreachable` adds to it

    def under(self, locked: AgentContext) -> "Archive":
        """Return this archive with the same open stores, for work under a lock that was taken since."""
        archive = copy.copy(self)
        archive._context = locked
        return archive

    def retain_until(self, deposit: ReceivedDeposit) -> datetime:
        """Return the time until which Object Lock is to keep the deposit's files."""
        period = timedelta(days=self._context.config.tld(deposit.tld).retention_days)
        # Never from the future: a wrong watermark must not set a lock that nobody can shorten.
        return min(deposit.retention_start, max(deposit.created_at, clock.now())) + period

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
        """Return whether every store has a current record that agrees with the ledger's row."""
        key = records.record_key(deposit)
        found = self.copies(key).values()
        return all(isinstance(data, bytes) and records.is_record_of(data, deposit) for data in found)

    def put(self, key: str, data: bytes, retain_until: datetime | None = None) -> None:
        """Write a small file to every store."""
        for store in self.stores:
            store.put(key, data, hashlib.sha256(data).hexdigest(), retain_until=retain_until)

    def keys(self, prefix: str) -> list[str]:
        """Return the keys below a folder in any store. Raises if a store cannot be listed."""
        return sorted({key for store in self.stores for key in store.list(prefix)})

    def skip_unreachable(self) -> None:
        """Find the stores that cannot be reached. From now on, reading them fails without waiting."""
        for store in self.stores:
            try:
                self.listing(store, records.HOLDS)
            except ReadFailed as error:
                if error.may_pass:
                    self.unreachable[store.name] = error.cause

    def listing(self, store: Store, prefix: str) -> list[str]:
        """Return one store's keys below a folder. Raises ReadFailed."""
        with self._reading(store, prefix):
            return list(store.list(prefix))

    def _require_reachable(self, store: Store, key: str) -> None:
        if cause := self.unreachable.get(store.name):
            raise ReadFailed(store, key, cause, outage=True) from cause

    @contextmanager
    def _reading(self, store: Store, key: str) -> Iterator[None]:
        """Turn a store's failure into ReadFailed."""
        self._require_reachable(store, key)
        try:
            yield
        except Stopping:
            raise
        except (Retryable, OSError) as error:
            raise ReadFailed(store, key, error) from error

    def read(self, store: Store, key: str, sha256: str | None = None) -> Iterator[bytes]:
        """Yield one store's copy of a file. Raises NotFound or ReadFailed."""
        with self._reading(store, key):
            yield from store.read(key, sha256)

    def copies(self, key: str) -> dict[Store, bytes | Finding]:
        """Return each store's copy of a small file, or the finding that says why it gave none."""
        found: dict[Store, bytes | Finding] = {}
        for store in self.stores:
            try:
                found[store] = b"".join(self.read(store, key))
            except NotFound:
                found[store] = absent(store, key)
            except ReadFailed as error:
                found[store] = error.finding
        return found

    def intact(self, key: str) -> bytes:
        """Return the intact copy of a record, a hold or an audit segment. Raises Unreadable or Retryable."""
        return documents.intact_in(self._context, self.stores, key)

    def current_record(self, deposit: ReceivedDeposit) -> bytes:
        """Return a store's record that agrees with the ledger's row, or else one made from the row."""
        found = self.copies(records.record_key(deposit)).values()
        return records.record_of(deposit, (data for data in found if isinstance(data, bytes)))

    def fault(self, store: Store, deposit: ReceivedDeposit, file: FileDigest) -> Finding | None:
        """Return what is wrong with one store's copy of a file, or None if it is intact."""
        key = f"{deposit.key}/{file.name}"
        try:
            fault = self._compare(store, deposit, file, Path(os.devnull))
        except ReadFailed as error:
            return error.finding
        return fault or self.hidden(store, key, file.sha256)

    def hidden(self, store: Store, key: str, sha256: str) -> Finding | None:
        """Return a finding unless the intact copy that a store has is also its current version."""
        try:
            with self._reading(store, key):
                if not store.is_hidden(key, sha256):
                    return None
        except ReadFailed as error:
            return error.finding
        message = f"a delete marker or another version hides the file in the store {store.name}"
        return codes.ARCHIVE_FILE_HIDDEN.finding(message, file=key)

    def _compare(
        self, store: Store, deposit: ReceivedDeposit, file: FileDigest, copy_to: Path
    ) -> Finding | None:
        """Copy a file from one store, and return how it differs from its digest. Raises ReadFailed."""
        key = f"{deposit.key}/{file.name}"
        try:
            found = FileDigest.of(file.name, self._tee(self.read(store, key, file.sha256), copy_to))
        except NotFound:
            return absent(store, key)
        if found == file:
            return None
        message = f"expected SHA-256 {file.sha256} in the store {store.name}, found {found.sha256}"
        return codes.ARCHIVE_FILE_DAMAGED.finding(message, file=key)

    def _tee(self, chunks: Iterator[bytes], copy_to: Path) -> Iterator[bytes]:
        with copy_to.open("wb") as out:
            for chunk in chunks:
                self._context.progress(len(chunk))
                out.write(chunk)
                yield chunk

    def fetch(self, deposit: ReceivedDeposit, file: FileDigest, into: Path, *, alert: bool = True) -> Path:
        """Copy the first intact copy of a file. With `alert`, damage on the way opens the `scrub` incident.

        Raises NoIntactCopy if there is none, and Retryable if a store that cannot be reached may have one.
        """
        faults, unreachable, target = [], None, into / file.name
        for store in self.stores:
            try:
                if (fault := self._compare(store, deposit, file, target)) is None:
                    break
                faults.append(fault)
            except ReadFailed as error:
                faults.append(error.finding)
                unreachable = error if error.may_pass else unreachable
        is_found = len(faults) < len(self.stores) or self._fetch_signers(deposit, file, target)
        if alert and faults:
            awaited = self._awaited(f"{deposit.key}/{file.name}") if is_found else []
            damage.add(self._context, deposit, [fault for fault in faults if fault not in awaited])
        if not is_found:
            raise unreachable or NoIntactCopy(faults[0])
        return target

    def _awaited(self, key: str) -> list[Finding]:
        """Return the findings that a file is missing from a store being filled, which is no damage."""
        with self._context.ledger.read() as db:
            return [absent(store, key) for store in self.stores if unfilled.since(db, store.name)]

    def _fetch_signers(self, deposit: ReceivedDeposit, file: FileDigest, target: Path) -> bool:
        """Look for a file of signers' keys in the keyring, and then beside the TLD's other deposits."""
        if file.name != records.signers_file_name(file.sha256):
            return False
        with private_dir(self._context.scratch) as folder, suppress(RdexferError):  # the key may be gone
            if self.export_signers(deposit.signers, folder) == file:
                target.write_bytes((folder / file.name).read_bytes())
                return True
        with self._context.ledger.read() as db:
            history = received_deposits.of_tld(db, deposit.tld)
        for other in reversed(history):
            if other.stored and other.key != deposit.key and file in other.files:
                for store in self.stores:
                    with suppress(ReadFailed):
                        if self._compare(store, other, file, target) is None:
                            return True
        return False

    def export_signers(
        self, signers: Sequence[str], folder: Path, former_keys: Keyring | None = None
    ) -> FileDigest:
        """Write the signers' public keys to `folder`, so that the archive can check the deposit later.

        With `former_keys` they are taken from there, together with the subkeys that have expired.
        """
        export = former_keys.export_whole if former_keys else self._context.engine.keyring.export
        keys = b"".join(map(export, signers))
        digest = FileDigest.of("", [keys])
        digest = replace(digest, name=records.signers_file_name(digest.sha256))
        (folder / digest.name).write_bytes(keys)
        return digest

    def rewrite(
        self, store: Store, key: str, source: Path | bytes, sha256: str, until: datetime | None
    ) -> None:
        """Put an intact file in the place of whatever one store has under `key`."""
        self._require_reachable(store, key)
        self._context.ledger.confirm_lock()
        store.put(key, source, sha256, retain_until=until, replace=True, progress=self._context.progress)

    def fill_in(self, deposit: ReceivedDeposit) -> None:
        """Copy the deposit's files and current record into each store that is missing them.

        A file without an intact copy is left out, and opens the `scrub` incident.
        """
        have = {store: set(store.list(deposit.key)) for store in self.stores}
        until = self.retain_until(deposit)
        for file in deposit.files:
            key = f"{deposit.key}/{file.name}"
            if missing := [store for store in self.stores if key not in have[store]]:
                with private_dir(self._context.scratch) as folder, suppress(FatalFinding):
                    source = self.fetch(deposit, file, folder)
                    for store in missing:
                        self.rewrite(store, key, source, file.sha256, until)
        key = records.record_key(deposit)
        if missing := [store for store in self.stores if key not in have[store]]:
            data = self.current_record(deposit)
            for store in missing:
                self.rewrite(store, key, data, hashlib.sha256(data).hexdigest(), until)

    @contextmanager
    def authenticated(self, deposit: ReceivedDeposit, *, alert: bool = True) -> Iterator[Authenticated]:
        """Check the deposit's pieces against the keys archived with it, even if those have since expired."""
        context = self._context
        with (
            private_dir(context.scratch) as folder,
            temporary_engine(context.config.openpgp, context.scratch, context.progress) as engine,
        ):
            for file in deposit.files:
                path = self.fetch(deposit, file, folder, alert=alert)
                if path.suffix == ".asc":
                    engine.keyring.import_public(path.read_bytes())
            pieces = pieces_beside(folder / f"{deposit.name}.ryde")
            yield authenticate(engine, pieces, deposit.signers, len(deposit.files), archived=True)

    def unpack(self, deposit: ReceivedDeposit, into: Path, *, alert: bool = True) -> Unsealed:
        """Authenticate, decrypt and unpack the deposit into the empty folder `into`."""
        with self.authenticated(deposit, alert=alert) as signed:
            return unseal(self._context.engine, signed, into, self.limits_for(deposit))

    def limits_for(self, deposit: ReceivedDeposit) -> config.Limits:
        """Return limits that fit the deposit: ones that were lowered later must not lock it away."""
        if not deposit.members:
            return self._context.config.limits  # it was never unpacked
        size = sum(member.size + 4096 for member in deposit.members) + 2**24
        return config.Limits(max_unpacked_bytes=size, max_unpacked_ratio=size, max_members=size)
