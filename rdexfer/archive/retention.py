"""What may leave the archive, and its removal."""

import logging
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.archive import kept_chain, records
from rdexfer.archive.archive import Archive
from rdexfer.archive.consistency import require_current
from rdexfer.archive.stores import Conflict, Locked, Store
from rdexfer.context import AgentContext
from rdexfer.errors import Failures
from rdexfer.ledger import (
    ReceivedDeposit,
    ReceivedState,
    deposits,
    events,
    holds,
    incidents,
    received_deposits,
    tlds,
)
from rdexfer.ledger.chain import received_chain
from rdexfer.ledger.holds import Hold
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.stored import Unreadable

log = logging.getLogger(__name__)


def with_bases(
    wanted: Iterable[ReceivedDeposit], history: Sequence[ReceivedDeposit], *, evidence: bool = False
) -> set[str]:
    """Return the keys of `wanted`, and of their bases: present, awaited, or those they were accepted on.

    With `evidence`, add the deposits that they cover, without which their verdicts could not be repeated.
    """
    by_key = {deposit.key: deposit for deposit in history if deposit.state is not ReceivedState.EXPIRED}
    chains = received_chain(history), received_chain(history, held_pass=True)
    keys: set[str] = set()
    queue = list(wanted)
    while queue:
        deposit = queue.pop()
        if deposit.key not in keys:
            keys.add(deposit.key)
            queue += (base for chain in chains for base in chain.bases(deposit))
            if deposit.base in by_key:
                queue.append(by_key[deposit.base])
            queue += (by_key[key] for key in deposit.accepted_on or () if key in by_key)
            if evidence:
                queue += chains[0].resolve(deposit).covered
    return keys


def under_hold(history: Sequence[ReceivedDeposit], in_force: Collection[Hold]) -> set[str]:
    """Return the keys of the deposits that a legal hold keeps, with their bases."""
    return with_bases((d for d in history if any(hold.covers(d.date) for hold in in_force)), history)


def expendable(
    history: Sequence[ReceivedDeposit],
    cutoff: datetime,
    in_force: Collection[Hold] = (),
    damaged: Collection[str] = (),
) -> list[ReceivedDeposit]:
    """Return the deposits of one TLD that retention no longer needs, each before its bases."""
    live = [deposit for deposit in history if deposit.state is not ReceivedState.EXPIRED]
    kept = [deposit for deposit in live if deposit.retention_start >= cutoff]
    # The newest chain stays however old it is; if scrub found it damaged, so does the newest intact one.
    for chain in received_chain(history), received_chain(history, damaged=damaged):
        kept += next(chain.restorable(), [])
    held = [deposit for deposit in history if any(hold.covers(deposit.date) for hold in in_force)]
    needed = with_bases((*kept, *held), history, evidence=True)
    return sorted((d for d in live if d.key not in needed), key=lambda d: d.order, reverse=True)


def prune(
    context: AgentContext, *, dry_run: bool = False, trust_clock: bool = False
) -> list[ReceivedDeposit]:
    """Remove what retention no longer needs, in every TLD. Returns what was, or would be, removed."""
    if not dry_run:
        _remember_retention(context)
    with context.ledger.read() as db:
        present = clock.now() if trust_clock else deposits.trusted_now(db)
        oldest = deposits.oldest_stored(db)
    if present is None:
        return []
    removed: list[ReceivedDeposit] = []
    with Failures() as failures:
        for tld, received in oldest.items():
            cutoff = present - timedelta(days=context.config.tld(tld).retention_days)
            # A TLD that has left the configuration has left its retention setting too.
            if received < cutoff and tld in context.config.depositor_of:
                with failures.noted():
                    removed += _prune_tld(context, tld, cutoff, dry_run)
    return removed


def _remember_retention(context: AgentContext) -> None:
    """Keep each TLD's longest retention in the ledger, for when the TLD has left the configuration."""
    config = context.config
    with context.ledger.read() as db:
        known = tlds.longest_retention(db)
    configured = {tld: config.tld(tld).retention_days for tld in config.tld_names}
    if longer := {tld: days for tld, days in configured.items() if days > known.get(tld, -1)}:
        with context.ledger.write() as db:
            for tld, days in longer.items():
                tlds.set_longest_retention(db, tld, days)


