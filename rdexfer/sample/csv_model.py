"""Writes records in the CSV model: the tables, their columns, and the files."""

import csv
import io
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from rdexfer.progress import Progress
from rdexfer.sample.records import Contact, Domain, Host, IdnTable, Nndn, Record, Registrar

Row = tuple[str, tuple[str, ...]]  # a table's name, and the values
BATCH_ROWS = 5000

_REQUIRED = ' isRequired="true"'
_CUSTODY = ["rdeCsv:fClID", "rdeCsv:fCrRr", "rdeCsv:fCrDate", "rdeCsv:fUpRr", "rdeCsv:fUpDate"]
_TRANSFER = ["rdeCsv:fTrStatus", "rdeCsv:fReRr", "rdeCsv:fReDate", "rdeCsv:fAcRr", "rdeCsv:fAcDate"]
_ADDRESS = [f"csvContact:{name}" for name in ('fStreet index="0"', "fCity", "fSp", "fPc", "fCc")]
_DOMAIN = 'csvDomain:fName parent="true"'
_HOST = 'rdeCsv:fRoid parent="true"'
_CONTACT = 'csvContact:fId parent="true"'

# Each kind's tables, the parent first. A parent's first column is its key.
TABLES = {
    "domain": {
        "domain": [
            *("csvDomain:fName", "rdeCsv:fRoid", "rdeCsv:fUName", "rdeCsv:fIdnTableId", "rdeCsv:fRegistrant"),
            *(*_CUSTODY, "rdeCsv:fExDate", "rdeCsv:fTrDate"),
        ],
        "domainContacts": [_DOMAIN, "csvContact:fId", "csvDomain:fContactType"],
        "domainStatuses": [_DOMAIN, "csvDomain:fStatus", "csvDomain:fRgpStatus"],
        "domainNameServers": [_DOMAIN, "csvHost:fName"],
        "domainNameServersAddresses": [_DOMAIN, "csvHost:fName"],
        "dnssec": [_DOMAIN, *(f"csvDomain:f{name}" for name in ("KeyTag", "DsAlg", "DigestType", "Digest"))],
        "domainTransfer": [_DOMAIN, *_TRANSFER],
    },
    "host": {
        "host": ["rdeCsv:fRoid", "csvHost:fName", *_CUSTODY],
        "hostStatuses": [_HOST, "csvHost:fStatus"],
        "hostAddresses": [_HOST, "csvHost:fAddr" + _REQUIRED, "csvHost:fAddrVersion" + _REQUIRED],
    },
    "contact": {
        "contact": [
            *("csvContact:fId", "rdeCsv:fRoid", "csvContact:fVoice", "csvContact:fEmail"),
            *(*_CUSTODY, "rdeCsv:fTrDate"),
        ],
        "contactStatuses": [_CONTACT, "csvContact:fStatus"],
        "contactPostal": [
            _CONTACT,
            "csvContact:fPostalType",
            "csvContact:fName",
            "csvContact:fOrg",
            *_ADDRESS,
        ],
        "contactTransfer": [_CONTACT, *_TRANSFER],
        "contactDisclose": [
            _CONTACT,
            *(f"csvContact:fDisclose{name}" for name in ("Flag", "Voice", "Email")),
        ],
    },
    "registrar": {
        "registrar": [
            *("csvRegistrar:fId", "csvRegistrar:fName", "csvRegistrar:fGurid", "csvRegistrar:fStatus"),
            *(*_ADDRESS, "csvContact:fVoice", 'csvContact:fEmail isRequired="false"'),
            *("rdeCsv:fUrl", "rdeCsv:fCrDate", "rdeCsv:fUpDate"),
        ]
    },
    "NNDN": {
        "NNDN": [
            *("csvNNDN:fAName", "rdeCsv:fUName", "rdeCsv:fIdnTableId", "csvNNDN:fOriginalName"),
            *("csvNNDN:fNameState", "rdeCsv:fCrDate"),
        ]
    },
    "IDN": {"idnLanguage": ["rdeCsv:fIdnTableId" + _REQUIRED, "rdeCsv:fUrl" + _REQUIRED]},
}


