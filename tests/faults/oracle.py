"""What the made-up registry had on each day, and what the agent has promised to keep of it.

It knows the rules of retention from the manual, and shares no code with the product's.
"""

from dataclasses import dataclass, field
from datetime import date

from tests.faults.clocks import DAY, HOUR

# The nth correction of a FULL has this times n as its `resend`, so a revision tells which one it carries.
REVISIONS_A_CORRECTION = 10
SLACK_SECONDS = HOUR  # a clock that is minutes behind dates a receipt that much too early


@dataclass
class Export:
    """One day's deposit, as the registry wrote it."""

    chain: list[date]  # a FULL's day first, this day last
    objects: dict
    corrections: list[dict] = field(default_factory=lambda: [{}])  # the objects that each one changes
    breaks_chain: bool = False  # the deposits made on this FULL do not fit its correction


@dataclass(frozen=True)
class Promise:
    """A revision that the agent has reported as accepted."""

    folder: str
    files: frozenset[tuple[str, str]]  # each as its key and SHA-256
    received_at: float


class Oracle:
    """The right answers. An `intact` argument is the set of (key, SHA-256) that the stores have."""

    def __init__(self, retention_days):
        self.retention_days = retention_days
        self.exports = {}  # by day
        self.promises = {}  # by day, then by revision
        self.holds = {}  # the first and last day of each, by its id
        self.rejected_by_hand = set()  # days

    def is_held(self, day):
        return any(first <= day <= last for first, last in self.holds.values())

    def is_retained(self, promise, now):
        return now - promise.received_at < self.retention_days * DAY - SLACK_SECONDS

    def days_to_keep(self, now):
        """Return the accepted days that must restore: the retained, the held and the newest."""
        return {
            day
            for day, revisions in self.promises.items()
            if self.is_held(day)
            or self.is_retained(revisions[max(revisions)], now)
            or day == max(self.promises)
        }

    def files_to_keep(self, now, intact):
        """Return the files of the held and the retained revisions, and of each whole chain that is needed."""
        kept = [
            promise
            for day, revisions in self.promises.items()
            for promise in revisions.values()
            if self.is_held(day) or self.is_retained(promise, now)
        ]
        for day in self.days_to_keep(now):
            if self.is_whole(day, intact):
                kept += self.way_to(day)
        return {file for promise in kept for file in promise.files}

    def way_to(self, day):
        """Return the revisions that give the state on an accepted day."""
        return [self.promises[link][self._revision(link, day)] for link in self.exports[day].chain]

    def is_whole(self, day, intact):
        return all(promise.files <= intact for promise in self.way_to(day))

    def _revision(self, link, day):
        revisions = self.promises[link]
        if link != day and self.exports[link].breaks_chain:
            return max(revision for revision in revisions if revision < REVISIONS_A_CORRECTION)
        return max(revisions)

    def states(self, day):
        """Return the state on `day`, and after it those that an accepted correction has replaced."""
        export = self.exports[day]
        full = export.chain[0]
        newest = self._revision(full, day) // REVISIONS_A_CORRECTION
        return [export.objects | changes for changes in self.exports[full].corrections[newest::-1]]

    def may_be_rejected(self, day):
        full = self.exports[day].chain[0]
        return day in self.rejected_by_hand or (day != full and self.exports[full].breaks_chain)
