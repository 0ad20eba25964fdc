"""Reads what `rdexfer status` shows, and gives it its JSON form."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from typing import Any

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.config import Config
from rdexfer.ledger import Deposit, ReceivedDeposit, ReceivedState, incidents, summaries, unsent
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.ledger.unsent import Unsent
from rdexfer.model.envelope import DepositType
from rdexfer.model.names import name_in
from rdexfer.service.deadlines import Day, DeadlineStatus
from rdexfer.service.keys_and_disks import Machine
from rdexfer.service.overview import Overview, calendar, days_until, open_incidents, overview

CALENDAR_DAYS = 14


@dataclass(frozen=True)
class Status:
    """Everything that `rdexfer status` prints."""

    overview: Overview
    calendar: list[list[Day]]  # a row for each of the overview's deadlines
    revisions: list[Deposit]
    has_older: bool  # older revisions were left out
    incidents: list[Incident]  # also those that do not alert yet
    unsent: list[Unsent]  # the registry's files that look like deposits, but are not sent

    def to_json(self, side: str) -> dict[str, Any]:
        rows = zip(self.overview.deadlines, self.calendar, strict=True)
        return {
            "deposits": [deposit_json(deposit, side) for deposit in self.revisions],
            "tlds": [self._deadline_json(route_status, row) for route_status, row in rows],
            "incidents": [incident.to_json() for incident in self.incidents],
            "unsent": [file.to_json() for file in self.unsent],
            "release_warnings": [warning.to_json() for warning in self.overview.release_warnings],
            "attention": [problem.to_json() for problem in self.overview.problems],
        }

    def _deadline_json(self, route_status: DeadlineStatus, row: list[Day]) -> dict[str, Any]:
        route, archive = route_status.route, self.overview.archive
        moments = {
            "last_delivery": route_status.last_delivery,
            "deadline": route_status.deadline,
            "full_deadline": route_status.full_deadline,
            "receipt_deadline": route_status.receipt_deadline,
            "last_drill": archive.last_drill(route.tld) if archive else None,
            "drill_deadline": archive.drill_deadline(route.tld) if archive else None,
        }
        return {
            "tld": route.tld,
            "destination": route.destination or None,
            "last_full": route_status.last_full and route_status.last_full.isoformat(),
            **{name: moment and clock.rfc3339(moment) for name, moment in moments.items()},
            "problems": [
                {"kind": problem.kind, "date": problem.day and str(problem.day), "message": problem.message}
                for problem in route_status.problems(self.overview.now)
            ],
            "days": {day.date.isoformat(): day.status.value for day in row},
        }


def read_status(
    db: Connection,
    config: Config,
    machine: Machine,
    tlds: Collection[str],
    days: int | None,
    max_revisions: int | None,
) -> Status:
    """Read the status of `tlds`, or of all TLDs, limited to the last `days` and the newest revisions."""
    seen = overview(db, config, machine, clock.now(), tlds)
    window = days_until(seen.now.date(), days or CALENDAR_DAYS)
    since = window[0] if days else date.min
    if max_revisions:
        since = summaries.date_after_newest(db, tlds, max_revisions) or since
    found = revisions(db, config.side, tlds, since)
    kept = {d.key for d in sorted(found, key=lambda d: d.date, reverse=True)[:max_revisions]}
    return Status(
        seen,
        calendar(db, config, seen.deadlines, window, seen.now),
        [deposit for deposit in found if deposit.key in kept],
        len(found) > len(kept),
        open_incidents(db, tlds),
        unsent.list_all(db, tlds),
    )


def revisions(
    db: Connection, side: str, tlds: Collection[str] = (), since: date = date.min, until: date = date.max
) -> list[Deposit]:
    """List each revision, and each incomplete upload whose name no deposit has."""
    found = summaries.revisions(db, side, tlds, since, until)
    names = {deposit.name for deposit in found}
    for incident in incidents.list_all(db, IncidentKind.INCOMPLETE):
        name = name_in(incident.deposit or "")
        if (
            name
            and incident.tld
            and str(name) not in names
            and since <= name.date <= until
            and (not tlds or name.tld in tlds)
        ):
            names.add(str(name))
            waiting = ReceivedDeposit(
                key=incident.subject,
                **vars(name),
                state=ReceivedState.INCOMPLETE,
                name=str(name),
                peer=incident.subject.partition("/")[0],
                created_at=incident.since,
                findings=incident.findings,
            )
            found.append(waiting)
    return sorted(
        found,
        key=lambda d: (d.tld, d.date, d.deposit_type is not DepositType.FULL, d.type, d.peer, d.revision),
    )


def deposit_json(deposit: Deposit, side: str) -> dict[str, Any]:
    """Return a revision as an entry of "deposits" in `status --json`."""
    moments = {
        name: getattr(deposit, name) for name in ("watermark", "created_at", "delivered_at", "judged_at")
    }
    if isinstance(deposit, ReceivedDeposit):
        moments["imported"] = deposit.imported
    return {
        "tld": deposit.tld,
        "date": deposit.date.isoformat(),
        "type": deposit.type,
        "revision": deposit.revision,
        "state": deposit.state.value,
        "name": deposit.name,
        "destination" if side == "registry" else "depositor": deposit.peer,
        "id": deposit.deposit_id,
        "prev_id": deposit.prev_id,
        **{name: moment and clock.rfc3339(moment) for name, moment in moments.items()},
        "counts": deposit.counts,
        "files": [vars(file) for file in deposit.files],
        "members": [vars(file) for file in deposit.members],
        "findings": [finding.to_json() for finding in deposit.findings],
    }
