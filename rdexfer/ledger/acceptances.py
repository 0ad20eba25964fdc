"""Finds the revisions that a deposit was accepted on, after a correction has taken their place. No I/O."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rdexfer.ledger.chain import fixed_bases, outcomes
from rdexfer.ledger.received_deposits import RULES_VERSION, ReceivedDeposit
from rdexfer.ledger.states import ReceivedState
from rdexfer.model.chain import Chain, Outcome, continues, moment
from rdexfer.model.envelope import DepositType


@dataclass(frozen=True)
class Way:
    """The deposits that give one state, a FULL first, and the chain in which they build on each other."""

    deposits: list[ReceivedDeposit]
    chain: Chain[ReceivedDeposit]
    is_former: bool = False  # the last one was accepted on the others, but would be verified otherwise today

    @property
    def last(self) -> ReceivedDeposit:
        return self.deposits[-1]


def accepted_on(deposit: ReceivedDeposit, by_key: Mapping[str, ReceivedDeposit]) -> tuple[str, ...] | None:
    """Return the keys of the bases on which a deposit last passed, also if an earlier release accepted it."""
    if deposit.accepted_on is not None:
        return deposit.accepted_on
    if deposit.state not in (ReceivedState.ACCEPTED, ReceivedState.SUPERSEDED):
        return None
    keys: list[str] = []
    while deposit.deposit_type in (DepositType.DIFF, DepositType.INCR):
        if deposit.base is None or deposit.base not in by_key or deposit.base in keys:
            return None
        keys.append(deposit.base)
        deposit = by_key[deposit.base]
    return tuple(reversed(keys))


def keeps_earlier_verdict(deposit: ReceivedDeposit, chain: Chain[ReceivedDeposit]) -> bool:
    """Tell whether an earlier release accepted the deposit, on bases that nothing has replaced since."""
    if not deposit.accepted_under_earlier_rules or deposit.judged_at is None:
        return False
    place, known = chain.resolve(deposit), accepted_on(deposit, chain.by_key) or ()
    is_new = (base.rules_version == RULES_VERSION and base.key not in known for base in place.bases)
    return place.gap is None and not any(is_new)


def former_way(deposit: ReceivedDeposit, history: Sequence[ReceivedDeposit]) -> Way | None:
    """Return the way on which a deposit last passed, or None if that was wrong or is no longer kept.

    It was right if, with all that is known today except the corrections of its own deposits, the rules
    lead to the same bases. Whether it repeats the changes of what it covers takes a verification to tell.
    """
    by_key = {other.key: other for other in history}
    keys = accepted_on(deposit, by_key)
    if keys is None or not by_key.keys() >= set(keys):
        return None
    members = [*(by_key[key] for key in keys), deposit]
    if any(d.state is ReceivedState.EXPIRED or accepted_on(d, by_key) is None for d in members):
        return None
    chain = _without_corrections(members, history)
    place = chain.resolve(deposit)
    if place.gap or tuple(base.key for base in place.bases) != keys:
        return None
    return Way(members, chain, is_former=True)


def _without_corrections(
    members: Sequence[ReceivedDeposit], history: Sequence[ReceivedDeposit]
) -> Chain[ReceivedDeposit]:
    """Return the chain in which `members` have passed, and no correction stands in for one of them."""
    own, named = {d.key for d in members}, {d.prev_id for d in members}
    corrections, left_out = set(), set()
    for other in history:
        for member in members:
            is_resend = other.date_and_type == member.date_and_type and other.revision >= member.revision
            if is_resend and other.key not in own and not continues(other, member):
                corrections.add(other.key)
                # One with another watermark, or that a prevId names, may be the true base. It stays in
                # the chain, where it leaves a gap if so.
                if moment(other) == moment(member) and other.deposit_id not in named - {None}:
                    left_out.add(other.key)
    today = outcomes(history)

    def outcome(deposit: ReceivedDeposit) -> Outcome:
        if deposit.key in corrections:
            return Outcome.UNAVAILABLE
        if deposit.key in own or deposit.is_formerly_accepted:
            return Outcome.PASSED
        return today(deposit)

    return Chain((d for d in history if d.key not in left_out), outcome, fixed_bases(history))
