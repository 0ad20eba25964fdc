"""Acts on the verdict on an export: seals it into the spool with its report, or holds it back."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from rdexfer.context import RegistryContext
from rdexfer.errors import Retryable
from rdexfer.icann import documents
from rdexfer.ledger import Busy, SentDeposit, deposits, destinations, events, sent_deposits
from rdexfer.ledger.exports import Export
from rdexfer.model import codes
from rdexfer.model.envelope import DepositType
from rdexfer.model.findings import Severity
from rdexfer.model.formats import FORMATS
from rdexfer.model.names import DepositName
from rdexfer.registry import revisions, spool
from rdexfer.registry.scanning import export_stamp
from rdexfer.ryde.bundle import ExportChanged
from rdexfer.ryde.seal import seal

log = logging.getLogger(__name__)


@contextmanager
def unchanged(export: Export) -> Iterator[None]:
    """Raise ExportChanged, in place of any result or error, if the export changes during the block."""

    def check() -> None:
        if export_stamp(Path(export.path), export.envelope) != export.stamp:
            raise ExportChanged(f"{export.path} changed while it was being read")

    check()
    try:
        yield
    finally:
        check()


def hold_back(
    context: RegistryContext, export: Export, deposit: SentDeposit, outdated: Iterable[SentDeposit]
) -> None:
    """Record the export as invalid, in place of the destination's `outdated` verdicts."""
    with context.ledger.write() as db:
        deposits.remove(db, (d for d in outdated if d.peer == deposit.peer))
        deposits.save(db, deposit)
        events.append_for(
            db, "invalid", deposit, path=export.path, findings=sorted({f.code for f in deposit.findings})
        )
    error = next(finding for finding in deposit.findings if finding.severity is Severity.ERROR)
    log.error("%s is invalid and is held back from %s: %s", export.path, deposit.peer, error)


def write_spool(context: RegistryContext, export: Export, deposit: SentDeposit) -> SentDeposit:
    """Seal the export into the spool, and return the deposit with its files and its report."""
    config = context.config
    name = DepositName(deposit.tld, deposit.date, deposit.type, deposit.revision)
    with spool.new_folder(context, deposit) as folder:
        destination = config.destinations[deposit.peer]
        with unchanged(export):
            xml, compression = Path(export.path), config.registry.compression
            sealed = seal(context.engine, xml, export.envelope, name, destination, folder, compression)
        if sealed.export_sha256 != export.sha256:
            raise Retryable(f"{export.path} read differently when sealed than when verified; check its disk")
        report = _report(export, deposit)
        return replace(deposit, files=sealed.files, members=sealed.members, stored=True, report=report)


def record_sealed(
    context: RegistryContext,
    export: Export,
    deposit: SentDeposit,
    last: SentDeposit | None,
    needed: Sequence[Export],
    outdated: Iterable[SentDeposit],
) -> None:
    """Record a sealed deposit in place of the destination's `outdated` verdicts.

    `last` is the revision before it, which is withdrawn if it is unsent and is not among the `needed`.
    """
    expected = revisions.next_revision(export, last, needed)
    with context.ledger.write() as db:
        if last is not None and revisions.replaces_unsent(export, last, needed):
            if not revisions.is_withdrawable(sent_deposits.get(db, last.key)):
                raise Busy(f"{last.name} began to upload while its replacement was being sealed")
            deposits.remove(db, [last])
        elif last is not None:
            sent_deposits.update(db, last, resend=None)
            events.append_for(db, "resend", deposit, asked_by=last.resend or "a changed export")
        deposits.remove(db, (d for d in outdated if d.peer == deposit.peer))
        deposits.save(db, deposit)
        digests = [vars(file) for file in (*deposit.members, *deposit.files)]
        if export.deposit_type is DepositType.FULL:
            destinations.note_full(db, deposit.tld, deposit.peer, export.watermark)
        if deposit.revision != expected:
            events.append_for(db, "revision-recovered", deposit, in_ledger=expected)
            log.warning(
                "the ledger is older than what was sent, as after a restore: %s takes the place of R%d",
                deposit.name,
                expected,
            )
        events.append_for(db, "sealed", deposit, path=export.path, files=digests)
    log.info("%s is sealed for %s", deposit.name, deposit.peer)
    if unexpected := [f for f in deposit.findings if f.code == codes.UNEXPECTED_IN_THIN_FILE.name]:
        log.warning("%s has more than a thin file should: %s", export.path, unexpected[0])


def _report(export: Export, deposit: SentDeposit) -> bytes | None:
    """Return the report to ICANN (Specification 2, A.7), or None for a bulk data file."""
    if deposit.deposit_type is None:
        return None
    envelope = export.envelope
    stated = documents.DepositReport(
        tld=deposit.tld,
        id=envelope.id,
        resend=deposit.revision,
        created=deposit.created_at,
        kind=envelope.type,
        watermark=envelope.watermark,
        counts=envelope.counts,
        format=FORMATS[deposit.format],
    )
    return documents.report(documents.with_verified_counts(stated, deposit.counts))
