"""A bulk data file from start to end: verify the chain, replay it into scratch, and write the file."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from rdexfer.bulk.thick import ThickSelection
from rdexfer.bulk.thin import write_thin
from rdexfer.errors import BadDeposit
from rdexfer.model.findings import Severity
from rdexfer.model.names import THIN
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.deposit_file import DepositFile
from rdexfer.rebuild.output import publish, refuse_existing, staging
from rdexfer.rebuild.state import RegistryState, registry_state
from rdexfer.rebuild.steps import new_database, read_deposits, result_name, write_chain
from rdexfer.verify import Options, verify
from rdexfer.verify.dataset import MemoryLimitReached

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
        xml = out / result_name(source.required_tld(), source.full.date, THIN)
        refuse_existing(xml)
        staged = stage / xml.name
        thin = write_thin(source, staged)
        warnings = (*source.warnings, *thin.warnings)
        made = BulkFile(xml, thin.counts, source.chain, source.left_out, warnings, thin.digest)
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
        source.required_tld()
        selection.collect(source, gurid)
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


def _source(
    deposits: list[DepositFile], options: Options, force: bool, progress: Progress
) -> AbstractContextManager[RegistryState]:
    return registry_state(deposits, options, force=force, progress=progress, memory_mb=INDEX_MEMORY_MB)
