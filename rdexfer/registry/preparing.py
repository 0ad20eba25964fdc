"""From a settled export to sealed bytes in the spool: hash, verify, seal. Each step can be run again."""

import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import date
from pathlib import Path

from rdexfer import __version__, clock
from rdexfer.context import RegistryContext
from rdexfer.errors import Failures, Retryable
from rdexfer.files import FileDigest, combined_sha256, read_chunks
from rdexfer.icann import documents
from rdexfer.ledger import Busy, SentDeposit, SentState, deposits, events, exports, sent_deposits
from rdexfer.ledger.chain import sent_chain
from rdexfer.ledger.exports import Export
from rdexfer.ledger.sent_deposits import ResendCause
from rdexfer.model import codes
from rdexfer.model.chain import Resolution
from rdexfer.model.envelope import Count
from rdexfer.model.findings import Finding, Severity
from rdexfer.model.formats import FORMATS
from rdexfer.model.names import MAX_REVISION, DepositName
from rdexfer.pipeline.layers import LayerCache
from rdexfer.registry import revisions, spool
from rdexfer.registry.scanning import export_stamp
from rdexfer.ryde.bundle import ExportChanged, export_files
from rdexfer.ryde.seal import seal

log = logging.getLogger(__name__)


class Preparation:
    """The work on one TLD's exports. The caller has the TLD's lock."""

    def __init__(self, context: RegistryContext, tld: str) -> None:
        self._context = context
        self._tld = tld
        self._layers = LayerCache(context, tld, self._export_of)
        self._current: list[Export] = []
        self._refresh()

    def _refresh(self) -> None:
        with self._context.ledger.read() as db:
            self._history = sent_deposits.of_tld(db, self._tld)
            self._exports = exports.list_all(db, self._tld)

    def run(self) -> None:
        """Hash the new exports, then verify and seal each one that is due."""
        spool.sweep(self._context, self._tld, self._history)
        with Failures() as failures:
            # An export that changes under us is simply not ready; the scan will bring it back.
            for export in sorted(filter(_is_unhashed, self._exports), key=_as_written):
                with failures.noted(), suppress(ExportChanged):
                    self._hash(export)
            unready = {export.date_and_type for export in self._exports if _is_unhashed(export)}
            self._current = revisions.current(
                export for export in self._exports if export.date_and_type not in unready
            )
            self._drop_outdated_verdicts(self._current, unready)
            for export in self._current:
                with failures.noted(), suppress(ExportChanged):
                    self._prepare(export)
        self._layers.tidy(sent_chain(self._history))

    def _hash(self, export: Export) -> None:
        with _unchanged(export):
            files = export_files(Path(export.path), export.envelope)
            digests = (
                FileDigest.of("", read_chunks(path, progress=self._context.progress)) for path in files
            )
            sha256 = combined_sha256(digest.sha256 for digest in digests)
        number = revisions.known_number(export, sha256, self._exports, self._history)
        with self._context.ledger.write() as db:
            if number is None:
                number = events.append(db, "export", tld=self._tld, path=export.path, sha256=sha256)
            override = export.override if sha256 == export.sha256 else None
            hashed = replace(
                export, sha256=sha256, hashed_stamp=export.stamp, number=number, override=override
            )
            exports.record_hash(db, hashed)
        self._exports[self._exports.index(export)] = hashed

    def _drop_outdated_verdicts(self, current: list[Export], unready: set[tuple[date, str]]) -> None:
        """Retire the `invalid` rows of exports that were corrected or taken away.

        The rows stay, since a later deposit may have been made on such an export.
        """
        still_due = {(export.sha256, to) for export in current for to in self._destinations_due(export)}
        outdated = [
            deposit
            for deposit in self._history
            if deposit.state is SentState.INVALID
            and deposit.verdict_inputs_digest is not None
            and not deposit.replaced
            and deposit.date_and_type not in unready
            and (deposit.content_sha256, deposit.peer) not in still_due
        ]
        if outdated:
            with self._context.ledger.write() as db:
                for deposit in outdated:
                    sent_deposits.update(db, deposit, replaced=True)
            self._refresh()

    def _destinations_due(self, export: Export) -> list[str]:
        destinations = self._context.config.destinations_of(self._tld, export.type)
        return [to for to in destinations if revisions.is_due(export, self._history, to)]

    def _prepare(self, export: Export) -> None:
        """Verify an export, then seal it or hold it back for each destination that needs it."""
        destinations = self._destinations_due(export)
        if not destinations:
            return
        draft = self._draft(export, destinations[0])
        outdated = self._invalid(export)
        chain = sent_chain(deposit for deposit in self._history if deposit not in outdated)
        misleading = {to: revisions.misleading(self._draft(export, to), self._history) for to in destinations}
        place = chain.resolve(draft)
        digests = {to: self._inputs_digest(export, place, misleading[to]) for to in destinations}
        if {(d.peer, d.verdict_inputs_digest) for d in outdated if not d.replaced}.issuperset(
            digests.items()
        ):
            return
        with _unchanged(export):
            report = self._layers.verify(Path(export.path), draft, chain, partial=True)
        format = (report.envelope or export.envelope).format
        with Failures() as failures:
            for destination in destinations:
                error = misleading[destination]
                draft = replace(
                    self._draft(export, destination),
                    findings=(error, *report.findings) if error else tuple(report.findings),
                    counts=report.counts,
                    verdict_inputs_digest=digests[destination],
                    format=format,
                )
                with failures.noted():
                    if draft.revision > MAX_REVISION:
                        self._hold_back(export, replace(draft, findings=(_no_revision_left(),)))
                    elif (report.ok and error is None) or export.override is not None:
                        self._seal(export, draft)
                    else:
                        self._hold_back(export, draft)
                self._refresh()

    def _draft(self, export: Export, destination: str) -> SentDeposit:
        """Return the record that the export would have as the next revision for `destination`."""
        last = revisions.latest(self._history, export.date_and_type, destination)
        name = DepositName(
            self._tld, *export.date_and_type, revisions.next_revision(export, last, self._current)
        )
        automatic = last.automatic_resends + 1 if last and last.resend is ResendCause.RECEIPT else 0
        return SentDeposit(
            key=f"{self._tld}/{name}_{destination}_{secrets.token_hex(4)}",
            **vars(name),
            state=SentState.INVALID,
            name=name.stem(),
            peer=destination,
            created_at=clock.now(),
            deposit_id=export.envelope.id,
            prev_id=export.envelope.prev_id,
            watermark=export.envelope.watermark,
            content_sha256=export.sha256,
            stored=False,
            export_number=max(export.number, last.export_number if last else 0),
            automatic_resends=automatic,
        )

    def _inputs_digest(
        self, export: Export, place: Resolution[SentDeposit], misleading: Finding | None
    ) -> str:
        """Digest all that a verdict depends on. An invalid export is verified again only if this changes."""
        criteria = self._layers.criteria(export.type)
        chain = None if place.gap else [other.content_sha256 for other in (*place.bases, *place.covered)]
        in_future = export.envelope.watermark > clock.now()
        return combined_sha256(
            [repr((__version__, export.sha256, export.override, criteria, chain, misleading, in_future))]
        )

    def _invalid(self, export: Export) -> list[SentDeposit]:
        """Return the `invalid` rows that a new verdict on `export` takes the place of."""
        others = {other.sha256 for other in self._current} - {export.sha256}
        return [
            d
            for d in self._history
            if d.state is SentState.INVALID
            and d.date_and_type == export.date_and_type
            and d.content_sha256 not in others
        ]

    def _hold_back(self, export: Export, deposit: SentDeposit) -> None:
        """Record the export as invalid, so that it is not sent."""
        with self._context.ledger.write() as db:
            deposits.remove(db, (d for d in self._invalid(export) if d.peer == deposit.peer))
            deposits.save(db, deposit)
            events.append_for(
                db, "invalid", deposit, path=export.path, findings=sorted({f.code for f in deposit.findings})
            )
        error = next(finding for finding in deposit.findings if finding.severity is Severity.ERROR)
        log.error("%s is invalid and is held back from %s: %s", export.path, deposit.peer, error)

    def _seal(self, export: Export, deposit: SentDeposit) -> None:
        context, config = self._context, self._context.config
        name = DepositName(deposit.tld, deposit.date, deposit.type, deposit.revision)
        last = revisions.latest(self._history, export.date_and_type, deposit.peer)
        with spool.new_folder(context, deposit) as folder:
            destination = config.destinations[deposit.peer]
            with _unchanged(export):
                xml, compression = Path(export.path), config.registry.compression
                sealed = seal(context.engine, xml, export.envelope, name, destination, folder, compression)
            if sealed.export_sha256 != export.sha256:
                raise Retryable(
                    f"{export.path} read differently when sealed than when verified; check its disk"
                )
            deposit = replace(
                deposit.with_state(SentState.SEALED), files=sealed.files, members=sealed.members, stored=True
            )
            deposit = replace(deposit, report=_report(export, deposit))

        with context.ledger.write() as db:
            if last is not None and revisions.replaces_unsent(export, last, self._current):
                if not revisions.is_withdrawable(sent_deposits.get(db, last.key)):
                    raise Busy(f"{last.name} began to upload while its replacement was being sealed")
                deposits.remove(db, [last])
            elif last is not None:
                sent_deposits.update(db, last, resend=None)
                events.append_for(db, "resend", deposit, asked_by=last.resend or "a changed export")
            deposits.remove(db, (d for d in self._invalid(export) if d.peer == deposit.peer))
            deposits.save(db, deposit)
            digests = [vars(file) for file in (*sealed.members, *sealed.files)]
            events.append_for(db, "sealed", deposit, path=export.path, files=digests)
        log.info("%s is sealed for %s", deposit.name, deposit.peer)

    def _export_of(self, base: SentDeposit, _folder: Path) -> Path | None:
        """Return the XML file of a base, if it is still in the export folder and unchanged."""
        for export in self._exports:
            xml = Path(export.path)
            if (
                export.sha256 == base.content_sha256
                and export_stamp(xml, export.envelope) == export.hashed_stamp
            ):
                return xml
        return None


