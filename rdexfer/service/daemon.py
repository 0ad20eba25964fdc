"""The loop of either daemon."""

import gc
import logging
import math
import select
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from rdexfer import __version__, clock
from rdexfer.config import Config
from rdexfer.context import C, Context, opened
from rdexfer.durable import make_dirs, sweep_temporaries
from rdexfer.errors import BadDeposit, ConfigError, RdexferError, Retryable, explain
from rdexfer.files import file_lock
from rdexfer.ledger import events, incidents, tlds
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.service import logs, reloading, reporting
from rdexfer.service.archive_status import recording_store_checks
from rdexfer.service.heartbeat import HUNG_SECONDS
from rdexfer.service.jobs import Job, Scheduler
from rdexfer.service.precedence import Precedence
from rdexfer.service.systemd import Notifier
from rdexfer.service.triggers import Triggers
from rdexfer.service.web import Web

log = logging.getLogger(__name__)
C_contra = TypeVar("C_contra", bound=Config, contravariant=True)

TICK_SECONDS = 1
SCAN_GAP_SECONDS = 0.25  # a burst of file events makes one scan
MAX_SCAN_GAP_SECONDS = 5
SCAN_SHARE = 0.05  # scans may take this share of the time; each file that leaves an inbox asks for one
# A scrape gives up the interpreter's lock at each query, and would wait 5 ms a thread to get it back.
THREAD_TURN_SECONDS = 0.001
CHECKPOINT_SECONDS = 600
STOP_SECONDS = 60
SETTLING_ROUNDS = 2  # `--once` waits once for an XML file to settle, and once for its CSV files
# The events that make `--once` exit 1.
BAD_NEWS = ("invalid", "rejected", "refused", "conflict", "damaged", "drill failed")


class Side(Protocol[C_contra]):
    """The steps of a registry or of an agent."""

    def configure(self, context: Context[C_contra], *, once: bool) -> Iterable[Path]:
        """Apply a configuration, at start and on reload. Return the folders to watch."""

    def scan(self, context: Context[C_contra]) -> float | None:
        """Scan those folders. Return the seconds until the next file there will have settled."""

    def jobs(self, context: Context[C_contra]) -> Iterable[Job]:
        """Return the jobs that are due."""

    def upkeep(self, context: Context[C_contra]) -> None:
        """Do the hourly housekeeping, such as removing what retention no longer needs."""

    def checkpoint(self, context: Context[C_contra]) -> None:
        """Sign a checkpoint of the audit trail."""

    def close(self) -> None: ...


@contextmanager
def sole_instance(config: Config) -> Iterator[None]:
    """Lock the state folder for the block. Raises Retryable if another daemon has it."""
    state_dir = config.daemon.state_dir
    make_dirs(state_dir, 0o700)
    with file_lock(state_dir / reloading.LOCK_FILE) as locked:
        if not locked:
            raise Retryable(f"another rdexfer daemon is already running on {state_dir}")
        yield


def _sweep(context: Context[Config]) -> None:
    """Remove the lock files and temporary files that a killed process left."""
    context.engine.keyring.sweep()
    sweep_temporaries(context.config.audit_key_file.parent)
    if (icann := context.config.icann) and icann.folder:
        sweep_temporaries(icann.folder)


def _correct_starts(context: Context[Config]) -> None:
    """Correct the start dates, in case the clock has been set right while the daemon runs."""
    with context.ledger.write() as db:
        tlds.correct_future_starts(db, clock.now())


