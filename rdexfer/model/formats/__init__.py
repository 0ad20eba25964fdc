"""The formats of a deposit: the RFCs', and two drafts that use the same namespaces for other contents."""

from collections.abc import Iterable

from rdexfer.model import codes
from rdexfer.model.envelope import FormatName
from rdexfer.model.findings import Finding
from rdexfer.model.formats.base import RFC, Format
from rdexfer.model.formats.draft_2011 import DRAFT_2011
from rdexfer.model.formats.draft_2013 import DRAFT_2013

__all__ = ["FORMATS", "RFC", "Format", "format_in"]

FORMATS: dict[FormatName, Format] = {format.name: format for format in (RFC, DRAFT_2011, DRAFT_2013)}


def format_in(findings: Iterable[Finding]) -> Format:
    """The format in which a deposit with these findings was verified."""
    named = {finding.object for finding in findings if finding.code == codes.DRAFT_FORMAT.name}
    return next((format for format in FORMATS.values() if format.name in named), RFC)
