"""Placing and lifting legal holds, and passing them and retention on to Object Lock."""

import secrets
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date

from rdexfer import clock
from rdexfer.archive import records
from rdexfer.archive.archive import Archive
from rdexfer.archive.markers import store_settings
from rdexfer.archive.retention import under_hold
from rdexfer.context import AgentContext, operator
from rdexfer.errors import ConfigError
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, holds, received_deposits
from rdexfer.ledger.chain import received_chain
from rdexfer.ledger.holds import Hold


def place(context: AgentContext, tld: str, first: date | None, last: date | None, reason: str) -> Hold:
    """Place a legal hold on the TLD's deposits of those dates."""
    hold = Hold(secrets.token_hex(4), tld, first, last, reason, clock.now())
    _apply(context, hold, "hold", reason)
    return hold


def lift(context: AgentContext, tld: str, hold_id: str, reason: str) -> Hold:
    with context.ledger.read() as db:
        in_force = {hold.id: hold for hold in holds.in_force(db, tld)}
    if hold_id not in in_force:
        raise ConfigError(f"{tld} has no hold {hold_id}; its holds: {', '.join(in_force) or 'none'}")
    hold = replace(in_force[hold_id], lifted_at=clock.now())
    _apply(context, hold, "hold-lifted", reason)
    return hold


def _apply(context: AgentContext, hold: Hold, action: str, reason: str) -> None:
    """Write a placed or lifted hold to the archive, the ledger and Object Lock."""
    with context.locked(hold.tld) as locked:
        archive = Archive(locked)
        archive.put(records.hold_key(hold), records.dump_hold(hold))
        with locked.ledger.write() as db:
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
            history = received_deposits.of_tld(db, hold.tld)
        protect(locked, archive, history, history)


def protect(
    context: AgentContext,
    archive: Archive,
    history: Sequence[ReceivedDeposit],
    changed: Iterable[ReceivedDeposit],
) -> None:
    """Lock the files of `changed`, and those they are built on, for as long as they are needed."""
    live = [deposit for deposit in history if deposit.state is not ReceivedState.EXPIRED]
    if not live or all(store.object_lock == "off" for store in store_settings(context.config).values()):
        return
    with context.ledger.read() as db:
        held = under_hold(history, holds.in_force(db, live[0].tld))
    chain, by_key = received_chain(history), {deposit.key: deposit for deposit in live}
    until = {}
    for deposit in sorted((d for d in changed if d.key in by_key), key=archive.retain_until):
        for link in deposit, *chain.bases(deposit):
            until[link.key] = archive.retain_until(deposit)
    for key, moment in until.items():
        for file in by_key[key].files:
            for store in archive.stores:
                context.progress(0)
                store.protect(f"{key}/{file.name}", retain_until=moment, legal_hold=key in held)
