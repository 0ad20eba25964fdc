"""Findings, their codes and severities, and a collection that lists only the first few of each code."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, asdict, dataclass, replace
from enum import StrEnum
from typing import Any

from rdexfer.errors import BadDeposit
from rdexfer.text import printable

MAX_FINDINGS_PER_CODE = 20


class Severity(StrEnum):
    """How much a finding weighs. Only an error makes a deposit invalid."""

    ERROR = "error"
    WARNING = "warning"
    INFO = "info"


class Stage(StrEnum):
    """The step that gives a finding."""

    CONTENTS = "contents"  # verifying the XML and CSV files
    DELIVERY = "delivery"  # sending, opening and archiving a sealed deposit
    RST = "rst"  # ICANN's acceptance tests


@dataclass(frozen=True)
class Code:
    """A kind of finding, with the severity it has unless the operator overrides it."""

    name: str
    result_code: int  # stands for it in a notice to ICANN (DVFN)
    severity: Severity = Severity.ERROR
    _: KW_ONLY
    stage: Stage
    # False where going on would be unsafe or meaningless, such as after a bad signature.
    adjustable: bool = True
    # For ICANN's acceptance tests (RST):
    rst_case: int | None = None  # the case that it fails: 7 for rde-07
    rst_critical: bool = False  # it ends ICANN's run
    rst_alias: "Code | None" = None  # ICANN's coarser code for the same fault

    def finding(
        self, message: str, *, object: str | None = None, file: str | None = None, line: int | None = None
    ) -> "Finding":
        """Return a finding of this code. Its text is made printable and cut to a safe length."""
        return Finding(
            self.name,
            self.severity,
            printable(message),
            object and printable(object, 300),
            file and printable(file, 300),
            line,
        )


@dataclass(frozen=True)
class Finding:
    """One fault or remark about a deposit, with the object and the place that it concerns."""

    code: str
    severity: Severity
    message: str
    object: str | None = None
    file: str | None = None
    line: int | None = None  # a line of XML, or a row of CSV
    total: int = 1  # how many findings have this code, listed or not

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"severity": self.severity.value}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Finding":
        known = {key: value for key, value in data.items() if key in cls.__dataclass_fields__}
        known["severity"] = Severity(data["severity"])
        return cls(**known)

    def __str__(self) -> str:
        place = ":".join(str(part) for part in (self.file, self.line) if part)
        where = ", ".join(part for part in (self.object, place) if part)
        return f"{self.code}: {self.message}" + (f" ({where})" if where else "")


class FatalFinding(BadDeposit):
    """A finding that ends the work on a deposit."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(finding)
        self.finding = finding


class Findings:
    """Collects findings: the first few of each code, with true totals and the operator's severities."""

    def __init__(self, severities: Mapping[str, Severity] | None = None) -> None:
        self._severities = severities or {}
        self._listed: dict[str, list[Finding]] = {}
        self._totals: Counter[str] = Counter()

    def add(self, finding: Finding) -> None:
        listed = self._listed.setdefault(finding.code, [])
        if len(listed) < MAX_FINDINGS_PER_CODE:
            listed.append(replace(finding, severity=self._severities.get(finding.code, finding.severity)))
        self._totals[finding.code] += 1

    def add_unlisted(self, code: Code, count: int) -> None:
        """Count findings that a caller did not spell out because the list for `code` is full."""
        self._totals[code.name] += count

    def extend(self, findings: Iterable[Finding]) -> None:
        """Add the findings of another collection, and carry over their totals."""
        unlisted: dict[str, int] = {}
        for finding in findings:
            self.add(finding)
            unlisted[finding.code] = unlisted.get(finding.code, finding.total) - 1
        self._totals.update({code: count for code, count in unlisted.items() if count > 0})

    @property
    def ok(self) -> bool:
        """Tell whether no finding is an error."""
        return all(finding.severity is not Severity.ERROR for finding in self)

    def __iter__(self) -> Iterator[Finding]:
        for code, listed in self._listed.items():
            for finding in listed:
                yield replace(finding, total=self._totals[code])
