"""Verdicts on the deposits of one TLD, and their place in its sequence."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path

from rdexfer import clock
from rdexfer.agent import notices
from rdexfer.archive.archive import Archive
from rdexfer.archive.legal_holds import protect
from rdexfer.context import AgentContext
from rdexfer.errors import Failures, Retryable
from rdexfer.files import combined_sha256, private_dir
from rdexfer.ledger import ReceivedDeposit, ReceivedState, deposits, events, received_deposits, tlds
from rdexfer.ledger.chain import History
from rdexfer.ledger.received_deposits import RULES_VERSION
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Finding, Findings, Severity, Stage
from rdexfer.pipeline.layers import LayerCache

log = logging.getLogger(__name__)

NO_BASE = "no base"
CLOCK_TOLERANCE = timedelta(minutes=10)
# These findings are made on arrival, and stay true whichever bases the deposit has.
_ON_ARRIVAL = {code.name for code in codes.all_codes().values() if code.stage is Stage.DELIVERY} - {
    codes.BASE_NOT_ACCEPTED.name
}


def _inputs_digest(bases: Sequence[ReceivedDeposit] | None) -> str:
    """Return a value that changes whenever a deposit's bases do."""
    return NO_BASE if bases is None else combined_sha256(base.key for base in bases)


class VerdictRecorder:
    """Verifies the deposits of one TLD and records each verdict in the archive and the ledger.

    The caller has the TLD's lock for as long as it uses this.
    """

    def __init__(self, context: AgentContext, tld: str) -> None:
        self._context = context
        self._tld = tld
        self._layers = LayerCache(context, tld, self._unpack)
        with context.ledger.read() as db:
            self.deposits = received_deposits.of_tld(db, tld)

    @cached_property
    def archive(self) -> Archive:
        return Archive(self._context)

    def verdict(
        self, deposit: ReceivedDeposit, xml: Path | None, signed_at: datetime | None = None
    ) -> ReceivedDeposit:
        """Verify the deposit and return it with its state and findings. Without `xml` it is rejected."""
        deposit = replace(deposit, rules_version=RULES_VERSION, reverify_requested=False)
        findings = Findings(self._layers.options.severities)
        if xml is None or deposit.content_sha256 is None:
            findings.extend(deposit.findings)
            return replace(
                deposit.with_state(ReceivedState.REJECTED), findings=tuple(findings), judged_at=clock.now()
            )

        history = History(self.deposits)
        bases = history.bases(deposit)
        report = self._layers.verify(xml, deposit, history)
        self._wait_if_clock_is_behind(report.findings, signed_at or deposit.created_at)
        findings.extend(finding for finding in deposit.findings if finding.code in _ON_ARRIVAL)
        findings.extend(report.findings)
        if deposit.judged_at is None:
            findings.extend(self._skipped_revision(deposit))

        if not findings.ok:
            state = ReceivedState.REJECTED
        elif bases is None:
            state = ReceivedState.HELD
            base = f"the deposit with id {deposit.prev_id}" if deposit.prev_id else "a FULL"
            findings.add(codes.BASE_NOT_ACCEPTED.finding(f"it is judged once {base} has been accepted"))
        else:
            state = ReceivedState.SUPERSEDED if self._outranked(deposit) else ReceivedState.ACCEPTED
        return replace(
            deposit.with_state(state),
            format=report.envelope.format if report.envelope else deposit.format,
            findings=tuple(findings),
            counts=report.counts,
            base=bases[-1].key if bases else None,
            verdict_inputs_digest=_inputs_digest(bases),
            judged_at=clock.now(),
        )

    def commit(self, deposit: ReceivedDeposit) -> None:
        """Record a verdict, with what it does to the deposit's other revisions."""
        before = next((other.state for other in self.deposits if other.key == deposit.key), None)
        deposit = self.archive.record(replace(deposit, receipt_due=True))
        displaced = [self.archive.record(other) for other in self._displaced_by(deposit)]
        changed = {other.key: other for other in (deposit, *displaced)}
        history = [*(other for other in self.deposits if other.key not in changed), *changed.values()]
        protect(self._context, self.archive, history, [deposit])
        with self._context.ledger.write() as db:
            if before is None:
                files = [vars(file) for file in deposit.files]
                events.append_for(db, "received", deposit, signers=deposit.signers, files=files)
            for other in changed.values():
                deposits.save(db, other)
                codes_found = sorted({finding.code for finding in other.findings})
                events.append_for(
                    db, "replaced" if other.replaced else other.state, other, findings=codes_found
                )
            if deposit.state is not before:
                notices.queue_verdict(self._context, db, deposit, History(history))
            tlds.request_work(db, self._tld)  # those built on it are verified again, even after a crash
        self.deposits = sorted(history, key=lambda other: other.order)
        errors = [finding for finding in deposit.findings if finding.severity is Severity.ERROR]
        if errors:
            log.error("%s is %s: %s", deposit.name, deposit.state, errors[0])
        else:
            log.info("%s is %s", deposit.name, deposit.state)

    def catch_up(self) -> None:
        """Verify again, oldest first, each deposit whose bases have changed or that an operator asked for."""
        tried: set[tuple[str, str]] = set()
        with Failures() as failures:
            while stale := next((found for found in self._stale() if found not in tried), None):
                tried.add(stale)
                deposit = next(deposit for deposit in self.deposits if deposit.key == stale[0])
                with failures.noted(), private_dir(self._context.scratch) as folder:
                    self.commit(self.verdict(deposit, self._unpack(deposit, folder)))
        self._layers.tidy(History(self.deposits))

    def _stale(self) -> Iterator[tuple[str, str]]:
        """Yield the key and the current inputs digest of each deposit that needs a new verdict."""
        history = History(self.deposits)
        for deposit in self.deposits:
            if (
                deposit.verdict_inputs_digest is None
                or deposit.replaced
                or deposit.state is ReceivedState.EXPIRED
            ):
                continue
            digest = _inputs_digest(history.bases(deposit))
            if deposit.state is ReceivedState.SUPERSEDED:
                # It counts again if the revision that superseded it is no longer accepted.
                if not self._outranked(deposit, (ReceivedState.ACCEPTED, ReceivedState.EXPIRED)):
                    yield deposit.key, digest
            elif deposit.reverify_requested or digest != deposit.verdict_inputs_digest:
                yield deposit.key, digest

    def _other_revisions(self, deposit: ReceivedDeposit) -> list[ReceivedDeposit]:
        return [
            d
            for d in self.deposits
            if d.date_and_type == deposit.date_and_type and d.key != deposit.key and not d.replaced
        ]

    def _outranked(
        self, deposit: ReceivedDeposit, by: Sequence[ReceivedState] = (ReceivedState.ACCEPTED,)
    ) -> bool:
        return any(d.state in by and d.revision > deposit.revision for d in self._other_revisions(deposit))

    def _displaced_by(self, deposit: ReceivedDeposit) -> Iterator[ReceivedDeposit]:
        for other in self._other_revisions(deposit):
            if other.revision == deposit.revision:
                yield replace(other, replaced=True, receipt_due=False)
            elif (
                deposit.state is ReceivedState.ACCEPTED
                and other.revision < deposit.revision
                and other.state in (ReceivedState.ACCEPTED, ReceivedState.HELD)
            ):
                yield replace(other.with_state(ReceivedState.SUPERSEDED), receipt_due=True)

    def _skipped_revision(self, deposit: ReceivedDeposit) -> Iterator[Finding]:
        if deposit.revision and deposit.revision - 1 not in {
            d.revision for d in self._other_revisions(deposit)
        }:
            yield codes.REVISION_SKIPPED.finding(f"R{deposit.revision} came without R{deposit.revision - 1}")

    def _unpack(self, deposit: ReceivedDeposit, folder: Path) -> Path:
        try:
            return self.archive.unpack(deposit, folder).xml
        except FatalFinding as error:  # it opened when it came, so the fault is the archive's
            raise Retryable(f"cannot read {deposit.name} back from the archive: {error}") from error

    @staticmethod
    def _wait_if_clock_is_behind(findings: Sequence[Finding], signed_at: datetime) -> None:
        in_future = any(finding.code == codes.WATERMARK_IN_FUTURE.name for finding in findings)
        if in_future and signed_at > clock.now() + CLOCK_TOLERANCE:
            raise Retryable(
                f"the deposit was signed at {clock.rfc3339(signed_at)}, which this machine's clock has not "
                "reached; it is judged once the two clocks agree"
            )
