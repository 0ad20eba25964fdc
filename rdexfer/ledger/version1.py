"""Reads the values that format version 1 kept inside other fields, in ledger rows and archive records."""

from collections.abc import Iterable

from rdexfer.model import codes
from rdexfer.model.envelope import FormatName
from rdexfer.model.findings import Finding

RULES_VERSION = 1
# An operator's request for a new verdict overwrote the digest of the verdict's inputs with this text.
REVERIFY_MARKER = "asked for by the operator"
LOST_DIGEST = ""  # takes the place of such a digest; None would mean that the verdict cannot change
DRAFT_FINDING = codes.DRAFT_FORMAT.name
_DRAFTS: tuple[FormatName, ...] = ("draft-2011", "draft-2013")


def format_from(findings: Iterable[Finding]) -> FormatName:
    """Return the deposit's format, which version 1 stored only as the object of a finding."""
    named = {finding.object for finding in findings if finding.code == DRAFT_FINDING}
    return next((name for name in _DRAFTS if name in named), "rfc")
