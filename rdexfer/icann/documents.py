"""The registry's report and the agent's notification (draft-lozano-icann-registry-interfaces-26).

They must be schema-valid whatever the deposit contains, since a DVFN may describe a malformed one.
"""

import functools
import logging
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from typing import Literal

from lxml import etree

from rdexfer.clock import rfc3339
from rdexfer.icann.results import result_code
from rdexfer.model.envelope import Count
from rdexfer.model.findings import Finding, Severity
from rdexfer.model.formats import RFC, Format
from rdexfer.model.names import MAX_REVISION
from rdexfer.model.namespaces import URIS, token
from rdexfer.resources import resource_dir
from rdexfer.text import printable

log = logging.getLogger(__name__)

NAMESPACES = {
    prefix: f"urn:ietf:params:xml:ns:{prefix}-1.0"
    for prefix in ("rdeNotification", "rdeReport", "rdeHeader", "iirdea")
}
_CSV_URIS = {uri for prefix, uri in URIS.items() if prefix.startswith("csv")}
_DOMAIN_URIS = URIS["rdeDomain"], URIS["csvDomain"]
MAX_NAME_CHARACTERS = 255

Element = etree._Element
_VALIDATING = threading.Lock()  # a schema has one error log for all its callers


@dataclass(frozen=True)
class DepositReport:
    """The facts about a deposit that a report states, alone or inside a notification."""

    tld: str
    id: str
    resend: int
    created: datetime
    kind: str  # FULL, DIFF or INCR
    watermark: datetime
    counts: Sequence[Count]
    format: Format = RFC


def with_verified_counts(r: DepositReport, verified: Mapping[str, int]) -> DepositReport:
    """Use the counts of verification if the header has none, or if its count of domains is not valid."""
    found = [Count(uri, value) for uri, value in verified.items()]
    claimed = [count for count in r.counts if count.uri in _DOMAIN_URIS]
    if claimed and all(map(_is_valid, claimed)):
        return r
    if not found:
        log.warning(
            "the report on deposit %s of %s may count too few domains: its header has no valid count, "
            "and verification could not count them",
            report_id(r),
            r.tld,
        )
        return r
    if not r.counts:
        return replace(r, counts=found)
    domains = [count for count in found if count.uri in _DOMAIN_URIS]
    return replace(r, counts=domains + [count for count in r.counts if count.uri not in _DOMAIN_URIS])


def report(r: DepositReport) -> bytes:
    """Return the XML of a registry's report."""
    root = etree.Element(_tag("rdeReport:report"), nsmap=NAMESPACES)
    _fill_report(root, r)
    return _serialize(root)


def notification(
    agent: str,
    status: Literal["DVPN", "DVFN", "DRFN"],
    day: date,
    *,
    report: DepositReport | None = None,
    findings: Sequence[Finding] = (),
    received: datetime | None = None,
    verified: datetime | None = None,
    last_full: date | None = None,
) -> bytes:
    """Return the XML of an agent's notification: passed (DVPN), failed (DVFN) or not received (DRFN).

    Only a DVFN has results, one for each code among the errors. A DRFN has no report.
    """
    root = etree.Element(_tag("rdeNotification:notification"), nsmap=NAMESPACES)
    _add(root, "rdeNotification:deaName", printable(agent)[:MAX_NAME_CHARACTERS])
    _add(root, "rdeNotification:version", "1")
    _add(root, "rdeNotification:repDate", day.isoformat())
    _add(root, "rdeNotification:status", status)
    if status == "DVFN":
        _add_results(root, [finding for finding in findings if finding.severity is Severity.ERROR])
    if received:
        _add(root, "rdeNotification:reDate", rfc3339(received))
    if verified:
        _add(root, "rdeNotification:vaDate", rfc3339(verified))
    if last_full:
        _add(root, "rdeNotification:lastFullDate", last_full.isoformat())
    if report and status != "DRFN":
        _fill_report(_add(root, "rdeReport:report"), report)
    return _serialize(root)


def report_id(r: DepositReport) -> str:
    """Return the deposit's id or, if the schema does not allow that id, its date and revision."""
    if r.id.isprintable() and _allows("id", token(r.id)):
        return token(r.id)
    return r.watermark.astimezone(UTC).date().isoformat().replace("-", "") + f"{_resend(r):03d}"


