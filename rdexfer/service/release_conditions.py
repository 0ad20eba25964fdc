"""Warns when a TLD nears the failures that let its deposits be released (Specification 2, B.6)."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import partial
from typing import Any

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.config import Tld
from rdexfer.ledger import ReceivedState, summaries, track_record
from rdexfer.ledger.summaries import DepositSummary
from rdexfer.service.deadlines import Day, DayStatus, DeadlineStatus, day_of
from rdexfer.service.problems import Alert, Problem
from rdexfer.service.schedule import Schedule

# Gives the deposits of a day, or None if the day is to be left out.
_EntriesOf = Callable[[date], Sequence[DepositSummary] | None]


@dataclass(frozen=True)
class DayRecord:
    """What the depositor did about one day. Retention and reversed verdicts do not change it."""

    day: Day
    is_imported: bool  # the day was another agent's, so `day.status` is not this agent's finding
    is_failure: bool
    is_met: bool  # it has had a good deposit of the type due, on time or not


def day_record(schedule: Schedule, day: date, entries: Sequence[DepositSummary], now: datetime) -> DayRecord:
    """Return the record of `day`, whose deposits are `entries`."""
    chain = [_as_first_verified(entry) for entry in entries if entry.deposit_type is not None]
    live = [entry for entry in chain if not entry.imported]
    cell = day_of(schedule, day, live, now)
    if len(live) < len(chain) and cell.status is not DayStatus.ACCEPTED:
        return DayRecord(day_of(schedule, day, chain, now), is_imported=True, is_failure=False, is_met=False)
    is_met = cell.status in (DayStatus.ACCEPTED, DayStatus.LATE)
    if not schedule.is_due(day):
        is_failure = False
    elif cell.status is DayStatus.ACCEPTED:
        # ICANN is told of a rejection even if the correction is on time.
        first_good = min(entry.delivered_at or now for entry in live if entry.met_deadline)
        is_failure = any(
            entry.state == ReceivedState.REJECTED and (entry.delivered_at or now) <= first_good
            for entry in live
        )
    else:
        is_failure = cell.status is DayStatus.REJECTED or schedule.deadline(day) < now
    return DayRecord(cell, False, is_failure, is_met)


def _as_first_verified(entry: DepositSummary) -> DepositSummary:
    if entry.was_accepted:
        return entry._replace(state=ReceivedState.ACCEPTED)
    if entry.state == ReceivedState.EXPIRED:
        return entry._replace(state=ReceivedState.REJECTED)
    return entry


@dataclass(frozen=True)
class ReleaseWarning:
    """A TLD that nears or has reached a release condition."""

    tld: str
    message: str
    failures: list[date]  # the failed days in the window
    full_due_by: datetime | None  # when the time to put a failed FULL right ends, once half of it is gone
    is_put_right: bool  # every failure has been put right, so nothing can be done but to avoid another

    def problem(self) -> Problem:
        return Problem("release", Alert.RELEASE_NEAR, self.tld, self.message, self.tld)

    def to_json(self) -> dict[str, Any]:
        return {
            "tld": self.tld,
            "message": self.message,
            "failures": [day.isoformat() for day in self.failures],
            "full_due_by": self.full_due_by and clock.rfc3339(self.full_due_by),
            "put_right": self.is_put_right,
        }


def release_warnings(
    db: Connection, statuses: Sequence[DeadlineStatus], now: datetime
) -> list[ReleaseWarning]:
    """Return a warning for each of the agent's TLDs that nears a release condition.

    This runs at every scrape, so deposits are read only for the days that may have failed.
    """
    candidates = list(_candidates(db, statuses, now))
    wanted: defaultdict[date, set[str]] = defaultdict(set)
    for status, days in candidates:
        for day in filter(None, (*days, status.full_owed)):
            wanted[day].add(status.route.tld)
    found: defaultdict[tuple[str, date], list[DepositSummary]] = defaultdict(list)
    for day, tlds in wanted.items():
        for entry in summaries.between(db, tlds, day, day):
            found[entry.tld, day].append(entry)

    def entries_of(tld: str, day: date) -> list[DepositSummary]:
        return found[tld, day] if tld in wanted[day] else list(summaries.between(db, [tld], day, day))

    warnings = (
        _warning(status, days, partial(entries_of, status.route.tld), now) for status, days in candidates
    )
    return sorted(filter(None, warnings), key=lambda warning: warning.tld)


def release_warning(status: DeadlineStatus, entries_of: _EntriesOf, now: datetime) -> ReleaseWarning | None:
    """Return one TLD's warning, if it has one."""
    return _warning(status, _window(status.route.schedule, now), entries_of, now)


