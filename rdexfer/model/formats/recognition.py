"""Tells a deposit's format. A draft takes something that the RFCs forbid; an absence proves nothing."""

from collections.abc import Collection
from dataclasses import dataclass

from lxml import etree

from rdexfer.model.envelope import FormatName
from rdexfer.model.formats.draft_2011 import ID_PREFIX
from rdexfer.model.namespaces import URIS, tag


@dataclass(frozen=True)
class FormatMarker:
    """Something that the schemas of only one format allow."""

    format: FormatName
    what: str
    path: str  # XPath from the root


def _members(names: str) -> str:
    return " | ".join(f"rde:contents/{name}" for name in names.split())


_CSV = "rde:contents/*/rdeCsv:csv"
_HEADER = FormatMarker("rfc", "a header", _members("rdeHeader:header"))
# The first that a deposit shows decides.
_SIGNS = (
    _HEADER,
    FormatMarker("draft-2013", "a csvDelete element", "rde:deletes/rdeCsv:csvDelete"),
    FormatMarker("draft-2013", "a sep element", f"{_CSV}/rdeCsv:sep"),
    FormatMarker(
        "draft-2011",
        "objects in wrappers",
        _members(
            "rdeDomain:contents rdeHost:contents rdeContact:contents rdeRegistrar:contents rdeIDN:contents"
        ),
    ),
    FormatMarker(
        "rfc",
        "objects without wrappers",
        _members("rdeDomain:* rdeHost:* rdeContact:* rdeRegistrar:* rdeIDN:* rdeNNDN:* rdePolicy:*"),
    ),
    FormatMarker(
        "rfc",
        "RFC 9022's CSV definitions",
        f"rde:deletes/*/rdeCsv:csv | {_CSV}/@sep | {_CSV}/*/*/@parent | {_CSV}/*/*/@cksumAlg",
    ),
    FormatMarker("draft-2013", "an fLanguage field", f"{_CSV}/rdeCsv:fields/rdeCsv:fLanguage"),
    FormatMarker(
        "draft-2013", "a cksum with a size", f"{_CSV}/*/rdeCsv:file[contains(normalize-space(@cksum), ' ')]"
    ),
)


def markers_in(root: etree._Element) -> set[FormatMarker]:
    """Those that one piece of a deposit shows."""
    return {sign for sign in _SIGNS if root.xpath(f"boolean({sign.path})", namespaces=URIS)}


def deciding(signs: Collection[FormatMarker]) -> FormatMarker | None:
    return next((sign for sign in _SIGNS if sign in signs), None)


def recognise(root: etree._Element, sign: FormatMarker | None, has_csv: bool) -> tuple[FormatName, ...]:
    """The formats that the deposit may be in. Only one without objects can be in both drafts."""
    if sign:
        return (sign.format,)
    if not ID_PREFIX.match(root.get("id", "")):
        return ("rfc",)
    if root.find(f"{tag('rde:deletes')}/*") is not None:
        return ("draft-2011",)
    if has_csv or root.find(tag("rde:rdeMenu")) is not None:
        return ("draft-2013",)
    return ("draft-2011", "draft-2013")
