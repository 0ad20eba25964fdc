"""What an operator can ask of the agent daemon. Each is recorded; the next run acts on it."""

from datetime import date

from rdexfer.context import AgentContext, operator
from rdexfer.errors import ConfigError
from rdexfer.ledger import Deposit, State, deposits, events, tlds


def judge_again(context: AgentContext, tld: str, day: date, reason: str) -> list[Deposit]:
    with context.locked(tld) as locked, locked.ledger.write() as db:
        rejected = [d for d in deposits.of_day(db, tld, day) if d.state is State.REJECTED and not d.replaced]
        if not rejected:
            raise ConfigError(f"no deposit of {tld} for {day} is rejected; see `rdexfer status`")
        readable = [deposit for deposit in rejected if deposit.basis is not None]
        if not readable:
            raise ConfigError(
                f"{rejected[-1].name} was rejected before its contents were read; it must be sent again"
            )
        for deposit in readable:
            deposits.change(db, deposit, basis="asked for by the operator")
            events.append_for(db, "override", deposit, reason=reason, by=operator())
        tlds.request_work(db, tld)
    return readable
