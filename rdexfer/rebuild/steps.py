"""The steps of a rebuild: read the deposits, replay a chain, export it, put the files in place."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

from rdexfer.errors import BadDeposit, Retryable
from rdexfer.files import private_dir
from rdexfer.model.envelope import Envelope, FormatName, normal_name
from rdexfer.model.names import NO_TLD, is_tld, tld_in
from rdexfer.progress import Progress
from rdexfer.reader.deposit_file import DepositFile
from rdexfer.reader.manifest import read_manifest
from rdexfer.reader.schemas import load_schemas
from rdexfer.rebuild.csv_writer import CsvWriter
from rdexfer.rebuild.database import export
from rdexfer.rebuild.format_resolution import in_one_format, read_accepted, read_deposit
from rdexfer.rebuild.header import set_counts
from rdexfer.rebuild.output import publish, refuse_existing, staging
from rdexfer.rebuild.replay import Exclusion, Replay
from rdexfer.rebuild.xml_fragments import ReadXml, chain_reader
from rdexfer.rebuild.xml_writer import XmlWriter
from rdexfer.text import printable
from rdexfer.verify import Options

CACHE_KIB = 64 * 1024
MAX_TLD_CHARACTERS = 180  # leaves room in a file name for the date and a table's name


@dataclass(frozen=True)
class Rebuilt:
    """The FULL deposit that a rebuild wrote, and what it was made from."""

    xml: Path
    envelope: Envelope
    counts: dict[str, int]  # the objects of each namespace that the header counts
    chain: tuple[Path, ...]  # the files that were replayed, the FULL first
    warnings: tuple[str, ...]  # faults that were let through, and whatever had to be guessed
    left_out: tuple[tuple[Path, str], ...] = ()  # each file that was not replayed, with the reason


def replay_accepted(
    files: Sequence[Path],
    out: Path,
    sqlite: Path | None,
    options: Options,
    progress: Progress,
    *,
    lenient: bool,
) -> Rebuilt:
    """Rebuild from a chain that an agent has verified. With `lenient`, a fault is only a warning."""
    chain = [read_accepted(xml, options.format, only_alive(progress)) for xml in files]
    return write_chain(chain, out, sqlite, options, progress, lenient)


def only_alive(progress: Progress) -> Progress:
    """Return a callback that reports no bytes, for the passes that would otherwise count a file twice."""
    return lambda _done: progress(0)


def read_deposits(
    files: Sequence[Path], format: FormatName | None, force: bool, progress: Progress
) -> tuple[list[DepositFile], list[tuple[Path, str]]]:
    """Read each file's envelope. With `force`, return the unreadable files with their reasons too."""
    deposits, unreadable = [], []
    for xml in {file.resolve(): file for file in files}.values():
        try:
            deposits.append(read_deposit(xml, format, progress))
        except BadDeposit as error:
            if not force:
                raise
            unreadable.append((xml, f"it cannot be read: {error}"))
    if not deposits:
        raise BadDeposit(f"{unreadable[0][0]}: {unreadable[0][1]}")
    return deposits, unreadable


def write_chain(
    chain: list[DepositFile],
    out: Path,
    sqlite: Path | None,
    options: Options,
    progress: Progress,
    lenient: bool,
    *,
    memory_mb: int | None = None,
    exclude: Exclusion | None = None,
    type: str = "full",
) -> Rebuilt:
    """Replay `chain`, and put the result into `out`, with `type` in its name. See `Replay` for the rest."""
    tld, alive = sole_tld(chain, options.tld), only_alive(progress)
    chain = in_one_format(chain)
    xml = out / result_name(tld, chain[-1].date, type)
    for target in filter(None, (xml, sqlite)):
        refuse_existing(target)
    with ExitStack() as stack:
        stage = stack.enter_context(staging(out))
        work = stack.enter_context(private_dir(options.scratch or stage))
        with new_database(work / "tombstones.sqlite", memory_mb) as connection:
            schemas = load_schemas(options.schemas, chain[0].outline.format)
            replay = Replay(
                chain, connection, progress, schemas, options.object_keys, lenient, tld, memory_mb, exclude
            )
            with chain_reader(chain, options, work, replay.details) as read:
                counts, warnings = _replay(chain, replay, read, stage / xml.name, lenient)
        envelope = publish_full(stage / xml.name, out, sqlite, options, chain[0].envelope.format, tld, alive)
    return Rebuilt(xml, envelope, counts, tuple(deposit.xml for deposit in chain), warnings)


