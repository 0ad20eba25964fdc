"""Restores a registry as it was on a day, from the deposits in the archive."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path

from rdexfer.archive.archive import Archive
from rdexfer.archive.consistency import require_current
from rdexfer.context import AgentContext, operator
from rdexfer.errors import BadDeposit, RdexferError, Retryable, Stopping
from rdexfer.files import private_dir
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, received_deposits
from rdexfer.ledger.chain import is_outdated, received_chain
from rdexfer.model import codes
from rdexfer.model.chain import Chain, moment
from rdexfer.model.findings import FatalFinding, Severity
from rdexfer.pipeline.earlier_rules import objections
from rdexfer.pipeline.layers import LayerCache, options_for
from rdexfer.rebuild import Rebuilt
from rdexfer.rebuild.steps import replay_accepted


def chain_for(history: Sequence[ReceivedDeposit], tld: str, at: date | None) -> list[ReceivedDeposit]:
    """Return the accepted deposits that give the state on `at`, a FULL first. A gap is never passed over."""
    chain, until = received_chain(history), at or date.max
    candidates = [d for d in chain.links if d.date <= until and not d.replaced]
    if not candidates:
        raise BadDeposit(f"the archive has no deposit of {tld}" + (f" on or before {at}" if at else ""))
    way = next(chain.restorable(until), [])
    later = [d for d in candidates if not way or d.date > way[-1].date]
    # With no date asked for, a rejected deposit is simply not the latest state; a held one shows a gap.
    gaps = [d for d in later if at is not None or d.state is not ReceivedState.REJECTED or not way]
    if gaps:
        raise _broken(_what_is_missing(gaps, chain), way or next(chain.restorable(), []))
    for deposit in way:
        if not deposit.accepted_under_earlier_rules and is_outdated(deposit, chain):
            raise Retryable(f"{deposit.name} must be verified again on a new base; let the agent run first")
    return way


def _what_is_missing(gaps: Sequence[ReceivedDeposit], chain: Chain[ReceivedDeposit]) -> str:
    for deposit in gaps:
        if deposit.state in (ReceivedState.HELD, ReceivedState.ACCEPTED) and (
            gap := chain.resolve(deposit).gap
        ):
            fate = gap.obstacle.state if gap.obstacle else "missing"
            return f"{gap.deposit.name} is built on {gap.needs}, which is {fate}"
    return f"{gaps[-1].name} is {gaps[-1].state}"


def _broken(cause: str, way: Sequence[ReceivedDeposit]) -> BadDeposit:
    """Return the error for a failed restore, naming the latest date that can be restored."""
    if not way:
        return BadDeposit(f"{cause}; no date can be restored")
    return BadDeposit(f"{cause}; the latest date that can be restored is {way[-1].date} (use --at)")


def restore(
    context: AgentContext,
    tld: str,
    at: date | None,
    out: Path,
    sqlite: Path | None = None,
    force: bool = False,
) -> tuple[Rebuilt, list[ReceivedDeposit]]:
    """Write the registry's state on `at` into `out`. Return the result, and the deposits it came from."""
    require_current(context, tld)
    with context.ledger.read() as db:
        history = received_deposits.of_tld(db, tld)
    way, chain = chain_for(history, tld, at), received_chain(history)
    with private_dir(context.scratch) as work:
        files = _Unpacked(Archive(context), work)
        for deposit in way:
            try:
                files.xml_of(deposit)
            except FatalFinding as error:
                intact = received_chain(history, damaged=[deposit.key])
                cause = f"{deposit.name} is damaged in the archive ({error})"
                raise _broken(cause, next(intact.restorable(way[-1].date), [])) from error
        doubts = [*_waived_errors(way), *_under_todays_rules(context, way, chain, files, work)]
        lenient = force or bool(doubts) or any(deposit.accepted_under_earlier_rules for deposit in way)
        options = options_for(context.config, tld, work)
        xmls = [files.xml_of(deposit) for deposit in way]
        rebuilt = replay_accepted(xmls, out, sqlite, options, context.progress, lenient=lenient)
    with context.ledger.write() as db:
        names = [deposit.name for deposit in way]
        events.append_for(db, "restore", way[-1], chain=names, out=out.absolute(), by=operator())
    warnings = (*_passed_over(way[-1], chain, at), *doubts, *rebuilt.warnings)
    return replace(rebuilt, warnings=warnings), way


class _Unpacked:
    """Decrypts each deposit that is asked for once, into a folder of its own."""

    def __init__(self, archive: Archive, work: Path) -> None:
        self._archive, self._work = archive, work
        self._xmls: dict[str, Path] = {}

    def xml_of(self, deposit: ReceivedDeposit) -> Path:
        if deposit.key not in self._xmls:
            (folder := self._work / Path(deposit.key).name).mkdir()
            self._xmls[deposit.key] = self._archive.unpack(deposit, folder).xml
        return self._xmls[deposit.key]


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


def _under_todays_rules(
    context: AgentContext,
    way: Sequence[ReceivedDeposit],
    chain: Chain[ReceivedDeposit],
    files: _Unpacked,
    work: Path,
) -> Iterator[str]:
    """Verify the deposits that an earlier release accepted, and say why this one would not have."""
    layers = LayerCache[ReceivedDeposit](context, way[0].tld, lambda d, _: files.xml_of(d), work / "layers")
    for deposit in way:
        if deposit.accepted_under_earlier_rules:
            try:
                report = layers.verify(files.xml_of(deposit), deposit, chain)
            except Stopping:
                raise
            except RdexferError as error:
                yield f"{deposit.name}, which an earlier release accepted, was not verified again: {error}"
            else:
                place = chain.resolve(deposit, afresh=True)
                yield from (f"{deposit.name}: {finding}" for finding in objections(report.findings, place))
                if not place.gap and place.bases != chain.bases(deposit):
                    yield f"{deposit.name} was accepted on other bases than those that its prevId leads to"
