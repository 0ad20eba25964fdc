"""From a settled export to sealed bytes in the spool: hash, verify, seal. Each step can be run again."""

import secrets
from contextlib import suppress
from dataclasses import replace
from datetime import date
from pathlib import Path

from sqlalchemy import Connection

from rdexfer import __version__, clock
from rdexfer.config import RegistryConfig
from rdexfer.context import RegistryContext
from rdexfer.errors import Failures
from rdexfer.files import combined_sha256
from rdexfer.ledger import (
    SentDeposit,
    SentState,
    destinations,
    domain_counts,
    events,
    exports,
    facts,
    sent_deposits,
    tlds,
    unsent,
)
from rdexfer.ledger.chain import sent_chain
from rdexfer.ledger.exports import Export
from rdexfer.ledger.sent_deposits import ResendCause
from rdexfer.model import codes
from rdexfer.model.chain import Resolution
from rdexfer.model.findings import Finding
from rdexfer.model.names import MAX_REVISION, DepositName
from rdexfer.pipeline.layers import LayerCache
from rdexfer.registry import backlog, journal, revisions, sealing, spool, window
from rdexfer.registry.scanning import export_stamp
from rdexfer.registry.selection import ExportSelection, too_old
from rdexfer.registry.wrong_contents import contacts_in_thin_file
from rdexfer.ryde.bundle import ExportChanged, content_sha256
from rdexfer.verify.report import CheckType


def apply_settings(db: Connection, config: RegistryConfig) -> None:
    """Record each TLD's destinations, and reopen its exports if the settings that select them changed."""
    for tld in config.tld_names:
        settings = config.tld(tld)
        selecting = __version__, settings.destinations, settings.thin_destinations, settings.ignore_before
        fact, digest = f"export settings of {tld}", combined_sha256([repr(selecting)])
        if facts.get(db, fact) != digest:
            destinations.enrol(db, tld, {*settings.destinations, *settings.thin_destinations}, clock.now())
            exports.reopen(db, tld)
            facts.put(db, fact, digest)


