"""Which deposits are due, and by when. No I/O; all in UTC."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

from rdexfer.config import Tld
from rdexfer.config.values import WEEKDAYS


@dataclass(frozen=True)
class Schedule:
    """The days on which one TLD owes deposits, and their deadlines."""

    settings: Tld
    served_since: datetime  # when a daemon first had the TLD in its configuration

    @property
    def start(self) -> date:
        return self.settings.start or self.served_since.astimezone(UTC).date()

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
