"""Restores a registry as it was on a day, from the deposits in the archive."""

from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

from rdexfer import clock
from rdexfer.archive import certificates, damage, markers, unrecorded
from rdexfer.archive.archive import Archive, NoIntactCopy
from rdexfer.archive.consistency import require_current
from rdexfer.archive.ways import broken, ways_to
from rdexfer.context import AgentContext, operator
from rdexfer.errors import BadDeposit, RdexferError, Retryable, Stopping, explain
from rdexfer.files import private_dir
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, incidents, received_deposits
from rdexfer.ledger.acceptances import Way
from rdexfer.ledger.chain import received_chain
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.model import codes
from rdexfer.model.chain import Chain, moment
from rdexfer.model.findings import FatalFinding, Severity
from rdexfer.pipeline.earlier_rules import lasting_errors, objections
from rdexfer.pipeline.layers import LayerCache, options_for
from rdexfer.rebuild import Rebuilt
from rdexfer.rebuild.entry import rebuild_accepted
from rdexfer.rebuild.state import Model
from rdexfer.verify import Report


@dataclass(frozen=True)
class Restored:
    """A state that was written, and the deposits that it came from."""

    rebuilt: Rebuilt
    deposits: list[ReceivedDeposit]
    shortfall: str | None  # a warning, if the day has a later state that could not be used


def restore(
    context: AgentContext,
    tld: str,
    at: date | None,
    out: Path,
    sqlite: Path | None = None,
    force: bool = False,
    reason: str | None = None,
    model: Model | None = None,
) -> tuple[Rebuilt, list[ReceivedDeposit]]:
    """Write the registry's state on `at` into `out`. Return the result, and the deposits it came from."""
    restored = write_state(context, tld, at, out, sqlite, force, model)
    with context.ledger.write() as db:
        names = [deposit.name for deposit in restored.deposits]
        events.append_for(
            db,
            "restore",
            restored.deposits[-1],
            chain=names,
            out=out.absolute(),
            by=operator(),
            reason=reason,
        )
    return restored.rebuilt, restored.deposits


def write_state(
    context: AgentContext,
    tld: str,
    at: date | None,
    out: Path,
    sqlite: Path | None = None,
    force: bool = False,
    model: Model | None = None,
) -> Restored:
    """Do the work of `restore`, without its event. Damage that it finds opens an incident."""
    require_current(context, tld)
    with context.ledger.read() as db:
        history = received_deposits.of_tld(db, tld)
        certificates.require_not_destroyed(db, tld, history)
        unlisted = unrecorded.of_tld(db, tld)
    known_lost = damage.unrestorable(context, history)
    ways = ways_to(history, tld, at, known_lost)
    with private_dir(context.scratch) as work:
        files = _Unpacked(context, tld, work)
        try:
            way, detours = _first_usable(ways, files, history, known_lost)
        except BadDeposit:
            _require_kept(context, files.unusable)
            raise
        doubts = [*_waived_errors(way.deposits), *_under_todays_rules(way, files)]
        lenient = force or bool(doubts) or any(d.accepted_under_earlier_rules for d in way.deposits)
        options = options_for(context.config, tld, work)
        xmls = [files.xml_of(deposit) for deposit in way.deposits]
        rebuilt = rebuild_accepted(
            xmls, out, sqlite, options, context.progress, lenient=lenient, model=model, force=force
        )
    notes = [f"{cause}, so the day is restored from {way.last.name} instead" for cause in detours]
    notes += _damaged_copies(context, tld, way)
    notes += (reason for _, reason in markers.problems(context))
    notes += (f"this state may be outdated, since {incident.message}" for incident in unlisted)
    shortfall = None
    if moment(way.last) < moment(ways[0].last):
        ours, latest = clock.rfc3339(moment(way.last)), clock.rfc3339(moment(ways[0].last))
        shortfall = f"this is the state at {ours}, and not the day's latest, at {latest}"
        notes.append(shortfall)
    if way.is_former:
        notes.append(_former_note(way))
    passed_over = _passed_over(way.last, received_chain(history) if way.is_former else way.chain, at)
    warnings = (*notes, *passed_over, *doubts, *rebuilt.warnings)
    return Restored(replace(rebuilt, warnings=warnings), way.deposits, shortfall)


class _Unpacked:
    """Decrypts each deposit that is asked for once, into a folder of its own."""

    def __init__(self, context: AgentContext, tld: str, work: Path) -> None:
        self._context, self._archive, self._work = context, Archive(context), work
        self._layers = LayerCache[ReceivedDeposit](context, tld, lambda d, _: self.xml_of(d), work / "layers")
        self._xmls: dict[str, Path] = {}
        self.unusable: dict[str, Exception] = {}  # by the deposit's key

    def xml_of(self, deposit: ReceivedDeposit) -> Path:
        if deposit.key in self.unusable:
            raise self.unusable[deposit.key]
        if deposit.key not in self._xmls:
            (folder := self._work / Path(deposit.key).name).mkdir()
            try:
                self._xmls[deposit.key] = self._archive.unpack(deposit, folder).xml
            except FatalFinding as error:
                if not isinstance(error, NoIntactCopy):  # the archive reports that itself
                    fault = codes.ARCHIVE_CANNOT_BE_OPENED.finding(str(error), file=deposit.key)
                    damage.add(self._context, deposit, [fault])
                self.unusable[deposit.key] = BadDeposit(f"{deposit.name} is damaged in the archive ({error})")
                raise self.unusable[deposit.key] from error
            except (Retryable, OSError) as error:
                self.unusable[deposit.key] = error
                raise
        return self._xmls[deposit.key]

    def verify(self, deposit: ReceivedDeposit, chain: Chain[ReceivedDeposit]) -> Report:
        return self._layers.verify(self.xml_of(deposit), deposit, chain)


