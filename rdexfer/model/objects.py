"""The objects of RFC 9022 section 5, as data: how each is named, identified and deleted in both models."""

from dataclasses import dataclass
from enum import Enum, auto

from rdexfer.model.namespaces import URIS, tag


class Comparison(Enum):
    """When two values are the same."""

    TOKEN = auto()
    DNS_NAME = auto()  # whatever their case
    NUMBER = auto()  # whatever their leading zeros


@dataclass(frozen=True)
class Field:
    """An identifier of an object, or its reference to another. Never personal data."""

    name: str
    xml: str | None  # the element's tag, or "@name" for an attribute of the object
    csv: str | None  # the tag of the CSV field
    form: Comparison = Comparison.TOKEN
    table: str | None = None  # the child CSV file definition that holds it, if not the parent
    many: bool = False
    shown: str | None = None  # what findings call it, if not `name`


@dataclass(frozen=True)
class CsvTable:
    """A CSV file definition."""

    name: str
    # The fields that MUST be used. Each entry is a choice, and each choice a set of tags.
    needs: tuple[tuple[frozenset[str], ...], ...]
    filled: frozenset[str] = frozenset()  # fields whose isRequired "MUST equal true"
    for_every_parent: bool = False  # the XML model requires what it holds
    row_key: tuple[str, ...] = ()  # see `Format.loose_children`


@dataclass(frozen=True)
class ObjectType:
    name: str
    xml_tag: str
    xml_head: str  # the head of its substitution group (section 7)
    csv_uri: str | None = None
    key: tuple[str, ...] = ()  # the first of these fields that has a value identifies the object
    deleted_by: tuple[str, ...] = ()
    fields: tuple[Field, ...] = ()
    tables: tuple[CsvTable, ...] = ()  # the parent first; deletes use its name too
    # A field that, together with the last key field, identifies an object whose earlier key fields are
    # empty. The draft of 2013 identifies a host without a ROID by name and sponsor.
    key_qualifier: str | None = None

    @property
    def xml_uri(self) -> str:
        return self.xml_tag[1:].partition("}")[0]

    @property
    def xml_delete(self) -> str:
        return f"{{{self.xml_uri}}}delete"

    @property
    def label(self) -> str | None:
        """The field by which people know the object."""
        return self.fields[0].name if self.fields else None

    def field(self, name: str) -> Field:
        return next(field for field in self.fields if field.name == name)

    def table(self, name: str) -> CsvTable | None:
        return next((table for table in self.tables if table.name == name), None)

    def delete_tag(self, field: Field) -> str:
        """The child of `xml_delete` that names an object by `field`."""
        return f"{{{self.xml_uri}}}{field.name}"


def _own(
    prefix: str, name: str, csv: str, form: Comparison = Comparison.TOKEN, table: str | None = None
) -> Field:
    return Field(name, tag(f"{prefix}:{name}"), tag(csv), form, table)


def _registrars(prefix: str, transfer_table: str | None = None) -> tuple[Field, ...]:
    transfer = (("reRr", "rdeCsv:fReRr"), ("acRr", "rdeCsv:fAcRr")) if transfer_table else ()
    return (
        _own(prefix, "clID", "rdeCsv:fClID"),
        Field("gurid", None, tag("csvRegistrar:fGurid"), Comparison.NUMBER),
        _own(prefix, "crRr", "rdeCsv:fCrRr"),
        _own(prefix, "upRr", "rdeCsv:fUpRr"),
        *(_own(prefix, name, csv, table=transfer_table) for name, csv in transfer),
    )


def _table(name: str, needs: str, filled: str = "", for_every_parent: bool = False) -> CsvTable:
    """`needs` lists fields, with "|" between choices and "+" between fields that go together."""
    choices = tuple(
        tuple(frozenset(map(tag, choice.split("+"))) for choice in need.split("|")) for need in needs.split()
    )
    return CsvTable(name, choices, frozenset(map(tag, filled.split())), for_every_parent)


_SPONSOR = "rdeCsv:fClID|csvRegistrar:fGurid"
_TRANSFER = "rdeCsv:fTrStatus rdeCsv:fReRr rdeCsv:fReDate rdeCsv:fAcRr rdeCsv:fAcDate"
_DS_DATA = "csvDomain:fKeyTag+csvDomain:fDsAlg+csvDomain:fDigestType+csvDomain:fDigest"
_KEY_DATA = "csvDomain:fFlags+csvDomain:fProtocol+csvDomain:fKeyAlg+csvDomain:fPubKey"
_ADDRESS = "csvHost:fAddr csvHost:fAddrVersion"
_POSTAL = "csvContact:fPostalType csvContact:fName csvContact:fStreet csvContact:fCity csvContact:fCc"
_IDN_TABLE = "rdeCsv:fIdnTableId rdeCsv:fUrl"

