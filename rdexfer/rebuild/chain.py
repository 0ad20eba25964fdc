"""Picks, from deposits in any order, those that lead up to the newest (RFC 8909 section 2)."""

import filecmp
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from rdexfer.errors import BadDeposit
from rdexfer.model.envelope import DepositType, Envelope
from rdexfer.reader.manifest import Manifest
from rdexfer.text import printable


@dataclass(frozen=True, eq=False)
class DepositFile:
    xml: Path
    outline: Manifest

    @property
    def envelope(self) -> Envelope:
        return self.outline.envelope

    def __str__(self) -> str:
        return printable(f"{self.envelope.type} {self.envelope.id} of {self.envelope.watermark.date()}", 100)


class _Gap(Exception):
    """A deposit's base is not among those given."""


@dataclass(frozen=True)
class Plan:
    chain: list[DepositFile]  # a FULL, and the deposits to apply to it in order
    # Why the chain is broken, if an INCR's absent predecessor was a newer FULL. Only the counts can tell.
    doubt: str | None


def plan(deposits: Sequence[DepositFile]) -> Plan:
    chain = _chain(_Links(deposits, trust_incr=True))
    try:
        _chain(_Links(deposits, trust_incr=False))
    except BadDeposit as error:
        return Plan(chain, str(error))
    return Plan(chain, None)


def _chain(links: "_Links") -> list[DepositFile]:
    first_gap = None
    for candidate in links.newest_first():
        try:
            chain = links.chain_to(candidate)
        except _Gap as gap:
            first_gap = first_gap or gap
            continue
        if first_gap is None:
            return chain
        latest = candidate.envelope.watermark.date()
        raise BadDeposit(
            f"the chain is broken: {first_gap}. The latest date that can be restored is {latest}"
        )
    raise BadDeposit(f"the chain is broken: {first_gap}. No date can be restored")


class _Links:
    def __init__(self, deposits: Sequence[DepositFile], *, trust_incr: bool) -> None:
        self._trust_incr = trust_incr
        revisions: dict[tuple[datetime, str, str | None], list[DepositFile]] = {}
        for deposit in deposits:
            envelope = deposit.envelope
            base = envelope.prev_id if envelope.type == DepositType.DIFF else None
            revisions.setdefault((envelope.watermark, envelope.type, base), []).append(deposit)
        # Some senders give a resend a new id, so a deposit answers to the ids of all its revisions.
        self._ids = {_highest(same): {each.envelope.id for each in same} for same in revisions.values()}

    def newest_first(self) -> list[DepositFile]:
        return sorted(self._ids, key=self._age, reverse=True)

    def chain_to(self, deposit: DepositFile) -> list[DepositFile]:
        chain = [deposit]
        while chain[-1].envelope.type != DepositType.FULL:
            chain.append(self._base(chain))
        return chain[::-1]

    def _age(self, deposit: DepositFile) -> tuple[datetime, bool, bool, str]:
        """Of deposits with one watermark, the newest is the one that no other builds on."""
        watermark = deposit.envelope.watermark
        built_on = any(
            other is not deposit
            and other.envelope.watermark == watermark
            and other.envelope.type != DepositType.FULL
            and other.envelope.prev_id in self._ids[deposit]
            for other in self._ids
        )
        return watermark, not built_on, deposit.envelope.type == DepositType.FULL, deposit.envelope.type

    def _base(self, chain: list[DepositFile]) -> DepositFile:
        deposit = chain[-1]
        envelope = deposit.envelope
        earlier = [d for d in self._ids if d.envelope.watermark <= envelope.watermark and d not in chain]
        earlier.sort(key=lambda d: (d.envelope.watermark, d.envelope.type == DepositType.FULL), reverse=True)
        named = next((d for d in earlier if envelope.prev_id in self._ids[d]), None)
        if named and (envelope.type == DepositType.DIFF or named.envelope.type == DepositType.FULL):
            return named
        if envelope.type == DepositType.INCR:
            # Its prevId is optional, and may name the deposit just before it rather than its FULL.
            until = (named or deposit).envelope.watermark
            fulls = (
                d for d in earlier if d.envelope.type == DepositType.FULL and d.envelope.watermark <= until
            )
            if (full := next(fulls, None)) and (named or envelope.prev_id is None or self._trust_incr):
                return full
            if named or envelope.prev_id is None:
                raise _Gap(f"the FULL deposit that {deposit} builds on is missing")
        if envelope.prev_id is None:
            raise _Gap(f"{deposit} has no prevId, so its base is unknown")
        raise _Gap(f"deposit {printable(envelope.prev_id, 100)}, which {deposit} builds on, is missing")


def _highest(revisions: list[DepositFile]) -> DepositFile:
    top = max(deposit.envelope.resend or 0 for deposit in revisions)
    chosen, *rivals = (deposit for deposit in revisions if (deposit.envelope.resend or 0) == top)
    for rival in rivals:
        if not filecmp.cmp(chosen.xml, rival.xml, shallow=False):
            raise BadDeposit(f"{chosen.xml} and {rival.xml} differ, yet both are revision {top} of {chosen}")
    return chosen
