"""What an escrow agent reports to one depositor about one month."""

from calendar import monthrange
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from enum import StrEnum
from typing import Any

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.config import AgentConfig
from rdexfer.errors import ConfigError
from rdexfer.ledger import (
    Deposit,
    ReceivedState,
    drills,
    events,
    holds,
    incidents,
    summaries,
    tlds,
    track_record,
)
from rdexfer.ledger.domain_counts import domains_in
from rdexfer.ledger.drills import Drill
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.ledger.summaries import DepositSummary
from rdexfer.model.findings import Severity
from rdexfer.service.deadlines import DayStatus, DeadlineStatus
from rdexfer.service.overview import deadline_statuses
from rdexfer.service.release_conditions import DayRecord, ReleaseWarning, day_record, release_warning
from rdexfer.service.schedule import Schedule
from rdexfer.service.tenure import Tenure

VERSION = 1
_RELEASE, _DESTRUCTION = "release", "destroyed"  # actions in the audit trail


class DayResult(StrEnum):
    """What a report says of one day."""

    ON_TIME = "on time"
    LATE = "late"
    MISSED = "missed"
    REJECTED = "rejected"
    HELD = "held"
    NO_FULL = "no FULL"
    IMPORTED = "imported"
    DUE = "due"
    NONE = "nothing due"
    NOT_COVERED = "not covered"  # the TLD was not this depositor's


@dataclass(frozen=True)
class ReportedDay:
    """One day of a TLD's calendar."""

    date: date
    result: DayResult
    has_full: bool = False
    domains: int | None = None  # as the day's newest good deposit counts them


@dataclass(frozen=True)
class Rejection:
    """A revision that was rejected, with the codes of its errors."""

    name: str
    date: date
    codes: list[str]


@dataclass(frozen=True)
class Safekeeping:
    """The state of the depositor's archived deposits when the report was made."""

    deposits: int
    scrubbed: int
    damaged: int
    last_scrub: datetime | None
    last_drill: datetime | None  # the last that succeeded
    failed_drill: datetime | None  # a later one that did not


@dataclass(frozen=True)
class ReportedHold:
    """A legal hold. One that was placed outside the depositor's time has no details."""

    placed_at: datetime | None = None
    lifted_at: datetime | None = None
    first: date | None = None
    last: date | None = None
    reason: str | None = None


@dataclass(frozen=True)
class ArchiveEvent:
    """A release or a destruction of the depositor's deposits."""

    at: datetime
    reason: str | None
    beneficiary: str | None = None
    deposits: int | None = None


@dataclass(frozen=True)
class TldReport:
    """One TLD's part of a report."""

    tld: str
    days: list[ReportedDay]
    rejections: list[Rejection]
    archive: Safekeeping
    holds: list[ReportedHold]
    releases: list[ArchiveEvent]
    destructions: list[ArchiveEvent]
    release_warning: ReleaseWarning | None

    @property
    def totals(self) -> Counter[DayResult]:
        """The number of days with each result."""
        return Counter(day.result for day in self.days)

    def to_json(self) -> dict[str, Any]:
        return {
            "tld": self.tld,
            "totals": {result.name.lower(): self.totals[result] for result in DayResult},
            "days": [_fields_json(day) for day in self.days],
            "rejections": [_fields_json(rejection) for rejection in self.rejections],
            "archive": _fields_json(self.archive),
            "holds": [_fields_json(hold) for hold in self.holds],
            "releases": [_fields_json(event) for event in self.releases],
            "destructions": [_fields_json(event) for event in self.destructions],
            "release_warning": self.release_warning and self.release_warning.to_json(),
        }


@dataclass(frozen=True)
class MonthlyReport:
    """The report to one depositor."""

    agent: str
    depositor: str
    month: date  # its first day
    made_at: datetime
    tlds: list[TldReport]

    def to_json(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "agent": self.agent,
            "depositor": self.depositor,
            "month": f"{self.month:%Y-%m}",
            "made_at": clock.rfc3339(self.made_at),
            "tlds": [part.to_json() for part in self.tlds],
        }


