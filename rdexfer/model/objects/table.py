"""The object types of RFC 9022 section 5, with the place of each property in both models.

A property reads `Property(name, XPath from the object, CSV field, comparison)`; `types` explains the rest.
Properties are in the order of the XML schema. To add a type, describe it here and list it in `OBJECT_TYPES`.
"""

from dataclasses import replace

from rdexfer.model import codes
from rdexfer.model.findings import Code
from rdexfer.model.namespaces import URIS, tag
from rdexfer.model.objects.types import Comparison, CsvTable, ForeignKey, ObjectType, Property, XmlValue

_DNS_NAME, _NUMBER, _TEXT = Comparison.DNS_NAME, Comparison.NUMBER, Comparison.TEXT
_DATE, _BOOLEAN = Comparison.DATE_TIME, Comparison.BOOLEAN

_Choice = tuple[frozenset[str], ...]


def _one_of(*choices: str | tuple[str, ...]) -> _Choice:
    """Return a choice between CSV fields, in which a tuple stands for fields that go together."""
    groups = [(choice,) if isinstance(choice, str) else choice for choice in choices]
    return tuple(frozenset(map(tag, group)) for group in groups)


def _csv_table(
    name: str, *needs: str | _Choice, filled: tuple[str, ...] = (), for_every_parent: bool = False
) -> CsvTable:
    """Return a CSV table whose definitions must have the fields in `needs`."""
    choices = tuple(_one_of(need) if isinstance(need, str) else need for need in needs)
    return CsvTable(name, choices, frozenset(map(tag, filled)), for_every_parent)


def _child_rows(table: str, xml_rows: str, *properties: Property, many: bool = True) -> list[Property]:
    """Put `properties` in the child table `table`, which has a row for each element of `xml_rows`."""
    return [replace(each, table=table, xml_rows=xml_rows, many=many) for each in properties]


def _identifier(
    name: str,
    xml: str | None,
    csv: str,
    form: Comparison = Comparison.TOKEN,
    *,
    refers_to: ForeignKey | None = None,
    duplicate: Code | None = None,
) -> Property:
    """Return a property that the verifier keeps. It must not be personal data."""
    return Property(name, xml, csv, form, identifier=True, refers_to=refers_to, duplicate=duplicate)


# Groups of properties that several types have. `prefix` is that of the type's XML namespace.


def _registrar(name: str, xml: str, csv: str, unknown: Code) -> Property:
    """Return a reference to a registrar by its id."""
    return _identifier(name, xml, csv, refers_to=ForeignKey("registrar", "id", unknown))


def _sponsor(prefix: str, unknown: Code) -> list[Property]:
    """Return the sponsoring registrar, which the CSV model may name by its GURID instead of its id."""
    by_gurid = ForeignKey("registrar", "gurid", unknown)
    return [
        _registrar("clID", f"{prefix}:clID", "rdeCsv:fClID", unknown),
        _identifier("gurid", None, "csvRegistrar:fGurid", _NUMBER, refers_to=by_gurid),
    ]


def _created(prefix: str, unknown: Code) -> list[Property]:
    """Return the registrar and the client that created the object, and the date."""
    return [
        _registrar("crRr", f"{prefix}:crRr", "rdeCsv:fCrRr", unknown),
        Property("crID", f"{prefix}:crRr/@client", "rdeCsv:fCrID"),
        Property("crDate", f"{prefix}:crDate", "rdeCsv:fCrDate", _DATE),
    ]


def _updated(prefix: str, unknown: Code) -> list[Property]:
    """Return the registrar and the client that last updated the object, and the date."""
    return [
        _registrar("upRr", f"{prefix}:upRr", "rdeCsv:fUpRr", unknown),
        Property("upID", f"{prefix}:upRr/@client", "rdeCsv:fUpID"),
        Property("upDate", f"{prefix}:upDate", "rdeCsv:fUpDate", _DATE),
    ]


