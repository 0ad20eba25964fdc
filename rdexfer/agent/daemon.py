"""Scans the inboxes, and turns the agent's work into jobs for the daemon's loop."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path

from rdexfer.agent import (
    destruction,
    drills,
    inbox,
    intake,
    notices,
    quarantine,
    receipts,
    refusals,
    store_checks,
    strays,
)
from rdexfer.agent.clock_watch import ClockWatch
from rdexfer.agent.inbox import Upload, UploadChanged
from rdexfer.agent.mail import sending
from rdexfer.agent.mail.queueing import Correspondent
from rdexfer.agent.sftp_server import Listening
from rdexfer.agent.verdicts import VerdictRecorder
from rdexfer.archive import retention, trail
from rdexfer.archive.consistency import require_current
from rdexfer.archive.reindex import require_matching_ledger
from rdexfer.archive.scrub import scrub
from rdexfer.context import AgentContext
from rdexfer.durable import make_dirs
from rdexfer.errors import Failures
from rdexfer.ledger import tlds
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.model.names import DepositName
from rdexfer.service.jobs import Job, backoff_seconds
from rdexfer.service.settling import Settling

log = logging.getLogger(__name__)

# A refusal may end without the files changing: a key is imported, or a grace time ends.
SECOND_LOOK_SECONDS = 900
NON_RECEIPT_SECONDS = 300


class Agent:
    """The agent's side of the daemon: it scans the inboxes and makes a job for each TLD that has work."""

    def __init__(self) -> None:
        self._settling = Settling()
        self._listening = Listening()
        self._uploads: dict[str, list[Upload]] = {}  # settled ones, by TLD
        self._strays: dict[str, list[Upload]] = {}  # by depositor
        self._unsettled: list[DepositName] = []
        self._unreadable: set[str] = set()  # TLDs whose inbox could not be listed
        self._clock = ClockWatch()
        self._correspondent = Correspondent(self._clock)
        # These three identify an upload by its `stamp`, so one whose files change counts as new.
        self._next_look: dict[str, float] = {}  # by the monotonic clock
        self._tried: set[str] = set()
        self._dealt_with: set[str] = set()  # received, refused or found incomplete

    def configure(self, context: AgentContext, *, once: bool) -> list[Path]:
        """Apply a configuration, forget which uploads were tried, and return the inboxes to watch."""
        require_matching_ledger(context)
        inboxes = [depositor.inbox for depositor in context.config.depositors.values()]
        for folder in inboxes:
            with suppress(OSError):  # the scan reports it
                make_dirs(folder)
        if not once:
            self._listening.configure(context.config)
        self._correspondent.configure(context, once=once)
        self._next_look, self._tried, self._dealt_with = {}, set(), set()
        return inboxes

    def close(self) -> None:
        self._listening.close()

    def scan(self, context: AgentContext) -> float:
        """List the inboxes, and return the seconds until another upload may have settled."""
        config = context.config
        uploads: defaultdict[str, list[Upload]] = defaultdict(list)
        stray: defaultdict[str, list[Upload]] = defaultdict(list)
        unsettled: list[DepositName] = []
        unreadable: set[str] = set()
        stamps: set[str] = set()
        self._settling.begin_scan()
        with Failures() as failures:
            present = {}
            for name, depositor in config.depositors.items():
                context.progress(0)
                with failures.noted():
                    present[name] = inbox.uploads_in(name, depositor.inbox, context.progress)
                if name not in present:
                    unreadable.update(depositor.tlds)
                for upload in present.get(name, ()):
                    context.progress(0)
                    stamps.add(upload.stamp)
                    tld = upload.name.tld if upload.name and upload.name.tld in depositor.tlds else None
                    if not self._settling.unchanged_for(
                        config.agent.settle_seconds, upload.stamp, upload.modified
                    ):
                        log.debug("%s has not settled", upload.subject)
                        if tld and upload.name:
                            unsettled.append(upload.name)
                    elif tld is None:
                        stray[name].append(upload)
                    else:
                        uploads[tld].append(upload)
            self._uploads, self._strays = uploads, stray
            self._unsettled, self._unreadable = unsettled, unreadable
            self._next_look = {stamp: at for stamp, at in self._next_look.copy().items() if stamp in stamps}
            self._tried &= stamps
            self._dealt_with &= stamps
            refusals.forget(context, present)
        return self._settling.next_seconds

    def jobs(self, context: AgentContext) -> Iterator[Job]:
        yield from store_checks.jobs(context)
        yield from drills.jobs(context)
        settings = context.config.agent
        with context.ledger.read() as db:
            waiting = tlds.waiting(db)
            unfinished = list(destruction.jobs(db))
        yield from unfinished
        job = partial(
            Job,
            IncidentKind.PROCESS,
            every=self._second_look(context),
            lane="work",
            lane_width=settings.workers,
        )
        uploads = self._uploads
        for tld in sorted((waiting.keys() | uploads.keys()) & context.config.depositor_of.keys()):
            found = [u for u in uploads.get(tld, ()) if context.config.depositor_of[tld] == u.depositor]
            token = waiting.get(tld), *(upload.stamp for upload in found)
            yield job(tld, partial(self._serve, tld=tld, uploads=found), tld, token)
        for depositor, found in self._strays.items():
            if depositor in context.config.depositors:
                run = partial(self._serve_strays, depositor=depositor, uploads=found)
                yield job(f"inbox of {depositor}", run, None, tuple(upload.stamp for upload in found))
        pending = self._pending()
        yield Job(
            IncidentKind.ICANN if context.config.icann else IncidentKind.UPKEEP,
            "deadlines",
            partial(self._watch_deadlines, pending=pending),
            token=(not pending.unreadable_tlds, not pending.untried, frozenset(pending.stuck)),
            every=NON_RECEIPT_SECONDS,
            lane="deadlines",
        )
        if context.config.mail is not None:
            yield self._correspondent.job(context, pending)
            yield from sending.jobs(context)

    def _pending(self) -> notices.Pending:
        untried, stuck = list(self._unsettled), []
        for uploads in self._uploads.values():
            for upload in uploads:
                if upload.name is None or upload.stamp in self._dealt_with:
                    continue
                if upload.stamp in self._tried:
                    stuck.append(upload.name)
                else:
                    untried.append(upload.name)
        return notices.Pending(self._unreadable, untried, stuck)

    def _watch_deadlines(self, context: AgentContext, pending: notices.Pending) -> None:
        now = self._clock.check(context)
        if context.config.icann is not None:
            notices.queue_non_receipts(context, pending, now)

    def _serve(self, context: AgentContext, tld: str, uploads: Sequence[Upload]) -> float | None:
        """Receive a TLD's uploads, bring its verdicts up to date, and write its receipts.

        Return the seconds until an upload that is still in the inbox is to be tried again.
        """
        with context.locked(tld, 0) as locked, ExitStack() as at_end:
            at_end.callback(lambda: self._tried.update(upload.stamp for upload in uploads))
            require_current(locked, tld, locked=True)
            with Failures() as failures:
                recorder = cache(partial(VerdictRecorder, locked, tld))  # it reads the TLD's whole history
                with failures.noted():
                    self._each(locked, uploads, lambda upload: intake.ingest(locked, recorder(), upload))
                with locked.ledger.read() as db:
                    requested = tlds.waiting(db).get(tld)
                if requested is not None:
                    with failures.noted():
                        recorder().catch_up()
                receipts.issue_due(locked, tld)
            if requested is not None:
                with locked.ledger.write() as db:
                    tlds.finish_work(db, tld, requested)
        looks = [self._next_look.get(u.stamp) for u in uploads if u.stamp not in self._dealt_with]
        soonest = min(filter(None, looks), default=None)
        return None if soonest is None else max(soonest - time.monotonic(), 1)

    def _serve_strays(self, context: AgentContext, depositor: str, uploads: Sequence[Upload]) -> None:
        with context.locked(f"the inbox of {depositor}", 0) as locked:
            self._each(locked, uploads, partial(strays.look_at, locked))

    def _each(
        self, context: AgentContext, uploads: Sequence[Upload], step: Callable[[Upload], Incident | None]
    ) -> None:
        """Run `step` on each unchanged upload that is due. It returns the incident of one that waits."""
        settings = context.config.agent
        with Failures() as failures:
            for upload in uploads:
                is_due = time.monotonic() >= self._next_look.get(upload.stamp, 0)
                if is_due and all(file.is_unchanged() for file in upload.files):
                    with failures.noted(), suppress(UploadChanged):
                        if incident := step(upload):
                            self._dealt_with.discard(upload.stamp)
                            wait = backoff_seconds(
                                incident.attempts, settings.retry_min_seconds, settings.retry_max_seconds
                            )
                        else:
                            self._dealt_with.add(upload.stamp)
                            wait = self._second_look(context)
                        self._next_look[upload.stamp] = time.monotonic() + wait

    @staticmethod
    def _second_look(context: AgentContext) -> float:
        """Return the seconds after which an upload that is still in the inbox is tried again."""
        return max(1, min(SECOND_LOOK_SECONDS, context.config.agent.grace_seconds))

    def upkeep(self, context: AgentContext) -> None:
        """Remove old quarantine entries, receipts and deposits, and scrub what is due."""
        settings = context.config.agent
        with Failures() as failures:
            for tidy in (quarantine.remove_old, receipts.remove_old, refusals.forget_old):
                with failures.noted():
                    tidy(context)
            with context.locked("upkeep", 0) as locked:  # one node at a time
                with failures.noted():
                    retention.prune(locked)
                if settings.scrub_days:
                    for _ in scrub(locked, deep=settings.scrub_deep, only_due=True):
                        context.progress(0)

    def checkpoint(self, context: AgentContext) -> None:
        trail.checkpoint(context)