def _fields_json(record: object) -> dict[str, Any]:
    def plain(value: object) -> object:
        if isinstance(value, datetime):
            return clock.rfc3339(value)
        return value.isoformat() if isinstance(value, date) else value

    return {name: plain(value) for name, value in vars(record).items()}


def read_report(
    db: Connection, config: AgentConfig, depositor: str, month: date, now: datetime
) -> MonthlyReport:
    """Return the report on the month that starts on `month`, also for a depositor that has left."""
    if month > now.date():
        raise ConfigError(f"the month {month:%Y-%m} has not begun")
    names = track_record.tlds_of(db, depositor)
    names.update(tld for tld, name in config.depositor_of.items() if name == depositor)
    if not names:
        known = ", ".join(sorted(config.depositors)) or "none"
        raise ConfigError(f"there is no depositor {depositor}; the configuration has: {known}")
    reader = _ReportReader(db, config, depositor, month, now, names)
    parts = list(filter(None, map(reader.read, sorted(names))))
    return MonthlyReport(config.agent.name, depositor, month, now, parts)


class _ReportReader:
    """Reads the parts of one report from the ledger."""

    def __init__(
        self, db: Connection, config: AgentConfig, depositor: str, month: date, now: datetime, names: set[str]
    ) -> None:
        self._db, self._config, self._depositor, self._now = db, config, depositor, now
        self._days = [month.replace(day=n + 1) for n in range(monthrange(month.year, month.month)[1])]
        self._start = datetime.combine(month, time.min, UTC)
        self._end = datetime.combine(self._days[-1], time.max, UTC)
        self._statuses = {status.route.tld: status for status in deadline_statuses(db, config, now, names)}
        self._since, self._drills = tlds.since(db), drills.list_all(db)
        self._events = events.with_action(db, _RELEASE, _DESTRUCTION)

    def read(self, tld: str) -> TldReport | None:
        """Return a TLD's part, or None if the depositor has left it and there is nothing to report."""
        db, current = self._db, self._config.depositor_of.get(tld)
        history = list(summaries.between(db, [tld], date.min))
        own = [entry for entry in history if entry.peer == self._depositor]
        tenure = Tenure(self._depositor, history, current, self._config.tld(tld).start)
        revisions = summaries.revisions(db, "agent", [tld], self._days[0], self._days[-1])
        revisions = [deposit for deposit in revisions if deposit.peer == self._depositor]
        kept = track_record.kept_by(db, self._depositor, tld)
        status = self._statuses.get(tld) if current == self._depositor else None
        by_day: defaultdict[date, list[DepositSummary]] = defaultdict(list)
        for entry in own:
            by_day[entry.date].append(entry)

        def entries_of(day: date) -> list[DepositSummary] | None:
            return by_day[day] if tenure.has_day(day) else None

        part = TldReport(
            tld,
            self._calendar(self._schedule(tld, status, own), entries_of, _domains_by_day(revisions, own)),
            _rejections(revisions, own),
            self._safekeeping(tld, tenure, kept),
            self._holds(tld, tenure, [day for _, day, _ in kept]),
            self._archive_events(tld, _RELEASE, tenure, own),
            self._archive_events(tld, _DESTRUCTION, tenure, own),
            release_warning(status, entries_of, self._now) if status else None,
        )
        has_news = revisions or kept or part.holds or part.releases or part.destructions
        return part if status or has_news else None

    def _schedule(self, tld: str, status: DeadlineStatus | None, own: Sequence[DepositSummary]) -> Schedule:
        """Return the TLD's schedule. For a depositor that has left it, that spans its own deposits."""
        if status:
            return status.route.schedule
        dates = [entry.date for entry in own if not entry.imported and entry.date <= self._now.date()]
        term = {"start": min(dates, default=date.max), "end": max(dates, default=date.min)}
        return Schedule(self._config.tld(tld).model_copy(update=term), self._since.get(tld, self._now))

    def _calendar(
        self,
        schedule: Schedule,
        entries_of: Callable[[date], Sequence[DepositSummary] | None],
        domains: dict[date, int | None],
    ) -> list[ReportedDay]:
        days = []
        for day in self._days:
            if (entries := entries_of(day)) is not None:
                record = day_record(schedule, day, entries, self._now)
                days.append(ReportedDay(day, _result(record), record.day.has_full, domains.get(day)))
            else:
                days.append(ReportedDay(day, DayResult.NOT_COVERED))
        return days

    def _safekeeping(
        self, tld: str, tenure: Tenure, kept: Sequence[tuple[str, date, datetime | None]]
    ) -> Safekeeping:
        scrubs = [at for _, _, at in kept if at]
        faults = incidents.list_all(self._db, IncidentKind.SCRUB, tld=tld)
        damaged = {fault.subject.removesuffix("/records") for fault in faults} & {key for key, _, _ in kept}
        drill = self._drills.get(tld) or Drill(tld, self._now)
        passed, tried = (
            at if at and tenure.has_moment(at) else None for at in (drill.succeeded_at, drill.tried_at)
        )
        failed = tried if tried and (drill.succeeded_at is None or tried > drill.succeeded_at) else None
        return Safekeeping(len(kept), len(scrubs), len(damaged), max(scrubs, default=None), passed, failed)

    def _holds(self, tld: str, tenure: Tenure, kept_days: Sequence[date]) -> list[ReportedHold]:
        """Return the holds that were in force at some time in the month."""
        found = []
        for hold in sorted(holds.of_tld(self._db, tld).values(), key=lambda hold: hold.placed_at):
            if hold.placed_at > self._end or (hold.lifted_at and hold.lifted_at < self._start):
                continue
            if tenure.has_moment(hold.placed_at):
                found.append(ReportedHold(hold.placed_at, hold.lifted_at, hold.first, hold.last, hold.reason))
            elif any(map(hold.covers, kept_days)):
                found.append(ReportedHold())
        return found

    def _archive_events(
        self, tld: str, action: str, tenure: Tenure, own: Sequence[DepositSummary]
    ) -> list[ArchiveEvent]:
        """Return the month's events that touched the depositor's deposits, with details if in its time."""
        found = []
        for event in self._events:
            at, details = datetime.fromisoformat(event["at"]), event["details"]
            if (event["tld"], event["action"]) != (tld, action) or not self._start <= at <= self._end:
                continue
            names = {entry.name for entry in own if (entry.imported or entry.delivered_at or at) <= at}
            listed = details.get("deposits")
            count = len(names.intersection(listed)) if isinstance(listed, list) else None
            if tenure.has_moment(at):
                found.append(ArchiveEvent(at, details.get("reason"), details.get("beneficiary"), count))
            elif names and count != 0:
                found.append(ArchiveEvent(at, None, None, count))
        return found


