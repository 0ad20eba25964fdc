"""Checks the whole archive for damage, repairs it from intact copies, and fills new stores."""

import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from rdexfer import clock
from rdexfer.archive import certificates, consistency, damage, records, repair, unfilled, unrecorded
from rdexfer.archive.archive import Archive
from rdexfer.archive.damage import Scrubbed
from rdexfer.archive.legal_holds import protect
from rdexfer.context import AgentContext
from rdexfer.errors import Failures, Retryable, Stopping
from rdexfer.files import FileDigest, private_dir
from rdexfer.ledger import ReceivedDeposit, ReceivedState, deposits, facts, incidents, received_deposits
from rdexfer.ledger.dismissals import Dismissals
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.ledger.received_deposits import Recent
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.openpgp import supports_version_6
from rdexfer.openpgp.sequoia.calls import NOT_INSTALLED
from rdexfer.openpgp.sequoia.keyring import SequoiaKeyring
from rdexfer.openpgp.summary import HIDDEN_RECIPIENT

# When, and in which stores, the holds, the audit trail and the expired deposits' records were last checked.
_LAST_ROUND = "documents-scrubbed"
# A retry cannot make a deposit open, and would end a hidden file's alert before anyone had seen it.
_NOT_RETRIED = {codes.ARCHIVE_CANNOT_BE_OPENED.name, codes.ARCHIVE_FILE_HIDDEN.name}


def can_decrypt(recipients: Collection[str], key_ids: Collection[str]) -> bool:
    return any(recipient in key_ids or recipient == HIDDEN_RECIPIENT for recipient in recipients)


def why_keys_are_unread(context: AgentContext) -> str | None:
    """Return what to install if the keyring has version 6 secret keys and nothing can read them."""
    if supports_version_6() or not SequoiaKeyring(context.config.openpgp.home).fingerprints(secret=True):
        return None
    return NOT_INSTALLED


def scrub(
    context: AgentContext, *, tlds: Collection[str] = (), deep: bool = False, only_due: bool = False
) -> Iterator[Scrubbed]:
    """Check everything in every store, and repair a copy where another is intact.

    Yields a result for each deposit, and one for each other part of the archive that has damage.
    With `only_due`, what was checked within `scrub_days` and has no open incident is left out.
    Raises Retryable at the end if a file is in cold storage, or a key needs a library that is missing.
    """
    recent = None
    if only_due:
        now, period = clock.now(), timedelta(days=context.config.agent.scrub_days)
        recent = now - period, now + period
    archive = Archive(context)
    with context.ledger.read() as db:
        dismissed = Dismissals(db)
        known = incidents.list_all(db, IncidentKind.SCRUB)
        open_incidents = [each for each in known if each not in dismissed and _is_retried(each)]
        is_round = recent is None or _is_round_due(facts.get(db, _LAST_ROUND), archive, recent)
        names = set(deposits.tlds(db) if is_round else received_deposits.tlds_to_scrub(db, recent))
    if not (is_round or names or open_incidents):
        return
    archive.skip_unreachable()
    if archive.unreachable and only_due:
        return  # each hour would hash the same files in the other stores; the `store` incident alerts
    retried = {incident.subject for incident in open_incidents}
    names |= {incident.tld for incident in open_incidents if incident.tld}
    with Failures() as failures:
        for tld in sorted(names & set(tlds) if tlds else names):
            with failures.noted():
                yield from _scrub_tld(context, archive, tld, recent, retried, is_round, deep)
        for subject, check in (
            (records.HOLDS, repair.check_holds),
            (certificates.FOLDER, repair.check_certificates),
            (records.AUDIT, repair.check_audit_segments),
        ):
            if is_round or subject in retried:
                with failures.noted():
                    yield from _noted(context, check(context, archive))
    if is_round and not tlds and not archive.unreachable:
        with context.ledger.write() as db:
            facts.put(db, _LAST_ROUND, json.dumps([clock.now().isoformat(), _store_names(archive)]))


