"""Recognises a deposit's format. It is read as a draft only if it has something that the RFCs forbid."""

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
# In order of precedence: the first of these that a deposit has decides its format.
_MARKERS = (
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
    """Return the markers that one fragment of a deposit has."""
    return {marker for marker in _MARKERS if root.xpath(f"boolean({marker.path})", namespaces=URIS)}


def deciding(markers: Collection[FormatMarker]) -> FormatMarker | None:
    """Return the marker that decides the format, among those that a deposit has."""
    return next((marker for marker in _MARKERS if marker in markers), None)


def recognise(root: etree._Element, marker: FormatMarker | None, has_csv: bool) -> tuple[FormatName, ...]:
    """Return the formats that the deposit may be in. Only one without objects can be in both drafts."""
    if marker:
        return (marker.format,)
    if not ID_PREFIX.match(root.get("id", "")):
        return ("rfc",)
    if root.find(f"{tag('rde:deletes')}/*") is not None:
        return ("draft-2011",)
    if has_csv or root.find(tag("rde:rdeMenu")) is not None:
        return ("draft-2013",)
    return ("draft-2011", "draft-2013")
