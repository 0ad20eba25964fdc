"""draft-arias-noguchi-registry-data-escrow-02: the container and XML objects of 2011."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

from rdexfer.model import codes
from rdexfer.model.formats.base import Format
from rdexfer.model.namespaces import tag
from rdexfer.model.objects import (
    CONTACT,
    DOMAIN,
    EPP_PARAMS,
    HOST,
    IDN_TABLE,
    REGISTRAR,
    Comparison,
    ForeignKey,
    ObjectType,
    Property,
)
from rdexfer.model.objects.table import registrar_addresses

SPEC = "draft-arias-noguchi-registry-data-escrow-02"
ID_PREFIX = re.compile(r"\s*(FULL|INCR|DIFF)-")  # section 7.1; RFC 8909 allows no hyphen

# Section 6.4.1: these name registrars. RFC 9022 gave the old names to a registrar's clients.
_REGISTRAR_IDS = {"crRr": "crID", "upRr": "upID", "reRr": "reID", "acRr": "acID"}
_SPELLINGS = _REGISTRAR_IDS | {"secDNS": "dnssec", "trnData": "transfData"}


def _draft_version(
    kind: ObjectType,
    deleted_by: tuple[str, ...],
    *,
    without: Collection[str] = (),
    own: Sequence[Property] = (),
) -> ObjectType:
    """Return the draft's version of `kind`, in which `own` adds properties or replaces those of its names."""
    dropped = {*without, *_REGISTRAR_IDS.values(), *(each.name for each in own)}
    kept = [
        replace(each.respelled(_SPELLINGS), shown=_REGISTRAR_IDS.get(each.name))
        for each in kind.properties
        if each.xml and each.name not in dropped
    ]
    return replace(
        kind,
        xml_head=kind.xml_tag,
        csv_uri=None,
        deleted_by=deleted_by,
        fields=(),
        tables=(),
        properties=(*kept, *own),
    )


_DOMAIN = _draft_version(
    DOMAIN,
    ("name",),
    without=("uName", "idnTableId", "originalName", "trDate"),
    own=(
        Property(
            "subordinate",
            "rdeDomain:host",
            None,
            Comparison.DNS_NAME,
            identifier=True,
            refers_to=ForeignKey("host", "name", codes.DOMAIN_HAS_MISSING_SUBORDINATE),
            shown="host",
            many=True,
        ),
        Property("deDate", "rdeDomain:deDate", None, Comparison.DATE_TIME),
    ),
)
_REGISTRAR = _draft_version(
    REGISTRAR,
    ("id",),
    without=("status", "whoisName", "whoisUrl"),
    own=(
        Property("roid", "rdeRegistrar:roid", None),
        Property("gurid", "rdeRegistrar:icannId", None, Comparison.NUMBER),
        Property("name", "rdeRegistrar:postalInfo/contact:name", None, Comparison.TEXT),
        *registrar_addresses("contact"),
        Property(
            "contact",
            "rdeRegistrar:contact",
            None,
            identifier=True,
            refers_to=ForeignKey("contact", "id", codes.REGISTRAR_HAS_MISSING_CONTACT),
            many=True,
        ),
    ),
)
# Section 6.6: a name with its place among its variants. It shares its namespace with the IDN tables.
IDN = ObjectType(
    "idn",
    tag("rdeIDN:idn"),
    tag("rdeIDN:idn"),
    key=("aName",),
    deleted_by=("aName",),
    duplicate=codes.IDN_HAS_NON_UNIQUE_NAME,
    properties=(
        Property("aName", "rdeIDN:aName", None, Comparison.DNS_NAME, identifier=True),
        Property("uName", "rdeIDN:uName", None),
        Property("variant", "rdeIDN:type", None, identifier=True, shown="type"),
        Property(
            "idnTableId",
            "rdeIDN:idnTableId",
            None,
            identifier=True,
            refers_to=ForeignKey("idnTableRef", "id", codes.IDN_OBJECT_MISSING),
        ),
        Property("roid", "rdeIDN:roid", None, identifier=True),
        Property(
            "canonicalRoid",
            "rdeIDN:canonicalRoid",
            None,
            identifier=True,
            refers_to=ForeignKey("domain", "roid", codes.IDN_HAS_INVALID_CANONICAL_ROID),
        ),
    ),
)
OLD_EPP_PARAMS = _draft_version(EPP_PARAMS, ())
_KINDS = (
    _DOMAIN,
    _draft_version(HOST, ("name",)),
    _draft_version(CONTACT, ("id",), without=("trDate",)),
    _REGISTRAR,
    _draft_version(IDN_TABLE, (), without=("urlPolicy",)),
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
)
