"""The job that puts each depositor's news into the outbox, as one mail."""

import logging
import time
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.agent.clock_watch import MAX_STEP, ClockWatch
from rdexfer.agent.mail.news import NewsFinder
from rdexfer.agent.notices import Pending
from rdexfer.archive import consistency, markers
from rdexfer.config import AgentConfig
from rdexfer.context import AgentContext
from rdexfer.errors import Failures, Retryable
from rdexfer.ledger import mail, tlds
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.ledger.mail import MailItem
from rdexfer.service.deadlines import DeadlineStatus
from rdexfer.service.jobs import Job
from rdexfer.service.keys_and_disks import KeyListing, Pin, pins
from rdexfer.service.overview import deadline_statuses

log = logging.getLogger(__name__)

MAX_LOOK_SECONDS = 60
QUIET_SETTLING_TIMES = 6  # news waits until nothing has been added for this many times settle_seconds...
MAX_GATHER_SECONDS = 900  # ...but no longer than this


@dataclass(frozen=True)
class _Gathering:
    """News that waits for more. The times are by the monotonic clock."""

    identities: frozenset[tuple[str, ...]]
    began_at: float
    grew_at: float


@dataclass(frozen=True)
class _Survey:
    """What is known from outside the ledger, for one round over all depositors."""

    now: datetime
    pending: Pending
    expiries: dict[Pin, float]


class Correspondent:
    """Turns each depositor's mail on and off with the configuration, and queues its news."""

    def __init__(self, clock_watch: ClockWatch) -> None:
        self._clock = clock_watch
        self._keys = KeyListing()
        self._once = False
        self._gatherings: dict[str, _Gathering] = {}

    def configure(self, context: AgentContext, *, once: bool) -> None:
        """Turn each depositor's mail on or off. This must come before any upload is received."""
        self._once = once
        wanted = _addressees(context.config)
        with context.ledger.read() as db:
            current = mail.depositors(db)
        if current == wanted:
            return
        with context.ledger.write() as db:
            current = mail.depositors(db)
            for depositor in sorted(wanted - current):
                mail.start(db, depositor)
            for depositor in sorted(current - wanted):
                log.warning("%s gets no more mail, and any that is unsent is given up", depositor)
                mail.stop(db, depositor)

    def job(self, context: AgentContext, pending: Pending) -> Job:
        return Job(
            IncidentKind.MAIL,
            "news for depositors",
            partial(self._queue_all, pending=pending),
            token=consistency.is_compared(context),
            every=min(MAX_LOOK_SECONDS, context.config.agent.scan_seconds),
            lane="news",
        )

    def _queue_all(self, context: AgentContext, pending: Pending) -> None:
        if not consistency.is_compared(context):
            return  # the archive may know of deposits and mail that the ledger does not
        config = context.config
        if markers.usable_stores(context)[1]:  # that store may have a deposit that seems to be missed
            pending = replace(pending, unreadable_tlds=set(config.tld_names))
        with context.locked("the news for depositors", 0) as locked, Failures() as failures:
            now = self._clock.check(locked)
            keys = self._keys.keys(config.openpgp)
            survey = _Survey(now, pending, {pin: pin.expiry(keys) for pin in pins(config)})
            with locked.ledger.read() as db:
                statuses = deadline_statuses(db, config, now)
            for depositor in sorted(_addressees(config)):
                locked.progress(0)
                with failures.noted():
                    self._queue(locked, depositor, survey, statuses)
        if clock.now() - now > MAX_STEP:
            raise Retryable(
                f"the clock is far past {clock.rfc3339(now)}, the last time known to have come, so mail "
                "about later deadlines waits; correct it or, if it is right, "
                "run `rdexfer agent confirm-clock`"
            )

    def _queue(
        self, context: AgentContext, depositor: str, survey: _Survey, statuses: list[DeadlineStatus]
    ) -> None:
        config, now = context.config, survey.now
        _record_start(context, depositor)
        own = set(config.depositors[depositor].tlds)

        def find(db: Connection, statuses: list[DeadlineStatus]) -> list[MailItem]:
            if (state := mail.correspondence(db, depositor)) is None:
                return []  # a reload has turned it off
            by_tld = {status.route.tld: status for status in statuses if status.route.tld in own}
            return NewsFinder(db, config, depositor, state, by_tld, now).find(survey.pending, survey.expiries)

        with context.ledger.read() as db:
            items = find(db, statuses)
            busy_tlds = {*tlds.waiting(db), *(name.tld for name in survey.pending.untried)}
        if items:
            if not self._is_gathered(config, depositor, items, is_busy=bool(own & busy_tlds)):
                return
            with context.ledger.write() as db:
                # Again, so that no verdict falls between the search and the mail.
                if items := find(db, deadline_statuses(db, config, now, own)):
                    mail.queue(db, depositor, items, now)
        self._gatherings.pop(depositor, None)

    def _is_gathered(self, config: AgentConfig, depositor: str, items: list[MailItem], is_busy: bool) -> bool:
        """Tell whether the news has stopped growing, so that one outage makes one mail."""
        if self._once:  # the loop runs this job last
            return True
        ticks, identities = time.monotonic(), frozenset(item.identity for item in items)
        gathering = self._gatherings.get(depositor) or _Gathering(identities, ticks, ticks)
        if is_busy or identities != gathering.identities:
            gathering = _Gathering(identities, gathering.began_at, ticks)
        self._gatherings[depositor] = gathering
        quiet_seconds = QUIET_SETTLING_TIMES * config.agent.settle_seconds
        is_quiet = not is_busy and ticks - gathering.grew_at >= quiet_seconds
        return is_quiet or ticks - gathering.began_at >= MAX_GATHER_SECONDS


def _addressees(config: AgentConfig) -> set[str]:
    """Return the depositors that get mail."""
    return {name for name, depositor in config.depositors.items() if config.mail and depositor.contacts}


def _record_start(context: AgentContext, depositor: str) -> None:
    """Put the start of a depositor's mail in the audit trail, now that the ledger is known to be current."""
    with context.ledger.read() as db:
        state = mail.correspondence(db, depositor)
    # A start in the future was noted by a clock that was ahead, and would silence all mail until then.
    is_valid = state is not None and state.start.at <= clock.now() + MAX_STEP
    if state is not None and is_valid and state.is_in_trail:
        return
    with context.ledger.write() as db:
        mail.record_start(db, depositor, state.start if state and is_valid else mail.position_now(db))
