"""Chooses the deposits from which a day is restored, without any I/O.

A `Way` is a FULL and the deposits to apply to it. Corrections can give one day several ways.
"""

from collections.abc import Collection, Iterator, Sequence
from datetime import date

from rdexfer.errors import BadDeposit, Retryable
from rdexfer.ledger import ReceivedDeposit, ReceivedState
from rdexfer.ledger.acceptances import Way, former_way, keeps_earlier_verdict
from rdexfer.ledger.chain import is_outdated, received_chain
from rdexfer.model.chain import Chain, continues, moment


def ways_to(
    history: Sequence[ReceivedDeposit], tld: str, at: date | None, unusable: Collection[str] = ()
) -> list[Way]:
    """Return each way to the last day up to `at`, the best first. A gap is never passed over.

    The error suggests no date that needs an `unusable` deposit.
    """
    chain, until = received_chain(history), at or date.max
    candidates = [d for d in chain.links if d.date <= until and not d.replaced]
    if not candidates:
        raise BadDeposit(f"the archive has no deposit of {tld}" + (f" on or before {at}" if at else ""))
    ways = next(_by_day(history, chain, until), [])
    accepted = next(chain.restorable(until), [])
    if accepted and (not ways or moment(ways[0].last) < moment(accepted[-1])):
        raise Retryable(f"{accepted[-1].name} must be verified again on a new base; let the agent run first")
    later = [d for d in candidates if not ways or d.date > ways[0].last.date]
    # With no date asked for, a rejected deposit is simply not the latest state; a held one shows a gap.
    gaps = [d for d in later if at is not None or d.state is not ReceivedState.REJECTED or not ways]
    if gaps:
        raise broken(_what_is_missing(gaps, chain), history, until if ways else date.max, unusable)
    return ways


def broken(
    cause: str, history: Sequence[ReceivedDeposit], until: date, unusable: Collection[str] = ()
) -> BadDeposit:
    """Return the error for a failed restore, naming the latest date that needs no `unusable` deposit."""
    for ways in _by_day(history, received_chain(history), until):
        if any(all(deposit.key not in unusable for deposit in way.deposits) for way in ways):
            return BadDeposit(
                f"{cause}; the latest date that can be restored is {ways[0].last.date} (use --at)"
            )
    return BadDeposit(f"{cause}; no date can be restored")


def _by_day(
    history: Sequence[ReceivedDeposit], chain: Chain[ReceivedDeposit], until: date
) -> Iterator[list[Way]]:
    """Yield the ways of each day that has any, the latest day first."""
    for day in sorted({d.date for d in chain.links if d.date <= until}, reverse=True):
        ways = []
        for deposits in chain.restorable(day):
            if deposits[-1].date != day:
                break
            if all(_is_current(deposit, chain) for deposit in deposits):
                ways.append(Way(deposits, chain))
        of_day = [d for d in reversed(chain.links) if d.date == day]
        for deposit in of_day:
            if _needs_former_way(deposit, of_day, chain) and (way := former_way(deposit, history)):
                ways.append(way)
        if ways:
            yield sorted(ways, key=lambda way: moment(way.last), reverse=True)


def _is_current(deposit: ReceivedDeposit, chain: Chain[ReceivedDeposit]) -> bool:
    """Tell whether a deposit's verdict was given on the bases that it has today."""
    if deposit.accepted_under_earlier_rules:
        return keeps_earlier_verdict(deposit, chain)
    return not is_outdated(deposit, chain.resolve(deposit, afresh=True))


def _needs_former_way(
    deposit: ReceivedDeposit, of_day: Sequence[ReceivedDeposit], chain: Chain[ReceivedDeposit]
) -> bool:
    """Tell whether a deposit is the last revision that was accepted, and has no verdict that holds today."""
    if any(
        other.date_and_type == deposit.date_and_type
        and other.revision > deposit.revision
        and (other.state is ReceivedState.ACCEPTED or other.is_formerly_accepted)
        and not continues(deposit, other)
        for other in of_day
    ):
        return False
    if deposit.state is ReceivedState.ACCEPTED:
        return not all(_is_current(each, chain) for each in (*chain.bases(deposit), deposit))
    return deposit.is_formerly_accepted


def _what_is_missing(gaps: Sequence[ReceivedDeposit], chain: Chain[ReceivedDeposit]) -> str:
    for deposit in gaps:
        is_waiting = deposit.state in (ReceivedState.HELD, ReceivedState.ACCEPTED)
        if is_waiting and (gap := chain.resolve(deposit).gap):
            fate = gap.obstacle.state if gap.obstacle else "missing"
            return f"{gap.deposit.name} is built on {gap.needs}, which is {fate}"
    return f"{gaps[-1].name} is {gaps[-1].state}"
