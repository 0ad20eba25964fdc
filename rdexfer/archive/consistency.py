"""Compares the ledger with the archive, and catches up if the ledger was put back from a backup."""

import logging
import threading
from collections.abc import Sequence, Set
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from sqlalchemy import Connection

from rdexfer.archive import intents, markers, records, recovery, trail_recovery
from rdexfer.archive.stores import Store
from rdexfer.context import AgentContext
from rdexfer.errors import Failures
from rdexfer.ledger import deposits, events, incidents, tlds
from rdexfer.ledger.incidents import Incident, IncidentKind

log = logging.getLogger(__name__)

SUBJECT = "ledger"  # one incident for all TLDs, so that one `dismiss` ends it


@dataclass
class _Compared:
    """What this process has compared since it started, or since the ledger last went back."""

    trail: bool = False
    tlds: set[str] = field(default_factory=set)
    stores: set[str] = field(default_factory=set)  # those with which everything was compared
    rounds: int = 0
    last_event: tuple[int, str] = 0, events.NO_EVENT
    lock: threading.Lock = field(default_factory=threading.Lock)

    def start_again(self) -> None:
        self.trail, self.tlds, self.stores = False, set(), set()
        self.rounds += 1


@lru_cache(maxsize=16)
def _compared(_scratch: Path) -> _Compared:
    """Return what one context has compared. The scratch folder is the key, since each has its own."""
    return _Compared()


def current_round(context: AgentContext) -> int:
    """Return the number of the current round. A new round begins when all must be compared again."""
    compared = _compared(context.scratch)
    if compared.rounds and not context.ledger.shared:
        return compared.rounds
    # A database server can be restored while this process runs.
    with compared.lock:
        number, sha256 = compared.last_event
        with context.ledger.read() as db:
            line, compared.last_event = events.line(db, number), events.head(db)
        if not compared.rounds or (number and events.line_sha256(line or "") != sha256):
            compared.start_again()
        return compared.rounds


def needs_comparing(context: AgentContext) -> bool:
    """Return whether a store is there that `require_all_current` has not read in this round."""
    unread = markers.store_settings(context.config).keys() - _compared(context.scratch).stores
    return bool(unread) and any(store.name in unread for store in markers.usable_stores(context)[0])


def is_compared(context: AgentContext) -> bool:
    """Return whether the whole ledger has been compared with some store in this round."""
    return bool(_compared(context.scratch).stores)


def require_current(context: AgentContext, tld: str, *, locked: bool = False, afresh: bool = False) -> None:
    """Bring what the ledger has of one TLD up to date with the archive.

    `locked` says that the caller has the TLD's lock in order to change it, so every store must be there.
    Otherwise one readable store is enough.
    With SQLite a process lists a TLD only once, unless `afresh` is set.
    """
    current_round(context)
    compared = _compared(context.scratch)
    stores, all_stores = _stores(context, need_all=locked, to_read=not locked)
    if not compared.trail:
        _catch_up_trail(context, stores, all_stores)
    if afresh or context.ledger.shared or tld not in compared.tlds:
        keys = recovery.keys_by_tld(stores, tld, records.HOLDS)[tld]
        _catch_up_tld(context, stores, all_stores, tld, keys, locked)


def require_all_current(context: AgentContext) -> None:
    """Bring the whole ledger up to date with the stores that are there."""
    current_round(context)
    compared = _compared(context.scratch)
    stores, all_stores = _stores(context, need_all=False)
    _catch_up_trail(context, stores, all_stores)
    started = compared.rounds
    held = recovery.keys_by_tld(stores, records.HOLDS)
    with context.ledger.read() as db:
        names = {*context.config.tld_names, *deposits.tlds(db), *tlds.since(db), *held}
    with Failures() as failures:
        for tld in sorted(names):
            context.progress(0)
            if tld not in compared.tlds or context.ledger.shared:
                with failures.noted():
                    keys = recovery.keys_by_tld(stores, tld)[tld] | held[tld]
                    _catch_up_tld(context, stores, all_stores, tld, keys, locked=False)
    if compared.rounds == started:
        compared.stores = {store.name for store in stores}


def require_current_trail(context: AgentContext) -> None:
    """Bring the ledger's audit trail up to the archived one. Every store must be there."""
    _catch_up_trail(context, *_stores(context, need_all=True))


def _stores(context: AgentContext, *, need_all: bool, to_read: bool = False) -> tuple[list[Store], bool]:
    """Return the stores that are there, and whether that is all of them.

    With `to_read`, those that can only be read are returned too.
    """
    stores, errors = markers.usable_stores(context)
    if to_read:
        stores += (error.store for error in errors if isinstance(error, markers.StoreReadOnly))
    if errors and (need_all or not stores):
        raise errors[0]
    return stores, not errors


def _catch_up_trail(context: AgentContext, stores: Sequence[Store], all_stores: bool) -> None:
    compared = _compared(context.scratch)
    recovered = trail_recovery.recover(context, stores, all_stores=all_stores)
    if recovered.events or recovered.problems:
        with context.ledger.write() as db:
            intents.forget_all(db)
            tlds.request_work(db, *context.config.tld_names)
            _report(db, None, recovered.problems, events=recovered.events)
        compared.start_again()
    compared.trail = all_stores


def _catch_up_tld(
    context: AgentContext, stores: Sequence[Store], all_stores: bool, tld: str, keys: Set[str], locked: bool
) -> None:
    found = recovery.difference(context, tld, keys)
    if found.unexpected or found.holds:
        if found.unexpected:  # the archived events go first, or ours would take their numbers
            _catch_up_trail(context, stores, all_stores)
        with nullcontext(context) if locked else context.locked(tld) as holder:
            _recover(holder, stores, all_stores, recovery.difference(holder, tld, keys))
    if all_stores:
        _compared(context.scratch).tlds.add(tld)


def _recover(
    context: AgentContext, stores: Sequence[Store], all_stores: bool, found: recovery.Difference
) -> None:
    if not found.unexpected:
        # After a crash the verdict is given again, with its receipt and notice. A hold is just finished.
        found = replace(found, records=set())
    result = recovery.read(context, stores, found, all_stores=all_stores)
    details: dict[str, Any] = {
        "deposits": {deposit.key: deposit.state for deposit in result.deposits},
        "holds": {hold.id: "lifted" if hold.lifted_at else "placed" for hold in result.holds},
    }
    with context.ledger.write() as db:
        recovery.save(db, found.tld, result)
        if found.unexpected:
            _report(db, found.tld, result.problems, notices_withheld=result.withheld, **details)
        elif result.holds:
            events.append(db, "caught-up", tld=found.tld, **details)
        if result.unreadable and all_stores:
            intents.add(db, found.tld, result.unreadable)  # so that they are reported once


def _report(db: Connection, tld: str | None, problems: Sequence[str], /, **details: Any) -> None:
    """Record a catch-up in the audit trail, and open the incident."""
    events.append(db, "caught-up", tld=tld, problems=problems, **details)
    message = (
        "the ledger was behind the archive and has caught up; "
        "the caught-up events in `rdexfer audit export` say what was recovered"
    )
    earlier = incidents.get(db, IncidentKind.LEDGER, SUBJECT)
    if problems:
        message += f"; {problems[0]}"
    elif earlier:
        message = earlier.message
    incidents.report(db, Incident(IncidentKind.LEDGER, SUBJECT, None, message))
    log.error("%s: %s", tld or "audit trail", message)
