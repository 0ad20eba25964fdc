"""Collects the result of each case during a run of the suite, and makes the report from them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from typing import Any

from rdexfer.model import codes
from rdexfer.model.findings import Finding, Findings, Severity
from rdexfer.rst.cases import CASES, ICANN_ALIASES, PROFILE, Case
from rdexfer.verify import Report


class CaseStatus(StrEnum):
    """The outcome of one case."""

    PASSED = "passed"
    FAILED = "failed"
    SKIPPED = "skipped"  # ICANN also leaves it out for such a registry
    NOT_RUN = "not run"
    PARTLY_RUN = "partly run"  # what ran passed


@dataclass(frozen=True)
class CaseResult:
    """One case as the report shows it."""

    id: str
    title: str
    status: CaseStatus
    codes: dict[str, int]  # how many findings of each code fail it
    reasons: tuple[str, ...]


@dataclass(frozen=True)
class Model:
    """The data model or host model that a run used, and whether it was inferred from the deposit."""

    value: str
    inferred: bool


@dataclass(kw_only=True)
class RstReport(Report):
    """A verification report with the result of each of ICANN's cases."""

    models: dict[str, Model]  # "data_model" and "host_model", if the run came as far as needing them
    cases: list[CaseResult]
    # `findings` without the notes on what the suite did not run, which repeat the cases' reasons.
    findings_beside_cases: list[Finding]

    @property
    def suite_was_passed_over(self) -> bool:
        """Tell whether no case was run, and all for the same reason."""
        one_reason = len({case.reasons for case in self.cases}) == 1
        return one_reason and all(case.status is CaseStatus.NOT_RUN for case in self.cases)

    def to_json(self) -> dict[str, Any]:
        models = {name: asdict(model) for name, model in self.models.items()}
        profile = {"name": PROFILE, "data_model": None, "host_model": None} | models
        return super().to_json() | {"profile": profile, "cases": [asdict(case) for case in self.cases]}


class CaseResults:
    """Collects the results of one run, starting from the findings of the ordinary verification.

    A case passes unless it has a finding, is marked as partly run, or is set aside (skipped or not run).
    """

    def __init__(self, report: Report) -> None:
        self._report = report
        self.findings = Findings()
        self.findings.extend(report.findings)
        self.models: dict[str, Model] = {}
        self._aside: dict[Case, tuple[CaseStatus, str]] = {}
        self._partial: dict[tuple[str, str], list[Case]] = {}  # by the check left out, and the reason
        self._remarks: dict[Case, str] = {}

    def add_icann_aliases(self) -> None:
        """Repeat under ICANN's code each finding for which we have a finer code."""
        for ours, alias in ICANN_ALIASES.items():
            self.findings.extend(replace(f, code=alias) for f in self._report.findings if f.code == ours)

    def has(self, *codes: str) -> bool:
        """Tell whether there is a finding with one of these codes."""
        return any(finding.code in codes for finding in self.findings)

    def is_aside(self, case: Case) -> bool:
        """Tell whether `case` is marked as skipped or not run."""
        return case in self._aside

    def skip(self, case: Case, reason: str) -> None:
        """Mark a case that does not apply to this registry."""
        self._aside.setdefault(case, (CaseStatus.SKIPPED, reason))

    def not_run(self, cases: Iterable[Case], reason: str) -> None:
        """Mark cases that apply but could not be run. The first reason given for a case is kept."""
        for case in cases:
            self._aside.setdefault(case, (CaseStatus.NOT_RUN, reason))

    def stop_after(self, case: Case, reason: str) -> None:
        """Mark every case after `case` as not run."""
        self.not_run(CASES[CASES.index(case) + 1 :], reason)

    def mark_partial(self, cases: Iterable[Case], check: str, reason: str) -> None:
        """Record that `check`, which is part of each of `cases`, was not run."""
        self._partial.setdefault((check, reason), []).extend(cases)

    def remark(self, case: Case, text: str) -> None:
        """Show `text` with the case, without changing its status."""
        self._remarks[case] = text

    def report(self, severities: Mapping[str, Severity]) -> RstReport:
        """Return the report. `severities` override those of findings, and never change a case's status."""
        errors = {code: Severity.ERROR for case in CASES if case not in self._aside for code in case.codes}
        findings = Findings(errors | dict(severities))
        findings.extend(self.findings)
        without_notes = _ordered(findings)
        for note in self._notes():
            findings.add(codes.CHECK_NOT_RUN.finding(note, object=PROFILE))
        return RstReport(
            **vars(replace(self._report, findings=_ordered(findings))),
            models=self.models,
            cases=[self._result(case) for case in CASES],
            findings_beside_cases=without_notes,
        )

    def _result(self, case: Case) -> CaseResult:
        if case in self._aside:
            status, reason = self._aside[case]
            return CaseResult(case.id, case.title, status, {}, (reason,))
        totals = {finding.code: finding.total for finding in self.findings if finding.code in case.codes}
        reasons = [_note(check, reason) for (check, reason), cases in self._partial.items() if case in cases]
        if totals:
            status = CaseStatus.FAILED
        elif reasons:
            status = CaseStatus.PARTLY_RUN
        else:
            status = CaseStatus.PASSED
        if case in self._remarks:
            reasons.append(self._remarks[case])
        return CaseResult(case.id, case.title, status, totals, tuple(reasons))

    def _notes(self) -> Iterator[str]:
        """Yield one message for each reason why cases, or checks within them, were not run."""
        by_reason: dict[str, list[Case]] = {}
        for case in CASES:
            if case in self._aside and self._aside[case][0] is CaseStatus.NOT_RUN:
                by_reason.setdefault(self._aside[case][1], []).append(case)
        for reason, cases in by_reason.items():
            yield _note(f"the profile {PROFILE}" if len(cases) == len(CASES) else _ids(cases), reason)
        for (check, reason), cases in self._partial.items():
            if run := [case for case in cases if case not in self._aside]:
                yield _note(f"{check} ({_ids(run)})", reason)


def _ordered(findings: Iterable[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda finding: (list(Severity).index(finding.severity), finding.code))


def _ids(cases: Iterable[Case]) -> str:
    return ", ".join(case.id for case in cases)


def _note(check: str, reason: str) -> str:
    return f"not run: {check}, because {reason}"