def _transfer(prefix: str, unknown_requester: Code, unknown_actor: Code) -> list[Property]:
    """Return the state of the object's last transfer request."""
    within = f"{prefix}:trnData/{prefix}"
    return [
        Property("trStatus", f"{within}:trStatus", "rdeCsv:fTrStatus"),
        _registrar("reRr", f"{within}:reRr", "rdeCsv:fReRr", unknown_requester),
        Property("reID", f"{within}:reRr/@client", "rdeCsv:fReID"),
        Property("reDate", f"{within}:reDate", "rdeCsv:fReDate", _DATE),
        _registrar("acRr", f"{within}:acRr", "rdeCsv:fAcRr", unknown_actor),
        Property("acID", f"{within}:acRr/@client", "rdeCsv:fAcID"),
        Property("acDate", f"{within}:acDate", "rdeCsv:fAcDate", _DATE),
    ]


def _status_text(*elements: str) -> list[Property]:
    """Return the description that a status may have, and its language."""
    languages = " | ".join(f"{element}/@lang" for element in elements)
    return [
        Property("statusDescription", " | ".join(elements), "rdeCsv:fStatusDescription", _TEXT),
        Property("lang", languages, "rdeCsv:fLang", xml_default="en"),
    ]


def _ip_address(element: str) -> list[Property]:
    return [
        Property("addr", element, "csvHost:fAddr", Comparison.IP_ADDRESS),
        Property("addrVersion", f"{element}/@ip", "csvHost:fAddrVersion", xml_default="v4"),
    ]


def _postal_address(element: str, prefix: str) -> list[Property]:
    """Return the lines of the address in `element`, whose children have the prefix `prefix`."""
    within = f"{element}/{prefix}"
    streets = [
        Property(
            f"street{n}",
            f"{within}:street[{n + 1}]",
            "csvContact:fStreet",
            _TEXT,
            csv_index=n,
            may_be_empty=True,
        )
        for n in range(3)
    ]
    return [
        *streets,
        Property("city", f"{within}:city", "csvContact:fCity", _TEXT),
        Property("sp", f"{within}:sp", "csvContact:fSp", _TEXT, may_be_empty=True),
        Property("pc", f"{within}:pc", "csvContact:fPc", may_be_empty=True),
        Property("cc", f"{within}:cc", "csvContact:fCc"),
    ]


def _phones_and_email(prefix: str) -> list[Property]:
    return [
        Property("voice", f"{prefix}:voice", "csvContact:fVoice", may_be_empty=True),
        Property("voiceExt", f"{prefix}:voice/@x", "csvContact:fVoiceExt", may_be_empty=True),
        Property("fax", f"{prefix}:fax", "csvContact:fFax", may_be_empty=True),
        Property("faxExt", f"{prefix}:fax/@x", "csvContact:fFaxExt", may_be_empty=True),
        Property("email", f"{prefix}:email", "csvContact:fEmail"),
    ]


def _idn(prefix: str, original_name_field: str) -> list[Property]:
    """Return the properties of an internationalized name."""
    table = ForeignKey("idnTableRef", "id", codes.IDN_OBJECT_MISSING)
    return [
        Property("uName", f"{prefix}:uName", "rdeCsv:fUName"),
        _identifier("idnTableId", f"{prefix}:idnTableId", "rdeCsv:fIdnTableId", refers_to=table),
        Property("originalName", f"{prefix}:originalName", original_name_field, _DNS_NAME),
    ]


_SPONSOR_FIELD = _one_of("rdeCsv:fClID", "csvRegistrar:fGurid")
_TRANSFER_FIELDS = ("rdeCsv:fTrStatus", "rdeCsv:fReRr", "rdeCsv:fReDate", "rdeCsv:fAcRr", "rdeCsv:fAcDate")


# Section 5.1

_HOST_OBJ = "rdeDomain:ns/domain:hostObj"
_HOST_ATTR = "rdeDomain:ns/domain:hostAttr"
_DS_DATA = "rdeDomain:secDNS/secDNS:dsData"
_KEY_DATA = "rdeDomain:secDNS/secDNS:keyData"
_DS_FIELDS = ("csvDomain:fKeyTag", "csvDomain:fDsAlg", "csvDomain:fDigestType", "csvDomain:fDigest")
_KEY_FIELDS = ("csvDomain:fFlags", "csvDomain:fProtocol", "csvDomain:fKeyAlg", "csvDomain:fPubKey")


def _in_key_data(element: str) -> str:
    """Return the paths to a part of a DNSSEC key, which is in a DS record or stands alone (RFC 5910)."""
    return f"{_DS_DATA}/secDNS:keyData/{element} | {_KEY_DATA}/{element}"


