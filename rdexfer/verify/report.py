"""What a caller asks of a verification, and what it gets back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any

from rdexfer.clock import rfc3339
from rdexfer.model.envelope import Envelope, FormatName
from rdexfer.model.findings import Finding, Severity
from rdexfer.reader.manifest import Manifest
from rdexfer.reader.xml_split import FRAGMENT_BYTES
from rdexfer.verify.batch_rules import ExtraRules, Scan


@dataclass(frozen=True)
class Options:
    """How to verify a deposit."""

    tld: str | None = None  # the TLD that the caller expects; used where the deposit names none
    format: FormatName | None = None  # None to recognise it from the deposit
    schemas: tuple[Path, ...] = ()  # the registry's profile (RFC 9022 section 7)
    severities: Mapping[str, Severity] = field(default_factory=dict)
    memory_mb: int = 512  # for DuckDB, which spills to scratch beyond it
    workers: int | None = None  # the usable cores
    scratch: Path | None = None  # the parent of a private temporary folder
    # How the XML is split into fragments. Neither changes the findings.
    piece_bytes: int = FRAGMENT_BYTES
    exact_cuts: bool = False
    # For an object type that a profile adds: the property that identifies it, by the type's name.
    object_keys: Mapping[str, str] = field(default_factory=dict)
    bulk_type: str | None = None  # "thin" or "thick-N" for a bulk data file, as in its name
    # Returns further rules for a deposit, to be applied to its XML objects in the same reading.
    extra_rules: Callable[[Manifest], ExtraRules | None] | None = None


class CheckType(StrEnum):
    """The checks that a caller can tell apart when they are skipped."""

    HEADER_COUNT = "header count"  # one of the header's counts, where the others were compared
    FAILED_BASE = "failed base"  # all that need the base, which was given but has failed
    UNKNOWN_BASE = "unknown base"  # those that need the base, which is not known in full
    OTHER = "other"


@dataclass(frozen=True)
class SkippedCheck:
    """A check that did not run. Each is also a finding, for people to read."""

    type: CheckType
    description: str
    reason: str


@dataclass
class Report:
    """The result of verifying one deposit."""

    file: Path
    envelope: Envelope | None  # None if it cannot be read
    # Objects by namespace: the registry's totals, or the deposit's own if its base is unknown.
    counts: dict[str, int]
    findings: list[Finding]
    skipped: tuple[SkippedCheck, ...] = ()
    # The rules that `Options.extra_rules` gave, and what they found. That is not among `findings`.
    extra: tuple[ExtraRules, Scan] | None = field(default=None, compare=False, repr=False)

    @property
    def ok(self) -> bool:
        """Return whether no finding is an error."""
        return all(finding.severity is not Severity.ERROR for finding in self.findings)

    @property
    def is_verified(self) -> bool:
        """Return whether it has no error, and does not build on a deposit that has one."""
        return self.ok and all(check.type is not CheckType.FAILED_BASE for check in self.skipped)

    def to_json(self) -> dict[str, Any]:
        envelope = self.envelope
        return {
            "file": str(self.file),
            "ok": self.ok,
            "verified": self.is_verified and envelope is not None,
            "format": envelope and envelope.format,
            "tld": envelope and envelope.tld,
            "id": envelope and envelope.id,
            "prev_id": envelope and envelope.prev_id,
            "type": envelope and envelope.type,
            "watermark": envelope and rfc3339(envelope.watermark),
            "counts": self.counts,
            "findings": [finding.to_json() for finding in self.findings],
        }
