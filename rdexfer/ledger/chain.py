"""Presents the ledger's records to `model.chain`, which decides what each deposit builds on. No I/O."""

from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import date

from rdexfer.files import combined_sha256
from rdexfer.ledger.received_deposits import RULES_VERSION, ReceivedDeposit
from rdexfer.ledger.sent_deposits import SentDeposit
from rdexfer.ledger.states import ReceivedState, SentState
from rdexfer.model.chain import Chain, Outcome, Resolution
from rdexfer.model.envelope import DepositType
from rdexfer.model.findings import Severity

NO_BASE = "no base"


def received_chain(
    history: Sequence[ReceivedDeposit], *, damaged: Collection[str] = (), held_pass: bool = False
) -> Chain[ReceivedDeposit]:
    """Return the chain of all of one TLD's deposits. Expired ones count too, since ids may lead through them.

    The deposits whose keys are in `damaged` cannot be built on. With `held_pass`, the chain is the one that
    would result if every held deposit were accepted.
    """
    return Chain(history, outcomes(history, damaged=damaged, held_pass=held_pass), fixed_bases(history))


def fixed_bases(history: Iterable[ReceivedDeposit]) -> dict[str, str]:
    """Return, by key, the base of each deposit that an earlier release accepted. It keeps that base."""
    return {d.key: d.base for d in history if d.base and d.accepted_under_earlier_rules}


def outcomes(
    history: Sequence[ReceivedDeposit], *, damaged: Collection[str] = (), held_pass: bool = False
) -> Callable[[ReceivedDeposit], Outcome]:
    """Return the function that gives each deposit's outcome. The options are those of `received_chain`."""
    expired = {
        d.date_and_type: d.revision for d in sorted(filter(_was_accepted_and_expired, history), key=_revision)
    }

    def outcome(deposit: ReceivedDeposit) -> Outcome:
        if deposit.key in damaged:
            return Outcome.UNAVAILABLE
        match deposit.state:
            case ReceivedState.ACCEPTED:
                return Outcome.PASSED
            case ReceivedState.HELD if held_pass:
                return Outcome.PASSED
            case ReceivedState.SUPERSEDED if not deposit.replaced:
                # A held deposit can be superseded too. It has then never been verified on a base.
                verified = deposit.base is not None or deposit.deposit_type is DepositType.FULL
                if verified and deposit.revision >= expired.get(deposit.date_and_type, 0):
                    return Outcome.PASSED
            case ReceivedState.REJECTED:
                return Outcome.FAILED
            case ReceivedState.EXPIRED if not _was_accepted_and_expired(deposit):
                return Outcome.FAILED
        return Outcome.UNAVAILABLE

    return outcome


def _revision(deposit: ReceivedDeposit) -> int:
    return deposit.revision


def _was_accepted_and_expired(deposit: ReceivedDeposit) -> bool:
    return deposit.state is ReceivedState.EXPIRED and not any(
        finding.severity is Severity.ERROR for finding in deposit.findings
    )


def resettled(
    history: Sequence[ReceivedDeposit], chain: Chain[ReceivedDeposit] | None = None
) -> list[ReceivedDeposit]:
    """Return the deposits that become superseded, or accepted again, because of their other revisions.

    A caller that has the chain of `history` can pass it.
    """
    if not any(deposit.revision or deposit.state is ReceivedState.SUPERSEDED for deposit in history):
        return []  # nothing outranks another, and nothing can be accepted again
    chain = chain or received_chain(history)
    standing = {deposit.key for deposit in chain.standing}
    highest: dict[tuple[date, str], int] = {}
    for deposit in history:
        if deposit.state is ReceivedState.ACCEPTED:
            highest[deposit.date_and_type] = max(deposit.revision, highest.get(deposit.date_and_type, 0))
    changed = []
    for deposit in history:
        if deposit.key in standing:
            state = ReceivedState.ACCEPTED
        elif deposit.state in (ReceivedState.ACCEPTED, ReceivedState.HELD):
            outranked = deposit.revision < highest.get(deposit.date_and_type, 0)
            state = ReceivedState.SUPERSEDED if outranked else deposit.state
        else:
            continue
        if state is not deposit.state:
            changed.append(deposit.with_state(state))
    return changed


def inputs_digest(place: Resolution[ReceivedDeposit], rules_version: int = RULES_VERSION) -> str:
    """Return a value that changes whenever the deposits change that a verdict was based on."""
    if place.gap:
        return NO_BASE
    keys = [base.key for base in place.bases]
    if rules_version > 1:
        keys += ["covering", *(other.key for other in place.covered)]
    return combined_sha256(keys)


def is_outdated(deposit: ReceivedDeposit, place: Resolution[ReceivedDeposit]) -> bool:
    """Tell whether a deposit's place, resolved afresh, has other deposits than when it was verified."""
    return deposit.verdict_inputs_digest not in (
        inputs_digest(place),
        inputs_digest(place, deposit.rules_version),
    )


def sent_chain(history: Iterable[SentDeposit]) -> Chain[SentDeposit]:
    """Return the chain as the registry knows it: what it has sealed has passed, and the rest failed."""
    return Chain(history, lambda d: Outcome.FAILED if d.state is SentState.INVALID else Outcome.PASSED)
