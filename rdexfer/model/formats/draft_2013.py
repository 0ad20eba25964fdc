"""draft-gould-thippeswamy-dnrd-csv-mapping-02: the CSV model of 2013, in the container of 2011."""

from dataclasses import replace

from rdexfer.model.formats.base import Format
from rdexfer.model.formats.draft_2011 import OLD_EPP_PARAMS
from rdexfer.model.namespaces import tag
from rdexfer.model.objects import (
    CONTACT,
    DOMAIN,
    HOST,
    IDN_TABLE,
    REGISTRAR,
    Comparison,
    CsvTable,
    Field,
    ObjectType,
)

_DNSSEC = ("KeyTag", "DsAlg", "DigestType", "Digest", "Flags", "Protocol", "KeyAlg", "PubKey")
# What tells one object's rows apart: the fields of each <csvDelete> that sections 4.1 to 4.3 show.
_ROW_KEYS = {
    "domainContacts": "csvContact:fId csvDomain:fContactType",
    "domainStatuses": "csvDomain:fStatus",
    "domainNameServers": "csvHost:fName rdeCsv:fRoid",
    "dnssec": " ".join(f"csvDomain:f{name}" for name in _DNSSEC),
    "domainTransfer": "rdeCsv:fReDate",
    "hostStatuses": "csvHost:fStatus",
    "hostAddresses": "csvHost:fAddr",
    "contactStatuses": "csvContact:fStatus",
    "contactPostal": "csvContact:fPostalType",
    "contactTransfer": "rdeCsv:fReDate",
    "contactDisclose": "",
}
# Values of these fields are the same whatever their case.
CASELESS = frozenset(map(tag, ("csvHost:fName", "csvHost:fAddr", "csvDomain:fDigest")))


def _kind(kind: ObjectType, key: str, deleted_by: str) -> ObjectType:
    """Return the draft's version of `kind`. `key` and `deleted_by` are field names, with spaces between.

    The draft requires no field but the key, and has an IDN language where the RFC has a table's id.
    """

    def spelled(field: Field) -> Field:
        if field.csv != tag("rdeCsv:fIdnTableId"):
            return field
        return replace(field, csv=tag("rdeCsv:fLanguage"), form=Comparison.DNS_NAME, shown="IDN language")

    parent, *children = kind.tables
    tables = [CsvTable(parent.name, ())] + [
        CsvTable(child.name, (), frozenset(), child.for_every_parent, tuple(map(tag, row_key.split())))
        for child in children
        if (row_key := _ROW_KEYS.get(child.name)) is not None
    ]
    return replace(
        kind,
        key=tuple(key.split()),
        deleted_by=tuple(deleted_by.split()),
        fields=tuple(map(spelled, kind.fields)),
        tables=tuple(tables),
    )


DRAFT_2013 = Format(
    "draft-2013",
    "draft-arias-noguchi-registry-data-escrow-04",
    "draft-gould-thippeswamy-dnrd-csv-mapping-02",
    "draft-2013",
    (
        _kind(DOMAIN, "name", "name roid"),
        # Section 4.2: where names are not unique, the ROID is, and so are name and sponsor together.
        replace(_kind(HOST, "roid name", "roid name"), key_qualifier="clID"),
        _kind(CONTACT, "id", "id"),
        _kind(REGISTRAR, "id gurid", "id gurid"),
        _kind(IDN_TABLE, "id", "id"),
        OLD_EPP_PARAMS,
    ),
    has_header=False,
    full_may_have_prev_id=True,
    wrapped=True,
    posix_cksum=True,
    loose_children=True,
    spellings={"fIdnTableId": "fLanguage", "fLang": "fLanguage"},
)