def id_of(document: bytes) -> str:
    """Return the id in a report's XML. The request's URL must have the same id."""
    return etree.fromstring(document).findtext("{*}id", "")


def _resend(r: DepositReport) -> int:
    return max(0, min(r.resend, MAX_REVISION))


def _fill_report(parent: Element, r: DepositReport) -> None:
    _add(parent, "rdeReport:id", report_id(r))
    _add(parent, "rdeReport:version", "1")
    _add(parent, "rdeReport:rydeSpecEscrow", r.format.container_spec)
    _add(parent, "rdeReport:rydeSpecMapping", r.format.mapping_spec)
    _add(parent, "rdeReport:resend", str(_resend(r)))
    _add(parent, "rdeReport:crDate", rfc3339(r.created))
    _add(parent, "rdeReport:kind", r.kind.upper())
    _add(parent, "rdeReport:watermark", rfc3339(r.watermark))
    header = _add(parent, "rdeHeader:header")
    _add(header, "rdeHeader:tld", r.tld)
    # ICANN refuses two counts for the same thing (code 2211), and a DVPN with no count of domains (2203).
    counts = list({(c.uri, c.rcdn, c.registrar_id): c for c in r.counts if _is_valid(c)}.values())
    if not any(count.uri in _DOMAIN_URIS for count in counts):
        is_csv = any(count.uri in _CSV_URIS for count in counts)
        counts.insert(0, Count(URIS["csvDomain" if is_csv else "rdeDomain"], 0))
    for count in counts:
        _add(header, "rdeHeader:count", str(count.value), **_attributes(count))


def _attributes(count: Count) -> dict[str, str]:
    attributes = {"uri": count.uri, "rcdn": count.rcdn, "registrarId": count.registrar_id}
    return {name: value for name, value in attributes.items() if value is not None}


def _is_valid(count: Count) -> bool:
    attributes = _attributes(count)
    return "".join(attributes.values()).isprintable() and _allows("count", str(count.value), **attributes)


def _allows(name: str, text: str, **attributes: str) -> bool:
    """Tell whether the schema allows a value.

    libxml2 decides, since its notions of a word character and a URI are not Python's.
    """
    element = etree.Element(name, attributes)
    element.text = text
    with _VALIDATING:
        return bool(_value_schema().validate(element))


@functools.cache
def _value_schema() -> etree.XMLSchema:
    schema = f"""<schema xmlns="{URIS["xs"]}" xmlns:rde="{URIS["rde"]}" xmlns:header="{URIS["rdeHeader"]}">
      <import namespace="{URIS["eppcom"]}" schemaLocation="eppcom-1.0.xsd"/>
      <import namespace="{URIS["rde"]}" schemaLocation="rde-1.0.xsd"/>
      <import namespace="{URIS["rdeHeader"]}" schemaLocation="rdeHeader-1.0.xsd"/>
      <element name="id" type="rde:depositIdType"/>
      <element name="count" type="header:countType"/>
    </schema>"""
    return etree.XMLSchema(etree.fromstring(schema, base_url=(resource_dir("schemas") / "x").as_uri()))


def _add_results(root: Element, errors: Sequence[Finding]) -> None:
    first = {finding.code: finding for finding in reversed(errors)}
    if not first:
        return
    results = _add(root, "rdeNotification:results")
    for code in dict.fromkeys(finding.code for finding in errors):
        finding = first[code]
        result = _add(results, "iirdea:result", code=str(result_code(code)))
        _add(result, "iirdea:msg", printable(code))
        more = f"; {finding.total} in all" if finding.total > 1 else ""
        _add(result, "iirdea:description", printable(str(finding).removeprefix(f"{code}: ")) + more)


def _tag(name: str) -> str:
    prefix, _, local = name.partition(":")
    return f"{{{NAMESPACES[prefix]}}}{local}"


def _add(parent: Element, name: str, text: str | None = None, **attributes: str) -> Element:
    element = etree.SubElement(parent, _tag(name), attributes)
    element.text = text
    return element


def _serialize(root: Element) -> bytes:
    etree.cleanup_namespaces(root)
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)
