"""Adds the apex and writes ICANN's form of the master file (Specification 4, section 2.1.4)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from rdexfer.files import read_chunks
from rdexfer.verify.dataset import Dataset
from rdexfer.verify.sql import quoted
from rdexfer.zone.real_zone import RealZone
from rdexfer.zone.records import ResourceRecord, address_type
from rdexfer.zone.tables import export_lines

DEFAULT_TTL = 86400
SOA_TIMERS = ("1800", "900", "604800", "3600")  # refresh, retry, expiry, and the TTL of negative answers
PLACEHOLDER_SERVER = "ns.invalid."  # RFC 2606
# They describe the signed zone, and would be wrong in ours. BIND keeps its signing state in TYPE65534.
SIGNER_TYPES = frozenset({"DNSKEY", "CDS", "CDNSKEY", "NSEC3PARAM", "ZONEMD", "TYPE65534"})


@dataclass(frozen=True)
class ApexOptions:
    """The caller's values for the apex, which no deposit has. Each overrides the real zone's."""

    name_servers: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # with their addresses
    hostmaster: str | None = None  # the SOA's RNAME
    serial: int | None = None
    ttl: int | None = None
    repeat_soa: bool = True  # as the last line


class ZoneWriter:
    """Writes the table `implied` as a master file."""

    def __init__(
        self, db: Dataset, origin: str, watermark: datetime, given: ApexOptions, real: RealZone | None
    ) -> None:
        self.warnings: list[str] = []
        self._db = db
        self._origin = origin
        self._watermark = watermark
        self._given = given
        self._real = real
        self._servers = list(given.name_servers) or (real and real.name_servers) or [PLACEHOLDER_SERVER]

    def write(self, path: Path, work: Path) -> None:
        """Write the zone to `path`, by way of a file in the folder `work`."""
        if self._servers == [PLACEHOLDER_SERVER]:
            self.warnings.append(
                "a deposit has no SOA and no name servers for the TLD itself, so the zone names the"
                f" placeholder {PLACEHOLDER_SERVER} Give --name-server or --apex-from before you serve it"
            )
        addresses = self._server_addresses()
        apex = sorted({self._line(record) for record in (*self._apex_records(), *addresses)})
        real_ttls = self._real.ttls if self._real else {}
        ttls = " ".join(
            f"WHEN '{type}' THEN '{self._ttl(real_ttls.get(type))}'" for type in ("NS", "DS", "A", "AAAA")
        )
        replaced = ", ".join(quoted(owner) for owner in {"", *(record.owner for record in addresses)})
        query = f"""
            SELECT concat_ws(chr(9), owner, CASE type {ttls} END, 'in', lower(type), data) AS line
            FROM implied WHERE NOT (type IN ('A', 'AAAA') AND owner IN ({replaced}))
            UNION ALL SELECT unnest([{", ".join(map(quoted, apex))}]) ORDER BY line
        """
        export_lines(self._db, query, work / "sorted")
        soa = f"{self._line(self._soa())}\n".encode()
        with path.open("wb") as out:
            out.write(soa)
            out.writelines(read_chunks(work / "sorted"))
            if self._given.repeat_soa:
                out.write(soa)

    def _ttl(self, in_real_zone: int | None) -> int:
        return next(ttl for ttl in (self._given.ttl, in_real_zone, DEFAULT_TTL) if ttl is not None)

    def _line(self, record: ResourceRecord) -> str:
        return f"{record.owner}\t{self._ttl(record.ttl)}\tin\t{record.type.lower()}\t{record.data}"

    def _soa(self) -> ResourceRecord:
        ttl, primary, mailbox = None, self._servers[0], f"hostmaster.{self._origin}"
        serial, timers = f"{self._watermark.astimezone(UTC):%Y%m%d%H}", list(SOA_TIMERS)
        if self._real:
            ttl = self._real.soa.ttl
            primary, mailbox, serial, *timers = self._real.soa.data.split()
        if self._given.name_servers:
            primary = self._servers[0]
        if self._given.serial is not None:
            serial = str(self._given.serial)
        data = " ".join((primary, self._given.hostmaster or mailbox, serial, *timers))
        return ResourceRecord(self._origin, ttl, "SOA", data)

    def _apex_records(self) -> list[ResourceRecord]:
        """Return the records of the apex other than its SOA."""
        real = self._real.apex if self._real else []
        if any(record.type == "DNSKEY" for record in real):
            self.warnings.append(
                "the real zone is signed, and the one written is not; sign it before you serve it"
            )
        ttl = next((record.ttl for record in real if record.type == "NS"), None)
        others = [record for record in real if record.type not in {"SOA", "NS", *SIGNER_TYPES}]
        return [*(ResourceRecord(self._origin, ttl, "NS", server) for server in self._servers), *others]

    def _server_addresses(self) -> list[ResourceRecord]:
        """Return the addresses of the TLD's own name servers, where they replace those in the deposit."""
        records: list[ResourceRecord] = []
        for server in (each for each in self._servers if f".{each}".endswith(f".{self._origin}")):
            query = "SELECT type, data FROM {} WHERE type IN ('A', 'AAAA') AND owner = "
            found = [(address_type(each), each) for each in self._given.name_servers.get(server, ())]
            if not found and self._real:
                found = self._db.execute(query.format("published") + quoted(server))
            if not found and not self._db.execute(query.format("implied") + quoted(server)):
                self.warnings.append(
                    f"the TLD's name server {server} is in the zone and has no address, so the zone may not"
                    f" load; give --name-server {server}=ADDRESS"
                )
            ttls = self._real.ttls if self._real else {}
            records += (ResourceRecord(server, ttls.get(type), type, data) for type, data in found)
        return records
