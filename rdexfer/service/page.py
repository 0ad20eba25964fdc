"""The status page: a calendar, and a page for each day of each TLD. It has no script."""

import math
from collections.abc import Mapping
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from rdexfer import __version__, clock
from rdexfer.config import Config
from rdexfer.context import Context
from rdexfer.ledger import events
from rdexfer.service.deadlines import DayStatus
from rdexfer.service.grouping import group_by_cause
from rdexfer.service.keys_and_disks import Machine
from rdexfer.service.overview import calendar, days_until, deadline_statuses, overview
from rdexfer.service.status import revisions
from rdexfer.text import printable

TEMPLATES = Path(__file__).with_name("templates")
CALENDAR_DAYS = 28
ROWS_PER_PAGE = 100
MAX_PROBLEMS = 12  # so that the calendar stays in sight
MAX_TLDS_LISTED = 60  # for one problem
_YEARS = range(1970, 9000)  # so that date arithmetic cannot overflow
_OTHER_SIDES_STATUSES = {
    "registry": (DayStatus.HELD, DayStatus.EXPIRED),
    "agent": (DayStatus.DELIVERED, DayStatus.INVALID, DayStatus.SEALED),
}


class NoSuchPage(Exception):
    """The request names no page. The message is shown to the reader."""


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["root"] = "./"  # links are relative, so that a proxy may add a prefix
    environment.filters["printable"] = lambda value: printable(str(value))
    environment.filters["moment"] = lambda at: f"{at:%Y-%m-%d %H:%M} UTC"
    return environment


def render(template: str, side: str, **values: Any) -> str:
    """Fill in a template, with every value escaped."""
    return _environment().get_template(template).render(side=side, version=__version__, **values)


def _date(text: str) -> date:
    try:
        if (day := date.fromisoformat(text)).year in _YEARS:
            return day
    except ValueError:
        pass
    raise NoSuchPage("expected a date as YYYY-MM-DD")


def calendar_page(context: Context[Config], machine: Machine, query: Mapping[str, str]) -> str:
    """Return the front page: the problems, grouped by cause, and the calendar."""
    config, now = context.config, clock.now()
    wanted = query.get("q", "").strip().lower().lstrip(".")
    days = days_until(_date(query["until"]) if "until" in query else now.date(), CALENDAR_DAYS)
    with context.ledger.read() as db:
        seen = overview(db, config, machine, now)
        matching = [route_status for route_status in seen.deadlines if wanted in route_status.route.tld]
        pages = max(1, math.ceil(len(matching) / ROWS_PER_PAGE))
        if query.get("page", "1") not in map(str, range(1, pages + 1)):
            raise NoSuchPage(f"expected a page from 1 to {pages}")
        page = int(query.get("page", "1"))
        shown = matching[(page - 1) * ROWS_PER_PAGE : page * ROWS_PER_PAGE]
        rows = list(zip(shown, calendar(db, config, shown, days, now), strict=True))
    troubled = {problem.tld for problem in seen.problems} & set(config.tld_names)
    groups = group_by_cause(p for p in seen.problems if p.tld is None or wanted in p.tld)
    return render(
        "calendar.html",
        config.side,
        now=now,
        days=days,
        rows=rows,
        total=len(config.tld_names),
        troubled=troubled,
        problem_count=len(seen.problems),
        drills=seen.archive and seen.archive.drill_summary(),
        warnings=[w for w in seen.release_warnings if w.is_put_right and wanted in w.tld][:MAX_PROBLEMS],
        groups=groups[:MAX_PROBLEMS],
        unlisted=max(0, len(groups) - MAX_PROBLEMS),
        max_tlds=MAX_TLDS_LISTED,
        statuses=[status for status in DayStatus if status not in _OTHER_SIDES_STATUSES[config.side]],
        # Worked out once here, because a page has thousands of cells.
        marks={status: (status.name, status.value, status.symbol) for status in DayStatus},
        dates={day: day.isoformat() for day in days},
        q=wanted,
        page=page,
        pages=pages,
        earlier=date.fromordinal(days[0].toordinal() - 1),
        later=min(now.date(), date.fromordinal(days[-1].toordinal() + CALENDAR_DAYS)),
    )


def day_page(context: Context[Config], query: Mapping[str, str]) -> str:
    """Return the page for one day of one TLD: its revisions, their findings and a timeline."""
    config, now = context.config, clock.now()
    tld, day = query.get("tld", ""), _date(query.get("date", ""))
    if tld not in config.tld_names:
        raise NoSuchPage("that TLD is not in the configuration")
    with context.ledger.read() as db:
        deadlines = deadline_statuses(db, config, now, [tld])
        statuses = [row[0].status for row in calendar(db, config, deadlines, [day], now)]
        found = revisions(db, config.side, [tld], day, day)
        timeline = events.timeline(db, {deposit.name for deposit in found})
    routes = list(zip((route_status.route for route_status in deadlines), statuses, strict=True))
    return render(
        "day.html", config.side, now=now, tld=tld, day=day, routes=routes, deposits=found, timeline=timeline
    )
