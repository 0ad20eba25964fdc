"""Adds to the ledger what the archive has of one TLD. Reindex and the automatic catch-up both use this."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field, replace

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.archive import documents, intents, inventory, records, unfilled, unrecorded
from rdexfer.archive.archive import Archive
from rdexfer.archive.markers import store_settings
from rdexfer.archive.stores import Store
from rdexfer.context import AgentContext
from rdexfer.ledger import (
    ReceivedDeposit,
    ReceivedState,
    deposits,
    events,
    holds,
    incidents,
    outbox,
    received_deposits,
    tlds,
)
from rdexfer.ledger.chain import resettled
from rdexfer.ledger.holds import Hold
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.stored import Unreadable


@dataclass
class Difference:
    """The files of one TLD in the archive, and which of its records and holds have no row in the ledger."""

    tld: str
    keys: Set[str]
    records: set[str]  # the newest of each such deposit
    holds: set[str]
    intended: set[str]
    without_record: list[str]  # folders that the ledger does not know either
    lost_records: list[str]  # those of them that the audit trail knows, and that are not reported yet
    trail_holds: list[Hold]  # placed or lifted according to the audit trail, but not to the rows

    @property
    def unexpected(self) -> set[str]:
        """The files and folders that no crash explains."""
        told = {*self.lost_records, *map(records.hold_key, self.trail_holds)}
        return ((self.records | self.holds) - self.intended) | told


@dataclass
class Recovered:
    """What was added to the ledger for one TLD, and what could not be."""

    deposits: list[ReceivedDeposit] = field(default_factory=list)
    holds: list[Hold] = field(default_factory=list)
    withheld: list[str] = field(default_factory=list)  # queued notices that may have been sent already
    problems: list[str] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)
    unrecorded: list[str] = field(default_factory=list)  # folders that must be received again
    unfilled: list[str] = field(default_factory=list)  # stores that are still owed a hold's file


def keys_by_tld(stores: Sequence[Store], *prefixes: str) -> defaultdict[str, set[str]]:
    """Return the files of deposits and holds below `prefixes`, by TLD."""
    found: defaultdict[str, set[str]] = defaultdict(set)
    for key in (key for store in stores for prefix in prefixes for key in store.list(prefix)):
        if tld := intents.tld_of_hold(key):
            found[tld].add(key)
        elif inventory.is_in_deposit_folder(key):
            found[key.partition("/")[0]].add(key)
    return found


def difference(context: AgentContext, tld: str, keys: Set[str]) -> Difference:
    """Compare a listing with the ledger. It needs no lock, since an intent is written before its file."""
    with context.ledger.read() as db:
        intended = intents.of_tld(db, tld)  # before the rows: an intent is dropped only once it has its row
        known, known_holds = tlds.record_serials(db, tld), intents.known_hold_keys(db, tld)
        trail_holds = holds.only_in_trail(db, tld)
        newest = inventory.newest_serials(keys)
        without_record = sorted(f for f, serial in newest.items() if not serial and f not in known)
        lost_records = [
            folder
            for folder in without_record
            if unrecorded.was_received(db, folder, keys)
            and received_deposits.get(db, folder) is None
            and incidents.get(db, IncidentKind.SCRUB, folder) is None
        ]
    ahead = {folder: serial for folder, serial in newest.items() if serial > known.get(folder, 0)}
    return Difference(
        tld,
        keys,
        {f"{folder}/record-{serial:04}.json" for folder, serial in ahead.items()},
        {key for key in keys if intents.tld_of_hold(key)} - known_holds,
        intended,
        without_record,
        lost_records,
        trail_holds,
    )


def read(context: AgentContext, stores: Sequence[Store], found: Difference, *, all_stores: bool) -> Recovered:
    """Read what `save` should add. Without `all_stores` nothing is written to the archive."""
    result = Recovered(unrecorded=list(found.lost_records))
    done = set()
    for hold in found.trail_holds:
        for stage in dict.fromkeys((replace(hold, lifted_at=None), hold)):
            _read_trail_hold(context, stores, stage, result, all_stores)
            done.add(records.hold_key(stage))
    for key in sorted(found.holds - done, reverse=True):  # "placed" before "lifted"
        _read_hold(context, stores, found, key, result, all_stores)
    with context.ledger.read() as db:
        known = {deposit.key: deposit for deposit in received_deposits.of_tld(db, found.tld)}
    by_folder = defaultdict(list)
    for key in found.keys:
        by_folder[key.rpartition("/")[0]].append(key)
    newer = {}
    for key in sorted(found.records):
        context.progress(0)
        folder = key.rpartition("/")[0]
        deposit = _newest_record(context, stores, by_folder[folder], known.get(folder), result)
        if deposit:
            newer[folder] = deposit
        if deposit is None or records.record_key(deposit) != key:
            result.unreadable.append(key)
        if deposit is None and folder not in known:
            if all(map(records.serial_of, by_folder[folder])):
                result.problems.append(f"{folder} has no readable record, and no files")
            else:
                result.unrecorded.append(folder)
    result.problems += map(unrecorded.advice, result.unrecorded)
    unchanged = [deposit for key, deposit in known.items() if key not in newer]
    for deposit in _settled(unchanged, list(newer.values())):
        if all_stores and deposit != newer[deposit.key]:
            deposit = Archive(context).record(deposit)
        result.deposits.append(deposit)
    return result


def save(db: Connection, tld: str, result: Recovered) -> None:
    """Write the rows. No notice is queued and no receipt falls due, since those were sent at the time."""
    for hold in result.holds:
        holds.save(db, hold)
    for folder in result.unrecorded:
        unrecorded.report(db, tld, folder)
    for store in result.unfilled:
        unfilled.add(db, store)
    if not result.deposits:
        return
    unrecorded.end(db, tld, result.deposits)
    _withhold_notices(db, tld, result)
    for deposit in result.deposits:
        deposits.save(db, deposit)
        if deposit.state is ReceivedState.EXPIRED:
            incidents.clear(db, IncidentKind.SCRUB, deposit.key)
    # An import does not make deposits due, so with imported ones alone the daemon's start does that.
    if received := [deposit.created_at for deposit in result.deposits if not deposit.imported]:
        tlds.enrol(db, [tld], min(received))
    tlds.request_work(db, tld)  # the agent finishes any verification that the loss cut short


def _withhold_notices(db: Connection, tld: str, result: Recovered) -> None:
    """Dismiss the queued notices that are wrong, or that may have been sent after the last checkpoint."""
    if not (unsent := outbox.unsent(db, tld)):
        return
    newest = max(result.deposits, key=lambda deposit: deposit.created_at)
    trail_is_short = not events.timeline(db, [newest.name])
    wrong = {
        outbox.non_receipt_name(tld, deposit.date) for deposit in result.deposits if deposit.deposit_type
    }
    for document in unsent:
        if trail_is_short or document.name in wrong:
            outbox.close(db, document, "dismissed")
            result.withheld.append(document.name)


def _read_trail_hold(
    context: AgentContext, stores: Sequence[Store], hold: Hold, result: Recovered, all_stores: bool
) -> None:
    """Take a hold from its file, or else from the audit trail, and then write the file again."""
    key = records.hold_key(hold)
    try:
        hold = records.load_hold(documents.intact_in(context, stores, key), key)
    except Unreadable:
        result.problems.append(f"{key} had no intact copy, so it was recovered from the audit trail")
        if all_stores:
            archive, data = Archive(context), records.dump_hold(hold)
            for store in archive.stores:
                archive.rewrite(store, key, data, hashlib.sha256(data).hexdigest(), None)
        else:
            result.unfilled = list(store_settings(context.config))
    result.holds.append(hold)


def _read_hold(
    context: AgentContext,
    stores: Sequence[Store],
    found: Difference,
    key: str,
    result: Recovered,
    all_stores: bool,
) -> None:
    with suppress(Unreadable):
        result.holds.append(records.load_hold(documents.intact_in(context, stores, key), key))
        return
    if key in found.intended:
        return
    result.unreadable.append(key)
    if key.endswith("_lifted.json"):
        result.problems.append(f"{key} has no intact copy, so its hold stays in force; lift it again")
    elif all_stores:
        # Its dates are unknown, so only a hold on everything keeps what it kept.
        reason = "stands in for a hold whose file is damaged"
        result.holds.append(Hold(key.split("_")[-2], found.tld, None, None, reason, clock.now()))
        result.problems.append(f"{key} has no intact copy, so the hold now covers all of {found.tld}")


def _newest_record(
    context: AgentContext,
    stores: Sequence[Store],
    keys: list[str],
    row: ReceivedDeposit | None,
    result: Recovered,
) -> ReceivedDeposit | None:
    """Return the newest readable record of a folder that is newer than its row."""
    newer = [key for key in keys if records.serial_of(key) > (row.serial if row else 0)]
    has_files = not all(map(records.serial_of, keys))
    for key in sorted(newer, key=records.serial_of, reverse=True):
        try:
            deposit = records.load_record(documents.intact_in(context, stores, key), key)
        except Unreadable as error:
            result.problems.append(str(error))
            continue
        if row and row.state is ReceivedState.EXPIRED:  # nothing follows expiry
            return replace(row, serial=deposit.serial)
        return replace(deposit, stored=has_files or deposit.state is not ReceivedState.EXPIRED)
    return None


def _settled(known: list[ReceivedDeposit], found: list[ReceivedDeposit]) -> list[ReceivedDeposit]:
    """Return `found` with one deposit for each revision, and without superseded ones among the accepted.

    A crash can leave the records of more.
    """
    taken = {(d.date_and_type, d.revision) for d in known if not d.replaced}
    settled = []
    for deposit in sorted(found, key=lambda d: (d.revision, d.created_at), reverse=True):
        if (deposit.date_and_type, deposit.revision) in taken:
            deposit = replace(deposit, replaced=True)
            if deposit.state is ReceivedState.ACCEPTED:
                deposit = deposit.with_state(ReceivedState.SUPERSEDED)
        if not deposit.replaced:
            taken.add((deposit.date_and_type, deposit.revision))
        settled.append(deposit)
    changed = {deposit.key: deposit for deposit in resettled([*known, *settled])}
    return [changed.get(deposit.key, deposit) for deposit in settled]
