"""Decides which copy of a record, a hold or an audit segment is intact.

Each can be checked by itself, except records and holds of format version 1. Where copies of those differ,
the ledger and the audit trail decide. The order of the stores never does.
"""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sqlalchemy import Connection

from rdexfer import stored
from rdexfer.archive import records
from rdexfer.archive.stores import Store, copies
from rdexfer.context import AgentContext
from rdexfer.errors import Retryable, Stopping
from rdexfer.files import combined_sha256
from rdexfer.ledger import ReceivedDeposit, events, holds, received_deposits
from rdexfer.ledger.holds import Hold
from rdexfer.stored import Unreadable

# No verdict changes these fields, so every record of a deposit has the values of its row.
_FIXED_ON_ARRIVAL = (
    *("tld", "date", "type", "revision", "name", "peer", "created_at"),
    *("deposit_id", "prev_id", "watermark", "content_sha256", "members"),
)
_SEGMENT = re.compile(records.AUDIT + r"/([0-9]{12})-([0-9a-f]{16})\.jsonl")


def is_document(key: str) -> bool:
    """Return whether `key` names a record, a hold or an audit segment."""
    is_hold = key.startswith(f"{records.HOLDS}/") and key.endswith(".json")
    return bool(is_hold or records.serial_of(key) or is_segment(key))


def is_segment(key: str) -> bool:
    """Return whether `key` names an audit segment."""
    return _SEGMENT.fullmatch(key) is not None


def intact_in(context: AgentContext, stores: Iterable[Store], key: str) -> bytes:
    """Return the copy in `stores` that is to be believed, like `intact_copy`.

    If there is none, and a store that cannot be reached may have one, its error is raised.
    """
    found, unreachable = [], None
    try:
        for data in copies(stores, key):
            found.append(data)
    except OSError:
        pass  # a read error of this one file is damage like any other
    except Stopping:
        raise
    except Retryable as error:
        unreachable = error
    try:
        return intact_copy(context, key, found)
    except Unreadable:
        if unreachable:
            raise unreachable from None
        raise


def intact_copy(context: AgentContext, key: str, candidates: Iterable[bytes]) -> bytes:
    """Return the copy of a document that is to be believed. Raises Unreadable if there is none."""
    load: Callable[[bytes, str], Any] = load_segment
    if records.serial_of(key):
        load = partial(_load_record, context)
    elif key.startswith(f"{records.HOLDS}/"):
        load = records.load_hold
    valid, problem = {}, Unreadable(f"no store has a readable copy of {key}")
    for data in dict.fromkeys(candidates):
        try:
            valid[data] = load(data, key)
        except Unreadable as error:
            problem = error
    if not valid:
        raise problem
    if len(valid) > 1:
        valid = {data: value for data, value in valid.items() if stored.has_valid_checksum(data)} or valid
    if len(valid) == 1:
        return next(iter(valid))
    confirmed = _confirmed_of_record if records.serial_of(key) else _confirmed_of_hold
    with context.ledger.read() as db:
        support = {data: confirmed(db, value) for data, value in valid.items()}
    for data in sorted(valid):
        if all(support[data] > support[other] or valid[data] == valid[other] for other in valid):
            return data
    raise Unreadable(
        f"the copies of {key} differ, and neither the ledger nor the audit trail tells them apart"
    )


def _load_record(context: AgentContext, data: bytes, key: str) -> ReceivedDeposit:
    """Read a record. One without a checksum must fit its folder's name and the ledger's row."""
    record = records.load_record(data, key)
    if stored.has_valid_checksum(data):
        return record
    signers = [file for file in record.files if file.name.endswith(".asc")]
    sent = [file for file in record.files if file not in signers]
    has_all = any(file.name.endswith(".ryde") for file in sent)  # one sent in the clear is not kept
    fits_folder = not has_all or record.key.endswith(combined_sha256(file.sha256 for file in sent)[:16])
    if not fits_folder or any(file.name != records.signers_file_name(file.sha256) for file in signers):
        raise Unreadable(f"{key} lists other files than those that its folder is named after")
    with context.ledger.read() as db:
        row = received_deposits.get(db, record.key)
    for name in _FIXED_ON_ARRIVAL:
        if row is not None and getattr(record, name) != getattr(row, name):
            raise Unreadable(f"{key} differs from the ledger in {name}")
    return record


def _confirmed_of_record(db: Connection, record: ReceivedDeposit) -> set[str]:
    """Return the names of the record's statements that the ledger or the audit trail confirms."""
    fields, found = records.recorded_fields(record), set()
    if row := received_deposits.get(db, record.key):
        found |= _equal_fields("ledger", fields, records.recorded_fields(row))
    finding_codes = sorted({finding.code for finding in record.findings})
    for event in events.timeline(db, [record.name]):
        said = event["details"] | {"tld": event["tld"], "name": event["deposit"]}
        found |= _equal_fields("trail", fields | {"findings": finding_codes}, said)
        if event["action"] == record.state:
            found.add("trail state")
    return found


def _confirmed_of_hold(db: Connection, hold: Hold) -> set[str]:
    """Return the names of the hold's statements that the ledger or the audit trail confirms."""
    fields, found = stored.fields_of(hold), set()
    for row in holds.all_holds(db):
        if row.id == hold.id:
            found |= _equal_fields("ledger", fields, stored.fields_of(row))
    for details in holds.placements(db):
        if details["hold"] == hold.id:
            first, last = details["dates"]
            found |= _equal_fields("trail", fields, details | {"first": first, "last": last})
    return found


def _equal_fields(source: str, fields: Mapping[str, Any], said: Mapping[str, Any]) -> set[str]:
    return {f"{source} {name}" for name in fields.keys() & said.keys() if fields[name] == said[name]}


def hold_files(db: Connection) -> dict[str, Hold]:
    """Return, by its key, each hold file that the ledger calls for: a lifted hold has two."""
    both = (each for hold in holds.all_holds(db) for each in (replace(hold, lifted_at=None), hold))
    return {records.hold_key(hold): hold for hold in both}


def segment_key(first: int, last_line: str) -> str:
    """Return the key of the audit segment that starts at event `first` and ends with `last_line`."""
    return f"{records.AUDIT}/{first:012}-{events.line_sha256(last_line)[:16]}.jsonl"


def segment_start(key: str) -> int:
    """Return the number of an audit segment's first event."""
    match = _SEGMENT.fullmatch(key)
    assert match is not None
    return int(match[1])


def dump_segment(lines: Sequence[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()


def load_segment(data: bytes, key: str) -> list[str]:
    """Return a segment's lines. Each holds the digest of the one before, and the key that of the last."""
    try:
        *lines, rest = data.decode().split("\n")
        parsed = [json.loads(line) for line in lines]
        is_chained = [event["previous"] for event in parsed[1:]] == list(map(events.line_sha256, lines[:-1]))
        if is_chained and not rest and segment_key(parsed[0]["number"], lines[-1]) == key:
            return lines
    except (ValueError, LookupError, TypeError, RecursionError):
        pass
    raise Unreadable(f"{key} does not match the digests in its lines and its name")
