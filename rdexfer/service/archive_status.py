"""What the ledger says of the agent's archive: when it was last drilled, and its stores last looked at."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.config import AgentConfig
from rdexfer.context import Context
from rdexfer.ledger import drills, facts
from rdexfer.ledger.drills import Drill
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.service.jobs import Job
from rdexfer.service.problems import Alert, Problem

UNCHECKED_AFTER = timedelta(hours=2)
_RECORD_EVERY = timedelta(minutes=5)
_STORES_CHECKED = "stores checked at"


@dataclass(frozen=True)
class ArchiveStatus:
    """The restore drills of the configured TLDs, and the daemon's last look at the stores."""

    drills: dict[str, Drill]  # a TLD with nothing to restore has none
    drill_days: int
    stores_checked_at: datetime | None

    def last_drill(self, tld: str) -> datetime | None:
        """Return when a drill of the TLD last succeeded."""
        return self.drills[tld].succeeded_at if tld in self.drills else None

    def drill_deadline(self, tld: str) -> datetime | None:
        return drills.deadline(self.drills[tld], self.drill_days) if tld in self.drills else None

    def problems(self, now: datetime) -> Iterator[Problem]:
        """Yield a problem if the stores have gone unchecked, and one for each overdue drill."""
        checked = self.stores_checked_at
        if checked is None or abs(now - checked) > UNCHECKED_AFTER:
            when = f"since {checked:%Y-%m-%d %H:%M} UTC" if checked else "yet"
            message = f"No daemon has looked at them {when}, so their state is unknown"
            yield Problem("unchecked", Alert.STORES_UNCHECKED, "the stores", message)
        for tld in self.drills:
            if (deadline := self.drill_deadline(tld)) and deadline < now:
                when = f"since {last.date()}" if (last := self.last_drill(tld)) else "yet"
                yield Problem("drill due", Alert.DRILL_OVERDUE, tld, f"No drill has succeeded {when}", tld)

    def drill_summary(self) -> str:
        """Describe the drills in one line."""
        passed = [drill.succeeded_at.date() for drill in self.drills.values() if drill.succeeded_at]
        schedule = f"every {self.drill_days} days" if self.drill_days else "not scheduled"
        if not passed:
            result = "none has succeeded yet"
        elif len(self.drills) == 1:
            result = f"the last success was on {passed[0]}"
        else:
            result = f"{len(passed):,} of {len(self.drills):,} TLDs have been restored since {min(passed)}"
        return f"Restore drills ({schedule}): {result}."


def archive_status(db: Connection, config: AgentConfig, only: Collection[str] = ()) -> ArchiveStatus:
    """Read the status of the archive, for every configured TLD or for those in `only`."""
    found = {
        tld: drill
        for tld, drill in sorted(drills.list_all(db).items())
        if tld in config.depositor_of and (not only or tld in only)
    }
    return ArchiveStatus(found, config.agent.drill_days, _stores_checked_at(db))


def _stores_checked_at(db: Connection) -> datetime | None:
    text = facts.get(db, _STORES_CHECKED)
    return datetime.fromisoformat(text) if text else None


def record_store_check(db: Connection, moment: datetime) -> None:
    facts.put(db, _STORES_CHECKED, moment.isoformat())


def recording_store_checks(job: Job) -> Job:
    """Return `job`, made to record the time of each run if it is one that looks at a store."""
    if job.kind is not IncidentKind.STORE:
        return job

    def run(context: Context[AgentConfig]) -> float | None:
        try:
            return job.run(context)
        finally:  # a store that is found missing has been looked at too
            with context.ledger.read() as db:
                checked = _stores_checked_at(db)
            if checked is None or abs(clock.now() - checked) > _RECORD_EVERY:
                with context.ledger.write() as db:
                    record_store_check(db, clock.now())

    return replace(job, run=run)
