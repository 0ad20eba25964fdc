"""One reading of the ledger, for the metrics, the page and `rdexfer status`.

The queries take narrow columns, and for each TLD only the days since its last good FULL.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from sqlalchemy import Connection

from rdexfer.config import Config, RegistryConfig
from rdexfer.ledger import incidents, summaries, tlds
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.ledger.summaries import DepositSummary
from rdexfer.service.deadlines import (
    Day,
    DeadlineStatus,
    Problem,
    Route,
    day_of,
    deadline_status,
)
from rdexfer.service.schedule import Schedule

_AT_RISK = (
    IncidentKind.UPLOAD,
    IncidentKind.PROCESS,
    IncidentKind.SCAN,
    IncidentKind.SCRUB,
    IncidentKind.EXPORT,
)
_RouteKey = tuple[str, str]


@dataclass(frozen=True)
class Overview:
    """The deadlines, incidents and problems at one moment."""

    now: datetime
    deadlines: list[DeadlineStatus]  # trouble first
    incidents: list[Incident]  # those that alert
    problems: list[Problem]  # from `deadlines` and `incidents`, the urgent ones first


def overview(db: Connection, config: Config, now: datetime, only: Collection[str] = ()) -> Overview:
    """Read the overview of every configured TLD, or of those in `only`."""
    deadlines = _deadline_statuses(db, config, list(_routes(db, config, now, only)), now.date())
    grace = timedelta(seconds=config.daemon.grace_seconds)
    alerting = [
        incident
        for incident in incidents.list_all(db)
        if (incident.kind is not IncidentKind.INCOMPLETE or now - incident.since >= grace)
        and (not only or incident.tld is None or incident.tld in only)
    ]
    problems = [problem for route_status in deadlines for problem in route_status.problems(now)]
    problems += (Problem(i.kind, i.subject, i.message, i.tld, urgent=i.kind in _AT_RISK) for i in alerting)
    problems.sort(key=lambda problem: not problem.urgent)
    rank = {problem.tld: int(not problem.urgent) for problem in reversed(problems)}
    deadlines.sort(key=lambda route_status: rank.get(route_status.route.tld, 2))
    return Overview(now, deadlines, alerting, problems)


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
    return [last - timedelta(days=back) for back in reversed(range(count))]


def _key(config: Config, tld: str, peer: str) -> _RouteKey:
    """Return a route's key. At the agent it has no peer: a TLD keeps its history with a new depositor."""
    return tld, peer if config.side == "registry" else ""


def _routes(db: Connection, config: Config, now: datetime, only: Collection[str]) -> Iterator[Route]:
    since = tlds.since(db)
    for tld in config.tld_names:
        if only and tld not in only:
            continue
        settings, start = config.tld(tld), since.get(tld, now)
        destinations = settings.destinations if config.side == "registry" else ("",)
        for destination in dict.fromkeys(destinations):
            yield Route(tld, destination, Schedule(settings, start))
        for destination in sorted(set(settings.thin_destinations) - set(settings.destinations)):
            yield Route(tld, destination, Schedule(settings.model_copy(update={"days": ()}), start))


def _deadline_statuses(
    db: Connection, config: Config, routes: list[Route], today: date
) -> list[DeadlineStatus]:
    found: defaultdict[_RouteKey, list[DepositSummary]] = defaultdict(list)
    for first_day, names in _earliest_dates(db, config, routes).items():
        for entry in summaries.between(db, names, first_day):
            found[_key(config, entry.tld, entry.peer)].append(entry)
    deadlines = {
        (r.tld, r.destination): deadline_status(r, found[r.tld, r.destination], today) for r in routes
    }
    for entry in summaries.faulty_bulk_files(db):
        if route_status := deadlines.get(_key(config, entry.tld, entry.peer)):
            route_status.faulty.append(entry)
    if isinstance(config, RegistryConfig):
        for entry in summaries.delivered_without_verdict(db):
            route_status = deadlines.get((entry.tld, entry.peer))
            if route_status and entry.delivered_at:
                wait = timedelta(seconds=config.destinations[entry.peer].receipt_overdue_seconds)
                due = entry.delivered_at + wait
                route_status.receipt_deadline = min(due, route_status.receipt_deadline or due)
    return list(deadlines.values())


def _earliest_dates(db: Connection, config: Config, routes: list[Route]) -> dict[date, list[str]]:
    """Group the TLDs by the first day that still matters to any of their routes."""
    last_full: dict[_RouteKey, date] = {}
    for tld, peer, day in summaries.last_good_fulls(db):
        key = _key(config, tld, peer)
        last_full[key] = max(day, last_full.get(key, day))
    earliest: dict[str, date] = {}
    for route in routes:
        never = date.min if route.schedule.settings.days or not route.destination else date.max
        first_day = last_full.get((route.tld, route.destination), never)
        earliest[route.tld] = min(first_day, earliest.get(route.tld, first_day))
    grouped: defaultdict[date, list[str]] = defaultdict(list)
    for tld, first_day in earliest.items():
        grouped[first_day].append(tld)
    return grouped
