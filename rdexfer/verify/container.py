"""Checks of what a deposit says about itself, and of its place in a chain (RFC 8909 section 5)."""

from calendar import SUNDAY
from collections.abc import Iterator
from dataclasses import replace

from rdexfer import clock
from rdexfer.model import codes
from rdexfer.model.counts import EXCUSED_URIS
from rdexfer.model.envelope import DepositType, normal_name
from rdexfer.model.findings import Code, Severity
from rdexfer.model.objects import HEADER
from rdexfer.reader.manifest import Manifest
from rdexfer.reader.xml_split import xml_misdeclaration
from rdexfer.verify.xml_fragment import NOT_UTC
from rdexfer.verify.xml_load import XmlContents

Problems = Iterator[tuple[Code, str]]


def envelope_problems(manifest: Manifest) -> Problems:
    """Yield what is wrong with the deposit's encoding, type, prevId and watermark."""
    envelope = manifest.envelope
    watermark = clock.rfc3339(envelope.watermark)
    if warning := xml_misdeclaration(manifest.xml):
        yield codes.ENCODING_SUSPECT, warning
    if envelope.watermark > clock.now():
        yield codes.WATERMARK_IN_FUTURE, f"the watermark {watermark} is in the future"
    if not manifest.written_watermark.endswith("Z"):
        yield codes.DATE_NOT_UTC, f"rde:watermark: {NOT_UTC}; it is taken as {watermark}"
    if envelope.type == DepositType.FULL and envelope.prev_id and not manifest.format.full_may_have_prev_id:
        yield codes.FULL_WITH_PREVID, f"a FULL builds on nothing, but its prevId is {envelope.prev_id}"
    if envelope.type == DepositType.DIFF and envelope.prev_id is None:
        yield codes.DIFF_WITHOUT_PREVID, "a DIFF must name the deposit before it in prevId"
    if envelope.type == DepositType.DIFF and envelope.watermark.weekday() == SUNDAY:
        yield codes.DIFF_ON_SUNDAY, f"the watermark {watermark} is on a Sunday, when ICANN expects a FULL"


def header_problems(manifest: Manifest, contents: XmlContents, expected_tld: str | None) -> Problems:
    """Yield what is wrong with the header, apart from the values of its counts."""
    envelope, headers = manifest.envelope, contents.tags[HEADER]
    if envelope.type == DepositType.FULL and contents.has_deletes:
        yield codes.FULL_WITH_DELETES, "a FULL may not have deletes; they are ignored"
    if not manifest.format.has_header:
        return
    if headers == 0:
        yield codes.HEADER_MISSING, "the deposit has no header"
        return
    if headers > 1:
        yield codes.MULTIPLE_HEADERS, f"the deposit has {headers} headers, expected one"
    if manifest.written_tld != envelope.tld:
        yield (
            codes.HEADER_TLD_NOT_NORMAL,
            f"the TLD is written {manifest.written_tld}, and taken as {envelope.tld}",
        )
    if expected_tld and envelope.tld and envelope.tld != normal_name(expected_tld):
        yield codes.HEADER_TLD_UNEXPECTED, f"the header's TLD is {envelope.tld}, expected {expected_tld}"
    if expected_tld and envelope.repository and not envelope.tld:
        # RFC 9022 section 5.9 allows it, and a registrar's deposit needs some name to be filed under.
        yield (
            replace(codes.HEADER_TLD_UNEXPECTED, severity=Severity.WARNING),
            f"the header names {envelope.repository} and no TLD, expected the TLD {expected_tld}",
        )
    menu, counted = set(manifest.menu) - EXCUSED_URIS, {count.uri for count in envelope.counts} - EXCUSED_URIS
    for uris, where in ((menu - counted, "menu"), (counted - menu, "header's counts")):
        if uris:
            yield codes.MENU_AND_HEADER_URIS_DIFFER, f"only in the {where}: {', '.join(sorted(uris))}"