class Daemon(Generic[C]):
    """Runs one side: schedules its jobs, handles signals and reloads, and serves the status page."""

    def __init__(self, side: Side[C], load: Callable[[], C], *, once: bool) -> None:
        self._side = side
        self._load = load
        self._once = once
        self._notifier = Notifier()
        self._precedence = Precedence()
        self._scheduler = Scheduler(self._wake, once=once, give_way=self._precedence.give_way)
        self._triggers = Triggers(self._wake_for_scan)
        self._web = Web(lambda: self._context, self._hung, self._precedence)
        self._signals: list[int] = []
        self._unrecorded_reloads: list[str | None] = []  # why each was refused, or None
        self._scanned = False
        self._scan_token, self._scan_token_at = 0, 0.0
        self._scan_gap_seconds = SCAN_GAP_SECONDS
        self._turned_at = time.monotonic()
        # For `once`: when to scan again for files that have not settled, and when to give up on them.
        self._settled_at = math.inf
        self._patience_ends_at: float | None = None
        self._files_keep_changing = False

    def run(self) -> int:
        """Run until stopped, or with `once` until no work is left. Return the exit status."""
        config = self._load()
        logs.configure(config.log)
        with ExitStack() as stack:
            self._wakeups = socket.socketpair()
            for end in self._wakeups:
                stack.enter_context(end).setblocking(False)
            for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
                stack.callback(signal.signal, number, signal.signal(number, self._on_signal))
            stack.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(THREAD_TURN_SECONDS)
            stack.enter_context(sole_instance(config))
            self._context = stack.enter_context(opened(config))
            stack.callback(self._side.close)
            stack.callback(self._triggers.stop)
            stack.callback(self._web.close)
            self._configure(self._context)
            reloading.record(self._context, None)
            with self._context.ledger.read() as db:
                events_before = events.head(db)[0]
            log.info("rdexfer %s is running as the %s", __version__, config.side)
            # Modules and settings stay, so the garbage collector need not stop all threads to scan them.
            gc.freeze()
            stack.callback(gc.unfreeze)
            self._notifier.send("READY=1")  # before any backlog, which may take hours
            try:
                finished = self._loop()
            finally:
                self._notifier.send("STOPPING=1")
                self._web.close()
                self._scheduler.stop(STOP_SECONDS)
            return self._outcome(events_before, finished)

    def _configure(self, context: Context[C]) -> None:
        config = context.config
        if not self._once:  # first: a reload that fails later must be able to put the old port back
            self._web.configure(config.metrics)
        folders = list(self._side.configure(context, once=self._once))
        with context.ledger.write() as db:
            tlds.enrol(db, config.tld_names, clock.now())
            tlds.correct_future_starts(db, clock.now())
            tlds.request_work(db, *config.tld_names)  # the settings may have changed what is due
        if not self._once:
            self._triggers.start(folders, config.daemon.scan_seconds)

    def _loop(self) -> bool:
        """Dispatch jobs until it is time to stop. Return whether all work was done."""
        while True:
            self._turned_at = time.monotonic()
            while self._signals:
                if self._signals.pop(0) != signal.SIGHUP:
                    log.info("stopping")
                    return False
                self._reload()
            was_idle = self._scheduler.idle
            try:
                self._record_reloads()
                started = self._dispatch(was_idle)
            except Retryable as error:
                if self._once:
                    raise
                log.error("%s", error)
                started = False
            if self._once and was_idle and not started:
                if self._settled_at == math.inf:
                    return not self._files_keep_changing
                if time.monotonic() >= self._settled_at:
                    self._scan_token = self._triggers.scans = self._triggers.scans + 1
                    continue
            if not self._once:
                self._triggers.tend()
            self._feed_watchdog()
            self._sleep()
            self._precedence.give_way()

    def _dispatch(self, was_idle: bool) -> bool:
        """Start the jobs that are due, once the first scan has run. Return whether any started."""
        context, side = self._context, self._side
        if (
            time.monotonic() - self._scan_token_at >= self._scan_gap_seconds
            and self._scan_token != self._triggers.scans
        ):
            self._scan_token, self._scan_token_at = self._triggers.scans, time.monotonic()
        scan = Job(IncidentKind.SCAN, "folders", self._scan, token=self._scan_token, lane="scan")
        self._scanned = self._scanned or self._scheduler.has_run(scan)
        if not self._scanned:
            return self._scheduler.dispatch(context, [scan])
        due = [scan, *map(recording_store_checks, side.jobs(context)), *reporting.jobs(context)]
        upkeep = [
            Job(IncidentKind.UPKEEP, "retention", side.upkeep, token=self._triggers.upkeeps, lane="upkeep"),
            Job(IncidentKind.UPKEEP, "temporary files", _sweep, lane="upkeep"),
            Job(IncidentKind.UPKEEP, "start dates", _correct_starts, every=CHECKPOINT_SECONDS, lane="upkeep"),
            Job(
                IncidentKind.UPKEEP,
                "checkpoint",
                side.checkpoint,
                every=CHECKPOINT_SECONDS,
                lane="checkpoint",
            ),
        ]
        self._scheduler.forget_all_but(context, due + upkeep)
        if not self._once:
            return self._scheduler.dispatch(context, due + upkeep)
        # Mail comes last, so that one message tells of the whole run.
        mail = [job for job in due if job.kind is IncidentKind.MAIL]
        if self._scheduler.dispatch(context, [job for job in due + upkeep if job not in mail]):
            return True
        if not was_idle or self._settled_at != math.inf:
            return False
        # One lane after the other: a job that has failed gets no second run, so all is queued before sending.
        return any(self._scheduler.dispatch(context, lane) for _, lane in groupby(mail, lambda job: job.lane))

    def _scan(self, context: Context[C]) -> float | None:
        start, began_at = time.thread_time(), time.monotonic()
        self._settled_at = math.inf
        settled_in = self._side.scan(context)
        if self._once:
            self._await_settling(began_at, settled_in, context.config.daemon.settle_seconds)
        fair_gap = (time.thread_time() - start) / SCAN_SHARE
        self._scan_gap_seconds = min(max(SCAN_GAP_SECONDS, fair_gap), MAX_SCAN_GAP_SECONDS)
        return settled_in

    def _await_settling(self, began_at: float, settled_in: float | None, settle_seconds: float) -> None:
        """Plan another scan for the files that have not settled, unless they have had time enough."""
        if settled_in is None or settled_in == math.inf:
            return
        now = time.monotonic()
        if self._patience_ends_at is None:
            self._patience_ends_at = now + SETTLING_ROUNDS * settle_seconds
            log.info("waiting %.1f s for files to settle", settled_in)
        if began_at < self._patience_ends_at:
            self._settled_at = now + settled_in
        else:
            self._files_keep_changing = True
            log.error("some files are still changing, and are left for the next run")

    def _sleep(self) -> None:
        seconds = min(TICK_SECONDS, self._notifier.watchdog_seconds / 4 or TICK_SECONDS)
        if (until_settled := self._settled_at - time.monotonic()) > 0:
            seconds = min(seconds, until_settled)
        if self._scan_token != self._triggers.scans:
            seconds = min(seconds, self._scan_gap_seconds)
        if select.select([self._wakeups[0]], [], [], seconds)[0]:
            self._wakeups[0].recv(65536)

    def _wake(self) -> None:
        with suppress(OSError):  # the socket is closed, or it is full and the loop is already awake
            self._wakeups[1].send(b"!")

    def _wake_for_scan(self) -> None:
        if self._triggers.scans <= self._scan_token + 1:  # after the first, the loop knows that one is due
            self._wake()

    def _on_signal(self, number: int, _frame: Any) -> None:
        self._signals.append(number)
        self._wake()

    def _feed_watchdog(self) -> None:
        if limit := self._notifier.watchdog_seconds:
            silence, job = self._scheduler.longest_silence()
            self._notifier.send("WATCHDOG=1" if silence < limit else f"STATUS=hung: {job}")

    def _hung(self) -> str | None:
        """Return the name of the job or loop that has shown no progress for too long, or None."""
        silence, job = max(
            self._scheduler.longest_silence(), (time.monotonic() - self._turned_at, "the loop")
        )
        return job if silence > (self._notifier.watchdog_seconds or HUNG_SECONDS) else None

    def _reload(self) -> None:
        self._notifier.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        old, refusal = self._context, None
        try:
            new = self._load()
            if (new.daemon.state_dir, new.scratch_dir, new.ledger) != (
                old.state_dir,
                old.config.scratch_dir,
                old.config.ledger,
            ):
                raise ConfigError(reloading.NEEDS_RESTART)
            self._context = replace(old, config=new)
            self._configure(self._context)
        except (RdexferError, OSError) as error:
            refusal = f"the old configuration stays in force: {explain(error)}"
            log.error("%s", refusal)
            if self._context is not old:
                self._context = old
                try:
                    self._configure(old)
                except Retryable as again:  # the ledger may be what failed, and it will be back
                    log.error("%s", again)
        else:
            logs.configure(new.log)
            self._scheduler.retry_now()
            log.info("reloaded the configuration")
        self._unrecorded_reloads = [refusal]
        with suppress(Retryable):  # the loop tries again
            self._record_reloads()
        reloading.answer(old.state_dir, refusal)
        self._notifier.send("READY=1")

    def _record_reloads(self) -> None:
        """Put the outcome of the last reload in the ledger, which may have been down at the time."""
        if self._unrecorded_reloads:
            reloading.record(self._context, self._unrecorded_reloads[0])
            self._unrecorded_reloads = []

    def _outcome(self, events_before: int, finished: bool) -> int:
        """Sign a last checkpoint, and return the exit status."""
        try:
            self._side.checkpoint(self._context)
        except (RdexferError, OSError) as error:
            log.warning("the last events are not yet under a checkpoint: %s", explain(error))
        if not self._once:
            return 0
        if self._scheduler.failing or not finished:
            return Retryable.exit_status
        with self._context.ledger.read() as db:
            bad = any(events.last_number(db, action) > events_before for action in BAD_NEWS)
            waiting = incidents.list_all(db, IncidentKind.UNDECRYPTABLE, IncidentKind.CLOCK)
        if any(incident.deposit for incident in waiting):  # an upload is left for a later run
            return Retryable.exit_status
        return BadDeposit.exit_status if bad else 0
