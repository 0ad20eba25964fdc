"""Notes each record or hold in the ledger, as an "intent", before it is written to the archive.

A crash leaves such a file without its row. Any other file without a row means that the ledger is an old one.
"""

import json
from collections.abc import Iterable

from sqlalchemy import Connection

from rdexfer.archive import records
from rdexfer.context import AgentContext
from rdexfer.ledger import facts, holds, received_deposits

_PREFIX = "archiving "


def tld_of_hold(key: str) -> str | None:
    """Return the TLD in the name of a hold's file, or None for any other file."""
    folder, _, name = key.partition("/")
    return name.partition("_")[0] if folder == records.HOLDS and name.count("_") == 2 else None


def of_tld(db: Connection, tld: str) -> set[str]:
    return set(json.loads(facts.get(db, _PREFIX + tld) or "[]"))


def note(context: AgentContext, key: str) -> None:
    """Remember that `key` is about to be written, if it is a record or a hold that has no row yet."""
    tld = key.partition("/")[0] if records.serial_of(key) else tld_of_hold(key)
    if tld is None:
        return
    with context.ledger.read() as db:
        if key in of_tld(db, tld) or _is_in_ledger(db, tld, key):
            return
    with context.ledger.write() as db:
        add(db, tld, [key])


def add(db: Connection, tld: str, keys: Iterable[str]) -> None:
    """Remember `keys`, and forget those that have got their rows."""
    unfinished = {key for key in of_tld(db, tld) if not _is_in_ledger(db, tld, key)}
    facts.put(db, _PREFIX + tld, json.dumps(sorted(unfinished.union(keys))))


def forget_all(db: Connection) -> None:
    """Forget every intent, since in an old ledger they may have been carried out in full."""
    facts.remove_with_prefix(db, _PREFIX)


def known_hold_keys(db: Connection, tld: str) -> set[str]:
    """Return the files of the TLD's holds that the ledger has taken account of."""
    keys = {records.hold_key(hold) for hold in holds.of_tld(db, tld).values()}
    return keys | {key.replace("_lifted.json", "_placed.json") for key in keys}


def _is_in_ledger(db: Connection, tld: str, key: str) -> bool:
    if serial := records.serial_of(key):
        deposit = received_deposits.get(db, key.rpartition("/")[0])
        return deposit is not None and deposit.serial >= serial
    return key in known_hold_keys(db, tld)
