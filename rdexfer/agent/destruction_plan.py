"""What the destruction of a TLD would remove, and what forbids it. Nothing is removed here."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import PurePosixPath

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.agent import leftovers
from rdexfer.agent.leftovers import Leftover
from rdexfer.archive import known_stores, markers, records
from rdexfer.archive.archive import Archive
from rdexfer.archive.consistency import require_current
from rdexfer.archive.stores import Store
from rdexfer.config import AgentConfig
from rdexfer.context import AgentContext
from rdexfer.errors import ConfigError
from rdexfer.ledger import (
    ReceivedDeposit,
    ReceivedState,
    deposits,
    destructions,
    events,
    holds,
    received_deposits,
    tlds,
)
from rdexfer.service.schedule import Schedule

_DATED_FOLDER = re.compile(r"[^/]+/([0-9]{4}-[0-9]{2}-[0-9]{2})_")


@dataclass(frozen=True)
class DestructionRequest:
    """What the operator asked for."""

    tld: str
    reason: str
    trust_clock: bool = False
    retention_days: int | None = None  # it can only lengthen the retention that is known


@dataclass(frozen=True)
class DestructionPlan:
    """Everything that the agent has of one TLD."""

    history: list[ReceivedDeposit]
    keys: dict[Store, list[str]]  # all that is in the TLD's folder, except the records
    leftovers: list[Leftover]

    @property
    def deposits(self) -> list[ReceivedDeposit]:
        """The deposits whose removal is not complete."""
        return [d for d in self.history if d.stored or d.state is not ReceivedState.EXPIRED]

    @property
    def unlisted(self) -> list[tuple[Store, str]]:
        """The stored files that are not among the recorded files of `deposits`."""
        listed = {f"{deposit.key}/{file.name}" for deposit in self.deposits for file in deposit.files}
        return [(store, key) for store, keys in self.keys.items() for key in keys if key not in listed]

    @property
    def is_empty(self) -> bool:
        return not (self.deposits or self.unlisted or self.leftovers)


def survey(context: AgentContext, tld: str, *, locked: bool = False) -> DestructionPlan:
    """Find all that the agent has of the TLD. Raises Retryable or OSError unless every store is there."""
    if errors := markers.usable_stores(context)[1]:
        raise errors[0]
    require_current(context, tld, locked=locked, afresh=True)
    with context.ledger.read() as db:
        history = received_deposits.of_tld(db, tld)
    keys = {
        store: sorted(key for key in store.list_with_deleted(tld) if not records.serial_of(key))
        for store in Archive(context).stores
    }
    return DestructionPlan(history, keys, leftovers.find(context, tld))


def retention_days(db: Connection, config: AgentConfig, request: DestructionRequest) -> int | None:
    """Return the retention that applies, or None if nothing says what it is.

    [defaults] must not take the place of a longer setting that has left the configuration with its table.
    """
    tld = request.tld
    known = [request.retention_days]
    if tld in config.depositor_of:
        known.append(config.tld(tld).retention_days)
    if tld not in config.tlds or "retention_days" not in config.tlds[tld].model_fields_set:
        known.append(tlds.longest_retention(db).get(tld))
    return max((days for days in known if days is not None), default=None)


def require_allowed(context: AgentContext, request: DestructionRequest, plan: DestructionPlan) -> None:
    """Raise ConfigError with every reason why the plan may not be carried out."""
    with context.ledger.read() as db:
        reasons = [
            *_still_due(context.config, request.tld),
            *(
                f"it is under the legal hold {hold.id} ({hold.reason})"
                for hold in holds.in_force(db, request.tld)
            ),
            *_within_retention(db, context.config, request, plan),
        ]
    reasons += _object_locks(context, plan)
    key = context.config.openpgp.key
    if trouble := context.engine.keyring.why_unusable(key, "s", secret=True):
        reasons.append(f"the certificate cannot be signed with {key}: {trouble}")
    if reasons:
        raise ConfigError("\n".join(f"cannot destroy {request.tld}: {reason}" for reason in reasons))


def _still_due(config: AgentConfig, tld: str) -> Iterator[str]:
    if tld not in config.depositor_of:
        return
    settings, now = config.tld(tld), clock.now()
    if settings.end is None:
        yield f"it is still due deposits; set `end` in [tlds.{tld}], or take the TLD out of the configuration"
    elif settings.end >= now.date() or Schedule(settings, now).deadline(settings.end) >= now:
        yield f"it is still due deposits: its `end` is {settings.end}, and that day's deadline has not passed"


def _within_retention(
    db: Connection, config: AgentConfig, request: DestructionRequest, plan: DestructionPlan
) -> Iterator[str]:
    live = (deposit for deposit in plan.history if deposit.state is not ReceivedState.EXPIRED)
    newest = max((*(d.retention_start for d in live), *_arrivals_without_record(db, plan)), default=None)
    if newest is None:
        return
    tld, days = request.tld, retention_days(db, config, request)
    if days is None:
        yield (
            "it has left the configuration, and the ledger does not know its retention; "
            "give the contract's with --retention-days"
        )
        return
    until, now = newest + timedelta(days=days), clock.now()
    if now <= until:
        reason = f"its retention of {days} days lasts until {clock.rfc3339(until)}"
        if tld not in config.depositor_of or days > config.tld(tld).retention_days:
            reason += f"; only a `retention_days` in [tlds.{tld}] can shorten it"
        yield reason
    elif not request.trust_clock and (deposits.trusted_now(db) or until) <= until:
        yield (
            f"its retention of {days} days lasts until {clock.rfc3339(until)}, and no accepted deposit shows "
            f"that this time has come. The clock says {clock.rfc3339(now)}; "
            "if that is right, use --trust-clock"
        )


def _arrivals_without_record(db: Connection, plan: DestructionPlan) -> Iterator[datetime]:
    """Yield what is known of the age of the files whose deposit has lost its row and its records."""
    folders = {deposit.key for deposit in plan.history}
    keys = {key for _, key in plan.unlisted if key.rpartition("/")[0] not in folders}
    for key in keys:
        if match := _DATED_FOLDER.match(key):
            try:
                yield datetime.fromisoformat(match[1]).replace(tzinfo=UTC)
            except ValueError:
                continue  # not a deposit's folder
    for event in events.timeline(db, {PurePosixPath(key).stem for key in keys}):
        if event["action"] == "received":
            yield datetime.fromisoformat(event["at"])


def _object_locks(context: AgentContext, plan: DestructionPlan) -> Iterator[str]:
    """Yield one reason for each store in which Object Lock keeps a file."""
    for store, keys in plan.keys.items():
        for key in reversed(keys):  # the newest is locked longest
            context.progress(0)
            if reason := store.why_locked(key):
                yield reason
                break


def out_of_reach(context: AgentContext, tld: str, plan: DestructionPlan) -> list[str]:
    """Describe the copies that may exist, and that rdexfer cannot remove."""
    config = context.config
    with context.ledger.read() as db:
        former_stores = known_stores.names(db) - markers.store_settings(config).keys()
        handed_out = destructions.copies_handed_out(db, tld)
    found = [
        "backups, snapshots and replicas of the stores, the inboxes and the state folder, "
        "an archive that was moved or imported from, and what a disk keeps of deleted files",
        "copies that were made without `release` or `restore`, or by a command that is still running",
        "uploads that neither their name nor an open incident shows to be of this TLD",
    ]
    for event in handed_out:
        details = event["details"]
        to = f"the key {details['beneficiary']}" if event["action"] == "release" else details["out"]
        found.append(f"the {event['action']} of {event['at']} to {to}")
    found += (f"the store {name}, which has left the configuration" for name in sorted(former_stores))
    for name in sorted({deposit.peer for deposit in plan.history} - config.depositors.keys()):
        found.append(f"the inbox of {name}, who has left the configuration")
    if context.ledger.shared:
        found.append("the caches, quarantines and scratch folders of other nodes; run the command on each")
    return found
