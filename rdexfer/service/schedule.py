"""Which deposits are due, and by when. No I/O; all in UTC."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta

from rdexfer.config import Tld
from rdexfer.config.values import WEEKDAYS
from rdexfer.ledger.destinations import Enrolment


def contradiction(settings: Tld) -> str | None:
    """Return why the settings ask for deposits or FULLs that can never be due, or None.

    An empty `days` or `full_days` asks for none, so it contradicts nothing.
    """
    if settings.start and settings.end and settings.end < settings.start:
        return f"no deposit is ever due, as end ({settings.end}) is before start ({settings.start})"
    if settings.days and settings.full_days and set(settings.days).isdisjoint(settings.full_days):
        return f"no FULL is ever due, as days has none of full_days ({', '.join(settings.full_days)})"
    return None


@dataclass(frozen=True)
class Schedule:
    """The days on which one TLD owes deposits, and their deadlines."""

    settings: Tld
    served_since: datetime  # when a daemon first had the TLD in its configuration
    not_before: date = date.min  # the first day of a destination that was added later

    @property
    def start(self) -> date:
        return max(self.settings.start or self.served_since.astimezone(UTC).date(), self.not_before)

    def at_destination(self, enrolment: Enrolment) -> "Schedule":
        """Return the schedule of one destination. One that was added later starts at its first FULL."""
        if enrolment.added_at is None:
            return self
        first = enrolment.added_at.date()
        if enrolment.first_full is not None:
            first = max(first, enrolment.first_full.date())
        else:
            first = next(self.due_days(first, first + timedelta(days=6), fulls_only=True), first)
        return replace(self, not_before=first)

    def is_due(self, day: date) -> bool:
        in_term = self.start <= day <= (self.settings.end or date.max)
        return in_term and WEEKDAYS[day.weekday()] in self.settings.days

    def needs_full(self, day: date) -> bool:
        return self.is_due(day) and WEEKDAYS[day.weekday()] in self.settings.full_days

    def deadline(self, day: date) -> datetime:
        """Return when the deposit whose watermark is on `day` must be at the agent."""
        return datetime.combine(day, self.settings.deadline, UTC) + timedelta(
            days=self.settings.deadline_days
        )

    def due_days(self, first: date, last: date, *, fulls_only: bool = False) -> Iterator[date]:
        """Yield the days from `first` to `last` on which a deposit, or with `fulls_only` a FULL, is due."""
        weekdays = set(self.settings.days)
        if fulls_only:
            weekdays &= set(self.settings.full_days)
        last = min(last, self.settings.end or last) if weekdays else date.min
        days = map(date.fromordinal, range(max(first, self.start).toordinal(), last.toordinal() + 1))
        return (day for day in days if WEEKDAYS[day.weekday()] in weekdays)