DOMAIN = ObjectType(
    "domain",
    tag("rdeDomain:domain"),
    tag("rdeDomain:abstractDomain"),
    URIS["csvDomain"],
    key=("name",),
    deleted_by=("name",),
    fields=(
        _own("rdeDomain", "name", "csvDomain:fName", Comparison.DNS_NAME),
        _own("rdeDomain", "roid", "rdeCsv:fRoid"),
        _own("rdeDomain", "idnTableId", "rdeCsv:fIdnTableId"),
        _own("rdeDomain", "registrant", "rdeCsv:fRegistrant"),
        Field(
            "contact",
            tag("rdeDomain:contact"),
            tag("csvContact:fId"),
            Comparison.TOKEN,
            "domainContacts",
            True,
        ),
        Field(
            "hostObj",
            tag("domain:hostObj"),
            tag("csvHost:fName"),
            Comparison.DNS_NAME,
            "domainNameServers",
            True,
        ),
        Field("hostRoid", None, tag("rdeCsv:fRoid"), table="domainNameServers"),
        *_registrars("rdeDomain", "domainTransfer"),
    ),
    tables=(
        _table("domain", f"csvDomain:fName rdeCsv:fRoid {_SPONSOR}"),
        _table("domainContacts", "csvDomain:fName csvDomain:fContactType csvContact:fId"),
        _table("domainStatuses", "csvDomain:fName csvDomain:fStatus", for_every_parent=True),
        _table("domainNameServers", "csvDomain:fName csvHost:fName|rdeCsv:fRoid"),
        _table("domainNameServersAddresses", "csvDomain:fName csvHost:fName"),
        _table("dnssec", f"csvDomain:fName {_DS_DATA}|{_KEY_DATA}"),
        _table("domainTransfer", f"csvDomain:fName {_TRANSFER}"),
    ),
)
# A host keeps its ROID when it is renamed, and two hosts may share a name (section 5.2.1.2).
HOST = ObjectType(
    "host",
    tag("rdeHost:host"),
    tag("rdeHost:abstractHost"),
    URIS["csvHost"],
    key=("roid",),
    deleted_by=("roid", "name"),
    fields=(
        _own("rdeHost", "name", "csvHost:fName", Comparison.DNS_NAME),
        _own("rdeHost", "roid", "rdeCsv:fRoid"),
        *_registrars("rdeHost"),
    ),
    tables=(
        _table("host", "csvHost:fName rdeCsv:fRoid"),
        _table("hostStatuses", "rdeCsv:fRoid csvHost:fStatus", for_every_parent=True),
        _table("hostAddresses", f"rdeCsv:fRoid {_ADDRESS}", filled=_ADDRESS),
    ),
)
CONTACT = ObjectType(
    "contact",
    tag("rdeContact:contact"),
    tag("rdeContact:abstractContact"),
    URIS["csvContact"],
    key=("id",),
    deleted_by=("id",),
    fields=(
        _own("rdeContact", "id", "csvContact:fId"),
        _own("rdeContact", "roid", "rdeCsv:fRoid"),
        *_registrars("rdeContact", "contactTransfer"),
    ),
    tables=(
        _table("contact", f"csvContact:fId csvContact:fEmail rdeCsv:fRoid {_SPONSOR}"),
        _table("contactStatuses", "csvContact:fId csvContact:fStatus", for_every_parent=True),
        _table("contactPostal", f"csvContact:fId {_POSTAL}", for_every_parent=True),
        _table("contactTransfer", f"csvContact:fId {_TRANSFER}"),
        _table("contactDisclose", "csvContact:fId"),
    ),
)
REGISTRAR = ObjectType(
    "registrar",
    tag("rdeRegistrar:registrar"),
    tag("rdeRegistrar:abstractRegistrar"),
    URIS["csvRegistrar"],
    key=("id", "gurid"),
    deleted_by=("id", "gurid"),
    fields=(
        _own("rdeRegistrar", "id", "csvRegistrar:fId"),
        _own("rdeRegistrar", "gurid", "csvRegistrar:fGurid", Comparison.NUMBER),
    ),
    tables=(_table("registrar", "csvRegistrar:fId|csvRegistrar:fGurid csvRegistrar:fName"),),
)
IDN_TABLE = ObjectType(
    "idnTableRef",
    tag("rdeIDN:idnTableRef"),
    tag("rdeIDN:idnTableRef"),
    URIS["csvIDN"],
    key=("id",),
    deleted_by=("id",),
    fields=(Field("id", "@id", tag("rdeCsv:fIdnTableId")),),
    tables=(_table("idnLanguage", _IDN_TABLE, filled=_IDN_TABLE),),
)
NNDN = ObjectType(
    "NNDN",
    tag("rdeNNDN:NNDN"),
    tag("rdeNNDN:abstractNNDN"),
    URIS["csvNNDN"],
    key=("aName",),
    deleted_by=("aName",),
    fields=(
        _own("rdeNNDN", "aName", "csvNNDN:fAName", Comparison.DNS_NAME),
        _own("rdeNNDN", "idnTableId", "rdeCsv:fIdnTableId"),
    ),
    tables=(_table("NNDN", "csvNNDN:fAName csvNNDN:fNameState"),),
)
# There is at most one (section 5.7), so it needs no key: a newer one replaces it.
EPP_PARAMS = ObjectType("eppParams", tag("rdeEppParams:eppParams"), tag("rdeEppParams:abstractEppParams"))

OBJECT_TYPES = (DOMAIN, HOST, CONTACT, REGISTRAR, IDN_TABLE, NNDN, EPP_PARAMS)

DEPOSIT = tag("rde:deposit")
DELETES = tag("rde:deletes")
CONTENTS = tag("rde:contents")
EXTENSION = tag("rde:extension")
CSV = tag("rdeCsv:csv")
CSV_DELETE = tag("rdeCsv:csvDelete")
HEADER = tag("rdeHeader:header")
POLICY = tag("rdePolicy:policy")
