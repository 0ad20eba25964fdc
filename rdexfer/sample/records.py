"""The objects of RFC 9022 section 5, apart from either model's spelling. An empty value is absent."""

from typing import NamedTuple


class Custody(NamedTuple):
    """Who sponsors an object, and who created and last updated it."""

    cl_id: str
    cr_rr: str
    cr_date: str
    up_rr: str
    up_date: str


class Transfer(NamedTuple):
    """The last transfer of an object between registrars."""

    status: str
    re_rr: str
    re_date: str
    ac_rr: str
    ac_date: str


class Address(NamedTuple):
    """A postal address."""

    street: str
    city: str
    sp: str
    pc: str
    cc: str


class DsRecord(NamedTuple):
    """A domain's DNSSEC delegation signer record."""

    key_tag: str
    alg: str
    digest_type: str
    digest: str


class Domain(NamedTuple):
    """A domain name (section 5.1)."""

    name: str
    roid: str
    u_name: str
    idn_table_id: str
    statuses: tuple[str, ...]
    rgp_status: str
    registrant: str
    contact_types: tuple[str, ...]  # the further roles that the registrant has
    host_objects: tuple[str, ...]
    host_attributes: tuple[str, ...]
    custody: Custody
    ex_date: str
    ds: DsRecord | None
    transfer: Transfer | None


class Host(NamedTuple):
    """A name server (section 5.2)."""

    name: str
    roid: str
    statuses: tuple[str, ...]
    addresses: tuple[tuple[str, str], ...]  # address, IP version
    custody: Custody


class Contact(NamedTuple):
    """A person or organisation (section 5.3)."""

    id: str
    roid: str
    statuses: tuple[str, ...]
    name: str
    org: str
    address: Address
    local_name: str  # with it, the contact has a localized postal address too
    voice: str
    email: str
    custody: Custody
    transfer: Transfer | None
    undisclosed: bool  # asks that voice and e-mail be withheld


class Registrar(NamedTuple):
    """A registrar (section 5.4)."""

    id: str
    name: str
    gurid: str
    address: Address
    voice: str
    email: str
    url: str
    cr_date: str
    up_date: str


class Nndn(NamedTuple):
    """A name that is reserved or is an IDN variant, and is not a domain (section 5.6)."""

    a_name: str
    u_name: str
    idn_table_id: str
    original_name: str
    name_state: str
    cr_date: str


class IdnTable(NamedTuple):
    """A reference to an IDN table (section 5.5)."""

    id: str
    url: str
    url_policy: str


Record = Domain | Host | Contact | Registrar | Nndn | IdnTable


def key_of(record: Record) -> str:
    """Return a record's key: the ROID of a host, which survives a rename, or else the first field."""
    return record.roid if isinstance(record, Host) else record[0]