def fill(context: AgentContext, name: str) -> None:
    """Give a store whatever it is missing, if it is known to need that. A lost file opens its incident.

    Raises Retryable if the store did not take a file.
    """
    with context.ledger.read() as db:
        requested, names = unfilled.since(db, name), deposits.tlds(db)
    if requested is None:
        return
    archive = Archive(context)
    store = next(store for store in archive.stores if store.name == name)
    always = datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)
    refused: list[Finding] = []
    with Failures() as failures:
        for tld in sorted(names):
            with failures.noted():
                context.progress(0)
                with context.ledger.read() as db:
                    history = received_deposits.of_tld(db, tld)
                keys = set(store.list(tld))
                if missing := {d.key for d in history if not keys.issuperset(_keys_of(d))}:
                    for result in _scrub_tld(context, archive, tld, always, missing, False, False):
                        if result.is_deposit and not result.lost:
                            refused += (f for f in result.faults if f.code == codes.ARCHIVE_FILE_ABSENT.name)
        for check in repair.check_holds, repair.check_certificates, repair.check_audit_segments:
            damage.note(context, result := check(context, archive))
            refused += (f for f in result.faults if f.code == codes.ARCHIVE_FILE_ABSENT.name)
    archive.skip_unreachable()
    if refused or archive.unreachable:
        cause = refused[0] if refused else next(iter(archive.unreachable.values()))
        raise Retryable(f"the store {name} is not complete yet: {cause}")
    with context.ledger.write() as db:
        if unfilled.since(db, name) == requested:
            unfilled.remove(db, name)


def _keys_of(deposit: ReceivedDeposit) -> Iterator[str]:
    """Yield the key of each file and record of the deposit that a store should have."""
    yield from (records.record_key(deposit, serial) for serial in range(1, deposit.serial + 1))
    if deposit.state is not ReceivedState.EXPIRED:
        yield from (f"{deposit.key}/{file.name}" for file in deposit.files)


def _is_retried(incident: Incident) -> bool:
    return any(finding.code not in _NOT_RETRIED for finding in incident.findings)


def _store_names(archive: Archive) -> list[str]:
    return sorted(store.name for store in archive.stores)


def _is_round_due(last_round: str | None, archive: Archive, recent: Recent) -> bool:
    if last_round is None:
        return True
    at, stores = json.loads(last_round)
    return stores != _store_names(archive) or not recent[0] <= datetime.fromisoformat(at) <= recent[1]


def _noted(context: AgentContext, result: Scrubbed) -> Iterator[Scrubbed]:
    """Record a result that is not a deposit's, and yield it if there is anything to tell."""
    damage.note(context, result)
    if result.faults or result.repaired:
        yield from _reported(result)


def _reported(result: Scrubbed) -> Iterator[Scrubbed]:
    """Yield a result, and then raise Retryable if a part of the check could not be made."""
    waiting = [fault for fault in result.faults if damage.needs_operator(fault)]
    yield replace(result, faults=[fault for fault in result.faults if fault not in waiting])
    if waiting:
        raise Retryable(f"{result.subject} was not checked: {waiting[0].message}")


def _scrub_tld(
    context: AgentContext,
    archive: Archive,
    tld: str,
    recent: Recent | None,
    retried: Collection[str],
    is_round: bool,
    deep: bool,
) -> Iterator[Scrubbed]:
    """Scrub the TLD's deposits that are due or `retried` and, in a round, the records of its expired ones."""
    consistency.require_current(context, tld)  # an old ledger must not overwrite newer records
    with context.ledger.read() as db:
        history = received_deposits.of_tld(db, tld)
        due = {deposit.key for deposit in received_deposits.to_scrub(db, tld, recent)}
        unlisted = unrecorded.of_tld(db, tld)
    yield from (Scrubbed(incident.subject, faults=list(incident.findings)) for incident in unlisted)
    again = {d.key for d in history if d.key in retried or _records_subject(d) in retried}
    expired = {d.key for d in history if d.state is ReceivedState.EXPIRED and is_round}
    key_ids = context.engine.keyring.decryption_key_ids() if due or again else set()
    chosen = due | again | expired
    with Failures() as failures:
        for key in (deposit.key for deposit in history if deposit.key in chosen):
            with failures.noted(), context.locked(f"the files of {tld}") as locked:
                # Read again under the lock: prune, or another node's scrub, may have come first.
                with locked.ledger.read() as db:
                    deposit = received_deposits.get(db, key)
                    is_due = key in again or received_deposits.get_to_scrub(db, key, recent) is not None
                if deposit is not None and deposit.state is ReceivedState.EXPIRED:
                    yield from _scrub_records(locked, archive.under(locked), deposit)
                elif deposit is not None and is_due:
                    result = scrub_deposit(locked, archive.under(locked), deposit, key_ids, deep)
                    if any(fault.code == codes.ARCHIVE_FILE_UNREADABLE.name for fault in result.faults):
                        archive.skip_unreachable()
                    with failures.noted():
                        yield from _reported(result)
                    yield from _scrub_records(locked, archive.under(locked), result.deposit or deposit)


