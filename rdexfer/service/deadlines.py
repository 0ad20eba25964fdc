"""What a TLD's deposits mean for its deadlines. No I/O.

A day is settled once it has a good deposit, or once a later FULL is good, since that FULL contains all
of the day's data. The calendar goes on showing what happened.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from enum import StrEnum

from rdexfer.ledger import ReceivedState, SentState
from rdexfer.ledger.summaries import FAULTY, GOOD, DepositSummary
from rdexfer.model.envelope import DepositType
from rdexfer.model.names import CHAIN_TYPES
from rdexfer.service.problems import Alert, Problem
from rdexfer.service.schedule import Schedule

NEAR = timedelta(hours=6)  # the same as in the alert rule RdexferDeadlineNear
_FULL = DepositType.FULL.lower()
_CURRENT = (SentState.DELIVERED, ReceivedState.ACCEPTED)  # good, and not superseded
_WEEK = timedelta(days=7)
_FAULTS = (
    (SentState.INVALID, Alert.EXPORT_INVALID, "is invalid"),
    (ReceivedState.REJECTED, Alert.DEPOSIT_REJECTED, "is rejected"),
    (ReceivedState.HELD, Alert.CHAIN_GAP, "waits for its base"),
)


@dataclass(frozen=True)
class Route:
    """A TLD at the agent, or a TLD and one of its destinations at the registry."""

    tld: str
    destination: str  # empty at the agent
    schedule: Schedule

    def __str__(self) -> str:
        return f"{self.tld} to {self.destination}" if self.destination else self.tld


class DayStatus(StrEnum):
    """What happened to a day's deposit, as the calendar shows it."""

    ACCEPTED = "accepted"
    DELIVERED = "delivered"
    LATE = "late"
    NO_FULL = "no FULL"
    HELD = "held"
    REJECTED = "rejected"
    INVALID = "invalid"
    MISSED = "missed"
    SEALED = "sealed"
    DUE = "due"
    EXPIRED = "expired"
    NONE = "nothing due"

    @property
    def symbol(self) -> str:
        return dict(zip(DayStatus, "✓↑LFH✕!MS○e·", strict=True))[self]


@dataclass(frozen=True)
class Day:
    """One cell of the calendar."""

    date: date
    status: DayStatus
    has_full: bool


@dataclass
class DeadlineStatus:
    """What one route has delivered, what it owes, and which of its deposits are faulty."""

    route: Route
    last_full: date | None = None
    last_delivery: datetime | None = None
    owed: date | None = None  # the first due day that is not settled
    full_owed: date | None = None
    thin_owed: date | None = None
    faulty: list[DepositSummary] = field(default_factory=list)
    in_future: list[DepositSummary] = field(default_factory=list)  # good, but dated after tomorrow
    breaking_rules: list[DepositSummary] = field(default_factory=list)  # in the newest chain
    awaited: list[DepositSummary] = field(default_factory=list)  # delivered, and without a verdict
    receipt_wait: timedelta = timedelta()  # how long the agent may take to give a verdict

    @property
    def deadline(self) -> datetime | None:
        return self.route.schedule.deadline(self.owed) if self.owed else None

    @property
    def full_deadline(self) -> datetime | None:
        return self.route.schedule.deadline(self.full_owed) if self.full_owed else None

    @property
    def thin_deadline(self) -> datetime | None:
        return self.route.schedule.deadline(self.thin_owed) if self.thin_owed else None

    @property
    def receipt_deadline(self) -> datetime | None:
        """When the verdict on the deposit that has waited longest is overdue."""
        return min((e.delivered_at + self.receipt_wait for e in self.awaited if e.delivered_at), default=None)

    @property
    def dismissable(self) -> tuple[list[DepositSummary], ...]:
        """The lists of deposits that raise an alert, each of which an operator can dismiss."""
        return self.faulty, self.in_future, self.breaking_rules, self.awaited

    def problems(self, now: datetime) -> Iterator[Problem]:
        """Yield what needs attention on this route."""

        def problem(kind: str, alert: Alert, message: str, day: date | None) -> Problem:
            return Problem(kind, alert, str(self.route), message, self.route.tld, day)

        def about(kind: str, alert: Alert, found: list[DepositSummary], fate: str) -> Iterator[Problem]:
            if found:
                first = found[0]
                fate = f"was accepted, but now {fate}" if first.was_accepted else fate
                more = f", and {len(found) - 1} more" if len(found) > 1 else ""
                message = f"The {first.type.upper()} for {first.date} {fate} ({first.name}){more}"
                yield problem(kind, alert, message, first.date)

        deadline, full_deadline = self.deadline, self.full_deadline
        is_near = deadline is not None and now <= deadline < now + NEAR
        if deadline and deadline < now:
            yield problem("missed", Alert.DEPOSIT_MISSED, f"No good deposit for {self.owed}", self.owed)
        elif is_near:
            message = f"The deposit for {self.owed} is due by {deadline:%H:%M} UTC"
            yield problem("due", Alert.DEADLINE_NEAR, message, self.owed)
        if full_deadline and full_deadline < now:
            message = f"No good FULL for {self.full_owed} or since"
            yield problem("no FULL", Alert.FULL_MISSED, message, self.full_owed)
        elif full_deadline and full_deadline < now + NEAR and not is_near:
            message = f"The FULL for {self.full_owed} is due by {full_deadline:%H:%M} UTC"
            yield problem("due", Alert.FULL_DEADLINE_NEAR, message, self.full_owed)
        if self.thin_deadline and self.thin_deadline < now:
            message = f"No good thin file for {self.thin_owed} or since"
            yield problem("no thin file", Alert.THIN_FILE_MISSED, message, self.thin_owed)
        if not any(self.dismissable):
            return
        for state, alert, fate in _FAULTS:
            yield from about(state, alert, [entry for entry in self.faulty if entry.state == state], fate)
        yield from about("future", Alert.DEPOSIT_IN_FUTURE, self.in_future, "is dated in the future")
        fate = "would not be accepted under today's rules"
        yield from about("earlier rules", Alert.ACCEPTED_UNDER_EARLIER_RULES, self.breaking_rules, fate)
        if (due := self.receipt_deadline) and due < now:
            oldest = min(self.awaited, key=lambda entry: entry.delivered_at or now)
            message = f"A verdict was due by {due:%Y-%m-%d %H:%M} UTC ({oldest.name})"
            yield problem("overdue", Alert.RECEIPT_OVERDUE, message, None)


