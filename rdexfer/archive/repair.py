"""Checks each kind of stored file in every store, and repairs a copy from an intact one.

A store that fails is a finding here, never an error, so that the other stores are still checked.
"""

import hashlib
import logging
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from datetime import datetime
from pathlib import Path

from rdexfer import stored
from rdexfer.archive import certificates, documents, records, trail
from rdexfer.archive.archive import Archive, ReadFailed
from rdexfer.archive.damage import Scrubbed
from rdexfer.archive.stores import Store
from rdexfer.context import AgentContext
from rdexfer.errors import Retryable, Stopping, explain
from rdexfer.files import FileDigest, private_dir
from rdexfer.ledger import ReceivedState, destructions, events, marks, received_deposits
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.stored import Unreadable

log = logging.getLogger(__name__)
_Found = Mapping[Store, bytes | Finding]


def check_file(
    context: AgentContext, archive: Archive, result: Scrubbed, file: FileDigest, source: Path | None = None
) -> bool:
    """Check and repair one of a deposit's files, and return whether a store now has it intact.

    `source` is an intact copy from outside the archive, if there is one.
    """
    deposit = result.deposit
    assert deposit is not None
    key, faulty = f"{deposit.key}/{file.name}", {}
    for store in archive.stores:
        fault = archive.fault(store, deposit, file)
        if fault and fault.code == codes.ARCHIVE_FILE_HIDDEN.name:
            _reveal(result, store, key, fault, file.sha256)
        elif fault:
            faulty[store] = fault
    intact = len(archive.stores) - len(faulty)
    if any(store.name not in archive.unreachable for store in faulty):
        with private_dir(context.scratch) as folder, suppress(FatalFinding, ReadFailed):
            source = source or archive.fetch(deposit, file, folder, alert=False)
            until = archive.retain_until(deposit)
            for store, fault in faulty.items():
                intact += _rewrite(archive, result, store, fault, source, file.sha256, until)
            return intact > 0
    result.faults += faulty.values()
    return intact > 0


def _reveal(result: Scrubbed, store: Store, key: str, fault: Finding, sha256: str) -> None:
    """Repair a hidden file. It stays a fault for this scrub, since someone else is changing the bucket."""
    result.faults.append(fault)
    try:
        if store.reveal(key, sha256):
            result.repaired.append(fault)
    except Stopping:
        raise
    except Retryable as error:
        log.error("cannot repair %s: %s", fault, error)


def _rewrite(
    archive: Archive,
    result: Scrubbed,
    store: Store,
    fault: Finding,
    source: Path | bytes,
    sha256: str,
    until: datetime | None,
) -> bool:
    """Replace the copy that `fault` is about and read it back. Returns whether that repaired it."""
    assert fault.file is not None
    try:
        archive.rewrite(store, fault.file, source, sha256, until)
        is_repaired = FileDigest.of("", archive.read(store, fault.file)).sha256 == sha256
    except Stopping:
        raise
    except (Retryable, OSError) as error:
        if store.name not in archive.unreachable:
            log.error("cannot repair %s: %s", fault, explain(error))
        is_repaired = False
    (result.repaired if is_repaired else result.faults).append(fault)
    return is_repaired


def _spread(
    archive: Archive,
    result: Scrubbed,
    key: str,
    copies: _Found,
    intact: bytes | None,
    until: datetime | None = None,
) -> None:
    """Make every store's copy of a document equal to `intact`. With None, report every copy."""
    for store, copy in copies.items():
        if intact is not None and copy == intact:
            sha256 = hashlib.sha256(intact).hexdigest()
            if fault := archive.hidden(store, key, sha256):
                _reveal(result, store, key, fault, sha256)
            continue
        if isinstance(copy, bytes):
            found = hashlib.sha256(copy).hexdigest()
            message = f"the copy in the store {store.name} is not intact; it has SHA-256 {found}"
            copy = codes.ARCHIVE_FILE_DAMAGED.finding(message, file=key)
        if intact is None:
            result.faults.append(copy)
        else:
            _rewrite(archive, result, store, copy, intact, hashlib.sha256(intact).hexdigest(), until)


def _contents(copies: _Found) -> list[bytes]:
    return [copy for copy in copies.values() if isinstance(copy, bytes)]


def _intact(context: AgentContext, key: str, copies: _Found) -> bytes | None:
    try:
        return documents.intact_copy(context, key, _contents(copies))
    except Unreadable:
        return None


def _document_keys(archive: Archive, result: Scrubbed, prefix: str) -> set[str]:
    """Return the keys of the documents below a folder, in the stores that can be listed."""
    keys: set[str] = set()
    for store in archive.stores:
        try:
            keys.update(filter(documents.is_document, archive.listing(store, prefix)))
        except ReadFailed as error:
            result.faults.append(error.finding)
    return keys


def check_current_record(
    context: AgentContext, archive: Archive, result: Scrubbed, *, locked: bool = False
) -> None:
    """Check the current record against the ledger's row, and repair it. A repair needs the TLD's lock."""
    deposit = result.deposit
    assert deposit is not None
    key = records.record_key(deposit)
    copies = archive.copies(key)
    first = next(iter(copies.values()))
    if isinstance(first, bytes) and set(copies.values()) == {first} and records.is_record_of(first, deposit):
        _spread(archive, result, key, copies, first)
        return
    with nullcontext(context) if locked else context.locked(deposit.tld) as holder:
        _repair_current_record(holder, archive.under(holder), result)


