"""Tells from file names whether a store holds what the ledger lists. Scrub verifies the contents."""

from collections.abc import Set

from sqlalchemy import Connection

from rdexfer.archive import records
from rdexfer.archive.stores import NotFound, Store
from rdexfer.context import AgentContext
from rdexfer.ledger import ReceivedState, deposits, events, holds, marks, received_deposits


def is_archived_file(key: str) -> bool:
    """Return whether the key has the form of a deposit's file, a hold or an audit segment."""
    return key.count("/") == 2 or key.startswith((f"{records.HOLDS}/", f"{records.AUDIT}/"))


def is_in_deposit_folder(key: str) -> bool:
    """Return whether the key has the form of a deposit's file or record."""
    return key.count("/") == 2 and not key.startswith("_")


def lists_anything(db: Connection) -> bool:
    """Return whether the ledger has ever had a deposit, a hold or its audit trail archived."""
    return bool(marks.get(db, marks.AUDIT_ARCHIVED) or holds.newest(db) or deposits.tlds(db))


def is_recognised(context: AgentContext, keys: Set[str]) -> bool:
    """Return whether `keys` include a deposit, the newest hold or the last segment of this ledger."""
    with context.ledger.read() as db:
        hold, segment = holds.newest(db), _last_segment(db)
        if any(received_deposits.get(db, folder) for folder in newest_serials(keys)):
            return True
    return bool(hold and records.hold_key(hold) in keys) or any(_is(key, segment) for key in keys)


def first_missing(context: AgentContext, keys: Set[str]) -> str | None:
    """Return a deposit's file that the ledger lists and that is not among a store's `keys`, if any."""
    serials = newest_serials(keys)
    with context.ledger.read() as db:
        names = deposits.tlds(db)
    for tld in names:
        context.progress(0)
        with context.ledger.read() as db:
            history = received_deposits.of_tld(db, tld)
        for deposit in history:
            may_be_pruned = (
                deposit.state is ReceivedState.EXPIRED or serials.get(deposit.key, 0) > deposit.serial
            )
            if not may_be_pruned:
                for file in deposit.files:
                    if (key := f"{deposit.key}/{file.name}") not in keys:
                        return key
    return None


def newest_missing(context: AgentContext, store: Store, joined: int) -> str | None:
    """Return what shows that the store has lost the last things archived after the event `joined`, if any.

    One lost file is damage, which scrub repairs. This looks for a whole deposit, or a hold and the trail.
    """
    with context.ledger.read() as db:
        received, changed_hold = events.last(db, "received"), events.last(db, "hold", "hold-lifted")
        named, hold, segment = [], None, _last_segment(db)
        if received and received["number"] > joined:
            named = received_deposits.keys_with_name(db, received["tld"], received["deposit"])
        since = max(joined, received["number"] if received else 0)
        if changed_hold and since < changed_hold["number"] <= marks.get(db, marks.AUDIT_ARCHIVED):
            hold = holds.of_tld(db, changed_hold["tld"]).get(changed_hold["details"]["hold"])
    if named and not any(list(store.list(folder)) for folder in named):
        return named[-1]
    if hold and not _has(store, key := records.hold_key(hold)):
        return None if any(_is(found, segment) for found in store.list(records.AUDIT)) else key
    return None


def last_archived_event(store: Store) -> int:
    """Return the number of the last audit event in the store, or 0."""
    key = max(store.list(records.AUDIT), default="")
    first = key.removeprefix(f"{records.AUDIT}/").partition("-")[0]
    return int(first) - 1 + b"".join(store.read(key)).count(b"\n") if first.isdecimal() else 0


def newest_serials(keys: Set[str]) -> dict[str, int]:
    """Return each deposit's folder among `keys`, with its highest record number, or 0 if it has no record."""
    serials: dict[str, int] = {}
    for key in keys:
        if is_in_deposit_folder(key):
            folder = key.rpartition("/")[0]
            serials[folder] = max(serials.get(folder, 0), records.serial_of(key))
    return serials


def _last_segment(db: Connection) -> str | None:
    """Return how the name of the last archived audit segment ends."""
    line = events.line(db, marks.get(db, marks.AUDIT_ARCHIVED))
    return line and f"-{events.line_sha256(line)[:16]}.jsonl"


def _is(key: str, segment: str | None) -> bool:
    return segment is not None and key.endswith(segment)


def _has(store: Store, key: str) -> bool:
    try:
        b"".join(store.read(key))
    except NotFound:
        return False
    return True
