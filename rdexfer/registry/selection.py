"""Decides which of a TLD's exports go to which destination, and why the others do not. No I/O."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date

from rdexfer.config import RegistryConfig
from rdexfer.ledger import SentDeposit, SentState
from rdexfer.ledger.destinations import Enrolment
from rdexfer.ledger.exports import Export
from rdexfer.ledger.unsent import UnsentReason
from rdexfer.model.chain import order
from rdexfer.model.envelope import DepositType
from rdexfer.model.findings import Finding, Severity
from rdexfer.registry import revisions
from rdexfer.registry.wrong_contents import doubtful_fulls


def too_old(config: RegistryConfig, tld: str | None, day: date) -> str | None:
    """Return the reason if `ignore_before` keeps back the exports of `day`."""
    first_day = config.tld(tld).ignore_before
    if first_day is None or day >= first_day:
        return None
    return f"it is dated {day}, and ignore_before is {first_day}"


class ExportSelection:
    """The decisions on a TLD's exports, given what has been sealed so far."""

    def __init__(
        self,
        config: RegistryConfig,
        tld: str,
        exports: Sequence[Export],
        history: Sequence[SentDeposit],
        enrolments: Mapping[str, Enrolment],
    ) -> None:
        self._config = config
        self._tld = tld
        self.update(history, enrolments)
        wanted = [export for export in exports if not too_old(config, tld, export.date)]
        self.unready = {export.date_and_type for export in wanted if not export.is_hashed}
        ready = [export for export in wanted if export.date_and_type not in self.unready]
        self._bulk_contents = {export.sha256 for export in ready if export.deposit_type is None}
        self._doubts = doubtful_fulls(ready, history)
        trusted = [export for export in ready if export.path not in self._doubts]
        self._newest = {e.date_and_type: e for e in sorted(trusted, key=lambda export: export.number)}
        # A doubtful one displaces nothing. It is verified only so that it is held back with an alert.
        doubtful = [
            export
            for export in ready
            if export.path in self._doubts
            and export.number >= self._newest.get(export.date_and_type, export).number
        ]
        self.current = sorted((*revisions.current(trusted), *doubtful), key=order)
        self._current_contents = {(export.sha256, export.type) for export in self.current}

    def update(self, history: Iterable[SentDeposit], enrolments: Mapping[str, Enrolment]) -> None:
        """Take account of what has been sealed or held back since."""
        self._enrolments = enrolments
        self._deposits: defaultdict[tuple[date, str], list[SentDeposit]] = defaultdict(list)
        for deposit in history:
            self._deposits[deposit.date_and_type].append(deposit)

    def destinations_due(self, export: Export) -> list[str]:
        """Return the destinations for which one of the `current` exports must be sealed."""
        return [
            to
            for to in self._config.destinations_of(self._tld, export.type)
            if not self._needs_full(export, to) and self._is_due(export, to)
        ]

    def _is_due(self, export: Export, destination: str) -> bool:
        history = self._deposits[export.date_and_type]
        last = revisions.latest(history, export.date_and_type, destination)
        # An older release may have sent a thin file under the name of this FULL, which is then still due.
        if last and export.type == "full" and last.content_sha256 in self._bulk_contents - {export.sha256}:
            return True
        return revisions.is_due(export, history, destination)

    def _needs_full(self, export: Export, destination: str) -> bool:
        """Tell whether the destination was added later, and has no FULL from before this DIFF or INCR."""
        enrolment = self._enrolments.get(destination, Enrolment())
        if enrolment.added_at is None or export.deposit_type in (None, DepositType.FULL):
            return False
        return enrolment.first_full is None or export.watermark <= enrolment.first_full

    def doubt(self, export: Export) -> Finding | None:
        """Return an error if the export would go as a FULL, but seems to be a part of one."""
        return self._doubts.get(export.path)

    def why_unsent(self, export: Export) -> tuple[UnsentReason, str] | None:
        """Return why the export's contents are not sealed for every destination, or None if they are."""
        history = self._deposits[export.date_and_type]
        own = [d for d in history if d.content_sha256 == export.sha256 and export.is_hashed]
        destinations = self._config.destinations_of(self._tld, export.type)
        sealed_for = {d.peer for d in own if d.state is not SentState.INVALID}
        missing = [to for to in destinations if to not in sealed_for]
        if reason := too_old(self._config, self._tld, export.date):
            was_sealed = any(d.state is not SentState.INVALID for d in history)
            return None if was_sealed else (UnsentReason.TOO_OLD, reason)
        if not missing:
            return None
        if export.date_and_type in self.unready:
            return UnsentReason.WAITING, "an export of its date and type has yet to be read"
        for deposit in own:
            if deposit.state is SentState.INVALID and not deposit.replaced and deposit.peer in missing:
                errors = (finding for finding in deposit.findings if finding.severity is Severity.ERROR)
                return UnsentReason.INVALID, str(next(errors, "it failed verification"))
        if without_full := [to for to in missing if self._needs_full(export, to)]:
            names = ", ".join(without_full)
            return UnsentReason.NEEDS_FULL, f"not sent to {names}: a new destination starts at a FULL"
        if (export.sha256, export.type) in self._current_contents and self.destinations_due(export):
            return UnsentReason.WAITING, "it is not yet sealed"
        if sealed_for:
            return None  # it was sent, and was corrected before a destination was added
        newest = self._newest.get(export.date_and_type, export)
        winner = "a later export that was sent" if newest.sha256 == export.sha256 else newest.path
        return UnsentReason.DISPLACED, f"{winner} takes its place as the {export.type} of {export.date}"