DOMAIN = ObjectType(
    "domain",
    tag("rdeDomain:domain"),
    tag("rdeDomain:abstractDomain"),
    URIS["csvDomain"],
    key=("name",),
    deleted_by=("name",),
    duplicate=codes.DOMAIN_HAS_NON_UNIQUE_NAME,
    is_registered_name=True,
    properties=(
        _identifier("name", "rdeDomain:name", "csvDomain:fName", _DNS_NAME),
        _identifier("roid", "rdeDomain:roid", "rdeCsv:fRoid", duplicate=codes.DOMAIN_HAS_NON_UNIQUE_ROID),
        *_idn("rdeDomain", "csvDomain:fOriginalName"),
        *_child_rows(
            "domainStatuses",
            "rdeDomain:status | rdeDomain:rgpStatus",
            Property("status", "rdeDomain:status/@s", "csvDomain:fStatus"),
            *_status_text("rdeDomain:status", "rdeDomain:rgpStatus"),
            Property("rgpStatus", "rdeDomain:rgpStatus/@s", "csvDomain:fRgpStatus"),
        ),
        _identifier(
            "registrant",
            "rdeDomain:registrant",
            "rdeCsv:fRegistrant",
            refers_to=ForeignKey("contact", "id", codes.DOMAIN_HAS_INVALID_REGISTRANT),
        ),
        *_child_rows(
            "domainContacts",
            "rdeDomain:contact",
            _identifier(
                "contact",
                "rdeDomain:contact",
                "csvContact:fId",
                refers_to=ForeignKey("contact", "id", codes.DOMAIN_HAS_MISSING_CONTACT),
            ),
            Property("contactType", "rdeDomain:contact/@type", "csvDomain:fContactType"),
        ),
        *_child_rows(
            "domainNameServers",
            _HOST_OBJ,
            _identifier(
                "hostObj",
                _HOST_OBJ,
                "csvHost:fName",
                _DNS_NAME,
                refers_to=ForeignKey("host", "name", codes.DOMAIN_HAS_MISSING_NAMESERVER),
            ),
            # Without its host object a name still delegates, but a ROID names nothing.
            _identifier(
                "hostRoid",
                None,
                "rdeCsv:fRoid",
                refers_to=ForeignKey("host", "roid", codes.DOMAIN_HAS_UNKNOWN_HOST_ROID),
            ),
        ),
        *_child_rows(
            "domainNameServersAddresses",
            f"{_HOST_ATTR} | {_HOST_ATTR}/domain:hostAddr",
            Property("hostName", f"{_HOST_ATTR}/domain:hostName", "csvHost:fName", _DNS_NAME),
            *_ip_address(f"{_HOST_ATTR}/domain:hostAddr"),
        ),
        *_sponsor("rdeDomain", codes.DOMAIN_HAS_INVALID_CLID),
        *_created("rdeDomain", codes.DOMAIN_HAS_INVALID_CRRR),
        Property("exDate", "rdeDomain:exDate", "rdeCsv:fExDate", _DATE),
        *_updated("rdeDomain", codes.DOMAIN_HAS_INVALID_UPRR),
        *_child_rows(
            "dnssec",
            f"rdeDomain:secDNS | {_DS_DATA} | {_KEY_DATA}",
            Property("maxSigLife", "rdeDomain:secDNS/secDNS:maxSigLife", "csvDomain:fMaxSigLife", _NUMBER),
            Property("keyTag", f"{_DS_DATA}/secDNS:keyTag", "csvDomain:fKeyTag", _NUMBER),
            Property("dsAlg", f"{_DS_DATA}/secDNS:alg", "csvDomain:fDsAlg", _NUMBER),
            Property("digestType", f"{_DS_DATA}/secDNS:digestType", "csvDomain:fDigestType", _NUMBER),
            Property("digest", f"{_DS_DATA}/secDNS:digest", "csvDomain:fDigest", Comparison.HEX),
            Property("flags", _in_key_data("secDNS:flags"), "csvDomain:fFlags", _NUMBER),
            Property("protocol", _in_key_data("secDNS:protocol"), "csvDomain:fProtocol", _NUMBER),
            Property("keyAlg", _in_key_data("secDNS:alg"), "csvDomain:fKeyAlg", _NUMBER),
            Property("pubKey", _in_key_data("secDNS:pubKey"), "csvDomain:fPubKey", Comparison.BASE64),
        ),
        Property("trDate", "rdeDomain:trDate", "rdeCsv:fTrDate", _DATE),
        *_child_rows(
            "domainTransfer",
            "rdeDomain:trnData",
            *_transfer("rdeDomain", codes.DOMAIN_HAS_INVALID_RERR, codes.DOMAIN_HAS_INVALID_ACRR),
            Property("transferExDate", "rdeDomain:trnData/rdeDomain:exDate", "rdeCsv:fExDate", _DATE),
            many=False,
        ),
    ),
    tables=(
        _csv_table("domain", "csvDomain:fName", "rdeCsv:fRoid", _SPONSOR_FIELD),
        _csv_table("domainContacts", "csvDomain:fName", "csvDomain:fContactType", "csvContact:fId"),
        _csv_table("domainStatuses", "csvDomain:fName", "csvDomain:fStatus", for_every_parent=True),
        _csv_table("domainNameServers", "csvDomain:fName", _one_of("csvHost:fName", "rdeCsv:fRoid")),
        _csv_table("domainNameServersAddresses", "csvDomain:fName", "csvHost:fName"),
        _csv_table("dnssec", "csvDomain:fName", _one_of(_DS_FIELDS, _KEY_FIELDS)),
        _csv_table("domainTransfer", "csvDomain:fName", *_TRANSFER_FIELDS),
    ),
)


