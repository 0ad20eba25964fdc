"""The agent's notifications to ICANN (Specification 2, B.7)."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from sqlalchemy import Connection

from rdexfer.archive import consistency, markers
from rdexfer.context import AgentContext
from rdexfer.errors import Failures
from rdexfer.icann import documents
from rdexfer.ledger import ReceivedDeposit, ReceivedState, outbox, received_deposits, tlds
from rdexfer.model.envelope import Count, DepositType
from rdexfer.model.formats import FORMATS
from rdexfer.model.names import CHAIN_TYPES, DepositName, name_in
from rdexfer.service.schedule import Schedule

NON_RECEIPT_DAYS = 14  # how far back a missed deadline is still reported, after downtime


@dataclass(frozen=True)
class Pending:
    """What may still turn out to be a deposit, and so holds back a notice of non-receipt."""

    unreadable_tlds: Collection[str]  # their inbox could not be listed
    untried: Collection[DepositName]  # uploads that have yet to settle, or to have their turn
    stuck: Collection[DepositName]  # uploads that were tried, and failed or wait

    def dates(self, tld: str, history: Sequence[ReceivedDeposit]) -> set[date]:
        """Return the dates that the TLD's pending uploads may be for.

        A name can be a day off its watermark. A stuck upload is taken to be named like the last deposit.
        """
        usual = timedelta(0)
        if history and (last := name_in(history[-1].name)):
            usual = history[-1].date - last.date
        untried = (name for name in self.untried if name.tld == tld and name.type in CHAIN_TYPES)
        stuck = (name for name in self.stuck if name.tld == tld and name.type in CHAIN_TYPES)
        days = {name.date.toordinal() + off for name in untried for off in (-1, 0, 1)}
        days |= {name.date.toordinal() + usual.days for name in stuck}
        return {date.fromordinal(day) for day in days if 1 <= day <= date.max.toordinal()}


def last_full(history: Iterable[ReceivedDeposit]) -> date | None:
    """Return the date of the newest accepted FULL."""
    accepted = (deposit for deposit in history if deposit.state is ReceivedState.ACCEPTED)
    return max((d.date for d in accepted if d.deposit_type is DepositType.FULL), default=None)


def queue_verdict(
    context: AgentContext, db: Connection, deposit: ReceivedDeposit, history: Iterable[ReceivedDeposit]
) -> None:
    """Queue a pass (DVPN) or failure (DVFN) notification, in the transaction that records the verdict."""
    final = deposit.state in (ReceivedState.ACCEPTED, ReceivedState.REJECTED)
    if context.config.icann is None or deposit.deposit_type is None or deposit.imported or not final:
        return
    report = documents.DepositReport(
        tld=deposit.tld,
        id=deposit.deposit_id or "",
        resend=deposit.revision,
        created=deposit.delivered_at or deposit.created_at,
        kind=deposit.deposit_type,
        watermark=deposit.order[1],
        counts=[Count(uri, value) for uri, value in deposit.counts.items()],
        format=FORMATS[deposit.format],
    )
    document = documents.notification(
        context.config.agent.name,
        "DVPN" if deposit.state is ReceivedState.ACCEPTED else "DVFN",
        deposit.date,
        report=report,
        findings=deposit.findings,
        received=deposit.delivered_at,
        verified=deposit.judged_at,
        last_full=last_full(history),
    )
    name = f"{deposit.name}_{deposit.key[-8:]}_{deposit.serial}_{deposit.state}.xml"
    outbox.queue(db, outbox.Document(name, "notification", deposit.tld, "", document), deposit.name)


def queue_non_receipts(context: AgentContext, pending: Pending, now: datetime) -> None:
    """Queue a DRFN for each deadline that passed before `now` with nothing received or pending.

    None is queued unless the ledger is known to have every deposit that the archive has.
    """
    config = context.config
    with context.ledger.read() as db:
        since = tlds.since(db)
    with Failures() as failures:
        for tld in set(config.tld_names) - set(pending.unreadable_tlds):
            context.progress(0)
            schedule = Schedule(config.tld(tld), since[tld])
            if not _unreported(context, tld, schedule, pending, now):
                continue
            if markers.usable_stores(context)[1]:
                break  # that store may have the deposit, and has its own incident
            with failures.noted():
                consistency.require_current(context, tld)
                missed = _unreported(context, tld, schedule, pending, now)
                with context.ledger.write() as db:
                    newest = last_full(received_deposits.of_tld(db, tld))
                    for day, name in missed.items():
                        document = documents.notification(config.agent.name, "DRFN", day, last_full=newest)
                        outbox.queue(db, outbox.Document(name, "notification", tld, "", document))


def _unreported(
    context: AgentContext, tld: str, schedule: Schedule, pending: Pending, now: datetime
) -> dict[date, str]:
    """Return each missed day that has no DRFN yet, with that document's name."""
    first = now.date() - timedelta(days=NON_RECEIPT_DAYS + schedule.settings.deadline_days)
    passed = [day for day in schedule.due_days(first, now.date()) if schedule.deadline(day) < now]
    with context.ledger.read() as db:
        received = received_deposits.dates_received(db, tld, first)
        missed = {day: outbox.non_receipt_name(tld, day) for day in passed if day not in received}
        missed = {day: name for day, name in missed.items() if not outbox.has(db, name)}
        history = received_deposits.of_tld(db, tld) if missed else []
    return {day: missed[day] for day in sorted(missed.keys() - pending.dates(tld, history))}