def rows(record: Record) -> Iterable[Row]:
    """Return a record's row in its parent table, and its rows in the child tables."""
    return _ROWS[type(record)](record)


def write_tables(tables: dict[str, list[str]], source: Iterator[Row], stem: Path, progress: Progress) -> str:
    """Write `stem`_TABLE.csv for the parent and each child that has rows; return their definitions."""
    checksums: dict[str, int] = {}

    def append(table: str, values: Sequence[tuple[str, ...]]) -> None:
        text = io.StringIO()
        csv.writer(text).writerows(values)
        data = text.getvalue().encode()
        with open(f"{stem}_{table}.csv", "ab" if table in checksums else "wb") as out:
            out.write(data)
        checksums[table] = zlib.crc32(data, checksums.get(table, 0))
        progress(len(data))

    append(next(iter(tables)), [])
    while batch := list(islice(source, BATCH_ROWS)):
        by_table = defaultdict(list)
        for table, values in batch:
            by_table[table].append(values)
        for table, found in by_table.items():
            append(table, found)
    return "".join(
        f'<rdeCsv:csv name="{table}">\n<rdeCsv:fields>{"".join(f"<{field}/>" for field in fields)}'
        f'</rdeCsv:fields>\n<rdeCsv:files><rdeCsv:file cksum="{checksums[table]:08X}">'
        f"{stem.name}_{table}.csv</rdeCsv:file></rdeCsv:files>\n</rdeCsv:csv>\n"
        for table, fields in tables.items()
        if table in checksums
    )


def _domain(d: Domain) -> Iterator[Row]:
    tr_date = d.transfer.ac_date if d.transfer else ""
    yield "domain", (d.name, d.roid, d.u_name, d.idn_table_id, d.registrant, *d.custody, d.ex_date, tr_date)
    for role in d.contact_types:
        yield "domainContacts", (d.name, d.registrant, role)
    for status in d.statuses:
        yield "domainStatuses", (d.name, status, d.rgp_status)
    for host in d.host_objects:
        yield "domainNameServers", (d.name, host)
    for host in d.host_attributes:
        yield "domainNameServersAddresses", (d.name, host)
    if d.ds:
        yield "dnssec", (d.name, *d.ds)
    if d.transfer:
        yield "domainTransfer", (d.name, *d.transfer)


def _host(h: Host) -> Iterator[Row]:
    yield "host", (h.roid, h.name, *h.custody)
    for status in h.statuses:
        yield "hostStatuses", (h.roid, status)
    for address in h.addresses:
        yield "hostAddresses", (h.roid, *address)


def _contact(c: Contact) -> Iterator[Row]:
    yield "contact", (c.id, c.roid, c.voice, c.email, *c.custody, c.transfer.ac_date if c.transfer else "")
    for status in c.statuses:
        yield "contactStatuses", (c.id, status)
    yield "contactPostal", (c.id, "int", c.name, c.org, *c.address)
    if c.local_name:
        yield "contactPostal", (c.id, "loc", c.local_name, c.org, *c.address)
    if c.transfer:
        yield "contactTransfer", (c.id, *c.transfer)
    if c.undisclosed:
        yield "contactDisclose", (c.id, "0", "1", "1")


def _registrar(r: Registrar) -> Iterator[Row]:
    yield (
        "registrar",
        (r.id, r.name, r.gurid, "ok", *r.address, r.voice, r.email, r.url, r.cr_date, r.up_date),
    )


_ROWS: dict[type, Callable[[Any], Iterable[Row]]] = {
    Domain: _domain,
    Host: _host,
    Contact: _contact,
    Registrar: _registrar,
    Nndn: lambda nndn: [("NNDN", nndn)],
    IdnTable: lambda table: [("idnLanguage", (table.id, table.url))],
}