def _records_subject(deposit: ReceivedDeposit) -> str:
    """Return the subject for the records that no restore needs, so that their loss is not the deposit's."""
    return f"{deposit.key}/records"


def _scrub_records(context: AgentContext, archive: Archive, deposit: ReceivedDeposit) -> Iterator[Scrubbed]:
    """Scrub a deposit's older records, and the current one too if it has expired."""
    if archive.unreachable:  # that store may have the intact copy, and has its own incident
        return
    result = Scrubbed(_records_subject(deposit), deposit)
    if deposit.state is ReceivedState.EXPIRED:
        repair.check_current_record(context, archive, result)
    repair.check_other_records(context, archive, result)
    yield from _noted(context, result)


def scrub_deposit(
    context: AgentContext,
    archive: Archive,
    deposit: ReceivedDeposit,
    key_ids: Collection[str],
    deep: bool,
    *,
    sources: Mapping[FileDigest, Path] | None = None,
    locked: bool = False,
) -> Scrubbed:
    """Check and repair one deposit's files and current record, and open or end its incident.

    `sources` are intact copies from outside the archive. `locked` says that the caller has the TLD's lock.
    """
    result = Scrubbed(deposit.key, deposit)
    for file in deposit.files:
        if not repair.check_file(context, archive, result, file, (sources or {}).get(file)):
            result.lost.append(file)
    repair.check_current_record(context, archive, result, locked=locked)
    if deposit.content_sha256 is not None:  # it was opened on arrival
        faults = _opening_faults(context, archive, deposit, key_ids, deep, is_whole=not result.lost)
        result.faults += faults
        result.can_be_opened = all(map(damage.is_unchecked, faults))  # nothing is known against it
    if result.repaired and all(fault in result.repaired for fault in result.faults):
        with nullcontext(context) if locked else context.locked(deposit.tld) as holder:
            with holder.ledger.read() as db:
                history = received_deposits.of_tld(db, deposit.tld)
            protect(holder, archive.under(holder), history, [deposit])
    damage.note(context, result)
    if not any(map(damage.is_unchecked, result.faults)):  # or it stays due until it can be read
        with context.ledger.write() as db:
            received_deposits.update(db, deposit, scrubbed_at=clock.now())
    return result


def _opening_faults(
    context: AgentContext,
    archive: Archive,
    deposit: ReceivedDeposit,
    key_ids: Collection[str],
    deep: bool,
    *,
    is_whole: bool,
) -> list[Finding]:
    """Return the findings that a deposit cannot be opened. An earlier one stands until it is decrypted."""
    with context.ledger.read() as db:
        incident = incidents.get(db, IncidentKind.SCRUB, deposit.key)
    known = incident.findings if incident else ()
    earlier = [fault for fault in known if fault.code == codes.ARCHIVE_CANNOT_BE_OPENED.name]
    if not is_whole:
        return earlier
    if (reason := _why_unopenable(context, archive, deposit, key_ids, deep or bool(earlier))) is None:
        return []
    fault = codes.ARCHIVE_CANNOT_BE_OPENED.finding(reason, file=deposit.key)
    return [*earlier, fault] if damage.is_unchecked(fault) else [fault]


def _why_unopenable(
    context: AgentContext, archive: Archive, deposit: ReceivedDeposit, key_ids: Collection[str], deep: bool
) -> str | None:
    if not can_decrypt(deposit.recipients, key_ids):
        cause = why_keys_are_unread(context) or "the keyring has no such secret key that can decrypt"
        return f"it is encrypted to key {', '.join(deposit.recipients)}, and {cause}"
    if deep:
        try:
            with private_dir(context.scratch) as folder:
                if archive.unpack(deposit, folder, alert=False).content_sha256 != deposit.content_sha256:
                    return "it decrypts to other files than those recorded"
        except Stopping:
            raise
        except (FatalFinding, Retryable) as error:
            return str(error)
    return None
