"""The marks of one run of the suite, and the report that they add up to."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from typing import Any

from rdexfer.model import codes
from rdexfer.model.findings import Finding, Findings, Severity
from rdexfer.rst.cases import CASES, COUNTS_AS, PROFILE, Case
from rdexfer.verify import Report


class CaseStatus(StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    SKIPPED = "skipped"  # ICANN too leaves it out for such a registry
    NOT_RUN = "not run"
    PARTLY_RUN = "partly run"  # what ran passed


@dataclass(frozen=True)
class CaseResult:
    id: str
    title: str
    status: CaseStatus
    codes: dict[str, int]  # how many findings of each code fail it
    reasons: tuple[str, ...]


@dataclass(frozen=True)
class Model:
    value: str
    inferred: bool


@dataclass(kw_only=True)
class RstReport(Report):
    models: dict[str, Model]  # "data_model" and "host_model", if the run came as far as needing them
    cases: list[CaseResult]

    @property
    def findings_beside_cases(self) -> list[Finding]:
        """Without the notes on what was not run, which repeat the cases' reasons."""
        notes = [f for f in self.findings if (f.code, f.object) == (codes.CHECK_NOT_RUN.name, PROFILE)]
        return [
            replace(f, total=f.total - len(notes)) if f.code == codes.CHECK_NOT_RUN.name else f
            for f in self.findings
            if f not in notes
        ]

    def to_json(self) -> dict[str, Any]:
        models = {name: asdict(model) for name, model in self.models.items()}
        profile = {"name": PROFILE, "data_model": None, "host_model": None} | models
        return super().to_json() | {"profile": profile, "cases": [asdict(case) for case in self.cases]}


class CaseResults:
    """A case passes unless it has a finding, a gap, or is set aside. It starts with `report`'s findings."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self.findings = Findings()
        self.findings.extend(report.findings)
        self.models: dict[str, Model] = {}
        self._aside: dict[Case, tuple[CaseStatus, str]] = {}
        self._gaps: dict[tuple[str, str], list[Case]] = {}
        self._remarks: dict[Case, str] = {}

    def restate(self) -> None:
        """Add, under ICANN's code, each finding that has a finer one of ours."""
        for ours, icanns in COUNTS_AS.items():
            self.findings.extend(replace(f, code=icanns) for f in self._report.findings if f.code == ours)

    def has(self, *codes: str) -> bool:
        return any(finding.code in codes for finding in self.findings)

    def is_aside(self, case: Case) -> bool:
        return case in self._aside

    def skip(self, case: Case, reason: str) -> None:
        self._aside.setdefault(case, (CaseStatus.SKIPPED, reason))

    def not_run(self, cases: Iterable[Case], reason: str) -> None:
        for case in cases:
            self._aside.setdefault(case, (CaseStatus.NOT_RUN, reason))

    def stop_after(self, case: Case, reason: str) -> None:
        self.not_run(CASES[CASES.index(case) + 1 :], reason)

    def gap(self, cases: Iterable[Case], check: str, reason: str) -> None:
        self._gaps.setdefault((check, reason), []).extend(cases)

    def remark(self, case: Case, text: str) -> None:
        self._remarks[case] = text

    def report(self, severities: Mapping[str, Severity]) -> RstReport:
        """`severities` change what a finding weighs, and never what its case is marked."""
        errors = {code: Severity.ERROR for case in CASES if case not in self._aside for code in case.codes}
        findings = Findings(errors | dict(severities))
        findings.extend(self.findings)
        for note in self._notes():
            findings.add(codes.CHECK_NOT_RUN.finding(note, object=PROFILE))
        ordered = sorted(findings, key=lambda f: (list(Severity).index(f.severity), f.code))
        cases = [self._result(case) for case in CASES]
        return RstReport(**vars(replace(self._report, findings=ordered)), models=self.models, cases=cases)

    def _result(self, case: Case) -> CaseResult:
        if case in self._aside:
            status, reason = self._aside[case]
            return CaseResult(case.id, case.title, status, {}, (reason,))
        codes = {finding.code: finding.total for finding in self.findings if finding.code in case.codes}
        gaps = [_note(check, reason) for (check, reason), cases in self._gaps.items() if case in cases]
        status = CaseStatus.FAILED if codes else CaseStatus.PARTLY_RUN if gaps else CaseStatus.PASSED
        remarks = [self._remarks[case]] if case in self._remarks else []
        return CaseResult(case.id, case.title, status, codes, (*gaps, *remarks))

    def _notes(self) -> Iterable[str]:
        unrun: dict[str, list[Case]] = {}
        for case in CASES:
            if case in self._aside and self._aside[case][0] is CaseStatus.NOT_RUN:
                unrun.setdefault(self._aside[case][1], []).append(case)
        for reason, cases in unrun.items():
            yield _note(f"the profile {PROFILE}" if len(cases) == len(CASES) else _ids(cases), reason)
        for (check, reason), cases in self._gaps.items():
            if judged := [case for case in cases if case not in self._aside]:
                yield _note(f"{check} ({_ids(judged)})", reason)


def _ids(cases: Iterable[Case]) -> str:
    return ", ".join(case.id for case in cases)


def _note(check: str, reason: str) -> str:
    return f"not run: {check}, because {reason}"
