"""The daemon's restore drills: which TLD is due, and the job that drills them one at a time."""

import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta

from rdexfer import clock
from rdexfer.archive.drill import drill, forget
from rdexfer.context import AgentContext
from rdexfer.errors import Failures, Retryable, Stopping, explain
from rdexfer.ledger import Busy, drills, events, incidents, received_deposits
from rdexfer.ledger.drills import Drill
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.service.jobs import Job

LOOK_SECONDS = 600
DAY = timedelta(days=1)
# The limit of drills a day is this many times (TLDs / drill_days), so that a backlog gets smaller.
CATCH_UP_FACTOR = 2


def jobs(context: AgentContext) -> Iterator[Job]:
    """Yield the job that runs the drills that are due, unless drills are turned off."""
    if context.config.agent.drill_days:
        with context.ledger.read() as db:
            is_failing = bool(incidents.list_all(db, IncidentKind.DRILL))
            token = events.last_number(db, "accepted") if is_failing else None
        yield Job(IncidentKind.UPKEEP, "restore drills", _run, token=token, every=LOOK_SECONDS, lane="drills")


def due(
    records: Collection[Drill],
    failing: Mapping[str, Incident],
    changed: Collection[str],
    now: datetime,
    drill_days: float,
) -> list[str]:
    """Return the TLDs to drill now: those that failed, and then the longest waiting, up to the day's limit.

    `failing` has the incident of each TLD whose last drill failed, and `changed` names those of them that
    have had a deposit accepted since.
    """
    retries, waiting, done_today = [], [], 0
    for record in sorted(records, key=lambda record: (record.tried_at or record.since, record.tld)):
        if incident := failing.get(record.tld):
            done_today += incident.since.date() == now.date()
            if record.tld in changed or _has_passed(DAY, record.tried_at or record.since, now):
                retries.append(record.tld)
        elif record.succeeded_at is None:
            if _has_passed(DAY, record.since, now):
                waiting.append(record.tld)
        elif _has_passed(drill_days * DAY, record.succeeded_at, now):
            waiting.append(record.tld)
        else:
            done_today += record.succeeded_at.date() == now.date()
    limit = math.ceil(CATCH_UP_FACTOR * len(records) / drill_days)
    return retries + waiting[: max(0, limit - done_today)]


def _has_passed(interval: timedelta, start: datetime, now: datetime) -> bool:
    """Tell whether `interval` is over, or `start` is so far in the future that a wrong clock gave it."""
    return not -DAY < now - start < interval


def _run(context: AgentContext) -> None:
    if _find_due(context):
        with suppress(Busy), context.locked("restore drills", 0) as locked, Failures() as failures:
            for tld in _find_due(locked):  # another node may have just done them
                with failures.noted():
                    _drill(locked, tld)


def _drill(context: AgentContext, tld: str) -> None:
    """Drill a TLD. If the drill cannot run, move the TLD to the back of the queue, so it blocks no other."""
    try:
        drill(context, tld)
    except (Stopping, Busy):
        raise
    except (Retryable, OSError) as error:
        with context.ledger.write() as db:
            record = drills.list_all(db).get(tld)
            if record is not None and incidents.get(db, IncidentKind.DRILL, tld) is None:
                drills.save(db, replace(record, tried_at=clock.now()))
        raise Retryable(f"the restore drill of {tld} could not run: {explain(error)}") from error


def _find_due(context: AgentContext) -> list[str]:
    """Bring the list of TLDs to drill up to date, and return those that are due."""
    now = clock.now()
    with context.ledger.read() as db:
        tlds, records = received_deposits.tlds_to_restore(db), drills.list_all(db)
        failing = {i.subject: i for i in incidents.list_all(db, IncidentKind.DRILL) if i.subject in tlds}
        changed = [t for t, i in failing.items() if i.stamp != received_deposits.acceptance_stamp(db, t)]
    for tld in records.keys() - tlds:
        forget(context, tld)
    if new := tlds - records.keys():
        with context.ledger.write() as db:
            for tld in new - drills.list_all(db).keys():
                drills.save(db, Drill(tld, now))
    known = [records.get(tld) or Drill(tld, now) for tld in tlds]
    return due(known, failing, changed, now, context.config.agent.drill_days)
