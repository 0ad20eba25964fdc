"""When a TLD was one depositor's, as far as its deposits prove it. No I/O.

Nothing records the moment at which a TLD changes depositor. So the time between one depositor's last deposit
and the next one's first belongs to neither, and no report can show a customer what was another's.
"""

from bisect import bisect_right
from collections.abc import Iterable
from datetime import UTC, date, datetime, time

from rdexfer.ledger.summaries import DepositSummary


class Tenure:
    """Tells which moments and days of a TLD belong to one depositor."""

    def __init__(
        self, depositor: str, entries: Iterable[DepositSummary], current: str | None, start: date | None
    ) -> None:
        """`current` is the TLD's depositor in the configuration, and `start` its `start` setting."""
        marks: list[tuple[datetime, str]] = []
        self._own_days: set[date] = set()
        for entry in entries:
            dated = datetime.combine(entry.date, time(), UTC)
            arrived = entry.delivered_at or dated
            marks.append((min(dated, arrived), entry.peer))  # a date in the future proves nothing
            if not entry.imported:
                marks.append((arrived, entry.peer))
            if entry.peer == depositor:
                self._own_days.add(entry.date)
        if current and start:
            started = datetime.combine(start, time(), UTC)
            if all(peer == current for moment, peer in marks if moment >= started):
                marks.append((started, current))
        if current:
            marks.append((datetime.max.replace(tzinfo=UTC), current))
        self._marks = sorted(marks)
        self._depositor = depositor

    def has_moment(self, moment: datetime) -> bool:
        """Tell whether the deposits just before and just after `moment` are both this depositor's."""
        after = bisect_right(self._marks, moment, key=lambda mark: mark[0])
        return {peer for _, peer in self._marks[max(0, after - 1) : after + 1]} == {self._depositor}

    def has_day(self, day: date) -> bool:
        """Tell whether the depositor deposited for `day`, or had the TLD from its start to its end."""
        ends = (datetime.combine(day, at, UTC) for at in (time.min, time.max))
        return day in self._own_days or all(map(self.has_moment, ends))
