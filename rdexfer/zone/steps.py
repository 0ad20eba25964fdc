"""A zone from start to end: verify the deposits, derive their records, then write them or compare them."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from pathlib import Path

from rdexfer.errors import ConfigError
from rdexfer.files import private_dir
from rdexfer.progress import Progress, no_progress
from rdexfer.rebuild.output import publish, refuse_existing, staging
from rdexfer.rebuild.state import RegistryState, registry_state
from rdexfer.verify import Options
from rdexfer.verify.dataset import Dataset, open_dataset
from rdexfer.verify.run import VerifyRun
from rdexfer.zone.comparison import ZoneComparison, compare_zones, write_listing
from rdexfer.zone.real_zone import RealZone, read_real_zone
from rdexfer.zone.rows import ZonePolicy, rows_of, selection_for
from rdexfer.zone.tables import derive_records, spool_deposit
from rdexfer.zone.writing import ApexOptions, ZoneWriter

JOIN_MEMORY_MB = 400  # DuckDB spills to scratch beyond it


@dataclass(frozen=True)
class ZoneRequest:
    """What to do with the records that the deposits imply."""

    out: Path | None = None  # the master file to write
    real_zone: Path | None = None  # gives the apex of `out`
    compare: bool = False  # with `real_zone`
    listing: Path | None = None  # the file to write with all discrepancies
    ignored: tuple[str, ...] = ()  # absolute names at and below which nothing is compared
    limit: int = 100  # how many omissions, and discrepancies of each kind, the result lists
    policy: ZonePolicy = field(default_factory=ZonePolicy)
    apex: ApexOptions = field(default_factory=ApexOptions)


@dataclass(frozen=True)
class Omission:
    """A value of the deposit that the zone needs and cannot use."""

    name: str
    reason: str
    value: str


@dataclass(frozen=True)
class ZoneResult:
    """What the deposits imply, and how that compares with the real zone."""

    tld: str
    watermark: datetime
    chain: tuple[Path, ...]  # the files that were used, the FULL first
    left_out: tuple[tuple[Path, str], ...]  # each file that was not used, with the reason
    delegations: int
    records: dict[str, int]  # by type, without the apex
    omitted: int
    omissions: list[Omission]  # the first ones, by name
    warnings: list[str]
    comparison: ZoneComparison | None

    @property
    def ok(self) -> bool:
        return not self.omitted and not (self.comparison and self.comparison.differing)


def make_zone(
    sources: Sequence[Path],
    request: ZoneRequest,
    options: Options,
    *,
    force: bool = False,
    progress: Progress = no_progress,
) -> ZoneResult:
    """Write or compare the zone as of the newest of `sources`, which are chosen as for `registry_state`."""
    with ExitStack() as stack:
        staged = {}
        for path in filter(None, (request.out, request.listing)):
            refuse_existing(path)
            staged[path] = stack.enter_context(staging(path.parent)) / "staged"
        state = stack.enter_context(registry_state(sources, options, force=force, progress=progress))
        work = stack.enter_context(private_dir(state.work))
        origin, real = f"{state.required_tld()}.", None
        _check_names(request, origin)
        if request.real_zone:
            real = read_real_zone(request.real_zone, origin, work / "published", progress)
        to_rows = partial(rows_of, origin, state.watermark, request.policy)
        with closing(state.map(selection_for(request.policy), to_rows)) as batches:
            spool_deposit(work, batches)

        limited = replace(state.options, memory_mb=min(options.memory_mb, JOIN_MEMORY_MB))
        job = VerifyRun(state.full.xml, limited, work)
        result = job.run(partial(_query, job, state, request, real, staged), progress)
        if staged:
            publish([(temporary, path) for path, temporary in staged.items()])
        return result


def _check_names(request: ZoneRequest, origin: str) -> None:
    """Refuse options that would have no effect, since their names are not in the zone."""
    for name in request.ignored:
        if not name.endswith(f".{origin}"):
            raise ConfigError(f"--ignore needs a name below {origin} and {name} is not")
    for name, addresses in request.apex.name_servers.items():
        if addresses and not name.endswith(f".{origin}"):
            raise ConfigError(f"the zone cannot have the address of {name} since it is not below {origin}")


def _query(
    job: VerifyRun,
    state: RegistryState,
    request: ZoneRequest,
    real: RealZone | None,
    staged: dict[Path, Path],
) -> ZoneResult:
    """Derive the records in DuckDB, then write them or compare them as `request` asks."""
    tld, warnings, comparison = state.required_tld(), list(state.warnings), None
    with open_dataset(job) as db:
        db.execute("SET preserve_insertion_order = false")
        derive_records(db, job.scratch, f"{tld}.", request.policy)
        warnings += _glue_warnings(db)
        if real:
            real.load(db)
            if real.outside:
                warnings.append(
                    f"{real.path} has records outside the zone, which are ignored: {real.outside:,}"
                )
        if request.out:
            writer = ZoneWriter(db, f"{tld}.", state.watermark, request.apex, real)
            writer.write(staged[request.out], job.scratch)
            warnings += writer.warnings
        if real and request.compare:
            comparison = compare_zones(db, real, request.ignored, request.limit)
            if request.listing:
                write_listing(db, staged[request.listing])
        [(delegations,)] = db.execute("SELECT count(DISTINCT name) FROM delegations")
        counts = dict(db.execute("SELECT type, count(*) FROM implied GROUP BY type"))
        [(omitted,)] = db.execute("SELECT count(*) FROM left_out")
        omissions = db.execute(f"FROM left_out ORDER BY ALL LIMIT {request.limit}")
    return ZoneResult(
        tld=tld,
        watermark=state.watermark,
        chain=state.chain,
        left_out=state.left_out,
        delegations=delegations,
        records={type: counts.get(type, 0) for type in ("NS", "DS", "A", "AAAA")},
        omitted=omitted,
        omissions=[Omission(*row) for row in omissions],
        warnings=warnings,
        comparison=comparison,
    )


def _glue_warnings(db: Dataset) -> list[str]:
    [(total, first)] = db.execute("SELECT count(*), min(host, 3) FROM without_glue")
    if not total:
        return []
    return [
        "the deposit has no address for name servers that are in the domain that they serve:"
        f" {total:,}, such as {' '.join(first)}"
    ]