def _is_unhashed(export: Export) -> bool:
    return export.hashed_stamp != export.stamp


def _as_written(export: Export) -> tuple[int, float]:
    """Return a sort key for exports that appear together: their `resend`, then their file's time."""
    with suppress(OSError):
        return export.envelope.resend or 0, Path(export.path).stat().st_mtime
    return 0, 0


@contextmanager
def _unchanged(export: Export) -> Iterator[None]:
    """Raise ExportChanged, in place of any result or error, if the export changes during the block."""

    def check() -> None:
        if export_stamp(Path(export.path), export.envelope) != export.stamp:
            raise ExportChanged(f"{export.path} changed while it was being read")

    check()
    try:
        yield
    finally:
        check()


def _no_revision_left() -> Finding:
    return codes.REVISION_CONFLICT.finding(
        f"the next revision would be over {MAX_REVISION}, the most there can be"
    )


def _report(export: Export, deposit: SentDeposit) -> bytes | None:
    """Return the report to ICANN (Specification 2, A.7), or None for a bulk data file."""
    if deposit.deposit_type is None:
        return None
    envelope = export.envelope
    return documents.report(
        documents.DepositReport(
            tld=deposit.tld,
            id=envelope.id,
            resend=deposit.revision,
            created=deposit.created_at,
            kind=envelope.type,
            watermark=envelope.watermark,
            # A draft has no header, so our own counts stand in.
            counts=envelope.counts or [Count(uri, value) for uri, value in deposit.counts.items()],
            format=FORMATS[deposit.format],
        )
    )
