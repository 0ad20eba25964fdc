"""One reading of the ledger, for the metrics, the page and `rdexfer status`.

The queries take narrow columns, and for each TLD only the days since its last good FULL.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

from sqlalchemy import ColumnElement, Connection, exists, func, select

from rdexfer.config import Config, RegistryConfig
from rdexfer.ledger import State, incidents, tables, tlds
from rdexfer.ledger.bulk import all_rows
from rdexfer.ledger.deposits import column
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.model.names import CHAIN_TYPES
from rdexfer.service.deadlines import (
    FAULTY,
    GOOD,
    Day,
    DeadlineStatus,
    DepositSummary,
    Problem,
    Route,
    day_of,
    deadline_status,
)
from rdexfer.service.schedule import Schedule

_EPOCH = datetime.fromtimestamp(0, UTC)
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
    now: datetime
    standings: list[DeadlineStatus]  # trouble first
    incidents: list[Incident]  # those that alert
    problems: list[Problem]  # of both; the urgent first


def overview(db: Connection, config: Config, now: datetime, only: Collection[str] = ()) -> Overview:
    """Of every configured TLD, or `only` these."""
    standings = _standings(db, config, list(_routes(db, config, now, only)), now.date())
    grace = timedelta(seconds=config.daemon.grace_seconds)
    alerting = [
        incident
        for incident in incidents.list_all(db)
        if (incident.kind is not IncidentKind.INCOMPLETE or now - incident.since >= grace)
        and (not only or incident.tld is None or incident.tld in only)
    ]
    problems = [problem for standing in standings for problem in standing.problems(now)]
    problems += (Problem(i.kind, i.subject, i.message, i.tld, urgent=i.kind in _AT_RISK) for i in alerting)
    problems.sort(key=lambda problem: not problem.urgent)
    rank = {problem.tld: int(not problem.urgent) for problem in reversed(problems)}
    standings.sort(key=lambda standing: rank.get(standing.route.tld, 2))
    return Overview(now, standings, alerting, problems)


def calendar(
    db: Connection, config: Config, standings: Sequence[DeadlineStatus], days: Sequence[date], now: datetime
) -> list[list[Day]]:
    """A row of `days` for each of `standings`."""
    names = {standing.route.tld for standing in standings}
    found: defaultdict[tuple[_RouteKey, date], list[DepositSummary]] = defaultdict(list)
    for entry in _entries(db, column.tld.in_(names), column.date.between(days[0], days[-1])):
        found[_key(config, entry.tld, entry.party), entry.date].append(entry)
    return [
        [
            day_of(route.schedule, day, found.get(((route.tld, route.destination), day), ()), now)
            for day in days
        ]
        for route in (standing.route for standing in standings)
    ]


def days_until(last: date, count: int) -> list[date]:
    return [last - timedelta(days=back) for back in reversed(range(count))]


def _key(config: Config, tld: str, party: str) -> _RouteKey:
    """At the agent a TLD keeps its history when it moves to another depositor."""
    return tld, party if config.side == "registry" else ""


def _routes(db: Connection, config: Config, now: datetime, only: Collection[str]) -> Iterator[Route]:
    since = tlds.since(db)
    for tld in config.tld_names:
        if only and tld not in only:
            continue
        settings, start = config.tld(tld), since.get(tld, now)
        for destination in dict.fromkeys(settings.destinations if config.side == "registry" else [""]):
            yield Route(tld, destination, Schedule(settings, start))
        for destination in sorted(set(settings.thin_destinations) - set(settings.destinations)):
            yield Route(tld, destination, Schedule(settings.model_copy(update={"days": ()}), start))


def _entries(db: Connection, *conditions: ColumnElement[bool]) -> Iterator[DepositSummary]:
    query = select(*(column[name] for name in DepositSummary._fields)).where(~column.replaced, *conditions)
    return map(DepositSummary._make, all_rows(db, query))


def _standings(db: Connection, config: Config, routes: list[Route], today: date) -> list[DeadlineStatus]:
    found: defaultdict[_RouteKey, list[DepositSummary]] = defaultdict(list)
    for floor, names in _earliest_dates(db, config, routes).items():
        for entry in _entries(db, column.tld.in_(names), column.date >= floor):
            found[_key(config, entry.tld, entry.party)].append(entry)
    standings = {
        (r.tld, r.destination): deadline_status(r, found[r.tld, r.destination], today) for r in routes
    }
    for entry in _faulty_bulk_files(db):
        if standing := standings.get(_key(config, entry.tld, entry.party)):
            standing.faulty.append(entry)
    if isinstance(config, RegistryConfig):
        # By watch_until alone, whose index is small: with other agents every row stays "delivered".
        for entry in _entries(db, column.watch_until > _EPOCH):
            standing = standings.get((entry.tld, entry.party))
            if standing and entry.state == State.DELIVERED and entry.delivered_at:
                wait = timedelta(seconds=config.destinations[entry.party].receipt_overdue_seconds)
                due = entry.delivered_at + wait
                standing.receipt_deadline = min(due, standing.receipt_deadline or due)
    return list(standings.values())


def _earliest_dates(db: Connection, config: Config, routes: list[Route]) -> dict[date, list[str]]:
    """The TLDs, by the first day that still matters to any of their routes."""
    last_full: dict[_RouteKey, date] = {}
    query = (
        select(column.tld, column.party, func.max(column.date))
        .where(column.state.in_(GOOD), column.type == "full")
        .group_by(column.state, column.type, column.tld, column.party)  # the order of an index
    )
    for tld, party, day in all_rows(db, query):
        key = _key(config, tld, party)
        last_full[key] = max(day, last_full.get(key, day))
    floors: dict[str, date] = {}
    for route in routes:
        never = date.min if route.schedule.settings.days or not route.destination else date.max
        floor = last_full.get((route.tld, route.destination), never)
        floors[route.tld] = min(floor, floors.get(route.tld, floor))
    grouped: defaultdict[date, list[str]] = defaultdict(list)
    for tld, floor in floors.items():
        grouped[floor].append(tld)
    return grouped


def _faulty_bulk_files(db: Connection) -> Iterator[DepositSummary]:
    """Thin and thick files meet no deadline. A bad one counts until one as recent is good."""
    other = tables.deposits.alias().c
    mended = exists().where(
        other.state.in_(GOOD),
        *(other[name] == column[name] for name in ("type", "tld", "party")),
        other.date >= column.date,
    )
    return _entries(db, column.state.in_(FAULTY), column.type.not_in(CHAIN_TYPES), ~mended)
