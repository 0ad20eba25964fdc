"""A registry as it was on a day, from the deposits in the archive."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path

from rdexfer.archive.archive import Archive
from rdexfer.context import AgentContext, operator
from rdexfer.errors import BadDeposit
from rdexfer.files import private_dir
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, received_deposits
from rdexfer.ledger.chain import History
from rdexfer.model.findings import FatalFinding
from rdexfer.rebuild import Rebuilt, rebuild


def chain_for(history: Sequence[ReceivedDeposit], tld: str, at: date | None) -> list[ReceivedDeposit]:
    """Return the accepted deposits that give the state on `at`, FULL first. Raises BadDeposit at a gap."""
    chains = History(history)
    candidates = [
        d for d in history if d.deposit_type is not None and d.date <= (at or date.max) and not d.replaced
    ]
    if not candidates:
        raise BadDeposit(f"the archive has no deposit of {tld}" + (f" on or before {at}" if at else ""))
    restorable = _newest_chain(chains, at or date.max)
    later = [d for d in candidates if not restorable or d.date > restorable[-1].date]
    # With no date asked for, a rejected deposit is simply not the latest state; a held one shows a gap.
    gaps = [d for d in later if at is not None or d.state is not ReceivedState.REJECTED or not restorable]
    if gaps:
        raise _broken(_describe_gap(gaps, history), restorable or _newest_chain(chains, date.max))
    return restorable


def _newest_chain(chains: History[ReceivedDeposit], at: date) -> list[ReceivedDeposit]:
    for deposit in reversed(chains.standing):
        if deposit.date <= at and (bases := chains.bases(deposit)) is not None:
            return [*bases, deposit]
    return []


def _describe_gap(gaps: Sequence[ReceivedDeposit], history: Sequence[ReceivedDeposit]) -> str:
    waiting = next((d for d in gaps if d.state in (ReceivedState.HELD, ReceivedState.ACCEPTED)), None)
    if waiting is None:
        return f"{gaps[-1].name} is {gaps[-1].state}"
    named = [d for d in history if d.deposit_id == waiting.prev_id and d.deposit_id and d is not waiting]
    if named:
        return (
            f"{waiting.name} is built on {named[-1].name} (id {waiting.prev_id}), which is {named[-1].state}"
        )
    base = f"the deposit with id {waiting.prev_id}" if waiting.prev_id else "a FULL"
    return f"{waiting.name} is built on {base}, which is missing"


def _broken(cause: str, restorable: Sequence[ReceivedDeposit]) -> BadDeposit:
    if not restorable:
        return BadDeposit(f"{cause}; no date can be restored")
    return BadDeposit(f"{cause}; the latest date that can be restored is {restorable[-1].date} (use --at)")


def restore(
    context: AgentContext, tld: str, at: date | None, out: Path, sqlite: Path | None = None
) -> tuple[Rebuilt, list[ReceivedDeposit]]:
    with context.ledger.read() as db:
        history = received_deposits.of_tld(db, tld)
    chain = chain_for(history, tld, at)
    archive = Archive(context)
    with private_dir(context.scratch) as work:
        files = []
        for number, deposit in enumerate(chain):
            (folder := work / str(number)).mkdir()
            try:
                files.append(archive.unpack(deposit, folder).xml)
            except FatalFinding as error:
                others = History(history, damaged=[deposit.key])
                cause = f"{deposit.name} is damaged in the archive ({error})"
                raise _broken(cause, _newest_chain(others, chain[-1].date)) from error
        format = context.config.tld(tld).format
        rebuilt = rebuild(
            files,
            out,
            sqlite=sqlite,
            tld=tld,
            format=format,
            scratch=work,
            accepted=True,
            progress=context.progress,
        )
    with context.ledger.write() as db:
        events.append_for(
            db, "restore", chain[-1], chain=[d.name for d in chain], out=out.absolute(), by=operator()
        )
    return rebuilt, chain
