"""What must hold across objects, as data."""

from dataclasses import dataclass, replace

from rdexfer.model import codes
from rdexfer.model.findings import Code
from rdexfer.model.formats import Format
from rdexfer.model.formats.draft_2011 import IDN
from rdexfer.model.objects import CONTACT, DOMAIN, EPP_PARAMS, HOST, IDN_TABLE, NNDN, REGISTRAR, ObjectType


@dataclass(frozen=True)
class Reference:
    """Each value of `field` must be the `target_field` of some `target`."""

    kind: ObjectType
    field: str
    target: ObjectType
    target_field: str
    code: Code


@dataclass(frozen=True)
class Unique:
    kind: ObjectType
    field: str  # "key" for what identifies the object
    code: Code


def _registrars(kind: ObjectType, **by_field: Code) -> list[Reference]:
    return [
        *(Reference(kind, field, REGISTRAR, "id", code) for field, code in by_field.items()),
        Reference(kind, "gurid", REGISTRAR, "gurid", by_field["clID"]),
    ]


REFERENCES = (
    Reference(DOMAIN, "registrant", CONTACT, "id", codes.DOMAIN_HAS_INVALID_REGISTRANT),
    Reference(DOMAIN, "contact", CONTACT, "id", codes.DOMAIN_HAS_MISSING_CONTACT),
    Reference(DOMAIN, "hostObj", HOST, "name", codes.DOMAIN_HAS_MISSING_NAMESERVER),
    # Without its host object a name still delegates, but a ROID names nothing.
    Reference(DOMAIN, "hostRoid", HOST, "roid", codes.DOMAIN_HAS_UNKNOWN_HOST_ROID),
    Reference(DOMAIN, "idnTableId", IDN_TABLE, "id", codes.IDN_OBJECT_MISSING),
    Reference(NNDN, "idnTableId", IDN_TABLE, "id", codes.IDN_OBJECT_MISSING),
    Reference(IDN, "idnTableId", IDN_TABLE, "id", codes.IDN_OBJECT_MISSING),
    Reference(IDN, "canonicalRoid", DOMAIN, "roid", codes.IDN_HAS_INVALID_CANONICAL_ROID),
    Reference(DOMAIN, "subordinate", HOST, "name", codes.DOMAIN_HAS_MISSING_SUBORDINATE),
    Reference(REGISTRAR, "contact", CONTACT, "id", codes.REGISTRAR_HAS_MISSING_CONTACT),
    *_registrars(
        DOMAIN,
        clID=codes.DOMAIN_HAS_INVALID_CLID,
        crRr=codes.DOMAIN_HAS_INVALID_CRRR,
        upRr=codes.DOMAIN_HAS_INVALID_UPRR,
        reRr=codes.DOMAIN_HAS_INVALID_RERR,
        acRr=codes.DOMAIN_HAS_INVALID_ACRR,
    ),
    *_registrars(
        HOST,
        clID=codes.HOST_HAS_INVALID_CLID,
        crRr=codes.HOST_HAS_INVALID_CRRR,
        upRr=codes.HOST_HAS_INVALID_UPRR,
    ),
    *_registrars(
        CONTACT,
        clID=codes.CONTACT_HAS_UNKNOWN_CLID,
        crRr=codes.CONTACT_HAS_UNKNOWN_CRRR,
        upRr=codes.CONTACT_HAS_UNKNOWN_UPRR,
        reRr=codes.CONTACT_HAS_UNKNOWN_RERR,
        acRr=codes.CONTACT_HAS_UNKNOWN_ACRR,
    ),
)

UNIQUE = (
    Unique(DOMAIN, "key", codes.DOMAIN_HAS_NON_UNIQUE_NAME),
    Unique(DOMAIN, "roid", codes.DOMAIN_HAS_NON_UNIQUE_ROID),
    Unique(HOST, "key", codes.HOST_HAS_NON_UNIQUE_ROID),
    Unique(HOST, "name", codes.HOST_HAS_NON_UNIQUE_NAME),
    Unique(CONTACT, "key", codes.CONTACT_HAS_NON_UNIQUE_ID),
    Unique(CONTACT, "roid", codes.CONTACT_HAS_NON_UNIQUE_ROID),
    Unique(REGISTRAR, "key", codes.REGISTRAR_HAS_NON_UNIQUE_ID),
    Unique(IDN_TABLE, "key", codes.IDN_HAS_NON_UNIQUE_ID),
    Unique(NNDN, "key", codes.NNDN_HAS_NON_UNIQUE_NAME),
    Unique(IDN, "key", codes.IDN_HAS_NON_UNIQUE_NAME),
    Unique(EPP_PARAMS, "key", codes.MULTIPLE_EPP_PARAMS_OBJECTS),
)


def references_in(format: Format) -> list[Reference]:
    """Those between kinds that `format` has, with its versions of them."""
    return [
        replace(rule, kind=kind, target=target)
        for rule in REFERENCES
        if (kind := format.kind(rule.kind)) and (target := format.kind(rule.target))
    ]


def uniques_in(format: Format) -> list[Unique]:
    return [replace(rule, kind=kind) for rule in UNIQUE if (kind := format.kind(rule.kind))]
