"""What an operator can ask of the agent daemon. Each is recorded; the next run acts on it."""

from datetime import date

from rdexfer.context import AgentContext, operator
from rdexfer.errors import ConfigError
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, received_deposits, tlds


def verify_again(context: AgentContext, tld: str, day: date, reason: str) -> list[ReceivedDeposit]:
    """Ask for a new verdict on the rejected deposits of `day`, and return them."""
    with context.locked(tld) as locked, locked.ledger.write() as db:
        rejected = [
            d
            for d in received_deposits.of_day(db, tld, day)
            if d.state is ReceivedState.REJECTED and not d.replaced
        ]
        if not rejected:
            raise ConfigError(f"no deposit of {tld} for {day} is rejected; see `rdexfer status`")
        readable = [deposit for deposit in rejected if deposit.verdict_inputs_digest is not None]
        if not readable:
            raise ConfigError(
                f"{rejected[-1].name} was rejected before its contents were read; it must be sent again"
            )
        for deposit in readable:
            received_deposits.update(db, deposit, reverify_requested=True)
            events.append_for(db, "override", deposit, reason=reason, by=operator())
        tlds.request_work(db, tld)
    return readable
