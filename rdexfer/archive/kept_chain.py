"""Verifies the chain that prune keeps, before older deposits are removed."""

import json
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import datetime, timedelta

from rdexfer import clock
from rdexfer.archive.archive import Archive
from rdexfer.context import AgentContext
from rdexfer.files import private_dir
from rdexfer.ledger import ReceivedDeposit, ReceivedState, facts
from rdexfer.model.envelope import DepositType
from rdexfer.model.findings import FatalFinding

RECENT = timedelta(days=7)


def is_last_resort(
    chain: Sequence[ReceivedDeposit],
    history: Sequence[ReceivedDeposit],
    due: Collection[ReceivedDeposit],
    damaged: Collection[str],
) -> bool:
    """Return whether removing `due` would leave no FULL to restore from but that of `chain`."""
    ruled_out = {chain[0].key, *damaged, *(deposit.key for deposit in due)}
    return not any(
        d.deposit_type is DepositType.FULL and d.state is ReceivedState.ACCEPTED and d.key not in ruled_out
        for d in history
    )


def verify(context: AgentContext, chain: Sequence[ReceivedDeposit], *, afresh: bool) -> None:
    """Check the deposits' files against their digests. Damage opens the `scrub` incident.

    Unless `afresh` is set, a deposit that was recently scrubbed or checked here is not read.
    """
    fact, now = f"checked for prune {chain[0].tld}", clock.now()
    with context.ledger.read() as db:
        earlier = json.loads(facts.get(db, fact) or "{}")
    checked = {d.key: datetime.fromisoformat(earlier[d.key]) for d in chain if d.key in earlier}
    unchecked = [
        deposit
        for deposit in chain
        if afresh
        or not any(at and abs(now - at) < RECENT for at in (deposit.scrubbed_at, checked.get(deposit.key)))
    ]
    if not unchecked:
        return
    archive = Archive(context)
    for deposit in unchecked:
        with suppress(FatalFinding):  # `fetch` has opened the incident
            for file in deposit.files:
                with private_dir(context.scratch) as folder:
                    archive.fetch(deposit, file, folder)
            checked[deposit.key] = now
    with context.ledger.write() as db:
        facts.put(db, fact, json.dumps({key: at.isoformat() for key, at in checked.items()}))
