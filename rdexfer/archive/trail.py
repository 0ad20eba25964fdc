"""The archive's copy of the audit trail, so that the trail outlives the ledger."""

import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from rdexfer.archive.archive import Archive
from rdexfer.archive.records import AUDIT
from rdexfer.context import AgentContext
from rdexfer.ledger import audit, events, marks

ARCHIVED = "audit-archived"
SEGMENT_EVENTS = 10_000


def checkpoint(context: AgentContext) -> None:
    """Sign the trail, and archive what is new up to that signature."""
    audit.checkpoint(context.ledger, context.config.audit_key_file)
    with context.locked("the audit trail") as locked:
        while True:
            with locked.ledger.read() as db:
                done = marks.get(db, ARCHIVED)
                through = min(events.last_number(db, audit.CHECKPOINT), done + SEGMENT_EVENTS)
                lines = list(events.lines(db, done, through))
            if not lines:
                return
            key = f"{AUDIT}/{done + 1:012}-{events.line_sha256(lines[-1])[:16]}.jsonl"
            Archive(locked).put(key, "".join(f"{line}\n" for line in lines).encode())
            with locked.ledger.write() as db:
                marks.put(db, ARCHIVED, through)


def archived_lines(archive: Archive) -> Iterator[str]:
    """Yield the trail from its first event, as far as it is unbroken. Segments may overlap."""
    sha256 = events.NO_EVENT
    for key in archive.keys(AUDIT):
        for segment in archive.versions(key):
            for line in segment.decode(errors="replace").splitlines():
                with suppress(ValueError, KeyError, TypeError):
                    if json.loads(line)["previous"] == sha256:
                        sha256 = events.line_sha256(line)
                        yield line


def restore_trail(context: AgentContext, archive: Archive) -> int:
    """Fill an empty trail from the archive, and return the number of events."""
    checked = audit.check(archived_lines(archive), None)
    lines = archived_lines(archive)
    with context.ledger.write() as db:
        while batch := list(islice(lines, SEGMENT_EVENTS)):
            events.put(db, batch)
        marks.put(db, ARCHIVED, checked.events)
    return checked.events