def publish_full(
    staged: Path,
    out: Path,
    sqlite: Path | None,
    options: Options,
    format: FormatName,
    tld: str | None,
    progress: Progress,
) -> Envelope:
    """Move a FULL with its CSV files into `out`, export it to `sqlite`, and return its envelope."""
    result = read_manifest(staged, progress, format)
    moves = [(staged.parent / file, out / file) for file in (*result.envelope.csv_files, staged.name)]
    with ExitStack() as stack:
        if sqlite:
            database = stack.enter_context(staging(sqlite.parent)) / "registry.sqlite"
            with new_database(database) as connection:
                envelope = replace(result.envelope, tld=result.envelope.tld or tld)
                schemas = load_schemas(options.schemas, result.format)
                export(staged, envelope, result.definitions, schemas, connection, progress, options.workers)
            moves.insert(0, (database, sqlite))
        publish(moves)
    return result.envelope


def result_name(tld: str | None, day: date, type: str) -> str:
    """Return the name of the XML file that is written for a TLD, a day and a type such as "full"."""
    name = tld if tld and is_tld(tld) and len(tld) <= MAX_TLD_CHARACTERS else NO_TLD
    return f"{name}_{day}_{type}.xml"


def sole_tld(deposits: list[DepositFile], expected: str | None) -> str | None:
    """Return the one TLD of the deposits. Ids repeat across TLDs, so a mix could pass for a chain."""
    tlds = {deposit.envelope.tld for deposit in deposits} | {expected and normal_name(expected)}
    if not expected:
        tlds |= {tld_in(deposit.xml.name) for deposit in deposits if not deposit.outline.format.has_header}
    found = sorted(filter(None, tlds))
    repositories = sorted({deposit.envelope.repository or "" for deposit in deposits} - {""})
    if len(found) < 2 <= len(repositories):
        raise BadDeposit(
            printable(f"a rebuild takes one repository, not the {' and the '.join(repositories)}")
        )
    if len(found) > 1:
        raise BadDeposit(printable(f"a rebuild takes the deposits of one TLD, not of {' and '.join(found)}"))
    return found[0] if found else None


def _replay(
    chain: list[DepositFile], replay: Replay, read: ReadXml, xml: Path, lenient: bool
) -> tuple[dict[str, int], tuple[str, ...]]:
    """Write the result to `xml`, and return its counts and the warnings."""
    counted = list(dict.fromkeys(count.uri for deposit in chain for count in deposit.envelope.counts))
    menu = dict.fromkeys([*(uri for deposit in chain for uri in deposit.outline.menu), *counted])
    with xml.open("xb") as file:
        last = chain[-1].outline
        writer, tables = XmlWriter(file, last, menu), CsvWriter(xml.with_suffix(""), last.format)
        replay.run(read, writer, tables)
        for element in (*tables.finished_definitions(), *replay.policies):
            writer.write(element)
        # The counts are known only now, and RFC 9022 lets the header stand anywhere.
        if replay.header is not None:
            set_counts(replay.header, replay.tally.counts(counted))
            writer.write(replay.header)
        writer.close(element for same in replay.extensions.values() for element in same)
    warnings = [] if replay.is_partial else list(replay.tally.differences())
    if warnings and not lenient:
        raise BadDeposit(
            f"nothing was rebuilt, because {warnings[0]}. In an emergency, --force rebuilds it anyway"
        )
    counts = {uri: replay.tally.totals[uri] for uri in counted or replay.tally.totals}
    return counts, (*warnings, *replay.guesses)


@contextmanager
def new_database(path: Path, memory_mb: int | None = None) -> Iterator[sqlite3.Connection]:
    """Open a new database without a journal, since a file that is not finished is thrown away."""
    cache_kib = memory_mb * 1024 if memory_mb else CACHE_KIB
    try:
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript(
                f"PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -{cache_kib}"
            )
            yield connection
            connection.commit()
    except sqlite3.OperationalError as error:
        raise Retryable(f"cannot write {path}: {error}") from error