class Preparation:
    """Hashes, verifies and seals one TLD's exports. The caller has the TLD's lock."""

    def __init__(self, context: RegistryContext, tld: str, layers_dir: Path | None = None) -> None:
        self._context = context
        self._tld = tld
        self._layers = LayerCache(context, tld, self._export_of, layers_dir)
        self._load()

    def _load(self) -> None:
        first_day = self._context.config.tld(self._tld).ignore_before
        with self._context.ledger.read() as db:
            self._requested = tlds.waiting(db).get(self._tld)
            self._exports, self._history = window.load(db, self._tld, first_day, clock.now().date())
            self._enrolments = destinations.enrolments(db, self._tld).get(self._tld, {})

    def _refresh(self, day: date) -> None:
        """Read one day's deposits again, after a change to them."""
        with self._context.ledger.read() as db:
            fresh = sent_deposits.of_day(db, self._tld, day)
            self._enrolments = destinations.enrolments(db, self._tld).get(self._tld, {})
        others = (deposit for deposit in self._history if deposit.date != day)
        self._history = sorted((*others, *fresh), key=lambda deposit: deposit.date)
        self._selection.update(self._history, self._enrolments)

    def run(self) -> None:
        """Hash the new exports, then verify and seal each one that is due."""
        config = self._context.config
        self._sweep_spool()
        if backlog.review(self._context, self._history):
            self._load()
        with Failures() as failures:
            new = (e for e in self._exports if not e.is_hashed and not too_old(config, self._tld, e.date))
            # An export that changes under us is simply not ready; the scan will bring it back.
            for export in sorted(new, key=_as_written):
                with failures.noted(), suppress(ExportChanged):
                    self._hash(export)
            self._selection = ExportSelection(
                config, self._tld, self._exports, self._history, self._enrolments
            )
            self._current = self._selection.current
            self._drop_outdated_verdicts()
            unfinished = set(self._selection.unready)
            for export in self._current:
                is_done = False
                with failures.noted(), suppress(ExportChanged):
                    self._prepare(export)
                    is_done = True
                if not is_done:
                    unfinished.add(export.date_and_type)
            self._record_decisions(unfinished)
        self._layers.tidy(sent_chain(self._history))

    def _sweep_spool(self) -> None:
        spool.sweep(self._context, self._tld)

    def _hash(self, export: Export) -> None:
        with sealing.unchanged(export):
            sha256 = content_sha256(Path(export.path), export.envelope, self._context.progress)
        number = revisions.known_number(export, sha256, self._exports, self._history)
        with self._context.ledger.write() as db:
            if number is None:
                number = events.append(db, "export", tld=self._tld, path=export.path, sha256=sha256)
            override = export.override if sha256 == export.sha256 else None
            hashed = replace(
                export, sha256=sha256, hashed_stamp=export.stamp, number=number, override=override
            )
            exports.record_hash(db, hashed)
        self._exports = [hashed if other is export else other for other in self._exports]

    def _record_decisions(self, unfinished: set[tuple[date, str]]) -> None:
        """Store why each export is not sent, and close those that need no more work."""
        with self._context.ledger.write() as db:
            # A request that came meanwhile may have reopened an export, which the next run must see.
            is_undisturbed = tlds.waiting(db).get(self._tld) == self._requested
            for export in self._exports:
                unsent.record_decision(db, export.path, self._selection.why_unsent(export))
                if export.date_and_type in unfinished:
                    exports.reopen(db, self._tld, export.date)
                elif export.pending and is_undisturbed:
                    exports.close(db, export)

    def _drop_outdated_verdicts(self) -> None:
        """Retire the `invalid` rows of exports that were corrected or taken away.

        The rows stay, since a later deposit may have been made on such an export.
        """
        selection = self._selection
        still_due = {
            (export.sha256, export.type, to)
            for export in selection.current
            for to in selection.destinations_due(export)
        }
        outdated = [
            deposit
            for deposit in self._history
            if deposit.state is SentState.INVALID
            and deposit.verdict_inputs_digest is not None
            and not deposit.replaced
            and deposit.date_and_type not in selection.unready
            and (deposit.content_sha256, deposit.type, deposit.peer) not in still_due
        ]
        if outdated:
            with self._context.ledger.write() as db:
                for deposit in outdated:
                    sent_deposits.update(db, deposit, replaced=True)
            for day in {deposit.date for deposit in outdated}:
                self._refresh(day)

    def _prepare(self, export: Export) -> None:
        """Verify an export, then seal it or hold it back for each destination that needs it."""
        due = self._selection.destinations_due(export)
        if not due:
            return
        draft = self._draft(export, due[0])
        outdated = self._invalid(export)
        chain = sent_chain(deposit for deposit in revisions.links(self._history) if deposit not in outdated)
        doubt = self._selection.doubt(export)
        misleading = {to: doubt or revisions.misleading(self._draft(export, to), self._history) for to in due}
        place = chain.resolve(draft)
        digests = {to: self._inputs_digest(export, place, misleading[to]) for to in due}
        if {(d.peer, d.verdict_inputs_digest) for d in outdated if not d.replaced}.issuperset(
            digests.items()
        ):
            return
        with sealing.unchanged(export):
            report = self._layers.verify(Path(export.path), draft, chain, partial=True)
        format = (report.envelope or export.envelope).format
        leak = contacts_in_thin_file(export.type, report.counts, "`rdexfer registry send-anyway --type thin`")
        with Failures() as failures:
            for destination in due:
                error = misleading[destination] or leak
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
                        if any(check.type is CheckType.UNKNOWN_BASE for check in report.skipped):
                            with self._context.ledger.write() as db:
                                domain_counts.mark_without_totals(db, draft.key)
                        self._seal(export, draft)
                    else:
                        self._hold_back(export, draft)
                self._refresh(export.date)

    def _draft(self, export: Export, destination: str) -> SentDeposit:
        """Return the record that the export would have as the next revision for `destination`."""
        last = revisions.latest(self._history, export.date_and_type, destination)
        revision = revisions.next_revision(export, last, self._current)
        used = journal.highest(self._context.config, self._tld, *export.date_and_type, destination)
        if used is not None and used.revision >= revision:
            # The ledger is older than the journal. The same contents may go again, as a replay.
            revision = used.revision if used.content_sha256 == export.sha256 else used.revision + 1
        name = DepositName(self._tld, *export.date_and_type, revision)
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
        sealing.hold_back(self._context, export, deposit, self._invalid(export))

    def _write_spool(self, export: Export, deposit: SentDeposit) -> SentDeposit:
        return sealing.write_spool(self._context, export, deposit)

    def _seal(self, export: Export, draft: SentDeposit) -> None:
        deposit = self._write_spool(export, draft.with_state(SentState.SEALED))
        last = revisions.latest(self._history, export.date_and_type, deposit.peer)
        sealing.record_sealed(self._context, export, deposit, last, self._current, self._invalid(export))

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


def _as_written(export: Export) -> tuple[int, float]:
    """Return a sort key for exports that appear together: their `resend`, then their file's time."""
    with suppress(OSError):
        return export.envelope.resend or 0, Path(export.path).stat().st_mtime
    return 0, 0


def _no_revision_left() -> Finding:
    return codes.REVISION_CONFLICT.finding(
        f"the next revision would be over {MAX_REVISION}, the most there can be"
    )
