"""The archive's copy of the audit trail, so that the trail outlives the ledger."""

from rdexfer.archive import consistency, documents
from rdexfer.archive.archive import Archive
from rdexfer.context import AgentContext
from rdexfer.ledger import audit, events, marks

ARCHIVED = marks.AUDIT_ARCHIVED
SEGMENT_EVENTS = 10_000


def checkpoint(context: AgentContext) -> None:
    """Sign the trail, and archive what is new up to that signature."""
    audit.checkpoint(context.ledger, context.config.audit_key_file)
    with context.ledger.read() as db:
        if events.last_number(db, audit.CHECKPOINT) <= marks.get(db, ARCHIVED):
            return
    with context.locked("the audit trail") as locked:
        consistency.require_current_trail(locked)  # an old ledger would start a second branch
        audit.checkpoint(locked.ledger, context.config.audit_key_file)
        while True:
            with locked.ledger.read() as db:
                done = marks.get(db, ARCHIVED)
                through = min(events.last_number(db, audit.CHECKPOINT), done + SEGMENT_EVENTS)
                lines = list(events.lines(db, done, through))
            if not lines:
                return
            Archive(locked).put(documents.segment_key(done + 1, lines[-1]), documents.dump_segment(lines))
            with locked.ledger.write() as db:
                marks.put(db, ARCHIVED, through)
