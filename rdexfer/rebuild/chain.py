"""Selects the files to replay, and says why each of the others is left out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rdexfer.errors import BadDeposit
from rdexfer.model.chain import Chain, Gap, Outcome, order
from rdexfer.model.envelope import DepositType
from rdexfer.model.findings import Severity
from rdexfer.progress import Progress
from rdexfer.reader.deposit_file import DepositFile
from rdexfer.verify import Options, Report
from rdexfer.verify.chain import ChainVerification

# How a refusal starts, for a rebuild and for the commands that only read the state.
NOT_REBUILT = "nothing was rebuilt"
UNUSABLE = "the deposits cannot be used"


@dataclass(frozen=True)
class Selection:
    """The deposits to replay, a FULL first, and what the operator should know about the choice."""

    chain: list[DepositFile]
    left_out: dict[DepositFile, str]  # with the reason
    warnings: list[str]


def select(
    deposits: Sequence[DepositFile],
    options: Options,
    force: bool,
    progress: Progress,
    refusal: str = NOT_REBUILT,
) -> Selection:
    """Return the verified chain that leads to the newest deposit, or raise `BadDeposit` with the cause.

    With `force`, take the newest chain that is complete, whether or not its deposits pass.
    The message of the error starts with `refusal`.
    """
    unverified = Chain(deposits, lambda _deposit: Outcome.PASSED)
    newest = unverified.newest()
    guessed = Chain(deposits, lambda _deposit: Outcome.PASSED, _likely_fulls(unverified) if force else None)
    best = next(guessed.restorable(), None)
    gap = unverified.resolve(newest[0]).gap
    if gap and (best is None or (best[-1] not in newest and not force)):
        raise _refused(refusal, _describe(gap), _latest(best), deposits)
    assert best is not None
    # What is older than every way to the newest state cannot affect it, and may be years of files.
    start = min(link.date for end in (best[-1], *newest) for link in (*guessed.bases(end), end))
    verification = ChainVerification([d for d in deposits if d.date >= start], options, progress)
    verified, reports = verification.chain, verification.reports
    passing = next((chain for chain in verified.restorable() if chain[-1] in newest), None)
    if passing is None and not force:
        cause, earlier = _why_not_passed(newest[0], verification), next(verified.restorable(), None)
        if earlier is None and any(deposit.date < start for deposit in deposits):
            advice = f"For an earlier day, give only the files from before {start}"
        else:
            advice = _latest(earlier)
        raise _refused(refusal, cause, advice, deposits)
    chain = passing or best
    warnings = [_failure(deposit, reports[deposit]) for deposit in chain if not reports[deposit].ok]
    if passing is None:
        warnings += _doubts(chain, newest, gap)
    left_out = {
        deposit: _why_left_out(deposit, chain, reports.get(deposit))
        for deposit in unverified.links
        if deposit not in chain
    }
    return Selection(chain, left_out, warnings)


def _likely_fulls(chain: Chain[DepositFile]) -> dict[str, str]:
    """Give each INCR whose prevId leads nowhere the newest FULL before it."""
    likely = {}
    full = None
    for deposit in chain.links:
        if deposit.deposit_type is DepositType.FULL:
            full = deposit
        elif deposit.deposit_type is DepositType.INCR and full and chain.resolve(deposit).gap:
            likely[deposit.key] = full.key
    return likely


def _doubts(
    chain: list[DepositFile], newest: list[DepositFile], gap: Gap[DepositFile] | None
) -> Iterator[str]:
    """Yield the warnings for a forced replay."""
    if gap:
        fate = (
            f"it was applied to {chain[0].name}"
            if chain[-1] in newest
            else f"the result is of {chain[-1].date}"
        )
        yield f"{_describe(gap)}; {fate}"
    yield "the replay was forced, so the result may be a state that the registry never had"


def _describe(gap: Gap[DepositFile]) -> str:
    fate = "has not passed" if gap.obstacle else "is missing"
    return f"{gap.deposit.name} ({gap.deposit}) builds on {gap.needs}, which {fate}"


def _why_not_passed(deposit: DepositFile, verification: ChainVerification) -> str:
    """Describe the oldest fault on the way from `deposit` back to its FULL."""
    chain, way = verification.chain, [deposit]
    while (gap := chain.resolve(way[-1]).gap) and gap.obstacle and gap.obstacle not in way:
        way.append(gap.obstacle)
    failed = [each for each in reversed(way) if not verification.reports[each].ok]
    if failed:
        return _failure(failed[0], verification.reports[failed[0]])
    return _describe(gap) if gap else f"{deposit.name} is superseded by a revision of an earlier moment"


def _failure(deposit: DepositFile, report: Report) -> str:
    errors = [finding for finding in report.findings if finding.severity is Severity.ERROR]
    total = sum({finding.code: finding.total for finding in errors}.values())
    more = f", and {total - 1} more that `rdexfer verify` lists" if total > 1 else ""
    return f"{deposit.name} fails verification: {errors[0]}{more}"


def _why_left_out(deposit: DepositFile, chain: list[DepositFile], report: Report | None) -> str:
    if report and not report.ok:
        return _failure(deposit, report).replace(deposit.name, "it", 1)
    for used in chain:
        if order(used) == order(deposit) and used.is_copy_of(deposit):
            return f"it is a copy of {used.xml}"
        if (used.date, used.deposit_type) == (
            deposit.date,
            deposit.deposit_type,
        ) and used.revision != deposit.revision:
            return f"it is revision {deposit.revision}, and revision {used.revision} ({used.name}) was used"
    if deposit.watermark > chain[-1].watermark:
        return "it builds on a deposit that is missing"
    successor = next(used for used in chain if used.watermark >= deposit.watermark)
    return f"{successor.name} takes its place"


def _latest(best: list[DepositFile] | None) -> str:
    """Say which is the latest date that the files give, if `best` is the chain that leads to it."""
    if best is None:
        return "No date can be restored from these files"
    names = ", ".join(deposit.name for deposit in best)
    return f"The latest date that can be restored is {best[-1].date}, from {names}"


def _refused(refusal: str, cause: str, advice: str, deposits: Sequence[DepositFile]) -> BadDeposit:
    if any(deposit.deposit_type is DepositType.FULL for deposit in deposits):
        advice += ". In an emergency, --force uses what it can"
    return BadDeposit(f"{refusal}, because {cause}. {advice}")