def _repair_current_record(context: AgentContext, archive: Archive, result: Scrubbed) -> None:
    assert result.deposit is not None
    with context.ledger.read() as db:
        deposit = received_deposits.get(db, result.deposit.key) or result.deposit
    key = records.record_key(deposit)
    copies = archive.copies(key)
    found = _contents(copies)
    # Prune changes the row first, so after a crash an intact record without a checksum can differ too.
    may_be_intact = any(map(stored.has_valid_checksum, found)) or deposit.state is ReceivedState.EXPIRED
    is_outdated = may_be_intact and not any(records.is_record_of(data, deposit) for data in found)
    if not is_outdated or _intact(context, key, copies) is None:
        _spread(
            archive, result, key, copies, records.record_of(deposit, found), archive.retain_until(deposit)
        )
        return
    # An intact record is never rewritten: the next one takes its place.
    fault = codes.ARCHIVE_FILE_DAMAGED.finding("the record differs from the ledger", file=key)
    if archive.unreachable:
        result.faults.append(fault)
        return
    serial = archive.record(deposit).serial
    with context.ledger.write() as db:
        result.deposit = received_deposits.update(db, deposit, serial=serial)
    result.repaired.append(fault)


def check_other_records(context: AgentContext, archive: Archive, result: Scrubbed) -> None:
    """Check and repair a deposit's records other than the current one. Only another store can repair them."""
    deposit = result.deposit
    assert deposit is not None
    earlier = {records.record_key(deposit, serial) for serial in range(1, deposit.serial)}
    keys = _document_keys(archive, result, deposit.key) | earlier
    for key in sorted(keys - {records.record_key(deposit)}):
        copies = archive.copies(key)
        _spread(archive, result, key, copies, _intact(context, key, copies), archive.retain_until(deposit))


def check_holds(context: AgentContext, archive: Archive) -> Scrubbed:
    """Check and repair every hold file. The ledger is one more copy of each."""
    result = Scrubbed(records.HOLDS)
    with context.ledger.read() as db:
        known = documents.hold_files(db)
    for key in sorted(_document_keys(archive, result, records.HOLDS) | known.keys()):
        context.progress(0)
        copies = archive.copies(key)
        intact = _intact(context, key, copies)
        if key in known and not (
            intact and (stored.has_valid_checksum(intact) or records.load_hold(intact, key) == known[key])
        ):
            intact = records.dump_hold(known[key])
        _spread(archive, result, key, copies, intact)
    return result


def check_certificates(context: AgentContext, archive: Archive) -> Scrubbed:
    """Check each certificate of destruction against its digest in the audit trail, and repair its copies."""
    result = Scrubbed(certificates.FOLDER)
    with context.ledger.read() as db:
        known = destructions.list_all(db)
    for destruction in known:
        context.progress(0)
        copies = archive.copies(destruction.certificate)
        intact = certificates.intact_among(_contents(copies), destruction)
        _spread(archive, result, destruction.certificate, copies, intact)
    return result


def check_audit_segments(context: AgentContext, archive: Archive) -> Scrubbed:
    """Check and repair the archived audit trail. The ledger is one more copy of it."""
    result = Scrubbed(records.AUDIT)
    with context.ledger.read() as db:
        archived = marks.get(db, trail.ARCHIVED)  # before the listing, since a checkpoint may be adding more
    covered = 0  # the stores have the ledger's trail up to this event
    for key in sorted(_document_keys(archive, result, records.AUDIT)):
        context.progress(0)
        copies = archive.copies(key)
        intact = _intact(context, key, copies) or _segment_from_ledger(context, key)
        _spread(archive, result, key, copies, intact)
        if intact and (last := _last_event_in_ledger(context, key, intact)):
            _fill_gap(context, archive, result, covered, documents.segment_start(key) - 1)
            covered = max(covered, last)
    _fill_gap(context, archive, result, covered, archived)
    return result


def _segment_from_ledger(context: AgentContext, key: str) -> bytes | None:
    """Return the segment that `key` names, if the ledger has its events."""
    first, lines = documents.segment_start(key), []
    with context.ledger.read() as db:
        candidates = list(events.lines(db, first - 1, first - 1 + trail.SEGMENT_EVENTS))
    for line in candidates:
        lines.append(line)
        if documents.segment_key(first, line) == key:
            return documents.dump_segment(lines)
    return None


def _last_event_in_ledger(context: AgentContext, key: str, segment: bytes) -> int | None:
    """Return the number of a segment's last event, or None if it is not part of the ledger's trail."""
    first = documents.segment_start(key)
    last = first + segment.count(b"\n") - 1
    with context.ledger.read() as db:
        keys = [documents.segment_key(first, line) for line in events.lines(db, last - 1, last)]
    return last if keys == [key] else None


def _fill_gap(context: AgentContext, archive: Archive, result: Scrubbed, after: int, through: int) -> None:
    """Archive again the events whose segments are missing from every store."""
    for done in range(after, through, trail.SEGMENT_EVENTS):
        with context.ledger.read() as db:
            lines = list(events.lines(db, done, min(through, done + trail.SEGMENT_EVENTS)))
        if lines:
            key = documents.segment_key(done + 1, lines[-1])
            _spread(archive, result, key, archive.copies(key), documents.dump_segment(lines))
