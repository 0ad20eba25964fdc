"""Rebuilds a lost ledger from the archive."""

from dataclasses import dataclass, field

from rdexfer.archive import intents, markers, recovery, trail_recovery, unrecorded
from rdexfer.context import AgentContext, operator
from rdexfer.errors import ConfigError, explain
from rdexfer.ledger import events, holds, marks, tlds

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
    if not markers.has_installation_id(context) and (store := next(markers.used_stores(context), None)):
        raise ConfigError(
            f"the ledger is new, but the store {store.name} is not empty; run `rdexfer archive reindex` first"
        )


def reindex(context: AgentContext) -> Reindexed:
    """Add everything that the archive has and the ledger does not."""
    with context.ledger.read() as db:
        was_unfinished = marks.get(db, _UNFINISHED)
    if next(markers.used_stores(context), None):  # before the ledger gets an id, which lets a daemon start
        _set_unfinished(context, 1)
    try:
        markers.claim(context)
        stores, errors = markers.usable_stores(context)
        if not stores:
            raise errors[0]
    except Exception:
        _set_unfinished(context, was_unfinished)
        raise
    trail = trail_recovery.recover(context, stores, all_stores=not errors)
    result = Reindexed(events=trail.events, problems=[*map(explain, errors), *trail.problems])
    listed = recovery.keys_by_tld(stores, "")
    with context.ledger.read() as db:
        names = {*listed, *(hold.tld for hold in holds.only_in_trail(db))}
    for tld in sorted(names):
        with context.locked(tld) as locked:
            found = recovery.difference(locked, tld, listed[tld])
            recovered = recovery.read(locked, stores, found, all_stores=not errors)
            with locked.ledger.write() as db:
                recovery.save(db, tld, recovered)
        result.deposits += len(recovered.deposits)
        others = (folder for folder in found.without_record if folder not in recovered.unrecorded)
        result.problems += [*recovered.problems, *map(unrecorded.advice, others)]
        result.problems += (f"{name} is not sent, since it may have been" for name in recovered.withheld)
        if recovered.unreadable and not errors:
            with context.ledger.write() as db:
                intents.add(db, tld, recovered.unreadable)  # reported here, so not again as an incident
    with context.ledger.write() as db:
        result.holds = len(holds.in_force(db))
        events.append(db, "reindex", by=operator(), **vars(result))
        marks.put(db, _UNFINISHED, 0)
    return result


def _set_unfinished(context: AgentContext, value: int) -> None:
    with context.ledger.write() as db:
        marks.put(db, _UNFINISHED, value)
