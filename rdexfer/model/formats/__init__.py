"""The formats of a deposit: the RFCs', and two drafts that use the same namespaces for other contents."""

from rdexfer.model.envelope import FormatName
from rdexfer.model.formats.base import RFC, Format
from rdexfer.model.formats.draft_2011 import DRAFT_2011
from rdexfer.model.formats.draft_2013 import DRAFT_2013

__all__ = ["FORMATS", "RFC", "Format"]

FORMATS: dict[FormatName, Format] = {format.name: format for format in (RFC, DRAFT_2011, DRAFT_2013)}
