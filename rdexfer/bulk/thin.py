"""Writes a thin file from a FULL deposit of either model.

No markup is copied. The file is built from the values in `model.thin`, so nothing else can reach it.
"""

import hashlib
import sqlite3
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from rdexfer.bulk.markup import ObjectMarkup, escape
from rdexfer.clock import rfc3339
from rdexfer.model.envelope import Envelope
from rdexfer.model.keys import comparable
from rdexfer.model.namespaces import URIS, uri_of
from rdexfer.model.objects import DOMAIN, HEADER, HOST, REGISTRAR, Comparison
from rdexfer.model.thin import THIN_PROPERTIES, THIN_TYPES
from rdexfer.reader.records import Record
from rdexfer.rebuild.state import RegistryState

_PREFIXES = ("rde", "rdeHeader", "rdeDomain", "rdeRegistrar", "domain")
_DIGEST_MODULUS = 2**256
# The CSV model may name a sponsor by GURID and a name server by ROID. These are read only to be resolved.
_TO_READ = THIN_PROPERTIES | {
    DOMAIN.name: (*THIN_PROPERTIES[DOMAIN.name], DOMAIN.by_name["gurid"], DOMAIN.by_name["hostRoid"])
}


@dataclass(frozen=True)
class ThinContents:
    """What a thin file holds."""

    counts: dict[str, int]  # the objects of each namespace
    digest: str  # the same for two files with the same watermark and objects, in any order
    warnings: tuple[str, ...]


def write_thin(state: RegistryState, database: sqlite3.Connection, xml: Path) -> ThinContents:
    """Write the thin file of `state` to the new file `xml`. `database` is empty, and is for look-ups."""
    full, tld, names = state.manifest, state.required_tld(), _Names(database)
    if any(definition.kind is DOMAIN for definition in full.definitions):
        names.learn(state)
    markup = {kind.name: ObjectMarkup(kind, THIN_PROPERTIES[kind.name]) for kind in THIN_TYPES}
    found: Counter[str] = Counter()
    with xml.open("xb") as out:
        opening = _opening(full.envelope).encode()
        out.write(opening)
        digest = _number_for(opening)
        for record in state.records(_TO_READ):
            values = _kept_values(record)
            if record.model == "csv":
                names.resolve(record, values)
            element = markup[record.kind.name].of(values).encode()
            out.write(element)
            digest += _number_for(element)
            found[record.kind.name] += 1
        counts = {kind.xml_uri: found[kind.name] for kind in THIN_TYPES}
        out.write(_closing(tld, counts).encode())
    warnings = []
    if names.unknown_hosts:
        warnings.append(f"{names.unknown_hosts} name servers are left out, because no host has their ROID")
    return ThinContents(counts, f"{digest % _DIGEST_MODULUS:064x}", tuple(warnings))


def _kept_values(record: Record) -> dict[str, list[str]]:
    """Return the values of each property to keep. Several are sorted, since their order means nothing."""
    values = {}
    for property in THIN_PROPERTIES[record.kind.name]:
        if property.many:
            values[property.name] = sorted(set(record.all(property.name)) - {""})
        else:
            value = record.one(property.name)
            values[property.name] = [value] if value else []
    return values


class _Names:
    """Gives the names that the XML model needs where the CSV model may have a GURID or a ROID."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.unknown_hosts = 0
        self._registrar_ids: dict[str, str] = {}  # by GURID
        self._database = database
        database.execute("CREATE TABLE host (roid TEXT PRIMARY KEY, name TEXT) WITHOUT ROWID")

    def learn(self, state: RegistryState) -> None:
        """Read the registrars and the hosts of the deposit."""
        selection = {
            REGISTRAR.name: [REGISTRAR.by_name["id"], REGISTRAR.by_name["gurid"]],
            HOST.name: [HOST.by_name["roid"], HOST.by_name["name"]],
        }
        for record in state.records(selection):
            if record.kind is HOST:
                row = record.one("roid"), record.one("name")
                self._database.execute("INSERT OR REPLACE INTO host VALUES (?, ?)", row)
            elif record.one("id") and record.one("gurid"):
                self._registrar_ids.setdefault(_gurid(record), record.one("id"))

    def resolve(self, record: Record, values: dict[str, list[str]]) -> None:
        """Complete the `values` of a record of the CSV model."""
        if record.kind is REGISTRAR:
            # Its domains can name a registrar without an id only by its GURID, and so get the same id.
            values["id"] = values["id"] or self._registrar_id(record)
            return
        values["clID"] = values["clID"] or self._registrar_id(record)
        servers = {*values["hostObj"], *values["hostName"]}
        for name, roid in zip(record.all("hostObj"), record.all("hostRoid"), strict=True):
            if roid and not name:
                if host := self._database.execute("SELECT name FROM host WHERE roid = ?", (roid,)).fetchone():
                    servers.add(host[0])
                else:
                    self.unknown_hosts += 1
        # The schema allows a domain host objects or host attributes, but not both.
        if values["hostName"]:
            values.update(hostObj=[], hostName=sorted(servers))
        else:
            values["hostObj"] = sorted(servers)

    def _registrar_id(self, record: Record) -> list[str]:
        """Return the id of the registrar whose GURID the record has, or nothing if it has none."""
        gurid = _gurid(record)
        return [self._registrar_ids.get(gurid, f"gurid-{gurid}")] if gurid else []


def _gurid(record: Record) -> str:
    return comparable([record.one("gurid")], Comparison.NUMBER)[0]


def _number_for(markup: bytes) -> int:
    return int.from_bytes(hashlib.sha256(markup).digest())


def _opening(envelope: Envelope) -> str:
    """Return the file up to its first object. Its id does not change with a corrected export's."""
    namespaces = "".join(f'\n  xmlns:{prefix}="{URIS[prefix]}"' for prefix in _PREFIXES)
    uris = (uri_of(HEADER), *(kind.xml_uri for kind in THIN_TYPES))
    menu = "".join(f"<rde:objURI>{uri}</rde:objURI>\n" for uri in uris)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<rde:deposit type="FULL" id="thin{envelope.watermark:%Y%m%d}"{namespaces}>\n'
        f"<rde:watermark>{rfc3339(envelope.watermark)}</rde:watermark>\n"
        f"<rde:rdeMenu>\n<rde:version>1.0</rde:version>\n{menu}</rde:rdeMenu>\n"
        "<rde:contents>\n"
    )


def _closing(tld: str, counts: dict[str, int]) -> str:
    """Return the file after its last object. RFC 9022 lets the header stand anywhere."""
    lines = "".join(f'<rdeHeader:count uri="{uri}">{n}</rdeHeader:count>\n' for uri, n in counts.items())
    return (
        f"<rdeHeader:header>\n<rdeHeader:tld>{escape(tld)}</rdeHeader:tld>\n{lines}</rdeHeader:header>\n"
        "</rde:contents>\n</rde:deposit>\n"
    )
