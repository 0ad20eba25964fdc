"""Gives and records the verdicts on one TLD's deposits, and repeats them when their bases change."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import cached_property
from pathlib import Path

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.agent import notices, reversals
from rdexfer.archive import unrecorded
from rdexfer.archive.archive import Archive
from rdexfer.archive.legal_holds import protect
from rdexfer.context import AgentContext
from rdexfer.errors import ClockDisagrees, Failures, Retryable
from rdexfer.files import private_dir
from rdexfer.ledger import ReceivedDeposit, ReceivedState, deposits, events, received_deposits, tlds
from rdexfer.ledger.acceptances import Way, accepted_on, former_way, keeps_earlier_verdict
from rdexfer.ledger.chain import inputs_digest, is_outdated, received_chain, resettled
from rdexfer.ledger.received_deposits import RULES_VERSION
from rdexfer.model import codes
from rdexfer.model.chain import Resolution, moment
from rdexfer.model.findings import FatalFinding, Finding, Findings, Severity, Stage
from rdexfer.pipeline.earlier_rules import objections
from rdexfer.pipeline.layers import LayerCache
from rdexfer.service import domain_falls

log = logging.getLogger(__name__)

# A watermark that is later than the signature by more than this is the sender's fault.
SIGNING_TOLERANCE = timedelta(minutes=10)
_IN_FUTURE = codes.WATERMARK_IN_FUTURE.name
_LOSSES = codes.ARCHIVE_FILE_ABSENT.name, codes.ARCHIVE_FILE_DAMAGED.name
# These findings are made on arrival, and stay true whichever bases the deposit has.
_ON_ARRIVAL = {code.name for code in codes.all_codes().values() if code.stage is Stage.DELIVERY} - {
    codes.BASE_NOT_ACCEPTED.name,
    codes.ACCEPTED_UNDER_EARLIER_RULES.name,
}


class _DepositLost(Retryable):
    """An archived deposit is damaged in every store. Its `scrub` incident is open."""


class VerdictRecorder:
    """Verifies the deposits of one TLD and records each verdict in the archive and the ledger.

    The caller has the TLD's lock for as long as it uses this.
    """

    def __init__(self, context: AgentContext, tld: str) -> None:
        self._context = context
        self._tld = tld
        self._layers = LayerCache(context, tld, self._unpack)
        with context.ledger.read() as db:
            self.reload(db)

    def reload(self, db: Connection) -> None:
        """Read the TLD's deposits from the ledger. Call it after changing a row by other means."""
        self.deposits = received_deposits.of_tld(db, self._tld)
        self._chain = received_chain(self.deposits)

    @cached_property
    def archive(self) -> Archive:
        return Archive(self._context)

    def verdict(
        self, deposit: ReceivedDeposit, xml: Path | None, signed_at: datetime | None = None
    ) -> ReceivedDeposit:
        """Verify the deposit and return it with its state and findings. Without `xml` it is rejected.

        Raises ClockDisagrees if the verdict would depend on this machine's clock.
        """
        findings = Findings(self._layers.options.severities)
        if xml is None or deposit.content_sha256 is None:
            findings.extend(deposit.findings)
            return replace(
                deposit.with_state(ReceivedState.REJECTED), findings=tuple(findings), judged_at=clock.now()
            )
        chain = self._chain
        place = chain.resolve(deposit, afresh=True)
        needs = place.gap and f"{place.gap.needs} has been accepted"
        try:
            report = self._layers.verify(xml, deposit, chain)
        except _DepositLost:
            if deposit.judged_at is not None:
                raise
            # It is archived and held. Left in the inbox, it would fail for ever if the loss is final.
            needs = "the damage to the deposits before it has been repaired"
            at_hand = LayerCache[ReceivedDeposit](self._context, self._tld, lambda _deposit, _folder: None)
            report = at_hand.verify(xml, deposit, chain, partial=True)
        findings.extend(finding for finding in deposit.findings if finding.code in _ON_ARRIVAL)
        findings.extend(self._despite_clock(deposit, report.findings, signed_at))
        if deposit.judged_at is None:
            findings.extend(self._skipped_revision(deposit))
        passes = findings.ok and not needs
        remaining = None if passes else self._remaining_acceptance(deposit, place, findings)
        deposit = replace(deposit, verdict_inputs_digest=inputs_digest(place), reverify_requested=False)
        if not passes and keeps_earlier_verdict(deposit, chain):
            warnings = Findings()
            warnings.extend(f for f in deposit.findings if f.code != codes.ACCEPTED_UNDER_EARLIER_RULES.name)
            warnings.extend(objections(findings, place))
            return replace(deposit, findings=tuple(warnings))
        if passes:
            state = ReceivedState.ACCEPTED  # `commit` decides whether it is superseded
        elif deposit.state is ReceivedState.SUPERSEDED and self._has_higher_revision(deposit):
            state = ReceivedState.SUPERSEDED  # it is no longer needed, so its failure raises no alert
        elif needs and findings.ok:
            state = ReceivedState.HELD
            message = f"it is verified in full once {needs}"
            findings.add(codes.BASE_NOT_ACCEPTED.finding(message))
        else:
            state = ReceivedState.REJECTED
        was_applied = place.bases and not needs and (passes or state is ReceivedState.REJECTED)
        listed = tuple(findings)
        passed_on: tuple[str, ...] | None
        if passes:
            passed_on = tuple(base.key for base in place.bases)
        else:
            passed_on = tuple(base.key for base in remaining.deposits[:-1]) if remaining else None
            if state is not ReceivedState.SUPERSEDED and accepted_on(deposit, chain.by_key) is not None:
                listed = reversals.explained(listed, remaining)
        return replace(
            deposit.with_state(state),
            rules_version=RULES_VERSION,
            format=report.envelope.format if report.envelope else deposit.format,
            findings=listed,
            accepted_on=passed_on,
            counts=report.counts,
            base=place.bases[-1].key if was_applied else None,
            judged_at=clock.now(),
        )

    def commit(self, deposit: ReceivedDeposit) -> None:
        """Record a verdict, with what it does to other revisions."""
        before = {other.key: other for other in self.deposits}
        after = before | {deposit.key: deposit}
        for other in self._other_revisions(deposit):
            if other.revision == deposit.revision:
                after[other.key] = replace(other, replaced=True, receipt_due=False)
        after |= {other.key: other for other in resettled(list(after.values()))}
        if deposit.key in before and deposit.base != before[deposit.key].base:
            after |= {other.key: other for other in _pinned(before, after)}
        changed = [
            after[deposit.key],
            *(d for d in after.values() if d.key != deposit.key and d is not before[d.key]),
        ]
        self._record(changed)
        errors = [finding for finding in deposit.findings if finding.severity is Severity.ERROR]
        if changed[0].state is ReceivedState.REJECTED:
            log.error("%s is rejected: %s", deposit.name, errors[0])
        else:
            log.info("%s is %s", deposit.name, changed[0].state)
        for finding in deposit.findings:
            if finding.code == codes.ACCEPTED_UNDER_EARLIER_RULES.name:
                log.warning("%s: %s", deposit.name, finding)

    def _record(self, changed: Sequence[ReceivedDeposit]) -> None:
        """Write each deposit's record to the archive, and then its row, events and notice to the ledger."""
        before = {other.key: other for other in self.deposits}
        changed = [
            self.archive.record(_with_receipt(deposit, before.get(deposit.key))) for deposit in changed
        ]
        history = sorted((before | {d.key: d for d in changed}).values(), key=lambda other: other.order)
        protect(self._context, self.archive, history, changed[:1])
        with self._context.ledger.write() as db:
            unrecorded.end(db, self._tld, [d for d in changed if d.key not in before])
            for deposit in changed:
                old = before.get(deposit.key)
                origin = {"imported": True} if deposit.imported else {}
                if old is None:
                    files = [vars(file) for file in deposit.files]
                    events.append_for(db, "received", deposit, signers=deposit.signers, files=files, **origin)
                deposits.save(db, deposit)
                codes_found = sorted({finding.code for finding in deposit.findings})
                action = "replaced" if deposit.replaced else deposit.state
                events.append_for(db, action, deposit, findings=codes_found, **origin)
                if old is None or deposit.state is not old.state:
                    notices.queue_verdict(self._context, db, deposit, history)
                reversals.report(db, old, deposit, history)
            domain_falls.review(
                db, self._context.config, self._tld, [d for d in changed if d.key not in before]
            )
            tlds.request_work(db, self._tld)  # those built on it are verified again, even after a crash
        self.deposits, self._chain = history, received_chain(history)

    def catch_up(self) -> None:
        """Verify again, oldest first, each deposit whose bases have changed or that an operator asked for."""
        tried: set[tuple[str, str]] = set()
        with Failures() as failures:
            while stale := next((found for found in self._stale() if found not in tried), None):
                tried.add(stale)
                deposit = next(deposit for deposit in self.deposits if deposit.key == stale[0])
                # A lost deposit has its own incident, and its repair requests this work again.
                with failures.noted(), suppress(_DepositLost), private_dir(self._context.scratch) as folder:
                    self.commit(self.verdict(deposit, self._unpack(deposit, folder)))
            if changed := resettled(self.deposits, self._chain):  # only after a reindex, or an upgrade
                self._record(changed)
        self._layers.tidy(self._chain)

    def _stale(self) -> Iterator[tuple[str, str]]:
        """Yield the key and the current inputs digest of each deposit that needs a new verdict."""
        chain = self._chain
        last_full = notices.last_full(self.deposits) or date.min
        for deposit in self.deposits:
            if (
                deposit.verdict_inputs_digest is None
                or deposit.replaced
                or deposit.state is ReceivedState.EXPIRED
            ):
                continue
            place = chain.resolve(deposit, afresh=True)
            digest = inputs_digest(place)
            # The next deposits will build on these, so an upgrade checks them once under its own rules.
            to_review = (
                deposit.accepted_under_earlier_rules and deposit.date >= last_full and deposit.deposit_type
            )
            is_orphaned = (
                deposit.state is ReceivedState.SUPERSEDED
                and not chain.passed(deposit)
                and not self._has_higher_revision(deposit)
            )
            if (
                deposit.reverify_requested
                or is_orphaned
                or (deposit.state is ReceivedState.HELD and place.gap is None)
                or _was_rejected_by_clock(deposit)
                or is_outdated(deposit, place)
                or (to_review and digest != deposit.verdict_inputs_digest)
            ):
                yield deposit.key, digest

    def _other_revisions(self, deposit: ReceivedDeposit) -> list[ReceivedDeposit]:
        return [
            d
            for d in self.deposits
            if d.date_and_type == deposit.date_and_type and d.key != deposit.key and not d.replaced
        ]

    def _has_higher_revision(self, deposit: ReceivedDeposit) -> bool:
        """Tell whether a higher revision is accepted, or was until it expired."""
        good = (ReceivedState.ACCEPTED, ReceivedState.EXPIRED)
        return any(d.state in good and d.revision > deposit.revision for d in self._other_revisions(deposit))

    def _skipped_revision(self, deposit: ReceivedDeposit) -> Iterator[Finding]:
        """Yield a finding if the revision before this one never arrived."""
        if deposit.revision and deposit.revision - 1 not in {
            d.revision for d in self._other_revisions(deposit)
        }:
            yield codes.REVISION_SKIPPED.finding(f"R{deposit.revision} came without R{deposit.revision - 1}")

    def _unpack(self, deposit: ReceivedDeposit, folder: Path) -> Path:
        with _reading_back(deposit):
            return self.archive.unpack(deposit, folder).xml

    def _despite_clock(
        self, deposit: ReceivedDeposit, found: Sequence[Finding], signed_at: datetime | None
    ) -> list[Finding]:
        """Return the findings, without any that only this machine's clock causes. Raises ClockDisagrees."""
        others = [finding for finding in found if finding.code != _IN_FUTURE]
        now = [finding for finding in found if finding.code == _IN_FUTURE]
        earlier = [finding for finding in deposit.findings if finding.code == _IN_FUTURE]
        if deposit.judged_at is not None and not earlier:
            return others  # the watermark had come at its last verdict, so the clock has gone back
        # The passing of time does not reverse a rejection, unless an operator asks for that.
        in_future = now or ([] if deposit.reverify_requested else earlier)
        is_waived = self._layers.options.severities.get(_IN_FUTURE, Severity.ERROR) is not Severity.ERROR
        if not in_future or is_waived or deposit.watermark is None:
            return list(found)
        signed_at = signed_at or self._signed_at(deposit)
        if deposit.watermark > signed_at + SIGNING_TOLERANCE:
            return [*in_future, *others]
        if now:
            raise ClockDisagrees(
                f"{deposit.name} has the watermark {clock.rfc3339(deposit.watermark)} and was signed at "
                f"{clock.rfc3339(signed_at)}, but this machine's clock says {clock.rfc3339(clock.now())}; "
                "it is verified once the clock has reached the watermark"
            )
        return others

    def _signed_at(self, deposit: ReceivedDeposit) -> datetime:
        with _reading_back(deposit), self.archive.authenticated(deposit) as signed:
            return signed.signed_at

    def _remaining_acceptance(
        self, deposit: ReceivedDeposit, place: Resolution[ReceivedDeposit], findings: Findings
    ) -> Way | None:
        """Return the chain on which a failing deposit was once accepted, or None if that was wrong."""
        if any(f.code == codes.CHANGE_OMITTED.name and f.severity is Severity.ERROR for f in findings):
            return None
        way = former_way(deposit, self.deposits)
        fails_on_it = way is not None and not place.gap and list(place.bases) == way.deposits[:-1]
        return None if fails_on_it else way


