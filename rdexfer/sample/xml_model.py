"""Writes records in the XML model, one object on a line."""

from collections.abc import Callable, Sequence
from typing import Any
from xml.sax.saxutils import escape

from rdexfer.sample.records import (
    Address,
    Contact,
    Custody,
    Domain,
    Host,
    IdnTable,
    Nndn,
    Record,
    Registrar,
    Transfer,
)

URN = "urn:ietf:params:xml:ns:"
POLICY = '<rdePolicy:policy scope="//rde:deposit/rde:contents/rdeDomain:domain" element="rdeDomain:{}"/>'


def content(record: Record) -> str:
    """Return a record's element for `<rde:contents>`."""
    return _CONTENTS[type(record)](record)


def delete(record: Record, *, by_roid: bool) -> str:
    """Return a record's element for `<rde:deletes>`. A host may go by ROID (RFC 9022 section 5.2.1.2)."""
    prefix, key = _DELETES[type(record)]
    key, value = ("roid", record.roid) if by_roid and isinstance(record, Host) else (key, record[0])
    return _element(f"{prefix}:delete", _element(f"{prefix}:{key}", value))


def epp_params(objects: Sequence[str]) -> str:
    """Return the EPP parameters of a registry that has these kinds of object."""
    uris = "".join(_element("rdeEppParams:objURI", f"{URN}{name}-1.0") for name in objects)
    return (
        "<rdeEppParams:eppParams><rdeEppParams:version>1.0</rdeEppParams:version>"
        f"<rdeEppParams:lang>en</rdeEppParams:lang>{uris}<rdeEppParams:svcExtension>"
        f"<epp:extURI>{URN}rgp-1.0</epp:extURI><epp:extURI>{URN}secDNS-1.1</epp:extURI>"
        "</rdeEppParams:svcExtension><rdeEppParams:dcp><epp:access><epp:all/></epp:access><epp:statement>"
        "<epp:purpose><epp:admin/><epp:prov/></epp:purpose><epp:recipient><epp:ours/></epp:recipient>"
        "<epp:retention><epp:stated/></epp:retention></epp:statement></rdeEppParams:dcp>"
        "</rdeEppParams:eppParams>"
    )


def _element(tag: str, inner: str) -> str:
    return f"<{tag}>{inner}</{tag}>" if inner else ""


def _statuses(p: str, statuses: tuple[str, ...]) -> str:
    return "".join([f'<{p}:status s="{status}"/>' for status in statuses])


def _custody(p: str, custody: Custody, expiry: str = "") -> str:
    cl_id, cr_rr, cr_date, up_rr, up_date = custody
    update = up_date and f"<{p}:upRr>{up_rr}</{p}:upRr><{p}:upDate>{up_date}</{p}:upDate>"
    return (
        f"<{p}:clID>{cl_id}</{p}:clID><{p}:crRr>{cr_rr}</{p}:crRr><{p}:crDate>{cr_date}</{p}:crDate>"
        f"{expiry}{update}"
    )


def _children(p: str, names: str, values: tuple[str, ...]) -> str:
    return "".join(
        [_element(f"{p}:{name}", value) for name, value in zip(names.split(), values, strict=True)]
    )


def _transfer(p: str, transfer: Transfer | None) -> str:
    if transfer is None:
        return ""
    data = _children(p, "trStatus reRr reDate acRr acDate", transfer)
    return f"<{p}:trDate>{transfer.ac_date}</{p}:trDate><{p}:trnData>{data}</{p}:trnData>"


def _address(p: str, a: Address) -> str:
    sp = a.sp and f"<{p}:sp>{a.sp}</{p}:sp>"
    return (
        f"<{p}:addr><{p}:street>{a.street}</{p}:street><{p}:city>{a.city}</{p}:city>{sp}"
        f"<{p}:pc>{a.pc}</{p}:pc><{p}:cc>{a.cc}</{p}:cc></{p}:addr>"
    )


