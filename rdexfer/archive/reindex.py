"""Rebuilds the ledger from the archive's records."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath

from rdexfer.archive import records, trail
from rdexfer.archive.archive import Archive
from rdexfer.context import AgentContext, operator
from rdexfer.errors import BadDeposit, ConfigError
from rdexfer.ledger import (
    ReceivedDeposit,
    ReceivedState,
    deposits,
    events,
    holds,
    marks,
    received_deposits,
    tlds,
)
from rdexfer.ledger.chain import resettled
from rdexfer.stored import Unreadable

_UNFINISHED = "reindex-unfinished"


@dataclass
class Reindexed:
    """How much a reindex restored, and what it could not read."""

    deposits: int = 0
    holds: int = 0
    events: int = 0
    problems: list[str] = field(default_factory=list)


def require_matching_ledger(context: AgentContext) -> None:
    """Refuse a new ledger with a used archive, since it would take old revisions for new ones."""
    with context.ledger.read() as db:
        if marks.get(db, _UNFINISHED):
            raise ConfigError("a reindex was cut short; run `rdexfer archive reindex` again")
        if tlds.since(db) or events.head(db)[0]:
            return
    for store in Archive(context).stores:
        if next(iter(store.list("")), None) is not None:
            raise ConfigError(
                f"the ledger is new, but the store {store.name} is not empty; "
                "run `rdexfer archive reindex` first"
            )


def reindex(context: AgentContext) -> Reindexed:
    """Add what the archive has and the ledger lacks. What the ledger has is left as it is."""
    archive, result = Archive(context), Reindexed()
    folders: defaultdict[str, defaultdict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for key in archive.keys(""):
        path = PurePosixPath(key)
        if len(path.parts) == 3 and not key.startswith("_"):
            folders[path.parts[0]][str(path.parent)].append(key)

    with context.ledger.write() as db:
        marks.put(db, _UNFINISHED, 1)
    _restore_trail(context, archive, result)
    _restore_holds(context, archive, result)  # before deposits, so that no prune sees them unheld
    for tld, keys_by_folder in folders.items():
        with context.locked(tld) as locked:
            _restore_tld(locked, archive, tld, keys_by_folder, result)
    with context.ledger.write() as db:
        events.append(db, "reindex", by=operator(), **vars(result))
        marks.put(db, _UNFINISHED, 0)
    return result


def _restore_trail(context: AgentContext, archive: Archive, result: Reindexed) -> None:
    with context.ledger.read() as db:
        if events.head(db)[0]:
            return
    try:
        result.events = trail.restore_trail(context, archive)
    except BadDeposit as error:
        result.problems.append(f"a new audit trail was begun, since the archived one is damaged: {error}")
        return
    segments = archive.keys(records.AUDIT)
    if segments and PurePosixPath(segments[-1]).name[:12] > f"{result.events:012}":
        result.problems.append(f"the archived audit trail breaks off after event {result.events}")


def _restore_holds(context: AgentContext, archive: Archive, result: Reindexed) -> None:
    found = {}
    for key in archive.keys(records.HOLDS):
        copies = []
        for data in archive.versions(key):
            try:
                copies.append(records.load_hold(data, key))
            except Unreadable as error:
                result.problems.append(
                    f"{error}; if it placed a hold, place that again before the next prune"
                )
        for hold in copies:
            if hold.id not in found or hold.lifted_at:
                found[hold.id] = hold
    with context.ledger.write() as db:
        for hold in found.values():
            holds.save(db, hold)
    result.holds = sum(hold.lifted_at is None for hold in found.values())


def _restore_tld(
    context: AgentContext, archive: Archive, tld: str, keys_by_folder: dict[str, list[str]], result: Reindexed
) -> None:
    with context.ledger.read() as db:
        known = received_deposits.of_tld(db, tld)
    unknown = keys_by_folder.keys() - {deposit.key for deposit in known}
    found = []
    for folder in sorted(unknown):
        context.progress(0)
        if deposit := _newest_record(archive, keys_by_folder[folder], result):
            has_files = any(not records.serial_of(key) for key in keys_by_folder[folder])
            found.append(replace(deposit, stored=has_files or deposit.state is not ReceivedState.EXPIRED))
        else:
            result.problems.append(f"{folder} has no readable record; copy its files into the inbox")
    settled = {deposit.key: deposit for deposit in _settled(known, found)}
    for deposit in found:
        if settled[deposit.key] != deposit:
            settled[deposit.key] = archive.record(settled[deposit.key])
    with context.ledger.write() as db:
        for deposit in found:
            deposits.save(db, settled[deposit.key])
        if found:
            tlds.enrol(db, [tld], min(deposit.created_at for deposit in found))
            tlds.request_work(db, tld)  # the agent finishes any verification that the loss cut short
    result.deposits += len(found)


def _newest_record(archive: Archive, keys: list[str], result: Reindexed) -> ReceivedDeposit | None:
    for key in sorted(filter(records.serial_of, keys), key=records.serial_of, reverse=True):
        for data in archive.versions(key):
            try:
                return records.load_record(data, key)
            except Unreadable as error:
                result.problems.append(str(error))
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
