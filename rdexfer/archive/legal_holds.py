"""Placing and lifting legal holds, and passing them and retention on to Object Lock."""

import secrets
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime

from rdexfer import clock
from rdexfer.archive import records
from rdexfer.archive.archive import Archive
from rdexfer.archive.consistency import require_current
from rdexfer.archive.markers import store_settings
from rdexfer.archive.retention import under_hold
from rdexfer.archive.stores import NotFound
from rdexfer.context import AgentContext, operator
from rdexfer.errors import ConfigError, Failures
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, holds, received_deposits
from rdexfer.ledger.chain import received_chain
from rdexfer.ledger.holds import Hold


def place(context: AgentContext, tld: str, first: date | None, last: date | None, reason: str) -> Hold:
    """Place a legal hold on the TLD's deposits of those dates."""
    hold = Hold(secrets.token_hex(4), tld, first, last, reason, clock.now())
    with context.locked(tld) as locked:
        archive, history, in_force = _prepare(locked, tld)
        _save(locked, archive, hold, "hold", reason)
        _pass_on(locked, archive, history, history, [*in_force, hold])
    return hold


def lift(context: AgentContext, tld: str, hold_id: str, reason: str) -> Hold:
    """Lift a legal hold, and free the files that no other hold keeps."""
    with context.locked(tld) as locked:
        archive, history, in_force = _prepare(locked, tld)
        by_id = {hold.id: hold for hold in in_force}
        if hold_id not in by_id:
            raise ConfigError(f"{tld} has no hold {hold_id}; its holds: {', '.join(by_id) or 'none'}")
        hold = replace(by_id.pop(hold_id), lifted_at=clock.now())
        # Object Lock first: if a store fails, the hold is still in force and can be lifted again.
        _pass_on(locked, archive, history, history, by_id.values())
        _save(locked, archive, hold, "hold-lifted", reason)
    return hold


def protect(
    context: AgentContext,
    archive: Archive,
    history: Sequence[ReceivedDeposit],
    changed: Iterable[ReceivedDeposit],
    in_force: Collection[Hold] | None = None,
) -> None:
    """Lock the files of `changed`, and those they are built on, for as long as they are needed.

    `in_force` gives the TLD's holds if the ledger does not have them yet.
    """
    if history and _has_object_lock(context):
        if in_force is None:
            with context.ledger.read() as db:
                in_force = holds.in_force(db, history[0].tld)
        if in_force:
            _claim(archive, history[0].tld, history, in_force)
        _pass_on(context, archive, history, changed, in_force)


def _prepare(context: AgentContext, tld: str) -> tuple[Archive, list[ReceivedDeposit], list[Hold]]:
    """Return the archive, and the TLD's up-to-date deposits and holds. The caller has its lock."""
    require_current(context, tld, locked=True)
    archive = Archive(context)
    with context.ledger.read() as db:
        history, in_force = received_deposits.of_tld(db, tld), holds.in_force(db, tld)
    if _has_object_lock(context):
        _claim(archive, tld, history, in_force)
    return archive, history, in_force


def _save(context: AgentContext, archive: Archive, hold: Hold, action: str, reason: str) -> None:
    """Write a placed or lifted hold to the archive and the ledger."""
    archive.put(records.hold_key(hold), records.dump_hold(hold))
    with context.ledger.write() as db:
        holds.save(db, hold)
        events.append(
            db,
            action,
            tld=hold.tld,
            hold=hold.id,
            reason=reason,
            by=operator(),
            dates=[hold.first, hold.last],
        )


def _has_object_lock(context: AgentContext) -> bool:
    return any(store.object_lock != "off" for store in store_settings(context.config).values())


def _claim(
    archive: Archive, tld: str, history: Sequence[ReceivedDeposit], in_force: Collection[Hold]
) -> None:
    """Tell the stores which S3 legal holds an earlier release has placed: those of the holds in force."""
    held = under_hold(history, in_force)
    keys = [f"{d.key}/{file.name}" for d in history if d.key in held for file in d.files]
    for store in archive.stores:
        store.claim_legal_holds(tld, keys)


def _pass_on(
    context: AgentContext,
    archive: Archive,
    history: Sequence[ReceivedDeposit],
    changed: Iterable[ReceivedDeposit],
    in_force: Collection[Hold],
) -> None:
    """Set Object Lock's retention and legal holds on `changed` and their bases."""
    if not _has_object_lock(context):
        return
    held, chain = under_hold(history, in_force), received_chain(history)
    live = {deposit.key: deposit for deposit in history if deposit.state is not ReceivedState.EXPIRED}
    until = {}
    for deposit in sorted((d for d in changed if d.key in live), key=archive.retain_until):
        bases = [base.key for base in chain.bases(deposit)]
        for key in deposit.key, *bases, *(deposit.accepted_on or ()):
            if key in live:
                until[key] = archive.retain_until(deposit)
    with Failures() as failures:
        for key, moment in until.items():
            with failures.noted():
                _lock_files(context, archive, live[key], moment, key in held)


def _lock_files(
    context: AgentContext, archive: Archive, deposit: ReceivedDeposit, until: datetime, held: bool
) -> None:
    """Protect a deposit's files in every store, after copying them into any store that is missing them."""
    for file in deposit.files:
        key = f"{deposit.key}/{file.name}"
        for store in archive.stores:
            context.progress(0)
            try:
                store.protect(key, retain_until=until, legal_hold=held)
            except NotFound:
                archive.fill_in(deposit)
                with suppress(NotFound):  # no store has an intact copy, which `fill_in` has reported
                    store.protect(key, retain_until=until, legal_hold=held)
    if deposit.serial > 1:  # replacing files takes a new record
        for store in archive.stores:
            for key in records.former_files(store.list(deposit.key)):
                store.protect(key, retain_until=until, legal_hold=held)