# Section 5.2

_ADDRESS_FIELDS = ("csvHost:fAddr", "csvHost:fAddrVersion")

HOST = ObjectType(
    "host",
    tag("rdeHost:host"),
    tag("rdeHost:abstractHost"),
    URIS["csvHost"],
    # A host keeps its ROID when it is renamed, and two hosts may share a name (section 5.2.1.2).
    key=("roid",),
    deleted_by=("roid", "name"),
    duplicate=codes.HOST_HAS_NON_UNIQUE_ROID,
    properties=(
        _identifier(
            "name", "rdeHost:name", "csvHost:fName", _DNS_NAME, duplicate=codes.HOST_HAS_NON_UNIQUE_NAME
        ),
        _identifier("roid", "rdeHost:roid", "rdeCsv:fRoid"),
        *_child_rows(
            "hostStatuses",
            "rdeHost:status",
            Property("status", "rdeHost:status/@s", "csvHost:fStatus"),
            *_status_text("rdeHost:status"),
        ),
        *_child_rows("hostAddresses", "rdeHost:addr", *_ip_address("rdeHost:addr")),
        *_sponsor("rdeHost", codes.HOST_HAS_INVALID_CLID),
        *_created("rdeHost", codes.HOST_HAS_INVALID_CRRR),
        *_updated("rdeHost", codes.HOST_HAS_INVALID_UPRR),
        Property("trDate", "rdeHost:trDate", "rdeCsv:fTrDate", _DATE),
    ),
    tables=(
        _csv_table("host", "csvHost:fName", "rdeCsv:fRoid"),
        _csv_table("hostStatuses", "rdeCsv:fRoid", "csvHost:fStatus", for_every_parent=True),
        _csv_table("hostAddresses", "rdeCsv:fRoid", *_ADDRESS_FIELDS, filled=_ADDRESS_FIELDS),
    ),
)


# Section 5.3

_POSTAL_INFO = "rdeContact:postalInfo"
_POSTAL_FIELDS = (
    "csvContact:fPostalType",
    "csvContact:fName",
    "csvContact:fStreet",
    "csvContact:fCity",
    "csvContact:fCc",
)


def _disclosed(name: str, element: str, csv: str) -> Property:
    """Return the property that says whether `<disclose>` lists `element`."""
    return Property(name, f"rdeContact:disclose/{element}", csv, _BOOLEAN, xml_value=XmlValue.PRESENCE)


