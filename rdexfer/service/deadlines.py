"""What a TLD's deposits mean for its deadlines. No I/O.

A day is settled once it has a good deposit, or once a later FULL is good: that holds all that the day's
deposit would have held. The calendar goes on showing what happened.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from enum import StrEnum

from rdexfer.ledger import ReceivedState, SentState
from rdexfer.ledger.summaries import FAULTY, GOOD, DepositSummary
from rdexfer.model.envelope import DepositType
from rdexfer.service.schedule import Schedule

NEAR = timedelta(hours=6)  # as RdexferDeadlineNear
_WEEK = timedelta(days=7)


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


@dataclass(frozen=True)
class Problem:
    """Something that an operator should look at, for the status and the web page."""

    kind: str
    subject: str
    message: str
    tld: str | None = None
    day: date | None = None
    urgent: bool = True


@dataclass
class DeadlineStatus:
    """What one route has delivered, what it owes, and which of its deposits are faulty."""

    route: Route
    last_full: date | None = None
    last_delivery: datetime | None = None
    owed: date | None = None  # the first due day that is not settled
    full_owed: date | None = None
    faulty: list[DepositSummary] = field(default_factory=list)
    receipt_deadline: datetime | None = None  # of the deposit that has waited longest

    @property
    def deadline(self) -> datetime | None:
        return self.route.schedule.deadline(self.owed) if self.owed else None

    @property
    def full_deadline(self) -> datetime | None:
        return self.route.schedule.deadline(self.full_owed) if self.full_owed else None

    def problems(self, now: datetime) -> Iterator[Problem]:
        def problem(kind: str, message: str, day: date | None, urgent: bool = True) -> Problem:
            return Problem(kind, str(self.route), message, self.route.tld, day, urgent)

        if self.deadline and self.deadline < now:
            yield problem("missed", f"No good deposit for {self.owed}", self.owed)
        elif self.deadline and self.deadline - now < NEAR:
            message = f"The deposit for {self.owed} is due by {self.deadline:%H:%M} UTC"
            yield problem("due", message, self.owed, urgent=False)
        if self.full_deadline and self.full_deadline < now:
            yield problem("no FULL", f"No good FULL for {self.full_owed} or since", self.full_owed)
        for state in FAULTY:
            if found := [entry for entry in self.faulty if entry.state == state]:
                first = found[0]
                more = f", and {len(found) - 1} more" if len(found) > 1 else ""
                fate = "waits for its base" if state is ReceivedState.HELD else f"is {state}"
                yield problem(state, f"The {first.type.upper()} for {first.date} {fate}{more}", first.date)
        if self.receipt_deadline and self.receipt_deadline < now:
            message = f"A verdict was due by {self.receipt_deadline:%Y-%m-%d %H:%M} UTC"
            yield problem("overdue", message, None, urgent=False)


def deadline_status(route: Route, entries: Sequence[DepositSummary], today: date) -> DeadlineStatus:
    """Work out what `route` owes. `entries` must reach back to the day of the last good FULL."""
    chain = [entry for entry in entries if entry.deposit_type is not None]
    good = [entry for entry in chain if entry.state in GOOD]
    good_days = {entry.date for entry in good}
    last_full = max((entry.date for entry in good if entry.deposit_type is DepositType.FULL), default=None)
    schedule = route.schedule
    first = last_full + timedelta(days=1) if last_full else date.min
    horizon = max(today, first, min(schedule.start, date.max - _WEEK)) + _WEEK

    def is_open(entry: DepositSummary) -> bool:
        if entry.state == SentState.INVALID:  # also a correction of a good day; its row goes with the export
            return entry.date >= (last_full or date.min)
        return entry.state in FAULTY and entry.date >= first and entry.date not in good_days

    latest = {
        (entry.date, entry.type, entry.state): entry for entry in sorted(filter(is_open, chain), key=_age)
    }
    return DeadlineStatus(
        route,
        last_full,
        last_delivery=max((entry.delivered_at for entry in good if entry.delivered_at), default=None),
        owed=next((day for day in schedule.due_days(first, horizon) if day not in good_days), None),
        full_owed=next(filter(schedule.needs_full, schedule.due_days(first, horizon)), None),
        faulty=list(latest.values()),
    )


def _age(entry: DepositSummary) -> tuple[date, int]:
    return entry.date, entry.revision


def day_of(schedule: Schedule, day: date, entries: Sequence[DepositSummary], now: datetime) -> Day:
    """Return the calendar's cell for `day`, whose deposits are `entries`."""
    chain = [entry for entry in entries if entry.deposit_type is not None]
    good = [entry for entry in chain if entry.state in GOOD]
    fulls = [entry for entry in good if entry.deposit_type is DepositType.FULL]
    past = schedule.is_due(day) and schedule.deadline(day) < now
    if good:
        owed = fulls if schedule.needs_full(day) else good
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
        status = DayStatus.MISSED if past and status is DayStatus.SEALED else status
    elif past:
        status = DayStatus.MISSED
    else:
        status = DayStatus.DUE if schedule.is_due(day) else DayStatus.NONE
    return Day(day, status, bool(fulls))
