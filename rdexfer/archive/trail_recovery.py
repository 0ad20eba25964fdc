"""Copies missing audit events from the archive to the ledger, and learns from them what was sent."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection

from rdexfer.archive import documents, known_stores
from rdexfer.archive.records import AUDIT
from rdexfer.archive.stores import Store, copies
from rdexfer.context import AgentContext
from rdexfer.errors import BadDeposit
from rdexfer.ledger import audit, events, facts, mail, marks, outbox, received_deposits
from rdexfer.stored import Unreadable

_SET_ASIDE = "audit segments set aside"  # they do not continue the trail, and that has been reported


@dataclass
class RecoveredTrail:
    """How many events the archive added to the ledger's trail, and what went wrong."""

    events: int = 0
    problems: list[str] = field(default_factory=list)


def recover(context: AgentContext, stores: Sequence[Store], *, all_stores: bool) -> RecoveredTrail:
    """Add the archived events that the ledger does not have.

    A segment that cannot be used is reported once, and only with `all_stores`: another may have it intact.
    """
    keys = sorted({key for store in stores for key in store.list(AUDIT)})
    with context.ledger.read() as db:
        ahead = [key for key in _unarchived(db, keys) if not _is_in_ledger(db, _intact_lines(stores, key))]
    if not ahead:
        return RecoveredTrail()
    try:
        with context.ledger.write() as db:
            return _join(context, db, stores, _unarchived(db, ahead), all_stores)
    except BadDeposit as error:
        with context.ledger.write() as db:
            _set_aside(db, ahead)
        return RecoveredTrail(0, [f"a new audit trail was begun, since the archived one is damaged: {error}"])


def events_ahead(context: AgentContext, stores: Sequence[Store]) -> Iterator[dict[str, Any]]:
    """Yield the archived events after those that the ledger knows to be archived. Nothing is written."""
    keys = sorted({key for store in stores for key in store.list(AUDIT)})
    with context.ledger.read() as db:
        keys = _unarchived(db, keys)
    for key in keys:
        context.progress(0)
        yield from map(json.loads, _intact_lines(stores, key))


def _unarchived(db: Connection, keys: Sequence[str]) -> list[str]:
    """Return the segments that begin after what the ledger knows to be archived."""
    done, set_aside = marks.get(db, marks.AUDIT_ARCHIVED), set(json.loads(facts.get(db, _SET_ASIDE) or "[]"))
    return [
        key
        for key in keys
        if documents.is_segment(key) and documents.segment_start(key) > done and key not in set_aside
    ]


def _intact_lines(stores: Sequence[Store], key: str) -> list[str]:
    """Return the lines of a copy whose digests lead to the one in its name, or none."""
    for data in copies(stores, key):
        with suppress(Unreadable):
            return documents.load_segment(data, key)
    return []


def _is_in_ledger(db: Connection, lines: Sequence[str]) -> bool:
    return bool(lines) and events.line(db, json.loads(lines[-1])["number"]) == lines[-1]


def _join(
    context: AgentContext, db: Connection, stores: Sequence[Store], keys: Sequence[str], all_stores: bool
) -> RecoveredTrail:
    """Append the segments. Events that the ledger wrote under the same numbers move behind them."""
    result, was_empty = RecoveredTrail(), events.head(db)[0] == 0
    displaced: list[str] = []
    unusable = []
    for key in keys:
        context.progress(0)
        lines = _intact_lines(stores, key)
        if _is_in_ledger(db, lines):
            continue
        new = list(_after_common_part(db, lines))
        after = json.loads(new[0])["number"] - 1 if new else 0
        if not new or after < marks.get(db, marks.AUDIT_ARCHIVED) or not _follows(db, new[0], after):
            unusable.append(key)
            continue
        displaced += events.cut(db, after)
        events.put(db, new)
        marks.put(db, marks.AUDIT_ARCHIVED, after + len(new))
        result.events += len(new)
        for line in new:
            event = json.loads(line)
            _note_if_sent(db, event)
            mail.apply(db, event)
            known_stores.recover(db, event)
    if was_empty:
        audit.check(events.lines(db), None)
    if displaced:
        result.problems.append(_append_displaced(db, displaced))
    if unusable and all_stores:
        _set_aside(db, unusable)
        result.problems.append(
            f"the archived audit trail breaks off after event {marks.get(db, marks.AUDIT_ARCHIVED)}: "
            f"{unusable[0]} is damaged or does not continue it"
        )
    return result


def _after_common_part(db: Connection, lines: Sequence[str]) -> Iterator[str]:
    for index, line in enumerate(lines):
        if not _is_in_ledger(db, [line]):
            yield from lines[index:]
            return


def _follows(db: Connection, line: str, number: int) -> bool:
    before = events.line(db, number)
    return bool(json.loads(line)["previous"] == (events.line_sha256(before) if before else events.NO_EVENT))


def _append_displaced(db: Connection, lines: Sequence[str]) -> str:
    """Record a fork, append the events of the ledger's branch again, and return what to tell the operator."""
    branch = [json.loads(line) for line in lines]
    first, last = branch[0]["number"], branch[-1]["number"]
    events.append(db, "trail-forked", first=first, last=last, sha256=events.line_sha256(lines[-1]))
    for event in branch:
        if event["action"] != audit.CHECKPOINT:  # its signature is valid only in its old place
            details = event["details"] | {"first_recorded": {"number": event["number"], "at": event["at"]}}
            events.append(db, event["action"], tld=event["tld"], deposit=event["deposit"], **details)
    return f"the audit trail had forked; the ledger's events {first} to {last} now follow the archived ones"


def _note_if_sent(db: Connection, event: dict[str, Any]) -> None:
    """Keep a notice or a receipt that the event tells of from being sent again."""
    action, tld = event["action"], event["tld"]
    if action in ("icann-sent", "icann-replaced", "icann-dismissed"):
        outbox.remember(db, event["details"]["document"], tld, event["number"], action.removeprefix("icann-"))
    elif action == "receipt":
        for deposit in received_deposits.with_receipt_due(db, tld):
            if (deposit.name, deposit.state) == (event["deposit"], event["details"]["verdict"]):
                received_deposits.update(db, deposit, receipt_due=False)


def _set_aside(db: Connection, keys: Sequence[str]) -> None:
    facts.put(db, _SET_ASIDE, json.dumps([*json.loads(facts.get(db, _SET_ASIDE) or "[]"), *keys]))