def _domain(d: Domain) -> str:
    p = "rdeDomain"
    idn = d.u_name and _children(p, "uName idnTableId", (d.u_name, d.idn_table_id))
    rgp = d.rgp_status and f'<{p}:rgpStatus s="{d.rgp_status}"/>'
    registrant = d.registrant and f"<{p}:registrant>{d.registrant}</{p}:registrant>"
    contacts = "".join(
        [f'<{p}:contact type="{role}">{d.registrant}</{p}:contact>' for role in d.contact_types]
    )
    servers = [f"<domain:hostObj>{name}</domain:hostObj>" for name in d.host_objects] or [
        f"<domain:hostAttr><domain:hostName>{name}</domain:hostName></domain:hostAttr>"
        for name in d.host_attributes
    ]
    custody = _custody(p, d.custody, f"<{p}:exDate>{d.ex_date}</{p}:exDate>")
    ds = _children("secDNS", "keyTag alg digestType digest", d.ds) if d.ds else ""
    dnssec = ds and f"<{p}:secDNS><secDNS:dsData>{ds}</secDNS:dsData></{p}:secDNS>"
    return (
        f"<{p}:domain><{p}:name>{d.name}</{p}:name><{p}:roid>{d.roid}</{p}:roid>{idn}"
        f"{_statuses(p, d.statuses)}{rgp}{registrant}{contacts}<{p}:ns>{''.join(servers)}</{p}:ns>"
        f"{custody}{dnssec}{_transfer(p, d.transfer)}</{p}:domain>"
    )


def _host(h: Host) -> str:
    p = "rdeHost"
    addresses = "".join(
        [f'<{p}:addr ip="{version}">{address}</{p}:addr>' for address, version in h.addresses]
    )
    return (
        f"<{p}:host><{p}:name>{h.name}</{p}:name><{p}:roid>{h.roid}</{p}:roid>"
        f"{_statuses(p, h.statuses)}{addresses}{_custody(p, h.custody)}</{p}:host>"
    )


def _contact(c: Contact) -> str:
    p = "rdeContact"
    rest = (c.org and f"<contact:org>{escape(c.org)}</contact:org>") + _address("contact", c.address)
    postal = "".join(
        f'<{p}:postalInfo type="{form}"><contact:name>{name}</contact:name>{rest}</{p}:postalInfo>'
        for form, name in (("int", c.name), ("loc", c.local_name))
        if name
    )
    disclose = f'<{p}:disclose flag="0"><contact:voice/><contact:email/></{p}:disclose>'
    return (
        f"<{p}:contact><{p}:id>{c.id}</{p}:id><{p}:roid>{c.roid}</{p}:roid>{_statuses(p, c.statuses)}"
        f"{postal}<{p}:voice>{c.voice}</{p}:voice><{p}:email>{c.email}</{p}:email>{_custody(p, c.custody)}"
        f"{_transfer(p, c.transfer)}{disclose if c.undisclosed else ''}</{p}:contact>"
    )


def _registrar(r: Registrar) -> str:
    p = "rdeRegistrar"
    return _element(
        f"{p}:registrar",
        _children(p, "id name gurid status", (r.id, escape(r.name), r.gurid, "ok"))
        + f'<{p}:postalInfo type="int">{_address(p, r.address)}</{p}:postalInfo>'
        + _children(p, "voice email url crDate upDate", (r.voice, r.email, r.url, r.cr_date, r.up_date)),
    )


def _nndn(nndn: Nndn) -> str:
    names = "aName uName idnTableId originalName nameState crDate"
    return _element("rdeNNDN:NNDN", _children("rdeNNDN", names, nndn))


def _idn_table(table: IdnTable) -> str:
    urls = _children("rdeIDN", "url urlPolicy", (table.url, table.url_policy))
    return f'<rdeIDN:idnTableRef id="{table.id}">{urls}</rdeIDN:idnTableRef>'


_CONTENTS: dict[type, Callable[[Any], str]] = {
    Domain: _domain,
    Host: _host,
    Contact: _contact,
    Registrar: _registrar,
    Nndn: _nndn,
    IdnTable: _idn_table,
}
_DELETES: dict[type, tuple[str, str]] = {
    Domain: ("rdeDomain", "name"),
    Host: ("rdeHost", "name"),
    Contact: ("rdeContact", "id"),
    Registrar: ("rdeRegistrar", "id"),
    Nndn: ("rdeNNDN", "aName"),
}
