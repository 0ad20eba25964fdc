"""How far the agent trusts its clock for what cannot be undone: notices of non-receipt, and removals.

The ledger keeps the latest time that is known to have come. It follows a clock that runs steadily, and
the signatures of authentic uploads. A clock that is far past that time may have jumped.
"""

import logging
import os
import time
from datetime import datetime, timedelta

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.context import AgentContext, operator
from rdexfer.ledger import events, facts, incidents
from rdexfer.ledger.incidents import Incident, IncidentKind

log = logging.getLogger(__name__)

MAX_DOWNTIME = timedelta(days=2)  # enough for an agent that is run once a day
MAX_STEP = timedelta(hours=1)  # of the wall clock against the monotonic clock, while the daemon runs
_PRECISION = timedelta(minutes=10)  # the known time is not written more often than this
_FACT = "known_time"


def known_time(db: Connection) -> datetime | None:
    """Return the latest time that is known to have come, or None before the first run."""
    value = facts.get(db, _FACT)
    return datetime.fromisoformat(value) if value else None


def present(db: Connection) -> datetime:
    """Return the time up to which ages are measured: the clock's, or the known time if it has jumped."""
    now, known = clock.now(), known_time(db)
    return now if known is None or now <= known + MAX_DOWNTIME else known


def advance(context: AgentContext, moment: datetime) -> None:
    """Record that `moment` has come, as far as the clock agrees."""
    moment = min(moment, clock.now())
    with context.ledger.read() as db:
        known = known_time(db)
    if known is None or moment > known + _PRECISION:
        with context.ledger.write() as db:
            facts.put(db, _FACT, max(moment, known_time(db) or moment).isoformat())


def confirm(context: AgentContext, reason: str) -> datetime:
    """Take the operator's word that the clock is right, and return its time."""
    now = clock.now()
    with context.ledger.write() as db:
        facts.put(db, _FACT, now.isoformat())
        events.append(db, "clock-confirmed", reason=reason, by=operator())
        for incident in incidents.list_all(db, IncidentKind.CLOCK):
            if incident.deposit is None:
                incidents.clear(db, incident.kind, incident.subject)
    return now


class ClockWatch:
    """Compares the wall clock with the known time, and with the monotonic clock of this process."""

    def __init__(self) -> None:
        self._trusted: tuple[datetime, float] | None = None  # both clocks, when they last agreed

    def check(self, context: AgentContext) -> datetime:
        """Return the clock's time if it can be trusted, and else the known time.

        A clock that is not trusted holds back notices to ICANN, so it opens an incident if any are sent.
        """
        now, ticks = clock.now(), time.monotonic()
        subject = f"the clock of {os.uname().nodename}"
        with context.ledger.read() as db:
            known = known_time(db) or now
            was_doubted = incidents.get(db, IncidentKind.CLOCK, subject) is not None
        if self._trusted is None:
            limit = known + MAX_DOWNTIME
        else:
            then, ticks_then = self._trusted
            limit = max(known, then + timedelta(seconds=ticks - ticks_then)) + MAX_STEP
        if now <= limit:
            self._trusted = max(now, known), ticks
            advance(context, now)
            if was_doubted:
                with context.ledger.write() as db:
                    incidents.clear(db, IncidentKind.CLOCK, subject)
            return now
        if context.config.icann is not None and not was_doubted:
            message = (
                f"the clock went from {clock.rfc3339(known)} to {clock.rfc3339(now)} at once, so notices of "
                "non-receipt wait; correct it or, if it is right, run `rdexfer agent confirm-clock`"
            )
            log.error("%s", message)
            with context.ledger.write() as db:
                incidents.report(db, Incident(IncidentKind.CLOCK, subject, None, message))
        return known
