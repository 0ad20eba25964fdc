"""Finds damage while another copy, or the registry, can still repair it."""

import hashlib
import logging
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import timedelta

from rdexfer import clock
from rdexfer.archive import records
from rdexfer.archive.archive import Archive
from rdexfer.archive.legal_holds import protect
from rdexfer.context import AgentContext
from rdexfer.errors import Failures, Retryable, Stopping
from rdexfer.files import FileDigest, private_dir
from rdexfer.ledger import ReceivedDeposit, events, incidents, received_deposits
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Finding

log = logging.getLogger(__name__)
_HIDDEN_RECIPIENT = "0" * 16  # RFC 4880 section 5.1


@dataclass
class Scrubbed:
    """The damage that a scrub found in one deposit: what remains, and what it repaired."""

    deposit: ReceivedDeposit
    faults: list[Finding] = field(default_factory=list)
    repaired: list[Finding] = field(default_factory=list)


def secret_key_ids(context: AgentContext) -> set[str]:
    keys = context.engine.keyring.keys(secret=True).values()
    return {part.key_id for key in keys for part in key.parts if part.has_secret}


def can_decrypt(recipients: Collection[str], key_ids: Collection[str]) -> bool:
    return any(recipient in key_ids or recipient == _HIDDEN_RECIPIENT for recipient in recipients)


def scrub(
    context: AgentContext, *, tlds: Collection[str] = (), deep: bool = False, only_due: bool = False
) -> Iterator[Scrubbed]:
    """Check every deposit in every store, and repair a copy where another is intact."""
    recent = None
    if only_due:
        now, period = clock.now(), timedelta(days=context.config.agent.scrub_days)
        recent = now - period, now + period
    with context.ledger.read() as db:
        names = received_deposits.tlds_to_scrub(db, recent, tlds)
    archive = Archive(context)
    if len(archive.stores) > 1 and names:
        _mirror(archive)
    key_ids = secret_key_ids(context) if names else set()
    with Failures() as failures:
        for tld in names:
            with context.ledger.read() as db:
                due = received_deposits.to_scrub(db, tld, recent)
            for key in (deposit.key for deposit in due):
                with failures.noted(), context.locked(f"the files of {tld}") as locked:
                    # Read again under the lock: prune, or another node's scrub, may have come first.
                    with locked.ledger.read() as db:
                        still_due = received_deposits.get_to_scrub(db, key, recent)
                    if still_due is not None:
                        yield _scrub_deposit(locked, archive, still_due, key_ids, deep)


def _scrub_deposit(
    context: AgentContext, archive: Archive, deposit: ReceivedDeposit, key_ids: Collection[str], deep: bool
) -> Scrubbed:
    result = Scrubbed(deposit)
    for file in deposit.files:
        _check_file(context, archive, result, file)
    if not archive.has_record(deposit):
        _renew_record(context, result)
    was_opened = deposit.content_sha256 is not None
    if (
        was_opened
        and not result.faults
        and (reason := _why_unopenable(context, archive, deposit, key_ids, deep))
    ):
        result.faults.append(codes.ARCHIVE_CANNOT_BE_OPENED.finding(reason, file=deposit.key))
    if result.repaired and not result.faults:
        with context.locked(deposit.tld) as locked:
            with locked.ledger.read() as db:
                history = received_deposits.of_tld(db, deposit.tld)
            protect(locked, archive, history, [deposit])
    _note(context, result)
    return result


def _check_file(context: AgentContext, archive: Archive, result: Scrubbed, file: FileDigest) -> None:
    deposit = result.deposit
    faulty = [(store, fault) for store in archive.stores if (fault := archive.fault(store, deposit, file))]
    if len(faulty) == len(archive.stores):
        result.faults += (fault for _, fault in faulty)
    elif faulty:
        with private_dir(context.scratch) as folder:
            intact = archive.fetch(deposit, file, folder)
            for store, fault in faulty:
                key, until = f"{deposit.key}/{file.name}", archive.retain_until(deposit)
                store.put(
                    key, intact, file.sha256, retain_until=until, replace=True, progress=context.progress
                )
                result.repaired.append(fault)


def _renew_record(context: AgentContext, result: Scrubbed) -> None:
    """Write a missing or damaged record again from the ledger's row."""
    with context.locked(result.deposit.tld) as locked:
        with locked.ledger.read() as db:
            deposit = received_deposits.get(db, result.deposit.key) or result.deposit
        archive = Archive(locked)
        if not archive.has_record(deposit):
            message = "the record is absent from a store, or differs from the ledger"
            result.repaired.append(
                codes.ARCHIVE_FILE_DAMAGED.finding(message, file=records.record_key(deposit))
            )
            serial = archive.record(deposit).serial
            with locked.ledger.write() as db:
                received_deposits.update(db, deposit, serial=serial)


def _why_unopenable(
    context: AgentContext, archive: Archive, deposit: ReceivedDeposit, key_ids: Collection[str], deep: bool
) -> str | None:
    if not can_decrypt(deposit.recipients, key_ids):
        return (
            f"it is encrypted to key {', '.join(deposit.recipients)}, and the keyring has no such secret key"
        )
    if deep:
        try:
            with private_dir(context.scratch) as folder:
                if archive.unpack(deposit, folder).content_sha256 != deposit.content_sha256:
                    return "it decrypts to other files than those recorded"
        except Stopping:
            raise
        except (FatalFinding, Retryable) as error:
            return str(error)
    return None


def _note(context: AgentContext, result: Scrubbed) -> None:
    """Record a scrub's result in the ledger and the log."""
    deposit = result.deposit
    with context.ledger.write() as db:
        for fault in result.repaired:
            log.warning("repaired %s", fault)
            events.append_for(db, "mended", deposit, fault=str(fault))
        if result.faults:
            log.error("%s is damaged in the archive: %s", deposit.name, result.faults[0])
            incident = Incident(
                IncidentKind.SCRUB, deposit.key, deposit.tld, str(result.faults[0]), tuple(result.faults)
            )
            if incidents.report(db, incident).attempts == 1:
                events.append_for(db, "damaged", deposit, fault=incident.message)
        else:
            incidents.clear(db, IncidentKind.SCRUB, deposit.key)
        received_deposits.update(db, deposit, scrubbed_at=clock.now())


def _mirror(archive: Archive) -> None:
    """Copy the hold and audit files to each store that is missing them."""
    have = {store.name: {*store.list(records.HOLDS), *store.list(records.AUDIT)} for store in archive.stores}
    for key in set().union(*have.values()):
        for store in archive.stores:
            if key not in have[store.name]:
                data = next(archive.versions(key))
                store.put(key, data, hashlib.sha256(data).hexdigest())
