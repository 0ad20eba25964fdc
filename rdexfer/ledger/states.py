"""The state machine of a deposit on each side. The values are stored, and appear in JSON output."""

from collections.abc import Mapping, Set
from enum import StrEnum


class ReceivedState(StrEnum):
    """The state of a deposit at the escrow agent."""

    INCOMPLETE = "incomplete"  # shown for an upload that is not yet a deposit; never stored
    HELD = "held"  # no error so far, but the deposit it is built on has not been accepted
    ACCEPTED = "accepted"
    REJECTED = "rejected"
    SUPERSEDED = "superseded"  # a higher revision is accepted
    EXPIRED = "expired"  # retention has removed it


class SentState(StrEnum):
    """The state of a deposit at the registry, for one destination."""

    INVALID = "invalid"  # not sent: the export failed verification, or its sealed files are damaged
    SEALED = "sealed"  # in the spool, waiting for upload
    DELIVERED = "delivered"  # uploaded, and neither accepted nor rejected by the agent
    ACCEPTED = "accepted"
    REJECTED = "rejected"


State = ReceivedState | SentState

_VERDICTS = {ReceivedState.HELD, ReceivedState.ACCEPTED, ReceivedState.REJECTED, ReceivedState.SUPERSEDED}

# Each table maps a state to the states that may follow it. They are separate because the two sides'
# "accepted" and "rejected" are equal as dictionary keys.
RECEIVED_TRANSITIONS: Mapping[ReceivedState, Set[ReceivedState]] = {
    ReceivedState.INCOMPLETE: set(),
    # A deposit is verified again when its bases change, so any verdict may follow any other.
    ReceivedState.HELD: _VERDICTS | {ReceivedState.EXPIRED},
    ReceivedState.ACCEPTED: _VERDICTS | {ReceivedState.EXPIRED},
    ReceivedState.REJECTED: _VERDICTS | {ReceivedState.EXPIRED},
    ReceivedState.SUPERSEDED: _VERDICTS | {ReceivedState.EXPIRED},
    ReceivedState.EXPIRED: set(),
}
SENT_TRANSITIONS: Mapping[SentState, Set[SentState]] = {
    SentState.INVALID: {SentState.SEALED},
    SentState.SEALED: {SentState.DELIVERED, SentState.INVALID},
    SentState.DELIVERED: {SentState.ACCEPTED, SentState.REJECTED},
    # A later receipt can reverse a verdict, or say that the agent now holds the deposit.
    SentState.ACCEPTED: {SentState.DELIVERED, SentState.REJECTED},
    SentState.REJECTED: {SentState.DELIVERED, SentState.ACCEPTED},
}


class IllegalTransition(RuntimeError):
    """The program tried a change of state that the tables do not allow. This is a bug, not bad input."""


def require_legal(name: str, old: State, new: State) -> None:
    """Raise IllegalTransition unless the deposit `name` may go from `old` to `new`, or stays as it is."""
    if isinstance(old, ReceivedState):
        legal = isinstance(new, ReceivedState) and new in RECEIVED_TRANSITIONS[old]
    else:
        legal = isinstance(new, SentState) and new in SENT_TRANSITIONS[old]
    if not legal and new is not old:
        raise IllegalTransition(f"{name} is {old} and cannot become {new}")
