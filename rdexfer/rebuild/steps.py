"""A rebuild from start to end: pick the chain, replay it, export it, put the files in place."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from rdexfer.errors import BadDeposit, ConfigError, Retryable
from rdexfer.files import private_dir
from rdexfer.model.envelope import DepositType, Envelope, FormatName, normal_name
from rdexfer.model.names import NO_TLD, is_tld, tld_in
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.manifest import read_manifest
from rdexfer.rebuild.chain import DepositFile, Plan, plan
from rdexfer.rebuild.csv_reader import check_checksum
from rdexfer.rebuild.csv_writer import CsvWriter
from rdexfer.rebuild.database import export
from rdexfer.rebuild.format_resolution import in_one_format, read_deposit
from rdexfer.rebuild.header import set_counts
from rdexfer.rebuild.output import publish, refuse_existing, staging
from rdexfer.rebuild.replay import Replay
from rdexfer.rebuild.xml_writer import XmlWriter
from rdexfer.text import printable

CACHE_KIB = 64 * 1024
MAX_TLD_CHARACTERS = 180  # leaves room in a file name for the date and a table's name


@dataclass(frozen=True)
class Rebuilt:
    xml: Path
    envelope: Envelope
    counts: dict[str, int]  # the objects of each namespace that the header counts
    chain: tuple[Path, ...]  # the files that were replayed, the FULL first
    warnings: tuple[str, ...]  # counts that the last header got wrong, and whatever had to be guessed


def rebuild(
    files: Sequence[Path],
    out: Path,
    *,
    sqlite: Path | None = None,
    tld: str | None = None,
    format: FormatName | None = None,
    scratch: Path | None = None,
    accepted: bool = False,
    progress: Progress = no_progress,
) -> Rebuilt:
    """Write into `out` the registry as of the newest of `files`, and a database of it to `sqlite`.

    `tld` is the TLD the deposits must be of, and names the result where they have no header.
    `format` is the one to read them in; without it, each is recognised. The result has the chain's.
    `scratch` holds identifiers while the work lasts; without it they lie inside `out`.
    `accepted` says that `files` are a chain, in order, as an agent judged it. Its word then stands, even
    where it let a wrong CSV checksum pass, or took a resend with a new id for the base that was named.
    `progress` gets each byte of the chain's files once.
    """
    if not files:
        raise ConfigError("a rebuild needs at least one deposit")

    def alive(_done: int) -> None:
        progress(0)

    deposits = [read_deposit(xml, format, accepted, alive) for xml in files]
    tld = _sole_tld(deposits, tld)
    name = tld if tld and is_tld(tld) and len(tld) <= MAX_TLD_CHARACTERS else NO_TLD
    planned = Plan(deposits, None) if accepted else plan(deposits)
    chain = in_one_format(planned.chain)
    xml = out / f"{name}_{chain[-1].envelope.watermark.date()}_full.xml"
    for target in filter(None, (xml, sqlite)):
        refuse_existing(target)
    for deposit in () if accepted else chain:
        _check_checksums(deposit, alive)

    with ExitStack() as stack:
        stage = stack.enter_context(staging(out))
        work = stack.enter_context(private_dir(scratch or stage))
        with _database(work / "endings.sqlite") as connection:
            counts, warnings = _replay(replace(planned, chain=chain), stage / xml.name, connection, progress)
        result = read_manifest(stage / xml.name, alive, chain[0].envelope.format)
        moves = [(stage / file, out / file) for file in (*result.envelope.csv_files, xml.name)]
        if sqlite:
            staged = stack.enter_context(staging(sqlite.parent)) / "registry.sqlite"
            with _database(staged) as connection:
                envelope = replace(result.envelope, tld=result.envelope.tld or tld)
                export(stage / xml.name, envelope, result.definitions, connection, alive)
            moves.insert(0, (staged, sqlite))
        publish(moves)
    return Rebuilt(xml, result.envelope, counts, tuple(deposit.xml for deposit in chain), warnings)


def _sole_tld(deposits: list[DepositFile], expected: str | None) -> str | None:
    """What the result's files are named after. Ids repeat across TLDs, so a mix could pass for a chain."""
    tlds = {deposit.envelope.tld for deposit in deposits} | {expected and normal_name(expected)}
    if not expected:
        tlds |= {tld_in(deposit.xml.name) for deposit in deposits if not deposit.outline.format.has_header}
    found = sorted(filter(None, tlds))
    if len(found) > 1:
        raise BadDeposit(printable(f"a rebuild takes the deposits of one TLD, not of {' and '.join(found)}"))
    return found[0] if found else None


def _check_checksums(deposit: DepositFile, progress: Progress) -> None:
    for definition in deposit.outline.definitions:
        if not (definition.deletes and deposit.envelope.type == DepositType.FULL):
            for file in definition.files:
                check_checksum(deposit.xml.parent, file, progress)


def _replay(
    planned: Plan, xml: Path, database: sqlite3.Connection, progress: Progress
) -> tuple[dict[str, int], tuple[str, ...]]:
    chain = planned.chain
    counted = list(dict.fromkeys(count.uri for deposit in chain for count in deposit.envelope.counts))
    menu = dict.fromkeys([*(uri for deposit in chain for uri in deposit.outline.menu), *counted])
    replay = Replay(chain, database, progress)
    with xml.open("xb") as file:
        last = chain[-1].outline
        writer, tables = XmlWriter(file, last, menu), CsvWriter(xml.with_suffix(""), last.format)
        replay.run(writer, tables)
        for element in (*tables.finished_definitions(), *replay.policies):
            writer.write(element)
        # The counts are known only now, and RFC 9022 lets the header stand anywhere.
        if replay.header is not None:
            set_counts(replay.header, replay.tally.counts(counted))
            writer.write(replay.header)
        writer.close(element for same in replay.extensions.values() for element in same)
    warnings = list(replay.tally.differences())
    # Without a header, nothing shows that the INCR was applied to the right FULL.
    if planned.doubt and (warnings or not last.format.has_header):
        raise BadDeposit(planned.doubt)
    if planned.doubt:
        warnings.append(
            f"an INCR's prevId names none of the files; it was applied to {chain[0]}, and its counts fit"
        )
    counts = {uri: replay.tally.totals[uri] for uri in counted or replay.tally.totals}
    return counts, (*warnings, *replay.guesses)


@contextmanager
def _database(path: Path) -> Iterator[sqlite3.Connection]:
    """A new database without a journal: a file that is not finished is thrown away."""
    try:
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript(
                f"PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -{CACHE_KIB}"
            )
            yield connection
            connection.commit()
    except sqlite3.OperationalError as error:
        raise Retryable(f"cannot write {path}: {error}") from error