def latest_credible_date(moment: datetime) -> date:
    """Return the last date that a deposit can have at `moment`, allowing for clocks that differ."""
    return moment.date() + timedelta(days=1)


def deadline_status(route: Route, entries: Sequence[DepositSummary], now: datetime) -> DeadlineStatus:
    """Work out what `route` owes. `entries` must reach back to the day of the last good FULL."""
    latest_date = latest_credible_date(now)
    chain = [entry for entry in entries if entry.type in CHAIN_TYPES]
    good = [entry for entry in chain if entry.met_deadline and entry.date <= latest_date]
    good_days = {entry.date for entry in good}
    fulls = [entry for entry in good if entry.type == _FULL and entry.state not in FAULTY]
    last_full = max((entry.date for entry in fulls), default=None)
    schedule = route.schedule
    first = last_full + timedelta(days=1) if last_full else date.min
    horizon = max(now.date(), first, min(schedule.start, date.max - _WEEK)) + _WEEK

    def is_open(entry: DepositSummary) -> bool:
        if entry.state == SentState.INVALID:  # also a correction of a good day; its row goes with the export
            return entry.date >= (last_full or date.min)
        if entry.was_accepted or entry.date < first or entry.date in good_days:
            return False
        arrived = entry.delivered_at
        if arrived and entry.date > latest_credible_date(arrived):  # no FULL may reach its date for years
            return not any(full.delivered_at and full.delivered_at > arrived for full in fulls)
        return True

    live = [entry for entry in chain if not entry.imported]  # imported history raises no alert
    faulty = [entry for entry in live if entry.state in FAULTY and is_open(entry)]
    latest = {(entry.date, entry.type, entry.state): entry for entry in sorted(faulty, key=_age)}
    doubtful = sorted(
        (e for e in live if (e.breaks_rules or e.date > latest_date) and e.state in _CURRENT), key=_age
    )
    return DeadlineStatus(
        route,
        last_full,
        last_delivery=max((entry.delivered_at for entry in good if entry.delivered_at), default=None),
        owed=next((day for day in schedule.due_days(first, horizon) if day not in good_days), None),
        full_owed=next(schedule.due_days(first, horizon, fulls_only=True), None),
        faulty=list(latest.values()),
        in_future=[entry for entry in doubtful if entry.date > latest_date],
        breaking_rules=[e for e in doubtful if e.breaks_rules and e.date >= (last_full or date.min)],
    )


def thin_file_owed(schedule: Schedule, last_good: date | None) -> date | None:
    """Return the first `thin_day` after the last good thin file, or None if the TLD's term ends before it."""
    weekly = replace(
        schedule, settings=schedule.settings.model_copy(update={"days": (schedule.settings.thin_day,)})
    )
    first = max(last_good + timedelta(days=1) if last_good else date.min, weekly.start)
    return next(weekly.due_days(first, min(first, date.max - _WEEK) + _WEEK), None)


def _age(entry: DepositSummary) -> tuple[date, int]:
    return entry.date, entry.revision


def day_of(schedule: Schedule, day: date, entries: Sequence[DepositSummary], now: datetime) -> Day:
    """Return the calendar's cell for `day`, whose deposits are `entries`."""
    chain = [entry for entry in entries if entry.deposit_type is not None]
    good = [entry for entry in chain if entry.state in GOOD]
    met = [entry for entry in chain if entry.met_deadline]
    fulls = [entry for entry in met if entry.deposit_type is DepositType.FULL]
    past = schedule.is_due(day) and schedule.deadline(day) < now
    if good:
        owed = fulls if schedule.needs_full(day) else met
        arrived = min((entry.delivered_at for entry in owed if entry.delivered_at), default=None)
        if past and not owed:
            status = DayStatus.NO_FULL
        elif past and arrived and arrived > schedule.deadline(day):
            status = DayStatus.LATE
        else:
            status = (
                DayStatus.DELIVERED
                if all(e.state == SentState.DELIVERED for e in good)
                else DayStatus.ACCEPTED
            )
    elif chain:
        status = DayStatus(max(chain, key=_age).state)
        status = DayStatus.MISSED if past and status is DayStatus.SEALED and not met else status
    elif past:
        status = DayStatus.MISSED
    else:
        status = DayStatus.DUE if schedule.is_due(day) else DayStatus.NONE
    return Day(day, status, any(entry.state in GOOD for entry in fulls))