CONTACT = ObjectType(
    "contact",
    tag("rdeContact:contact"),
    tag("rdeContact:abstractContact"),
    URIS["csvContact"],
    key=("id",),
    deleted_by=("id",),
    duplicate=codes.CONTACT_HAS_NON_UNIQUE_ID,
    properties=(
        _identifier("id", "rdeContact:id", "csvContact:fId"),
        _identifier("roid", "rdeContact:roid", "rdeCsv:fRoid", duplicate=codes.CONTACT_HAS_NON_UNIQUE_ROID),
        *_child_rows(
            "contactStatuses",
            "rdeContact:status",
            Property("status", "rdeContact:status/@s", "csvContact:fStatus"),
            *_status_text("rdeContact:status"),
        ),
        *_child_rows(
            "contactPostal",
            _POSTAL_INFO,
            Property("postalType", f"{_POSTAL_INFO}/@type", "csvContact:fPostalType"),
            Property("name", f"{_POSTAL_INFO}/contact:name", "csvContact:fName", _TEXT),
            Property("org", f"{_POSTAL_INFO}/contact:org", "csvContact:fOrg", _TEXT, may_be_empty=True),
            *_postal_address(f"{_POSTAL_INFO}/contact:addr", "contact"),
        ),
        *_phones_and_email("rdeContact"),
        *_sponsor("rdeContact", codes.CONTACT_HAS_UNKNOWN_CLID),
        *_created("rdeContact", codes.CONTACT_HAS_UNKNOWN_CRRR),
        *_updated("rdeContact", codes.CONTACT_HAS_UNKNOWN_UPRR),
        Property("trDate", "rdeContact:trDate", "rdeCsv:fTrDate", _DATE),
        *_child_rows(
            "contactTransfer",
            "rdeContact:trnData",
            *_transfer("rdeContact", codes.CONTACT_HAS_UNKNOWN_RERR, codes.CONTACT_HAS_UNKNOWN_ACRR),
            many=False,
        ),
        *_child_rows(
            "contactDisclose",
            "rdeContact:disclose",
            Property("discloseFlag", "rdeContact:disclose/@flag", "csvContact:fDiscloseFlag", _BOOLEAN),
            _disclosed("discloseNameLoc", "contact:name[@type='loc']", "csvContact:fDiscloseNameLoc"),
            _disclosed("discloseNameInt", "contact:name[@type='int']", "csvContact:fDiscloseNameInt"),
            _disclosed("discloseOrgLoc", "contact:org[@type='loc']", "csvContact:fDiscloseOrgLoc"),
            _disclosed("discloseOrgInt", "contact:org[@type='int']", "csvContact:fDiscloseOrgInt"),
            _disclosed("discloseAddrLoc", "contact:addr[@type='loc']", "csvContact:fDiscloseAddrLoc"),
            _disclosed("discloseAddrInt", "contact:addr[@type='int']", "csvContact:fDiscloseAddrInt"),
            _disclosed("discloseVoice", "contact:voice", "csvContact:fDiscloseVoice"),
            _disclosed("discloseFax", "contact:fax", "csvContact:fDiscloseFax"),
            _disclosed("discloseEmail", "contact:email", "csvContact:fDiscloseEmail"),
            many=False,
        ),
    ),
    tables=(
        _csv_table("contact", "csvContact:fId", "csvContact:fEmail", "rdeCsv:fRoid", _SPONSOR_FIELD),
        _csv_table("contactStatuses", "csvContact:fId", "csvContact:fStatus", for_every_parent=True),
        _csv_table("contactPostal", "csvContact:fId", *_POSTAL_FIELDS, for_every_parent=True),
        _csv_table("contactTransfer", "csvContact:fId", *_TRANSFER_FIELDS),
        _csv_table("contactDisclose", "csvContact:fId"),
    ),
)


# Section 5.4


def registrar_addresses(prefix: str) -> list[Property]:
    """Return a registrar's internationalized address (`city`) and its localized one (`cityLoc`).

    The CSV model has both in the registrar's own row. `prefix` is that of the XML element `addr`.
    """
    international = _postal_address(f"rdeRegistrar:postalInfo[@type='int']/{prefix}:addr", prefix)
    localized = _postal_address(f"rdeRegistrar:postalInfo[@type='loc']/{prefix}:addr", prefix)
    return [
        *(replace(line, csv_is_localized=False) for line in international),
        *(replace(line, name=f"{line.name}Loc", csv_is_localized=True) for line in localized),
    ]