def _result(record: DayRecord) -> DayResult:
    if record.is_imported:
        return DayResult.IMPORTED
    status = record.day.status
    return DayResult.ON_TIME if status is DayStatus.ACCEPTED else DayResult(status.value)


def _rejections(revisions: Sequence[Deposit], own: Sequence[DepositSummary]) -> list[Rejection]:
    """Return the rejected revisions that came through the inbox, also those that have expired since."""
    live = {entry.name for entry in own if not entry.imported}
    found = []
    for deposit in revisions:
        codes = sorted({finding.code for finding in deposit.findings if finding.severity is Severity.ERROR})
        was_rejected = deposit.state == ReceivedState.REJECTED or (
            deposit.state == ReceivedState.EXPIRED and codes
        )
        if was_rejected and deposit.name in live:
            found.append(Rejection(deposit.name, deposit.date, codes))
    return found


def _domains_by_day(revisions: Sequence[Deposit], own: Sequence[DepositSummary]) -> dict[date, int | None]:
    """Return the number of domains in each day's newest good deposit."""
    good = {entry.name for entry in own if entry.met_deadline and entry.deposit_type is not None}
    in_order = sorted(revisions, key=lambda d: (d.watermark or d.created_at, d.revision))
    return {deposit.date: domains_in(deposit.counts) for deposit in in_order if deposit.name in good}