def _due(context: AgentContext, tld: str, cutoff: datetime, *, verify: bool = False) -> list[ReceivedDeposit]:
    """Return the TLD's deposits to remove, including those whose removal was interrupted.

    With `verify`, the newest intact chain is checked first. If it has damage, the next one is kept too.
    """
    verified: set[str] = set()
    while True:
        with context.ledger.read() as db:
            history, in_force = received_deposits.since_oldest_kept(db, tld), holds.in_force(db, tld)
            damaged = {incident.subject for incident in incidents.list_all(db, IncidentKind.SCRUB, tld=tld)}
        held = under_hold(history, in_force)
        half_removed = [
            d for d in history if d.state is ReceivedState.EXPIRED and d.stored and d.key not in held
        ]
        due = expendable(history, cutoff, in_force, damaged)
        if not due or not verify:
            return half_removed + due
        chain = next(received_chain(history, damaged=damaged).restorable(), None)
        if chain is None:
            # Without an intact chain, any accepted deposit may be the best that is left.
            is_needed = any(deposit.state is ReceivedState.ACCEPTED for deposit in due)
            return half_removed if is_needed else half_removed + due
        if chain[-1].key in verified:
            return half_removed + due
        kept_chain.verify(context, chain, afresh=kept_chain.is_last_resort(chain, history, due, damaged))
        verified.add(chain[-1].key)


def _prune_tld(context: AgentContext, tld: str, cutoff: datetime, dry_run: bool) -> list[ReceivedDeposit]:
    if not _due(context, tld, cutoff):
        return []
    if dry_run:
        require_current(context, tld)
        return _due(context, tld, cutoff, verify=True)
    with context.locked(f"the files of {tld}") as outer, outer.locked(tld) as locked:
        require_current(locked, tld, locked=True, afresh=True)
        archive = Archive(locked)
        removed, locks = [], []
        for deposit in _due(locked, tld, cutoff, verify=True):
            try:
                removed.append(_remove(locked, archive, deposit))
            except Locked as error:  # it has expired in the ledger, so its bases can go
                log.error("%s", error)
                locks.append(error)
        if locks:
            raise locks[0]
        return removed


def expire(db: Connection, deposit: ReceivedDeposit) -> ReceivedDeposit:
    """Mark a deposit as expired, unless it is. This comes before the removal of its files."""
    if deposit.state is ReceivedState.EXPIRED:
        return deposit
    events.append_for(db, "expired", deposit, was=deposit.state, files=[vars(f) for f in deposit.files])
    incidents.clear(db, IncidentKind.SCRUB, deposit.key)
    return received_deposits.update(db, deposit, state=ReceivedState.EXPIRED, receipt_due=False)


def remove_expired(context: AgentContext, archive: Archive, tld: str) -> None:
    """Remove the files of the TLD's expired deposits. The caller has the locks that prune takes."""
    with context.ledger.read() as db:
        history = received_deposits.of_tld(db, tld)
    for deposit in reversed(history):
        if deposit.state is ReceivedState.EXPIRED and deposit.stored:
            _remove(context, archive, deposit)


def delete_file(context: AgentContext, store: Store, key: str) -> None:
    """Delete every version of a file from one store, if the caller still has its lock. Raises Locked."""
    context.progress(0)
    context.ledger.confirm_lock()
    store.delete(key)


def _remove(context: AgentContext, archive: Archive, deposit: ReceivedDeposit) -> ReceivedDeposit:
    # The row is expired first, so that a deposit which the ledger lists as kept always has its files.
    with context.ledger.write() as db:
        deposit = expire(db, deposit)
    if not archive.has_record(deposit):
        known, deposit = deposit.serial, archive.record(deposit)
        for serial in range(known + 1, deposit.serial):  # a crash may have left these in only some stores
            key = records.record_key(deposit, serial)
            with suppress(Unreadable, Conflict):  # damage is for scrub to report
                archive.put(key, archive.intact(key), archive.retain_until(deposit))
        with context.ledger.write() as db:
            received_deposits.update(db, deposit, serial=deposit.serial)
    for store in archive.stores:
        former = records.former_files(store.list(deposit.key))
        for key in (*former, *(f"{deposit.key}/{file.name}" for file in deposit.files)):
            delete_file(context, store, key)
    with context.ledger.write() as db:
        log.info("%s has expired and is removed", deposit.name)
        return received_deposits.update(db, deposit, stored=False)
