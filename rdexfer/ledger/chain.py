"""Which deposits a DIFF or INCR is built on (RFC 8909 section 5.1). No I/O."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from rdexfer.ledger.deposits import Deposit, State
from rdexfer.model.names import CHAIN_TYPES


class History:
    """All the deposits of one TLD, expired ones too: an INCR may reach its FULL through their ids.

    A deposit can be built on when its state is one of `sound` and its key is not among `damaged`.
    """

    def __init__(
        self,
        deposits: Iterable[Deposit],
        sound: Collection[State] = (State.ACCEPTED,),
        damaged: Collection[str] = (),
    ) -> None:
        self._by_id: defaultdict[str | None, list[Deposit]] = defaultdict(list)
        self._standing: dict[object, Deposit] = {}
        for deposit in sorted(deposits, key=lambda deposit: deposit.revision):
            if deposit.type in CHAIN_TYPES and deposit.deposit_id is not None:
                self._by_id[deposit.deposit_id].append(deposit)
                if deposit.state in sound and deposit.key not in damaged:
                    self._standing[deposit.slot] = deposit

    @property
    def standing(self) -> list[Deposit]:
        """The highest sound revision of each deposit, oldest first."""
        return sorted(self._standing.values(), key=lambda deposit: deposit.order)

    def bases(self, deposit: Deposit) -> list[Deposit] | None:
        """What `deposit` is applied to, its FULL first. None if a link is lacking."""
        chain: list[Deposit] = []
        seen = {deposit.slot}
        link: Deposit | None = deposit
        while link is not None and link.type in ("diff", "incr"):
            link = self.base(link)
            if link is None or link.slot in seen:
                return None
            seen.add(link.slot)
            chain.append(link)
        return chain[::-1]

    def base(self, deposit: Deposit) -> Deposit | None:
        if deposit.type == "incr" and deposit.prev_id is None:
            fulls = (d for d in reversed(self.standing) if d.type == "full" and d.order < deposit.order)
            return next(fulls, None)
        named = self._named_by(deposit)
        if deposit.type == "incr":
            # Its prevId may name its FULL or the deposit just before it, which need not be sound.
            seen = {deposit.slot}
            while named is not None and named.type != "full":
                if named.slot in seen:
                    return None
                seen.add(named.slot)
                named = (
                    self.base(named) if named.type == "incr" and not named.prev_id else self._named_by(named)
                )
        # A resend may have a new id, and still stands in for the revision that was named.
        return self._standing.get(named.slot) if named else None

    def _named_by(self, deposit: Deposit) -> Deposit | None:
        """Ids get reused, so the nearest earlier deposit with that id is taken."""
        named = [other for other in self._by_id.get(deposit.prev_id, ()) if other.slot != deposit.slot]
        earlier = [other for other in named if other.order < deposit.order]
        if earlier:
            return max(earlier, key=lambda other: other.order)
        return min(named, key=lambda other: other.order, default=None)
