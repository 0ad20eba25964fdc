"""The registry as of its newest deposit, for commands that read all of it, in either model."""

from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Literal, TypeVar

from rdexfer.errors import BadDeposit, ConfigError
from rdexfer.files import private_dir
from rdexfer.model.csv_definitions import CsvField, Definition
from rdexfer.model.formats import RFC
from rdexfer.model.objects import OBJECT_TYPES, ObjectType
from rdexfer.progress import Progress, no_progress
from rdexfer.reader import xml_batches
from rdexfer.reader.batches import ObjectBatch
from rdexfer.reader.compressed import export_stem
from rdexfer.reader.csv_records import columns_by_property, link_of, table_of
from rdexfer.reader.deposit_file import DepositFile
from rdexfer.reader.manifest import Manifest
from rdexfer.reader.patterns.extraction import Normalize
from rdexfer.reader.records import Record, Selection, tidy
from rdexfer.rebuild.chain import UNUSABLE, select
from rdexfer.rebuild.format_resolution import read_deposit
from rdexfer.rebuild.state_readers import KINDS, CsvMapper, OtherMember, XmlMapper, unchanged
from rdexfer.rebuild.steps import read_deposits, sole_tld, write_chain
from rdexfer.verify import Options
from rdexfer.verify.csv_batches import spool_objects
from rdexfer.verify.readers import map_fragments, reader_pool, run_without_threads
from rdexfer.verify.run import VerifyRun

__all__ = [
    "EVERYTHING",
    "Model",
    "OtherMember",
    "RegistryState",
    "UncoveredCsv",
    "registry_state",
    "state_of_chain",
]

T = TypeVar("T")
Model = Literal["xml", "csv"]

EVERYTHING: Selection = {kind.name: kind.properties for kind in OBJECT_TYPES}


@dataclass(frozen=True)
class UncoveredCsv:
    """The fields of a CSV definition that no property covers. They may be empty in every row."""

    definition: Definition
    fields: tuple[CsvField, ...]
    is_whole_table: bool  # no batch has its rows


@dataclass(frozen=True)
class RegistryState:
    """The registry as one FULL deposit in the format of RFC 9022.

    Values are as the deposit has them. The CSV model may name a name server by ROID (`hostRoid`) and a
    sponsor by GURID (`gurid`); those references are not resolved.
    """

    full: DepositFile
    tld: str | None
    options: Options  # with `work` as their scratch folder
    work: Path  # a private folder, which is deleted with the state
    chain: tuple[Path, ...]  # the files that were used, the FULL first
    left_out: tuple[tuple[Path, str], ...]  # each file that was not used, with the reason
    warnings: tuple[str, ...]
    progress: Progress = no_progress

    @property
    def manifest(self) -> Manifest:
        return self.full.outline

    @property
    def watermark(self) -> datetime:
        return self.full.watermark

    def required_tld(self) -> str:
        """Return the TLD, or raise `ConfigError` if neither the deposits nor the options name one."""
        if self.tld is None:
            raise ConfigError("the deposits name no TLD; give it with --tld")
        return self.tld

    def size(self, selection: Selection = EVERYTHING) -> int:
        """Return about how many bytes one call of `map` reports as progress."""
        kinds = (KINDS[name] for name in selection)
        return self.full.xml.stat().st_size + sum(map(self._csv_bytes, kinds))

    def map(
        self,
        selection: Selection,
        function: Callable[[ObjectBatch], T],
        normalize: Normalize = tidy,
        *,
        on_other: Callable[[OtherMember], object] | None = None,
        whole: Collection[str] = (),
        model: Model | None = None,
    ) -> Generator[T, None, None]:
        """Yield `function(batch)` for each batch of the selected types: first the XML's, then the CSV's.

        For a large deposit `function` runs in worker processes. It, `normalize` and the results must be
        picklable, and it must have no other effect, since a result may be dropped and made again.
        `normalize` may change only whitespace. `on_other` is called in this thread, for each member of the
        XML that batches do not hold in full, or whose tag is in `whole`. `model` leaves the other model's
        objects out. Close the generator if you do not read it to its end.
        """
        if model != "csv":
            xml_bytes = self.manifest.xml_bytes
            use_patterns = xml_bytes >= xml_batches.MIN_BYTES_FOR_PATTERNS
            schemas, finds_others = self.options.schemas, on_other is not None
            factory = partial(
                XmlMapper, schemas, selection, function, normalize, use_patterns, finds_others, whole
            )
            with closing(map_fragments(self._job_for(xml_bytes), factory, xml_bytes)) as fragments:
                for fragment in fragments:
                    if on_other is not None:
                        for member in fragment.others:
                            on_other(member)
                    yield from fragment.results
                    self.progress(fragment.size)
        for kind in OBJECT_TYPES:
            if model != "xml" and kind.name in selection and self.definitions(kind):
                yield from self._map_csv(kind, selection, function, normalize)

    def batches(self, selection: Selection, normalize: Normalize = tidy) -> Iterator[ObjectBatch]:
        """Yield the batches themselves. That is slower than `map` with a function whose result is small."""
        with closing(self.map(selection, unchanged, normalize)) as batches:
            for batch in batches:
                batch.kind = KINDS[batch.kind.name]  # pickling made a copy, and callers compare with `is`
                yield batch

    def records(self, selection: Selection) -> Iterator[Record]:
        """Yield a record for each object of the selected types."""
        for batch in self.batches(selection):
            yield from batch.records()

    def has_csv(self, kind: ObjectType, name: str | None = None) -> bool:
        """Return whether the type is in the CSV model, with a field for `name` if that is given."""
        definitions = self.definitions(kind)
        if name is None:
            return bool(definitions)
        return any(columns_by_property(kind, each, [kind.by_name[name]]) for each in definitions)

    def definitions(self, kind: ObjectType) -> list[Definition]:
        """Return the CSV definitions that have objects of `kind`, or their child rows."""
        return [each for each in self.manifest.definitions if each.kind is kind and not each.deletes]

    def uncovered_csv(self) -> list[UncoveredCsv]:
        """Return the CSV tables and fields that batches do not hold, even with `EVERYTHING` selected."""
        uncovered = []
        for definition in (each for each in self.manifest.definitions if not each.deletes):
            kind = definition.kind
            if kind is None or kind.table(definition.name) is None:
                uncovered.append(UncoveredCsv(definition, definition.fields, True))
                continue
            covered: set[int | None] = set(columns_by_property(kind, definition, kind.properties).values())
            if table_of(kind, definition):
                covered.add(definition.column(kind.field(link_of(kind, definition)).csv))
            if fields := tuple(field for n, field in enumerate(definition.fields) if n not in covered):
                uncovered.append(UncoveredCsv(definition, fields, False))
        return uncovered

    def _map_csv(
        self,
        kind: ObjectType,
        selection: Selection,
        function: Callable[[ObjectBatch], T],
        normalize: Normalize,
    ) -> Iterator[T]:
        with private_dir(self.work) as folder:
            # DuckDB spills below the job's folder, so it does not meet a database of the caller's.
            joining = VerifyRun(self.full.xml, self.options, folder)
            spool = partial(
                spool_objects, joining, kind, self.definitions(kind), selection[kind.name], folder
            )
            spooled = joining.run(spool, self.progress)
            spool_bytes = sum(end - start for batch in spooled for _, start, end in batch.parts)
            job, unreported = self._job_for(spool_bytes), self._csv_bytes(kind)
            with (
                reader_pool(job, partial(CsvMapper, kind.name, function, normalize), spool_bytes) as read,
                closing(job.map(read, spooled)) as results,
            ):
                for number, result in enumerate(results):
                    yield result
                    share = unreported // (len(spooled) - number)
                    unreported -= share
                    self.progress(share)

    def _job_for(self, input_bytes: int) -> VerifyRun:
        return run_without_threads(self.full.xml, self.options, self.work, input_bytes)

    def _csv_bytes(self, kind: ObjectType) -> int:
        files = (file for definition in self.definitions(kind) for file in definition.files)
        paths = (self.full.xml.parent / file.stored_name for file in files)
        return sum(path.stat().st_size for path in paths if path.is_file())


