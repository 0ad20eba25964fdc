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
    status: str
    re_rr: str
    re_date: str
    ac_rr: str
    ac_date: str


class Address(NamedTuple):
    street: str
    city: str
    sp: str
    pc: str
    cc: str


class DsRecord(NamedTuple):
    key_tag: str
    alg: str
    digest_type: str
    digest: str


class Domain(NamedTuple):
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
    name: str
    roid: str
    statuses: tuple[str, ...]
    addresses: tuple[tuple[str, str], ...]  # address, IP version
    custody: Custody


class Contact(NamedTuple):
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
    a_name: str
    u_name: str
    idn_table_id: str
    original_name: str
    name_state: str
    cr_date: str


class IdnTable(NamedTuple):
    id: str
    url: str
    url_policy: str


Record = Domain | Host | Contact | Registrar | Nndn | IdnTable


def key_of(record: Record) -> str:
    """Hosts go by ROID, which outlives a name; every other record starts with its key."""
    return record.roid if isinstance(record, Host) else record[0]