@contextmanager
def _reading_back(deposit: ReceivedDeposit) -> Iterator[None]:
    try:
        yield
    except FatalFinding as error:  # it opened when it came, so the fault is the archive's
        kind = _DepositLost if error.finding.code in _LOSSES else Retryable
        raise kind(f"cannot read {deposit.name} back from the archive: {error}") from error


def _was_rejected_by_clock(deposit: ReceivedDeposit) -> bool:
    """Tell whether an earlier release rejected the deposit only for a watermark that has now come."""
    return (
        deposit.state is ReceivedState.REJECTED
        and deposit.rules_version < RULES_VERSION
        and {f.code for f in deposit.findings if f.severity is Severity.ERROR} == {_IN_FUTURE}
        and moment(deposit) <= clock.now()
    )


def _pinned(
    before: Mapping[str, ReceivedDeposit], after: Mapping[str, ReceivedDeposit]
) -> Iterator[ReceivedDeposit]:
    """Yield, with `accepted_on` set, each deposit whose `base` links would no longer lead to its bases."""
    for key, old in before.items():
        if old.accepted_on is None and old.base is not None and after[key].accepted_under_earlier_rules:
            keys = accepted_on(old, before)
            if keys is not None and keys != accepted_on(after[key], after):
                yield replace(after[key], accepted_on=keys)


def _with_receipt(deposit: ReceivedDeposit, old: ReceivedDeposit | None) -> ReceivedDeposit:
    """Mark a receipt as due, unless the deposit was imported or the depositor would learn nothing."""
    is_only_reviewed = (
        old
        and old.accepted_under_earlier_rules
        and (old.state, old.findings) == (deposit.state, deposit.findings)
    )
    if deposit.replaced or deposit.imported or is_only_reviewed:
        return deposit
    return replace(deposit, receipt_due=True)
