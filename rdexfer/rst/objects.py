"""An object as the suite sees it, the same from either model, and where each model keeps its properties."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from lxml import etree

from rdexfer.model.namespaces import tag, token
from rdexfer.model.objects import (
    CONTACT,
    CONTENTS,
    DOMAIN,
    EPP_PARAMS,
    HOST,
    IDN_TABLE,
    NNDN,
    REGISTRAR,
    ObjectType,
)
from rdexfer.reader.schemas import SchemaSet
from rdexfer.reader.xml_split import XmlFragment
from rdexfer.rst import syntax


@dataclass(frozen=True)
class Property:
    name: str
    xml: str | None = None  # a child of the object; the object itself if only `attribute` is given
    csv: str | None = None
    table: str | None = None  # the child CSV file definition that holds it, if not the parent
    attribute: str | None = None  # of that element, in place of its text
    within: str | None = None  # the descendants of that element that hold the values


def _sponsor(prefix: str) -> tuple[Property, ...]:
    return Property("clID", f"{prefix}:clID", "rdeCsv:fClID"), Property("gurid", None, "csvRegistrar:fGurid")


PROPERTIES = {
    DOMAIN.name: (
        Property("name", "rdeDomain:name", "csvDomain:fName"),
        Property("roid", "rdeDomain:roid", "rdeCsv:fRoid"),
        Property("status", "rdeDomain:status", "csvDomain:fStatus", "domainStatuses", attribute="s"),
        Property("registrant", "rdeDomain:registrant", "rdeCsv:fRegistrant"),
        Property("hostObj", "rdeDomain:ns", "csvHost:fName", "domainNameServers", within="domain:hostObj"),
        Property("hostObj", None, "rdeCsv:fRoid", "domainNameServers"),
        Property(
            "hostAttr",
            "rdeDomain:ns",
            "csvHost:fName",
            "domainNameServersAddresses",
            within="domain:hostName",
        ),
        *_sponsor("rdeDomain"),
        Property("crDate", "rdeDomain:crDate", "rdeCsv:fCrDate"),
        Property("exDate", "rdeDomain:exDate", "rdeCsv:fExDate"),
    ),
    HOST.name: (
        Property("name", "rdeHost:name", "csvHost:fName"),
        Property("roid", "rdeHost:roid", "rdeCsv:fRoid"),
        Property("status", "rdeHost:status", "csvHost:fStatus", "hostStatuses", attribute="s"),
        Property("addr", "rdeHost:addr", "csvHost:fAddr", "hostAddresses"),
        Property("ip", "rdeHost:addr", "csvHost:fAddrVersion", "hostAddresses", attribute="ip"),
        *_sponsor("rdeHost"),
    ),
    CONTACT.name: (
        Property("id", "rdeContact:id", "csvContact:fId"),
        Property("roid", "rdeContact:roid", "rdeCsv:fRoid"),
        Property(
            "type", "rdeContact:postalInfo", "csvContact:fPostalType", "contactPostal", attribute="type"
        ),
        Property("cc", "rdeContact:postalInfo", "csvContact:fCc", "contactPostal", within="contact:cc"),
        Property("email", "rdeContact:email", "csvContact:fEmail"),
        *_sponsor("rdeContact"),
    ),
    REGISTRAR.name: (
        Property("id", "rdeRegistrar:id", "csvRegistrar:fId"),
        Property("name", "rdeRegistrar:name", "csvRegistrar:fName"),
        Property("gurid", "rdeRegistrar:gurid", "csvRegistrar:fGurid"),
    ),
    IDN_TABLE.name: (
        Property("id", None, "rdeCsv:fIdnTableId", attribute="id"),
        Property("url", "rdeIDN:url", "rdeCsv:fUrl"),
        Property("urlPolicy", "rdeIDN:urlPolicy"),
    ),
    NNDN.name: (
        Property("aName", "rdeNNDN:aName", "csvNNDN:fAName"),
        Property("nameState", "rdeNNDN:nameState", "csvNNDN:fNameState"),
    ),
    EPP_PARAMS.name: (
        Property("objURI", "rdeEppParams:objURI"),
        Property("extURI", "rdeEppParams:svcExtension", within="epp:extURI"),
    ),
}


@dataclass(slots=True)
class Object:
    kind: ObjectType
    model: str  # "xml" or "csv"
    values: dict[str, list[str]]  # by property, as tokens; "" stands for an empty or undefined CSV field
    file: str
    line: int

    def all(self, name: str) -> list[str]:
        return self.values.get(name, [])

    def one(self, name: str) -> str:
        found = self.values.get(name)
        return found[0] if found else ""

    @property
    def name(self) -> str:
        label = self.one(self.kind.label or "")
        # In CSV, an identifier that is not of its form may be another column's value, such as an address.
        if self.kind in (DOMAIN, HOST, NNDN):
            is_safe = syntax.is_host_name(label)
        else:
            is_safe = self.kind is IDN_TABLE or syntax.is_client_id(label)
        return f"{self.kind.name} {label if is_safe or self.model == 'xml' else ''}".strip()


class XmlReader:
    def __init__(self, profile: SchemaSet, unwanted: Collection[str]) -> None:
        self._kinds = profile.kinds
        # For each kind and each child's tag: the property's name, its attribute and its descendants' tag.
        self._children: dict[str, dict[str, list[tuple[str, str | None, str | None]]]] = {}
        self._attributes: dict[str, list[str]] = {}
        for kind, properties in PROPERTIES.items():
            children = self._children[kind] = {}
            self._attributes[kind] = [p.attribute for p in properties if p.attribute and not p.xml]
            for p in properties:
                if p.xml and p.name not in unwanted:
                    source = (p.name, p.attribute, p.within and tag(p.within))
                    children.setdefault(tag(p.xml), []).append(source)

    def objects(self, piece: XmlFragment, root: etree._Element) -> Iterator[Object]:
        for section in root.iterchildren(CONTENTS):
            for member in section:
                if kind := self._kinds.get(member.tag):
                    yield Object(kind, "xml", self._values(kind, member), piece.file, piece.line_of(member))

    def _values(self, kind: ObjectType, member: etree._Element) -> dict[str, list[str]]:
        values = {name: [token(member.get(name))] for name in self._attributes[kind.name]}
        children = self._children[kind.name]
        for child in member:
            for name, attribute, within in children.get(child.tag, ()):
                found = values.setdefault(name, [])
                if within:
                    found += [tidy(element.text) for element in child.iter(within)]
                else:
                    found.append(tidy(child.get(attribute) if attribute else child.text))
        return values


def tidy(text: str | None) -> str:
    """`token`, without its cost for the usual value."""
    return text if text and " " not in text and text.isprintable() else token(text)
