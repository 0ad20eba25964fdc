"""Compares the records that a deposit implies with those of the real zone."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rdexfer.verify.dataset import Dataset
from rdexfer.verify.sql import quoted
from rdexfer.zone.real_zone import RealZone
from rdexfer.zone.tables import at_or_below, export_lines

# For each kind of discrepancy: what it is, and what it suggests.
KINDS = {
    "not_in_deposit": ("In the zone, not in the deposit", "an incomplete deposit, or a newer registration"),
    "not_in_zone": ("Delegated in the deposit, not in the zone", "a later deletion or hold, or policy"),
    "withheld_in_zone": ("Withheld in the deposit, yet in the zone", "a hold that is not applied, or policy"),
    "ns_differs": ("Other name servers", "a later change, or a stale or lossy export"),
    "ds_differs": ("Other DS records", "a later change, or a stale or lossy export"),
    "glue_differs": ("Other glue", "a later change, or a stale or lossy export"),
    "glue_not_in_zone": ("Glue that the zone does not have", "a stale export, or another glue policy"),
    "glue_not_implied": ("Glue that the deposit does not imply", "unused glue, or another glue policy"),
    "other_records": ("Other records in the zone", "records that no deposit can restore"),
}


@dataclass
class Discrepancy:
    """A name at which the two sides differ, with the type and data of the records that only one has."""

    name: str
    withheld: str | None  # why the deposit does not delegate it
    only_in_deposit: list[str] = field(default_factory=list)
    only_in_zone: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class DiscrepancyGroup:
    """The discrepancies of one kind."""

    kind: str
    total: int
    share: float  # of the names compared, from 0 to 1
    listed: list[Discrepancy]  # the first ones, by name


@dataclass(frozen=True)
class ZoneComparison:
    """The result of a comparison."""

    zone_file: Path
    serial: int
    names: int  # that have a record on either side
    differing: int  # the names with a discrepancy of any kind
    share: float
    kinds: list[DiscrepancyGroup]  # one for each of `KINDS`


def compare_zones(db: Dataset, real: RealZone, ignored: Sequence[str], limit: int) -> ZoneComparison:
    """Compare `implied` with `published`, except at and below the names `ignored`.

    It lists `limit` names of each kind, and leaves all of them in the table `discrepancies`.
    """
    # The addresses of the TLD's own name servers belong to the apex.
    servers = ", ".join(map(quoted, ["", *real.name_servers]))
    skipped = [f"(type IN ('A', 'AAAA') AND owner IN ({servers}))"]
    skipped += (at_or_below("owner", quoted(name)) for name in ignored)
    db.execute(f"""
        CREATE VIEW both_sides AS FROM (
            SELECT *, false AS in_zone FROM implied UNION ALL SELECT *, true FROM published
        ) WHERE NOT ({" OR ".join(skipped)});

        CREATE TABLE one_sided AS SELECT owner, type, data, bool_or(in_zone) AS in_zone FROM both_sides
        GROUP BY owner, type, data HAVING bool_or(in_zone) = bool_and(in_zone);

        CREATE TABLE owners AS SELECT owner,
            bool_or(type = 'NS' AND in_zone) AS zone_delegates,
            bool_or(type = 'NS' AND NOT in_zone) AS deposit_delegates,
            bool_or(type IN ('A', 'AAAA') AND in_zone) AS zone_has_glue,
            bool_or(type IN ('A', 'AAAA') AND NOT in_zone) AS deposit_has_glue
        FROM both_sides SEMI JOIN one_sided USING (owner) GROUP BY owner;

        CREATE TABLE discrepancies AS SELECT owner, type, data, in_zone,
            CASE
                WHEN type IN ('A', 'AAAA') THEN CASE
                    WHEN NOT zone_has_glue THEN 'glue_not_in_zone'
                    WHEN NOT deposit_has_glue THEN 'glue_not_implied'
                    ELSE 'glue_differs' END
                WHEN type NOT IN ('NS', 'DS') THEN 'other_records'
                WHEN NOT (zone_delegates OR deposit_delegates) THEN 'other_records'
                WHEN NOT zone_delegates THEN 'not_in_zone'
                WHEN deposit_delegates THEN lower(type) || '_differs'
                WHEN reason IS NULL THEN 'not_in_deposit'
                ELSE 'withheld_in_zone'
            END AS kind,
            CASE WHEN kind = 'withheld_in_zone' THEN reason END AS withheld
        FROM one_sided JOIN owners USING (owner) LEFT JOIN (
            SELECT name AS owner, min(coalesce(withheld, 'no name server')) AS reason
            FROM names SEMI JOIN owners ON name = owner GROUP BY name
        ) USING (owner);

        DROP TABLE one_sided;
        DROP TABLE owners;
    """)
    [(names,)] = db.execute("SELECT count(DISTINCT owner) FROM both_sides")
    [(differing,)] = db.execute("SELECT count(DISTINCT owner) FROM discrepancies")
    totals = dict(db.execute("SELECT kind, count(DISTINCT owner) FROM discrepancies GROUP BY kind"))
    whole = max(names, 1)
    groups = [
        DiscrepancyGroup(kind, totals.get(kind, 0), totals.get(kind, 0) / whole, _first(db, kind, limit))
        for kind in KINDS
    ]
    return ZoneComparison(real.path, real.serial, names, differing, differing / whole, groups)


def _first(db: Dataset, kind: str, limit: int) -> list[Discrepancy]:
    rows = db.execute(f"""
        WITH of_kind AS NOT MATERIALIZED (FROM discrepancies WHERE kind = {quoted(kind)})
        SELECT owner, withheld, in_zone, type || ' ' || data AS record FROM of_kind
        SEMI JOIN (SELECT DISTINCT owner FROM of_kind ORDER BY owner LIMIT {limit}) USING (owner)
        ORDER BY owner, record
    """)
    found: dict[str, Discrepancy] = {}
    for name, withheld, in_zone, record in rows:
        discrepancy = found.setdefault(name, Discrepancy(name, withheld))
        (discrepancy.only_in_zone if in_zone else discrepancy.only_in_deposit).append(record)
    return list(found.values())


def write_listing(db: Dataset, path: Path) -> None:
    """Write every record that only one side has, as its kind, name, side, type and data between tabs."""
    line = "concat_ws(chr(9), kind, owner, if(in_zone, 'zone', 'deposit'), type, data)"
    export_lines(db, f"SELECT {line} AS line FROM discrepancies ORDER BY line", path)
