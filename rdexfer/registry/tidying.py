"""Deletes accepted exports if `tidy_export` is set. Nothing else deletes from the export folder."""

import logging
from pathlib import Path

from rdexfer.context import RegistryContext
from rdexfer.ledger import SentState, events, exports, sent_deposits
from rdexfer.ledger.exports import Export
from rdexfer.registry import revisions, thin_files
from rdexfer.registry.scanning import export_stamp
from rdexfer.ryde.bundle import export_files

log = logging.getLogger(__name__)


def tidy_exports(context: RegistryContext, tld: str) -> None:
    """Delete each export that all its destinations have accepted as it is now."""
    with context.ledger.read() as db:
        candidates = exports.accepted(db, tld)
        history = {day: sent_deposits.of_day(db, tld, day) for day in {export.date for export in candidates}}
    needed = thin_files.needed_exports(context, tld) if candidates else set()

    def is_accepted(export: Export) -> bool:
        sent = [
            revisions.latest(history[export.date], export.date_and_type, to)
            for to in context.config.destinations_of(tld, export.type)
        ]
        return bool(sent) and all(
            last
            and last.state is SentState.ACCEPTED
            and last.content_sha256 == export.sha256
            and not last.resend
            for last in sent
        )

    for export in filter(is_accepted, candidates):
        xml = Path(export.path)
        if export.path in needed or export_stamp(xml, export.envelope) != export.hashed_stamp:
            continue
        with context.ledger.write() as db:
            may_share = exports.list_all(db) if export.envelope.csv_files else []
            others = (other for other in may_share if other.path != export.path)
            shared = {path for other in others for path in export_files(Path(other.path), other.envelope)}
            events.append(db, "export-removed", tld=tld, path=export.path, sha256=export.sha256)
            # The XML goes first: without it, the other files are not an export.
            for path in export_files(xml, export.envelope):
                if path not in shared:
                    path.unlink(missing_ok=True)
            exports.forget(db, [export.path])
        log.info("%s is accepted everywhere, and is removed", xml)
