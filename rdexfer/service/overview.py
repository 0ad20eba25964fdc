"""What needs attention. `status`, `check`, the page and the metrics all show the answer of `overview`.

The queries take narrow columns, and for each TLD only the days since its last good FULL. Earlier days are
only counted, unless the TLD may be near the release conditions. No store is opened.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from sqlalchemy import Connection

from rdexfer.config import AgentConfig, Config, RegistryConfig
from rdexfer.ledger import SentState, destinations, destructions, domain_counts, incidents, summaries, tlds
from rdexfer.ledger.destinations import Enrolment
from rdexfer.ledger.dismissals import Dismissals
from rdexfer.ledger.domain_counts import DomainTrend
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.ledger.summaries import DepositSummary
from rdexfer.model.envelope import DepositType
from rdexfer.model.names import THIN
from rdexfer.service import domain_falls
from rdexfer.service.archive_status import ArchiveStatus, archive_status
from rdexfer.service.deadlines import (
    Day,
    DeadlineStatus,
    Route,
    day_of,
    deadline_status,
    latest_credible_date,
    thin_file_owed,
)
from rdexfer.service.keys_and_disks import Machine
from rdexfer.service.problems import Problem
from rdexfer.service.release_conditions import ReleaseWarning, release_warnings
from rdexfer.service.schedule import Schedule

_RouteKey = tuple[str, str]


@dataclass(frozen=True)
class Overview:
    """The deadlines, incidents, drills and problems at one moment."""

    now: datetime
    deadlines: list[DeadlineStatus]  # the TLDs with problems first
    incidents: list[Incident]  # those that alert
    archive: ArchiveStatus | None  # None at the registry
    release_warnings: list[ReleaseWarning]  # those that are not put right are also problems
    problems: list[Problem]  # everything that needs attention, the urgent things first
    domains: dict[str, DomainTrend]  # by TLD


def overview(
    db: Connection, config: Config, machine: Machine, now: datetime, only: Collection[str] = ()
) -> Overview:
    """Return what needs attention, for every configured TLD or for those in `only`."""
    deadlines = deadline_statuses(db, config, now, only)
    grace = timedelta(seconds=config.daemon.grace_seconds)
    alerting = [
        incident
        for incident in open_incidents(db, only)
        if incident.kind is not IncidentKind.INCOMPLETE or now - incident.since >= grace
    ]
    archive = archive_status(db, config, only) if isinstance(config, AgentConfig) else None
    warnings = release_warnings(db, deadlines, now) if config.side == "agent" else []
    # What concerns no single TLD comes first, since it is often the cause of the rest.
    problems = list(machine.problems(now))
    problems += (Problem.from_incident(incident) for incident in alerting if incident.tld is None)
    problems += (problem for route_status in deadlines for problem in route_status.problems(now))
    problems += (Problem.from_incident(incident) for incident in alerting if incident.tld is not None)
    problems += (warning.problem() for warning in warnings if not warning.is_put_right)
    domains = domain_trends(db, deadlines)
    for tld, trend in domains.items():
        problems += domain_falls.problems(tld, trend)
    if archive is not None:
        problems += archive.problems(now)
    problems.sort(key=lambda problem: not problem.urgent)
    rank = {problem.tld: int(not problem.urgent) for problem in reversed(problems)}
    deadlines.sort(key=lambda route_status: rank.get(route_status.route.tld, 2))
    return Overview(now, deadlines, alerting, archive, warnings, problems, domains)


def domain_trends(db: Connection, deadlines: Sequence[DeadlineStatus]) -> dict[str, DomainTrend]:
    """Return the trend of each TLD in `deadlines` that has one."""
    stored = domain_counts.trends(db)
    return {tld: stored[tld] for status in deadlines if (tld := status.route.tld) in stored}


def open_incidents(db: Connection, only: Collection[str] = ()) -> list[Incident]:
    """Return the incidents that are not dismissed: those of no TLD, and of all TLDs or those in `only`."""
    dismissals = Dismissals(db)
    return [
        incident
        for incident in incidents.list_all(db)
        if incident not in dismissals and (not only or incident.tld is None or incident.tld in only)
    ]


def calendar(
    db: Connection, config: Config, deadlines: Sequence[DeadlineStatus], days: Sequence[date], now: datetime
) -> list[list[Day]]:
    """Return a row of `days` for each of `deadlines`."""
    names = {route_status.route.tld for route_status in deadlines}
    found: defaultdict[tuple[_RouteKey, date], list[DepositSummary]] = defaultdict(list)
    for entry in summaries.between(db, names, days[0], days[-1]):
        found[_key(config, entry.tld, entry.peer), entry.date].append(entry)
    return [
        [
            day_of(route.schedule, day, found.get(((route.tld, route.destination), day), ()), now)
            for day in days
        ]
        for route in (route_status.route for route_status in deadlines)
    ]


def days_until(last: date, count: int) -> list[date]:
    """Return the `count` days that end with `last`, oldest first."""
    return [last - timedelta(days=back) for back in reversed(range(count))]


def _key(config: Config, tld: str, peer: str) -> _RouteKey:
    """Return a route's key. At the agent it has no peer: a TLD keeps its history with a new depositor."""
    return tld, peer if config.side == "registry" else ""


