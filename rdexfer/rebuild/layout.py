"""The tables of the SQLite export, and where each column comes from in the two models.

They are the CSV model's tables (RFC 9022 section 5), which hold the XML model's values as well.
"""

from dataclasses import dataclass, replace

from rdexfer.model.formats import Format
from rdexfer.model.formats.draft_2011 import IDN
from rdexfer.model.objects import CONTACT, DOMAIN, HOST, IDN_TABLE, NNDN, REGISTRAR, ObjectType

FORMAT_VERSION = 1


@dataclass(frozen=True)
class ExportColumn:
    name: str
    csv: str  # the field's local name, with a street's index after it
    xml: str  # local names from the row's element down, then "@name" for an attribute; "." is its own text


@dataclass(frozen=True)
class ExportTable:
    name: str
    kind: ObjectType
    rows: tuple[str, ...]  # paths from the object to the elements that are rows; none for the parent
    columns: tuple[ExportColumn, ...]  # a child table has its parent's key before these

    @property
    def names(self) -> list[str]:
        own = [column.name for column in self.columns]
        return [self.kind.name, *own, "extra"] if self.rows else [*own, "extra", "xml"]


def _table(name: str, kind: ObjectType, rows: str, columns: str) -> ExportTable:
    """A column is `name[:field][=path]`. The field is "fName" and the path "name" unless given."""
    parsed = []
    for column in columns.split():
        names, _, path = column.partition("=")
        own, _, field = names.partition(":")
        parsed.append(ExportColumn(own, field or f"f{own[0].upper()}{own[1:]}", path or own))
    return ExportTable(name, kind, tuple(rows.split()), tuple(parsed))


def _address(path: str) -> str:
    streets = f"street0={path}street street1={path}street#2 street2={path}street#3"
    return f"{streets} city={path}city sp={path}sp pc={path}pc cc={path}cc"


_UPDATED = "updatedDate:fUpDate=upDate"  # to SQL, "upDate" is a keyword
_CUSTODY = f"clID gurid crRr crID=crRr@client crDate upRr upID=upRr@client {_UPDATED} trDate"
_STATUS = "status=@s statusDescription=. lang=@lang"
_TRANSFER = "trStatus reRr reID=reRr@client reDate acRr acID=acRr@client acDate"
_PHONES = "voice voiceExt=voice@x fax faxExt=fax@x email"
_KEY = "flags protocol keyAlg pubKey"
_DISCLOSED = " ".join(f"disclose{part}{form}" for part in ("Name", "Org", "Addr") for form in ("Loc", "Int"))

TABLES = (
    _table("domain", DOMAIN, "", f"name roid uName idnTableId originalName registrant {_CUSTODY} exDate"),
    _table("domainContacts", DOMAIN, "contact", "contact:fId=. contactType=@type"),
    _table("domainStatuses", DOMAIN, "status rgpStatus", f"{_STATUS} rgpStatus"),
    _table("domainNameServers", DOMAIN, "ns/hostObj", "host:fName=. hostRoid:fRoid"),
    _table("domainNameServersAddresses", DOMAIN, "ns/hostAttr", "host:fName=hostName addr addrVersion"),
    _table("dnssec", DOMAIN, "secDNS", f"maxSigLife keyTag dsAlg=alg digestType digest {_KEY}"),
    _table("domainTransfer", DOMAIN, "trnData", f"{_TRANSFER} exDate"),
    _table("host", HOST, "", f"roid name {_CUSTODY}"),
    _table("hostStatuses", HOST, "status", _STATUS),
    _table("hostAddresses", HOST, "addr", "addr=. addrVersion=@ip"),
    _table("contact", CONTACT, "", f"id roid {_PHONES} {_CUSTODY}"),
    _table("contactStatuses", CONTACT, "status", _STATUS),
    _table("contactPostal", CONTACT, "postalInfo", f"postalType=@type name org {_address('addr/')}"),
    _table("contactTransfer", CONTACT, "trnData", _TRANSFER),
    _table(
        "contactDisclose",
        CONTACT,
        "disclose",
        f"discloseFlag=@flag {_DISCLOSED} discloseVoice discloseFax discloseEmail",
    ),
    _table(
        "registrar",
        REGISTRAR,
        "",
        f"id name gurid status {_address('postalInfo/addr/')} {_PHONES} url"
        f" whoisUrl=whoisInfo/url crDate {_UPDATED}",
    ),
    _table("idnLanguage", IDN_TABLE, "", "idnTableId=@id url urlPolicy"),
    _table(
        "NNDN",
        NNDN,
        "",
        "aName uName idnTableId originalName nameState mirroringNS=nameState@mirroringNS crDate",
    ),
    _table("idn", IDN, "", "aName uName type idnTableId roid canonicalRoid"),
)


def tables_in(format: Format) -> list[ExportTable]:
    """Those that `format` can fill, with its own names for what goes into them."""

    def spelled(table: ExportTable, name: str) -> str:
        return format.spellings.get(f"{table.name} {name}", format.spellings.get(name, name))

    return [
        ExportTable(
            table.name,
            kind,
            tuple(spelled(table, path) for path in table.rows),
            tuple(replace(c, csv=spelled(table, c.csv), xml=spelled(table, c.xml)) for c in table.columns),
        )
        for table in TABLES
        if (kind := format.kind(table.kind))
    ]