def _first_usable(
    ways: Sequence[Way], files: _Unpacked, history: Sequence[ReceivedDeposit], known_lost: Set[str]
) -> tuple[Way, list[str]]:
    """Return the first way whose deposits can be read, and what was wrong with those before it."""
    errors: list[Exception] = []
    for way in ways:
        try:
            for deposit in way.deposits:
                files.xml_of(deposit)
            if way.is_former:
                _require_covered_changes(way, files)
        except Stopping:
            raise
        except (BadDeposit, Retryable, OSError) as error:
            errors.append(error)
        else:
            return way, list(dict.fromkeys(map(explain, errors)))
    for problem in errors:
        if not isinstance(problem, BadDeposit):
            raise problem  # that way may be intact
    unusable = {*known_lost, *files.unusable, *(way.last.key for way in ways)}
    raise broken("; ".join(dict.fromkeys(map(str, errors))), history, ways[0].last.date, unusable)


def _require_covered_changes(way: Way, files: _Unpacked) -> None:
    """Raise BadDeposit if a deposit that came after the way was accepted shows that it omits a change."""
    for deposit in way.deposits:
        if way.chain.resolve(deposit, afresh=True).covered and not deposit.accepted_under_earlier_rules:
            for error in lasting_errors(files.verify(deposit, way.chain).findings):
                if error.code == codes.CHANGE_OMITTED.name:
                    raise BadDeposit(f"{deposit.name} should not have been accepted: {error}")


def _require_kept(context: AgentContext, keys: Iterable[str]) -> None:
    """Raise Retryable if retention has removed one of these deposits since the way was chosen."""
    with context.ledger.read() as db:
        for key in keys:
            deposit = received_deposits.get(db, key)
            if deposit is None or deposit.state is ReceivedState.EXPIRED:
                raise Retryable(f"retention removed {key} while it was being restored")


def _damaged_copies(context: AgentContext, tld: str, way: Way) -> list[str]:
    """Name the known damage to the way's deposits, which an intact copy made up for."""
    with context.ledger.read() as db:
        found = incidents.list_all(db, IncidentKind.SCRUB, tld=tld)
    keys = {deposit.key for deposit in way.deposits}
    return [f"{each.message}; run `rdexfer archive scrub`" for each in found if each.subject in keys]


def _former_note(way: Way) -> str:
    """Say that a state comes from the revisions on which its deposit was accepted."""
    last = way.last
    now = "waits to be verified again" if last.state is ReceivedState.ACCEPTED else f"is now {last.state}"
    bases = ", ".join(base.name for base in way.deposits[:-1])
    return f"{last.name} {now}; this is the state as it was accepted, on {bases}, without later corrections"


def _passed_over(last: ReceivedDeposit, chain: Chain[ReceivedDeposit], at: date | None) -> Iterator[str]:
    """Name each deposit that is newer than the restored state, or corrects it, and could not be used."""
    for other in chain.links:
        corrects = other.date_and_type == last.date_and_type and other.revision > last.revision
        is_newer = moment(other) > moment(last) and other.date <= (at or date.max)
        if (
            (corrects or is_newer)
            and other.state in (ReceivedState.REJECTED, ReceivedState.HELD)
            and not other.replaced
        ):
            yield f"{other.name} is {other.state}, so its contents are not in this state"


def _waived_errors(way: Sequence[ReceivedDeposit]) -> Iterator[str]:
    """Name each kind of error that only the TLD's `severities` setting let through."""
    known = codes.all_codes()
    for deposit in way:
        for finding in {finding.code: finding for finding in reversed(deposit.findings)}.values():
            if finding.code in known and known[finding.code].severity is Severity.ERROR:
                yield f"{deposit.name} was accepted in spite of {finding}"


def _under_todays_rules(way: Way, files: _Unpacked) -> Iterator[str]:
    """Verify the deposits that an earlier release accepted, and say why this one would not have."""
    chain = way.chain
    for deposit in way.deposits:
        if deposit.accepted_under_earlier_rules:
            try:
                report = files.verify(deposit, chain)
            except Stopping:
                raise
            except RdexferError as error:
                yield f"{deposit.name}, which an earlier release accepted, was not verified again: {error}"
            else:
                place = chain.resolve(deposit, afresh=True)
                yield from (f"{deposit.name}: {finding}" for finding in objections(report.findings, place))
                if not place.gap and place.bases != chain.bases(deposit):
                    yield f"{deposit.name} was accepted on other bases than those that its prevId leads to"
