"""A bulk data file from start to end: verify the chain, replay it into scratch, and write the file."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from rdexfer.bulk.thick import ThickSelection
from rdexfer.bulk.thin import write_thin
from rdexfer.errors import BadDeposit, ConfigError
from rdexfer.files import private_dir
from rdexfer.model.findings import Severity
from rdexfer.model.formats import RFC
from rdexfer.model.names import THIN
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.deposit_file import DepositFile
from rdexfer.rebuild.chain import select
from rdexfer.rebuild.format_resolution import read_deposit
from rdexfer.rebuild.output import publish, refuse_existing, staging
from rdexfer.rebuild.steps import new_database, read_deposits, result_name, sole_tld, write_chain
from rdexfer.verify import Options, verify
from rdexfer.verify.dataset import MemoryLimitReached
from rdexfer.verify.run import VerifyRun

# With these, and without worker processes, a million domains need less than 300 MB.
VERIFY_MEMORY_MB = 96
INDEX_MEMORY_MB = 16


@dataclass(frozen=True)
class BulkFile:
    """A thin or thick file that was written, and what it was made from."""

    xml: Path
    counts: dict[str, int]  # the objects of each namespace
    chain: tuple[Path, ...]  # the files that were used, the FULL first
    left_out: tuple[tuple[Path, str], ...]  # each file that was not used, with the reason
    warnings: tuple[str, ...]
    digest: str | None = None  # of a thin file; see `ThinContents`


@dataclass(frozen=True)
class _Source:
    """The registry as one FULL deposit, from which a bulk data file is made."""

    full: DepositFile
    tld: str
    options: Options
    work: Path  # a private folder
    chain: tuple[Path, ...]
    left_out: tuple[tuple[Path, str], ...]
    warnings: tuple[str, ...]


def make_bulk_file(
    files: Sequence[Path],
    out: Path,
    options: Options,
    *,
    gurid: int | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> BulkFile:
    """Write into `out` the thin file as of the newest of `files`, or with `gurid` a registrar's thick file.

    The files are chosen and verified as for a rebuild, and `force` means the same. The whole registry is
    written only below `options.scratch`.
    """
    deposits, unreadable = read_deposits(files, options.format, force, progress)
    if gurid is None:
        made = make_thin_file(deposits, out, options, force=force, progress=progress)
    else:
        made = _in_little_memory(
            lambda limited: _make_thick_file(deposits, out, limited, gurid, force, progress), options
        )
    return replace(made, left_out=(*made.left_out, *unreadable))


def make_thin_file(
    deposits: list[DepositFile],
    out: Path,
    options: Options,
    *,
    force: bool = False,
    progress: Progress = no_progress,
) -> BulkFile:
    """Write into `out` the thin file as of the newest of `deposits`. See `make_bulk_file`."""
    return _in_little_memory(
        lambda limited: _make_thin_file(deposits, out, limited, force, progress), options
    )


def _in_little_memory(make: Callable[[Options], BulkFile], options: Options) -> BulkFile:
    """Call `make` with a low memory limit, and again with the caller's if the registry needs more."""
    options = replace(options, workers=1)
    if options.memory_mb > VERIFY_MEMORY_MB:
        with suppress(MemoryLimitReached):
            return make(replace(options, memory_mb=VERIFY_MEMORY_MB))
    return make(options)


def _make_thin_file(
    deposits: list[DepositFile], out: Path, options: Options, force: bool, progress: Progress
) -> BulkFile:
    with staging(out) as stage, _source(deposits, options, force, progress) as source:
        xml = out / result_name(source.tld, source.full.date, THIN)
        refuse_existing(xml)
        staged, job = stage / xml.name, VerifyRun(source.full.xml, source.options, source.work)

        def write() -> BulkFile:
            with new_database(source.work / "hosts.sqlite", INDEX_MEMORY_MB) as database:
                thin = write_thin(job, source.full.outline, source.tld, database, staged)
            warnings = (*source.warnings, *thin.warnings)
            return BulkFile(xml, thin.counts, source.chain, source.left_out, warnings, thin.digest)

        made = job.run(write, progress)
        # The CSV model allows what the XML model cannot say, such as a twelfth status.
        report = verify(staged, replace(source.options, bulk_type=THIN), progress=progress)
        errors = [finding for finding in report.findings if finding.severity is Severity.ERROR]
        if errors:
            fault = f"the thin file fails verification: {errors[0]}"
            if not force:
                raise BadDeposit(f"nothing was written, because {fault}")
            made = replace(made, warnings=(*made.warnings, fault))
        publish([(staged, xml)])
    return made


def _make_thick_file(
    deposits: list[DepositFile], out: Path, options: Options, gurid: int, force: bool, progress: Progress
) -> BulkFile:
    with (
        staging(out),
        _source(deposits, options, force, progress) as source,
        new_database(source.work / "selection.sqlite", INDEX_MEMORY_MB) as database,
    ):
        selection = ThickSelection(database, INDEX_MEMORY_MB)
        selection.collect(VerifyRun(source.full.xml, source.options, source.work), source.full.outline, gurid)
        thick = write_chain(
            [source.full],
            out,
            None,
            source.options,
            progress,
            force,
            memory_mb=INDEX_MEMORY_MB,
            exclude=selection.excluded,
            type=f"thick-{gurid}",
        )
    warnings = tuple(dict.fromkeys((*source.warnings, *thick.warnings)))
    return BulkFile(thick.xml, thick.counts, source.chain, source.left_out, warnings)


@contextmanager
def _source(
    deposits: list[DepositFile], options: Options, force: bool, progress: Progress
) -> Iterator[_Source]:
    """Verify the deposits, and replay them into a private folder unless a FULL alone is the newest state."""
    tld = sole_tld(deposits, options.tld)
    with private_dir(options.scratch) as work:
        options = replace(options, scratch=work)
        selection = select(deposits, options, force, progress)
        full, warnings = selection.chain[0], tuple(selection.warnings)
        if full.outline.format is not RFC:
            raise BadDeposit(
                f"{full.name} is in the format {full.envelope.format}; bulk data files are made only from"
                " deposits in the format of RFC 9022"
            )
        if tld is None:
            raise ConfigError("the deposits name no TLD; give it with --tld")
        if len(selection.chain) > 1:
            rebuilt = write_chain(
                selection.chain, work / "full", None, options, progress, force, memory_mb=INDEX_MEMORY_MB
            )
            full, warnings = read_deposit(rebuilt.xml, RFC.name, progress), (*warnings, *rebuilt.warnings)
        chain = tuple(deposit.xml for deposit in selection.chain)
        left_out = tuple((deposit.xml, reason) for deposit, reason in selection.left_out.items())
        yield _Source(full, tld, options, work, chain, left_out, warnings)