REGISTRAR = ObjectType(
    "registrar",
    tag("rdeRegistrar:registrar"),
    tag("rdeRegistrar:abstractRegistrar"),
    URIS["csvRegistrar"],
    key=("id", "gurid"),
    deleted_by=("id", "gurid"),
    duplicate=codes.REGISTRAR_HAS_NON_UNIQUE_ID,
    properties=(
        _identifier("id", "rdeRegistrar:id", "csvRegistrar:fId"),
        Property("name", "rdeRegistrar:name", "csvRegistrar:fName", _TEXT),
        _identifier("gurid", "rdeRegistrar:gurid", "csvRegistrar:fGurid", _NUMBER),
        Property("status", "rdeRegistrar:status", "csvRegistrar:fStatus"),
        *registrar_addresses("rdeRegistrar"),
        *_phones_and_email("rdeRegistrar"),
        Property("url", "rdeRegistrar:url", "rdeCsv:fUrl"),
        Property("whoisName", "rdeRegistrar:whoisInfo/rdeRegistrar:name", None, _DNS_NAME),
        Property("whoisUrl", "rdeRegistrar:whoisInfo/rdeRegistrar:url", "csvRegistrar:fWhoisUrl"),
        Property("crDate", "rdeRegistrar:crDate", "rdeCsv:fCrDate", _DATE),
        Property("upDate", "rdeRegistrar:upDate", "rdeCsv:fUpDate", _DATE),
    ),
    tables=(
        _csv_table("registrar", _one_of("csvRegistrar:fId", "csvRegistrar:fGurid"), "csvRegistrar:fName"),
    ),
)


# Section 5.5

_IDN_TABLE_FIELDS = ("rdeCsv:fIdnTableId", "rdeCsv:fUrl")

IDN_TABLE = ObjectType(
    "idnTableRef",
    tag("rdeIDN:idnTableRef"),
    tag("rdeIDN:idnTableRef"),
    URIS["csvIDN"],
    key=("id",),
    deleted_by=("id",),
    deletes_one=True,
    duplicate=codes.IDN_HAS_NON_UNIQUE_ID,
    properties=(
        _identifier("id", "@id", "rdeCsv:fIdnTableId"),
        Property("url", "rdeIDN:url", "rdeCsv:fUrl"),
        Property("urlPolicy", "rdeIDN:urlPolicy", None),
    ),
    tables=(_csv_table("idnLanguage", *_IDN_TABLE_FIELDS, filled=_IDN_TABLE_FIELDS),),
)


# Section 5.6

NNDN = ObjectType(
    "NNDN",
    tag("rdeNNDN:NNDN"),
    tag("rdeNNDN:abstractNNDN"),
    URIS["csvNNDN"],
    key=("aName",),
    deleted_by=("aName",),
    duplicate=codes.NNDN_HAS_NON_UNIQUE_NAME,
    is_registered_name=True,
    properties=(
        _identifier("aName", "rdeNNDN:aName", "csvNNDN:fAName", _DNS_NAME),
        *_idn("rdeNNDN", "csvNNDN:fOriginalName"),
        Property("nameState", "rdeNNDN:nameState", "csvNNDN:fNameState"),
        Property(
            "mirroringNS",
            "rdeNNDN:nameState/@mirroringNS",
            "csvNNDN:fMirroringNS",
            _BOOLEAN,
            xml_default="true",
        ),
        Property("crDate", "rdeNNDN:crDate", "rdeCsv:fCrDate", _DATE),
    ),
    tables=(_csv_table("NNDN", "csvNNDN:fAName", "csvNNDN:fNameState"),),
)


# Section 5.7. A registry has at most one, so it needs no key: a newer one replaces it.

EPP_PARAMS = ObjectType(
    "eppParams",
    tag("rdeEppParams:eppParams"),
    tag("rdeEppParams:abstractEppParams"),
    duplicate=codes.MULTIPLE_EPP_PARAMS_OBJECTS,
    properties=(
        Property("version", "rdeEppParams:version", None, many=True),
        Property("lang", "rdeEppParams:lang", None, many=True),
        Property("objURI", "rdeEppParams:objURI", None, many=True),
        Property("extURI", "rdeEppParams:svcExtension/epp:extURI", None, many=True),
        Property("dcp", "rdeEppParams:dcp", None, xml_value=XmlValue.MARKUP),
    ),
)

OBJECT_TYPES = (DOMAIN, HOST, CONTACT, REGISTRAR, IDN_TABLE, NNDN, EPP_PARAMS)