@contextmanager
def registry_state(
    sources: Sequence[Path] | Sequence[DepositFile],
    options: Options,
    *,
    force: bool = False,
    progress: Progress = no_progress,
    memory_mb: int | None = None,
) -> Iterator[RegistryState]:
    """Verify the deposits, and replay them into a private folder unless a FULL alone is the newest state.

    `sources` are deposits, or folders that have deposits directly in them. They are chosen and verified as
    for `rebuild`, and `force` means the same. `memory_mb` limits the replay's index.
    Raises `BadDeposit` if they do not pass, or are in the format of a draft.
    """
    deposits = [each for each in sources if isinstance(each, DepositFile)]
    unreadable: list[tuple[Path, str]] = []
    if not deposits:
        files = deposit_files([each for each in sources if isinstance(each, Path)])
        deposits, unreadable = read_deposits(files, options.format, force, progress)
    tld = sole_tld(deposits, options.tld)
    selection = select(deposits, options, force, progress, UNUSABLE)
    left_out = (*((deposit.xml, reason) for deposit, reason in selection.left_out.items()), *unreadable)
    with state_of_chain(selection.chain, options, progress, lenient=force, memory_mb=memory_mb) as state:
        yield replace(state, tld=tld, left_out=left_out, warnings=(*selection.warnings, *state.warnings))


@contextmanager
def state_of_chain(
    chain: list[DepositFile],
    options: Options,
    progress: Progress,
    *,
    lenient: bool,
    replay: bool = False,
    memory_mb: int | None = None,
) -> Iterator[RegistryState]:
    """Provide the state at the end of a chain that has been verified. `replay` replays even a lone FULL."""
    full, tld = chain[0], sole_tld(chain, options.tld)
    if full.outline.format is not RFC:
        raise BadDeposit(
            f"{full.name} is in the format {full.envelope.format}; a whole registry can be read only from"
            " deposits in the format of RFC 9022"
        )
    with private_dir(options.scratch) as work:
        options = replace(options, scratch=work)
        warnings: tuple[str, ...] = ()
        if replay or len(chain) > 1:
            rebuilt = write_chain(chain, work / "full", None, options, progress, lenient, memory_mb=memory_mb)
            full, warnings = read_deposit(rebuilt.xml, RFC.name, progress), rebuilt.warnings
        files = tuple(deposit.xml for deposit in chain)
        yield RegistryState(full, tld, options, work, files, (), warnings, progress)


def deposit_files(paths: Sequence[Path]) -> list[Path]:
    """Return `paths`, with each folder replaced by the XML files in it, compressed or not."""
    files = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
        elif found := sorted(each for each in path.iterdir() if export_stem(each) and each.is_file()):
            files += found
        else:
            raise ConfigError(f"the folder {path} has no deposit's XML file")
    if not files:
        raise ConfigError("at least one deposit is needed")
    return files