def _warning(
    status: DeadlineStatus, days: Sequence[date], entries_of: _EntriesOf, now: datetime
) -> ReleaseWarning | None:
    """Return the TLD's warning, given the days in the window that may have failed."""
    schedule, settings = status.route.schedule, status.route.schedule.settings

    def failed(days: Iterable[date]) -> Iterator[DayRecord]:
        for day in days:
            entries = entries_of(day)
            if entries is not None and (record := day_record(schedule, day, entries, now)).is_failure:
                yield record

    sentences, full_due_by, is_put_right = [], None, True
    failures = list(failed(days))
    if len(failures) >= _warning_level(settings):
        is_put_right = all(
            record.is_met or record.day.date <= (status.last_full or date.min) for record in failures
        )
        sentences.append(
            f"Failed deposits in the last {settings.release_window_days} days: {len(failures)}, "
            f"{'all' if is_put_right else 'not all'} put right; "
            f"{settings.release_failures} can lead to a release"
        )
    fulls_owed = schedule.due_days(status.full_owed or date.max, now.date(), fulls_only=True)
    if (full := next(failed(fulls_owed), None)) and _is_full_urgent(schedule, full.day.date, now):
        is_put_right = False
        full_due_by = schedule.deadline(full.day.date) + timedelta(days=settings.release_full_days)
        when = f"{full_due_by:%Y-%m-%d %H:%M} UTC"
        sentences.append(
            f"The FULL for {full.day.date} was not put right by {when}, which can lead to a release"
            if full_due_by < now
            else f"The FULL for {full.day.date} must be put right by {when}, or it can lead to a release"
        )
    if not sentences:
        return None
    failed_days = [record.day.date for record in failures]
    return ReleaseWarning(status.route.tld, ". ".join(sentences), failed_days, full_due_by, is_put_right)


def _warning_level(settings: Tld) -> int:
    return max(1, settings.release_failures - 1)


def _is_full_urgent(schedule: Schedule, day: date, now: datetime) -> bool:
    """Tell whether half of the time to put right the FULL for `day` is gone."""
    return now - schedule.deadline(day) >= timedelta(days=schedule.settings.release_full_days) / 2


def _window(schedule: Schedule, now: datetime) -> list[date]:
    """Return the due days whose deadlines passed within `release_window_days`, and later ones to today."""
    settings = schedule.settings
    since = now - timedelta(days=settings.release_window_days)
    days = schedule.due_days(since.date() - timedelta(days=settings.deadline_days), now.date())
    return [day for day in days if schedule.deadline(day) >= since]


def _candidates(
    db: Connection, statuses: Sequence[DeadlineStatus], now: datetime
) -> Iterator[tuple[DeadlineStatus, list[date]]]:
    """Yield the TLDs that may have a warning, each with the days in its window that may have failed."""
    groups: defaultdict[tuple[object, ...], list[DeadlineStatus]] = defaultdict(list)
    for status in statuses:  # those with the same window and deadlines share a query
        schedule, settings = status.route.schedule, status.route.schedule.settings
        reach = settings.release_window_days + settings.deadline_days
        term = max(schedule.start, now.date() - timedelta(days=reach)), settings.end, reach
        due = settings.days, settings.full_days, settings.deadline, settings.deadline_days
        groups[*term, *due].append(status)
    for group in groups.values():
        shared = group[0].route.schedule
        deadlines = {day: shared.deadline(day) for day in _window(shared, now)}
        tlds, full_days = [status.route.tld for status in group], list(filter(shared.needs_full, deadlines))
        faultless = track_record.faultless_days(db, tlds, deadlines, full_days) if deadlines else {}
        for status in group:
            schedule = status.route.schedule
            days = sorted(deadlines.keys() - faultless.get(status.route.tld, set()))
            if len(days) >= _warning_level(schedule.settings) or (
                status.full_owed and _is_full_urgent(schedule, status.full_owed, now)
            ):
                yield status, days
