"""draft-arias-noguchi-registry-data-escrow-02: the container and XML objects of 2011."""

import re
from dataclasses import replace

from rdexfer.model.formats.base import Format
from rdexfer.model.namespaces import local_name, tag
from rdexfer.model.objects import (
    CONTACT,
    DOMAIN,
    EPP_PARAMS,
    HOST,
    IDN_TABLE,
    REGISTRAR,
    Comparison,
    Field,
    ObjectType,
)

SPEC = "draft-arias-noguchi-registry-data-escrow-02"
ID_PREFIX = re.compile(r"\s*(FULL|INCR|DIFF)-")  # section 7.1; RFC 8909 allows no hyphen

# Section 6.4.1: these name registrars. RFC 9022 gave the old names to a registrar's clients.
_REGISTRAR_IDS = {"crRr": "crID", "upRr": "upID", "reRr": "reID", "acRr": "acID"}


def _kind(kind: ObjectType, deleted_by: str, kept: str, *added: Field) -> ObjectType:
    def spelled(field: Field) -> Field:
        old = _REGISTRAR_IDS.get(field.name)
        return replace(field, xml=f"{{{kind.xml_uri}}}{old}", shown=old) if old else field

    fields = (*(spelled(kind.field(name)) for name in kept.split()), *added)
    return ObjectType(
        kind.name, kind.xml_tag, kind.xml_tag, None, kind.key, tuple(deleted_by.split()), fields
    )


def _field(name: str, element: str, form: Comparison = Comparison.TOKEN, many: bool = False) -> Field:
    return Field(name, tag(element), None, form, many=many, shown=local_name(tag(element)))


# Section 6.6: a name with its place among its variants. It shares its namespace with the IDN tables.
IDN = ObjectType(
    "idn",
    tag("rdeIDN:idn"),
    tag("rdeIDN:idn"),
    key=("aName",),
    deleted_by=("aName",),
    fields=(
        _field("aName", "rdeIDN:aName", Comparison.DNS_NAME),
        _field("variant", "rdeIDN:type"),
        _field("idnTableId", "rdeIDN:idnTableId"),
        _field("roid", "rdeIDN:roid"),
        _field("canonicalRoid", "rdeIDN:canonicalRoid"),
    ),
)
OLD_EPP_PARAMS = _kind(EPP_PARAMS, "", "")
_KINDS = (
    _kind(
        DOMAIN,
        "name",
        "name roid registrant contact hostObj clID crRr upRr reRr acRr",
        _field("subordinate", "rdeDomain:host", Comparison.DNS_NAME, many=True),
    ),
    _kind(HOST, "name", "name roid clID crRr upRr"),
    _kind(CONTACT, "id", "id roid clID crRr upRr reRr acRr"),
    _kind(REGISTRAR, "id", "id", _field("contact", "rdeRegistrar:contact", many=True)),
    _kind(IDN_TABLE, "", "id"),
    IDN,
    OLD_EPP_PARAMS,
)
WRAPPERS = frozenset(f"{{{kind.xml_uri}}}contents" for kind in _KINDS)

DRAFT_2011 = Format(
    "draft-2011",
    SPEC,
    SPEC,
    "draft-2011",
    _KINDS,
    has_header=False,
    full_may_have_prev_id=True,  # section 5.1
    wrapped=True,
    auth_info=tuple(tag(f"{prefix}:authInfo") for prefix in ("rdeDomain", "rdeContact", "rdeRegistrar")),
    spellings=_REGISTRAR_IDS
    | {"secDNS": "dnssec", "trnData": "transfData", "gurid": "icannId", "registrar name": "postalInfo/name"},
)
