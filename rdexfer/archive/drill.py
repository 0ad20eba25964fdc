"""A restore drill: restore a TLD's latest state in scratch, verify it, discard it, and record the outcome."""

import logging
import time
from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum
from typing import Any

from rdexfer import clock
from rdexfer.archive.consistency import require_current
from rdexfer.archive.restore import write_state
from rdexfer.context import AgentContext
from rdexfer.errors import BadDeposit, explain
from rdexfer.files import private_dir
from rdexfer.ledger import drills, events, incidents, received_deposits
from rdexfer.ledger.drills import Drill
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.openpgp.base import NoSecretKey
from rdexfer.pipeline.earlier_rules import lasting_errors
from rdexfer.pipeline.layers import options_for
from rdexfer.verify import verify

log = logging.getLogger(__name__)


class DrillOutcome(StrEnum):
    """How a drill ended. The values appear in JSON output and in the audit trail."""

    PASSED = "passed"
    FAILED = "failed"
    SKIPPED = "skipped"  # no deposit is accepted, so there is nothing to restore
    INTERRUPTED = "interrupted"  # a store, GnuPG, the ledger or the disk failed, so nothing is known


@dataclass(frozen=True)
class DrillResult:
    """What one TLD's drill showed."""

    tld: str
    outcome: DrillOutcome
    problem: str | None = None
    chain: tuple[str, ...] = ()  # the names of the deposits that were restored, the FULL first
    watermark: datetime | None = None
    counts: dict[str, int] | None = None
    notes: tuple[str, ...] = ()
    seconds: float = 0

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"watermark": self.watermark and clock.rfc3339(self.watermark)}


def drill(context: AgentContext, tld: str, by: str | None = None) -> DrillResult:
    """Drill one TLD, without its lock. A failure such as a full disk is raised, and gives no outcome.

    `by` is the operator who asked for it. Their drill, if it passes, also acknowledges the TLD's days
    whose acceptance was reversed.
    """
    require_current(context, tld)
    with context.ledger.read() as db:
        has_state = tld in received_deposits.tlds_to_restore(db)
        stamp = received_deposits.acceptance_stamp(db, tld)  # before the drill, so that no deposit is missed
    if not has_state:
        forget(context, tld)
        return DrillResult(tld, DrillOutcome.SKIPPED)
    start = time.monotonic()
    try:
        result = _restore_and_verify(context, tld)
    except (BadDeposit, NoSecretKey) as error:
        result = DrillResult(tld, DrillOutcome.FAILED, explain(error))
    return _record(context, replace(result, seconds=round(time.monotonic() - start, 3)), stamp, by)


def forget(context: AgentContext, tld: str) -> None:
    """Remove the record and the incident of a TLD that has nothing to restore."""
    with context.ledger.write() as db:
        drills.remove(db, tld)
        incidents.clear(db, IncidentKind.DRILL, tld)


def _restore_and_verify(context: AgentContext, tld: str) -> DrillResult:
    with private_dir(context.scratch) as work:
        restored = write_state(context, tld, None, work / "restored")
        rebuilt = restored.rebuilt
        options = replace(options_for(context.config, tld, work), format=rebuilt.envelope.format)
        report = verify(rebuilt.xml, options, progress=context.progress)
    problem = restored.shortfall
    if errors := lasting_errors(report.findings):
        problem = f"the restored state is not valid: {errors[0]}"
    return DrillResult(
        tld,
        DrillOutcome.FAILED if problem else DrillOutcome.PASSED,
        problem,
        tuple(deposit.name for deposit in restored.deposits),
        rebuilt.envelope.watermark,
        report.counts,
        rebuilt.warnings,
    )


def _record(context: AgentContext, result: DrillResult, stamp: str, by: str | None) -> DrillResult:
    """Write the outcome to the ledger and the audit trail, and return it with what it acknowledged."""
    tld, now = result.tld, clock.now()
    with context.ledger.write() as db:
        record = replace(drills.list_all(db).get(tld) or Drill(tld, now), tried_at=now)
        if result.outcome is DrillOutcome.PASSED:
            record = replace(record, succeeded_at=now, restored=result.chain[-1])
            incidents.clear(db, IncidentKind.DRILL, tld)
            if by is not None:
                for day in incidents.list_all(db, IncidentKind.DRILL, tld=tld):
                    incidents.clear(db, day.kind, day.subject)
                    result = replace(result, notes=(*result.notes, f"acknowledged: {day.message}"))
            log.info("the restore drill of %s passed, with %s", tld, result.chain[-1])
        else:
            message = f"the restore drill of {tld} failed: {result.problem}"
            incident = Incident(IncidentKind.DRILL, tld, tld, message, stamp=stamp)
            if earlier := incidents.get(db, IncidentKind.DRILL, tld):
                incident = replace(incident, since=earlier.since, attempts=earlier.attempts + 1)
            incidents.report(db, incident)
            log.error("%s", message)
        drills.save(db, record)
        action = "drill" if result.outcome is DrillOutcome.PASSED else "drill failed"
        events.append(db, action, **result.to_json(), by=by)
    return result
