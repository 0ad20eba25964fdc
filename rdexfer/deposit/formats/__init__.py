"""The formats of a deposit: the RFCs', and two drafts that use the same namespaces for other contents."""

from collections.abc import Iterable

from rdexfer.deposit.codes import contents as codes
from rdexfer.deposit.envelope import FormatName
from rdexfer.deposit.findings import Finding
from rdexfer.deposit.formats.base import RFC, Format
from rdexfer.deposit.formats.draft_2011 import DRAFT_2011
from rdexfer.deposit.formats.draft_2013 import DRAFT_2013

__all__ = ["FORMATS", "RFC", "Format", "format_in"]

FORMATS: dict[FormatName, Format] = {format.name: format for format in (RFC, DRAFT_2011, DRAFT_2013)}


def format_in(findings: Iterable[Finding]) -> Format:
    """The format in which a deposit with these findings was verified."""
    named = {finding.object for finding in findings if finding.code == codes.DRAFT_FORMAT.name}
    return next((format for format in FORMATS.values() if format.name in named), RFC)