def _routes(db: Connection, config: Config, now: datetime, only: Collection[str]) -> Iterator[Route]:
    since, enrolled = tlds.since(db), destinations.enrolments(db)
    destroyed = destructions.latest(db)
    for tld in config.tld_names:
        if only and tld not in only:
            continue
        settings, start = config.tld(tld), since.get(tld, now)
        if tld in destroyed and (settings.end or date.max) < destroyed[tld].at.date():
            continue  # nothing that it failed to deposit can be put right any more
        schedule = Schedule(settings, start)
        if config.side == "agent":
            yield Route(tld, "", schedule)
            continue
        schedules = dict.fromkeys(settings.destinations, schedule)
        for name in sorted(set(settings.thin_destinations) - set(settings.destinations)):
            schedules[name] = Schedule(settings.model_copy(update={"days": ()}), start)
        unseen = Enrolment(now if tld in enrolled else None)  # configured since the daemon last ran
        for name, own in schedules.items():
            yield Route(tld, name, own.at_destination(enrolled.get(tld, {}).get(name, unseen)))


def deadline_statuses(
    db: Connection, config: Config, now: datetime, only: Collection[str] = ()
) -> list[DeadlineStatus]:
    """Return the status of each route, for every configured TLD or for those in `only`."""
    routes, latest = list(_routes(db, config, now, only)), latest_credible_date(now)
    last_full: dict[_RouteKey, date] = {}
    last_accepted_full: dict[_RouteKey, date] = {}
    for tld, peer, state, day in summaries.last_good(db, DepositType.FULL.lower(), latest):
        key = _key(config, tld, peer)
        last_full[key] = max(day, last_full.get(key, day))
        if state == SentState.ACCEPTED:
            last_accepted_full[key] = day
    found: defaultdict[_RouteKey, list[DepositSummary]] = defaultdict(list)
    for first_day, names in _earliest_dates(routes, last_full).items():
        for entry in summaries.between(db, names, first_day):
            found[_key(config, entry.tld, entry.peer)].append(entry)
    deadlines = {(r.tld, r.destination): deadline_status(r, found[r.tld, r.destination], now) for r in routes}
    for entry in sorted((*summaries.reversed_verdicts(db), *summaries.faulty_bulk_files(db, latest))):
        if route_status := deadlines.get(_key(config, entry.tld, entry.peer)):
            route_status.faulty.append(entry)
    if isinstance(config, RegistryConfig):
        _add_thin_files_owed(db, config, deadlines, latest)
        for entry in summaries.delivered_without_verdict(db):
            key = entry.tld, entry.peer
            if key in deadlines and _needs_verdict(entry, last_accepted_full.get(key, date.min)):
                destination = config.destinations[entry.peer]
                if destination.uses_receipts:
                    deadlines[key].awaited.append(entry)
                    deadlines[key].receipt_wait = timedelta(seconds=destination.receipt_overdue_seconds)
    dismissals = Dismissals(db)
    for route_status in deadlines.values():
        for entries in filter(None, route_status.dismissable):
            entries[:] = [entry for entry in entries if entry not in dismissals]
    return list(deadlines.values())


def _add_thin_files_owed(
    db: Connection, config: RegistryConfig, deadlines: dict[_RouteKey, DeadlineStatus], latest: date
) -> None:
    """Set `thin_owed` on each route that gets the thin files of a TLD with a `thin_day`."""
    keys = [key for key, status in deadlines.items() if status.route.schedule.settings.thin_day]
    if not keys:
        return
    last: dict[_RouteKey, date] = {}
    for tld, peer, _, day in summaries.last_good(db, THIN, latest):
        last[tld, peer] = max(day, last.get((tld, peer), day))
    for tld, name in keys:
        if name in config.destinations_of(tld, THIN):
            status = deadlines[tld, name]
            status.thin_owed = thin_file_owed(status.route.schedule, last.get((tld, name)))


def _needs_verdict(entry: DepositSummary, last_accepted_full: date) -> bool:
    """Tell whether a delivered deposit's verdict still matters, given the last FULL that was accepted."""
    if entry.was_accepted or entry.deposit_type is None:
        return True
    if entry.deposit_type is DepositType.FULL:  # it may be a correction of that FULL
        return entry.date >= last_accepted_full
    return entry.date > last_accepted_full


def _earliest_dates(routes: list[Route], last_full: dict[_RouteKey, date]) -> dict[date, list[str]]:
    """Group the TLDs by the first day that still matters to any of their routes."""
    earliest: dict[str, date] = {}
    for route in routes:
        never = date.min if route.schedule.settings.days or not route.destination else date.max
        first_day = last_full.get((route.tld, route.destination), never)
        earliest[route.tld] = min(first_day, earliest.get(route.tld, first_day))
    grouped: defaultdict[date, list[str]] = defaultdict(list)
    for tld, first_day in earliest.items():
        grouped[first_day].append(tld)
    return grouped
