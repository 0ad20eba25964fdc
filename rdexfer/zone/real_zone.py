"""A real zone, divided into its apex, which is kept in memory, and the rest, which goes to a file."""

from dataclasses import dataclass, field
from pathlib import Path

from rdexfer.errors import ConfigError
from rdexfer.progress import Progress
from rdexfer.verify.dataset import Dataset
from rdexfer.zone.master_file import read_master_file
from rdexfer.zone.records import ResourceRecord
from rdexfer.zone.tables import create_view

_SOA_SERIAL_FIELD = 2


@dataclass
class RealZone:
    """What was read from a master file."""

    path: Path
    spool: Path  # has the owner, type and data of each record below the apex
    apex: list[ResourceRecord] = field(default_factory=list)
    ttls: dict[str, int | None] = field(
        default_factory=dict
    )  # of the first record of each type below the apex
    outside: int = 0  # how many records are not in the zone. A name server ignores them too.

    @property
    def soa(self) -> ResourceRecord:
        return next(record for record in self.apex if record.type == "SOA")

    @property
    def serial(self) -> int:
        return int(self.soa.data.split()[_SOA_SERIAL_FIELD])

    @property
    def name_servers(self) -> list[str]:
        return [record.data for record in self.apex if record.type == "NS"]

    def load(self, db: Dataset) -> None:
        """Create the view `published`, of the records below the apex."""
        create_view(db, "published", self.spool, ("owner", "type", "data"))


def read_real_zone(path: Path, origin: str, spool: Path, progress: Progress) -> RealZone:
    """Read the master file of the zone `origin`, or raise `ConfigError` if it is not one."""
    zone, suffix = RealZone(path, spool), f".{origin}"
    with spool.open("w", encoding="utf-8") as out:
        for record in read_master_file(path, origin, progress):
            owner, ttl, type, data = record
            if owner == origin:
                zone.apex.append(record)
            elif type == "SOA":
                raise ConfigError(f"{path} has the zone {owner} but the deposits are for {origin}")
            elif owner.endswith(suffix):
                out.write(f"{owner}\t{type}\t{data}\n")
                if type not in zone.ttls:
                    zone.ttls[type] = ttl
            else:
                zone.outside += 1
    versions = {record.data for record in zone.apex if record.type == "SOA"}
    if not versions:
        raise ConfigError(f"{path} has no SOA record for {origin} so it is not the whole zone")
    if len(versions) > 1:
        raise ConfigError(f"{path} has SOA records that differ, so it is not one version of the zone")
    return zone
