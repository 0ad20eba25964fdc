"""Which deposits a DIFF or INCR is built on (RFC 8909 section 5.1). No I/O."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Generic

from rdexfer.ledger.deposits import D
from rdexfer.ledger.states import ReceivedState, State
from rdexfer.model.envelope import DepositType


class History(Generic[D]):
    """All the deposits of one TLD, expired ones too: an INCR may reach its FULL through their ids.

    A deposit can be built on when its state is one of `sound` and its key is not among `damaged`.
    """

    def __init__(
        self,
        deposits: Iterable[D],
        sound: Collection[State] = (ReceivedState.ACCEPTED,),
        damaged: Collection[str] = (),
    ) -> None:
        self._by_id: defaultdict[str | None, list[D]] = defaultdict(list)
        self._standing: dict[object, D] = {}
        for deposit in sorted(deposits, key=lambda deposit: deposit.revision):
            if deposit.deposit_type is not None and deposit.deposit_id is not None:
                self._by_id[deposit.deposit_id].append(deposit)
                if deposit.state in sound and deposit.key not in damaged:
                    self._standing[deposit.date_and_type] = deposit

    @property
    def standing(self) -> list[D]:
        """The highest sound revision of each deposit, oldest first."""
        return sorted(self._standing.values(), key=lambda deposit: deposit.order)

    def bases(self, deposit: D) -> list[D] | None:
        """What `deposit` is applied to, its FULL first. None if a link is missing."""
        chain: list[D] = []
        seen = {deposit.date_and_type}
        link: D | None = deposit
        while link is not None and link.deposit_type in (DepositType.DIFF, DepositType.INCR):
            link = self.base(link)
            if link is None or link.date_and_type in seen:
                return None
            seen.add(link.date_and_type)
            chain.append(link)
        return chain[::-1]

    def base(self, deposit: D) -> D | None:
        if deposit.deposit_type is DepositType.INCR and deposit.prev_id is None:
            fulls = (
                d
                for d in reversed(self.standing)
                if d.deposit_type is DepositType.FULL and d.order < deposit.order
            )
            return next(fulls, None)
        named = self._named_by(deposit)
        if deposit.deposit_type is DepositType.INCR:
            # Its prevId may name its FULL or the deposit just before it, which need not be sound.
            seen = {deposit.date_and_type}
            while named is not None and named.deposit_type is not DepositType.FULL:
                if named.date_and_type in seen:
                    return None
                seen.add(named.date_and_type)
                named = (
                    self.base(named)
                    if named.deposit_type is DepositType.INCR and not named.prev_id
                    else self._named_by(named)
                )
        # A resend may have a new id, and still stands in for the revision that was named.
        return self._standing.get(named.date_and_type) if named else None

    def _named_by(self, deposit: D) -> D | None:
        """Ids get reused, so the nearest earlier deposit with that id is taken."""
        named = [
            other
            for other in self._by_id.get(deposit.prev_id, ())
            if other.date_and_type != deposit.date_and_type
        ]
        earlier = [other for other in named if other.order < deposit.order]
        if earlier:
            return max(earlier, key=lambda other: other.order)
        return min(named, key=lambda other: other.order, default=None)
