"""Runs the work that is due, each job in its own thread, and retries what fails."""

import logging
import math
import random
import threading
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from rdexfer.context import Context
from rdexfer.errors import RdexferError, Retryable, Stopping, explain
from rdexfer.ledger import Busy, incidents
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.service.heartbeat import Heartbeat, node_name
from rdexfer.text import printable

log = logging.getLogger(__name__)

FAULTS = (
    IncidentKind.SCAN,
    IncidentKind.PROCESS,
    IncidentKind.UPLOAD,
    IncidentKind.RECEIPT,
    IncidentKind.ICANN,
    IncidentKind.MAIL,
    IncidentKind.UPKEEP,
)
BUSY_RETRY_SECONDS = 2


@dataclass(frozen=True)
class Job:
    """Work that is due. `run` may return the seconds after which it should run again."""

    kind: IncidentKind  # the incident that its failure opens
    subject: str
    run: Callable[[Context[Any]], float | None]
    tld: str | None = None
    token: Hashable = None  # when this changes there is new work, and the job does not wait
    every: float = math.inf  # seconds between runs while the token stays the same
    lane: str = ""  # jobs wait only for others in the same lane
    lane_width: int = 1

    @property
    def key(self) -> tuple[IncidentKind, str]:
        return self.kind, self.subject


@dataclass
class _Run:
    job: Job
    thread: threading.Thread | None = None
    alive_at: float = field(default_factory=time.monotonic)
    # Monotonic and in memory: no clock jump can postpone a retry, and a restart tries at once.
    again_at: float = math.inf
    failures: int = 0
    waits_for_lock: bool = False

    @property
    def running(self) -> bool:
        return self.thread is not None


def backoff_seconds(failures: int, least: float, most: float) -> float:
    """Return a wait that doubles with each failure. Jitter keeps senders from retrying together."""
    return min(most, least * 2.0 ** min(failures - 1, 32)) * random.uniform(0.5, 1)


class Scheduler:
    """Starts due jobs within their lanes' limits, and retries failed ones with backoff."""

    def __init__(
        self, wake: Callable[[], None], *, once: bool = False, give_way: Callable[[], None] = lambda: None
    ) -> None:
        self._wake = wake
        self._give_way = give_way  # a job calls it whenever it shows progress or turns to the ledger
        self._once = once  # no waiting and no retries: each job runs until its token stops changing
        self._runs: dict[tuple[IncidentKind, str], _Run] = {}
        self._stopping = False
        self._heartbeat: Heartbeat | None = None

    @property
    def idle(self) -> bool:
        return not any(run.running or run.waits_for_lock for run in self._runs.values())

    @property
    def failing(self) -> bool:
        return any(run.failures for run in self._runs.values())

    def has_run(self, job: Job) -> bool:
        return job.key in self._runs and not self._runs[job.key].running

    def longest_silence(self) -> tuple[float, str]:
        """Return the longest time for which a running job has shown no progress, and that job's name."""
        return max(((silence, job) for job, _, silence in self._silences()), default=(0, ""))

    def _silences(self) -> list[tuple[str, int | None, float]]:
        now = time.monotonic()
        return [
            (" ".join(run.job.key), thread.ident, now - run.alive_at)
            for run in list(self._runs.values())
            if (thread := run.thread)
        ]

    def retry_now(self) -> None:
        for run in self._runs.values():
            run.again_at = 0

    def dispatch(self, context: Context[Any], due: Iterable[Job]) -> bool:
        """Start the jobs that may start, longest waiting first. Return whether any did."""
        if self._heartbeat is None:
            self._heartbeat = Heartbeat(context, self._silences)
            self._heartbeat.start()
        self._heartbeat.context = context
        lanes = Counter(run.job.lane for run in self._runs.values() if run.running)
        ready = [job for job in due if self._is_ready(job)]
        ready.sort(key=lambda job: self._runs[job.key].alive_at if job.key in self._runs else 0)
        started = False
        for job in ready:
            if lanes[job.lane] < job.lane_width:
                lanes[job.lane] += 1
                earlier = self._runs.get(job.key)
                run = self._runs[job.key] = _Run(job, failures=earlier.failures if earlier else 0)
                run.thread = threading.Thread(
                    target=self._work, args=(context, run), name=job.subject, daemon=True
                )
                run.thread.start()
                started = True
        return started

    def forget_all_but(self, context: Context[Any], due: Iterable[Job]) -> None:
        """Forget the jobs that are no longer due, and close their incidents, but not another node's."""
        keys = {job.key for job in due}
        self._runs = {key: run for key, run in self._runs.items() if key in keys or run.running}
        node = node_name(context)
        with context.ledger.read() as db:
            failing = incidents.of_failing_work(db, node, FAULTS)
        if not failing:
            return
        current = {
            (kind, printable(name))
            for kind, subject in keys | self._runs.keys()
            for name in (subject, incidents.subject_on(node, subject))
        }
        if moot := failing - current:
            with context.ledger.write() as db:
                for key in moot:
                    incidents.clear(db, *key)

    def stop(self, seconds: float) -> None:
        """Ask the running jobs to stop, and wait up to `seconds` for them."""
        self._stopping = True
        deadline = time.monotonic() + seconds
        for run in self._runs.values():
            if thread := run.thread:
                thread.join(max(0, deadline - time.monotonic()))
        if self._heartbeat:
            self._heartbeat.stop(max(0, deadline - time.monotonic()))

    def _is_ready(self, job: Job) -> bool:
        run = self._runs.get(job.key)
        if run is None or run.running:
            return run is None
        if self._once and not run.waits_for_lock:
            return job.token != run.job.token and not run.failures
        return job.token != run.job.token or time.monotonic() >= run.again_at

    def _work(self, context: Context[Any], run: _Run) -> None:
        def progress(_done: int) -> None:
            self._give_way()
            run.alive_at = time.monotonic()
            if self._stopping:
                raise Stopping("the daemon is stopping")

        job, wait = run.job, 0.0
        try:
            asked = job.run(
                replace(context, progress=progress, ledger=context.ledger.pausing(self._give_way))
            )
            wait = job.every if asked is None else min(asked, job.every)
            self._succeeded(context, run)
        except Busy:
            wait, run.waits_for_lock = BUSY_RETRY_SECONDS, True
        except Exception as error:
            if not self._stopping:
                wait = self._failed(context, run, error)
        finally:
            run.again_at = time.monotonic() + wait
            run.thread = None
            self._wake()

    def _succeeded(self, context: Context[Any], run: _Run) -> None:
        kind, subject = run.job.key
        with context.ledger.read() as db:
            # An incident without a node concerns all nodes, or was left by an earlier release.
            subjects = {subject, incidents.subject_on(node_name(context), subject)}
            failing = [subject for subject in subjects if incidents.get(db, kind, subject)]
        if failing:
            with context.ledger.write() as db:
                for subject in failing:
                    incidents.clear(db, kind, subject)
            log.info("%s %s works again", *run.job.key)
        run.failures = 0

    def _failed(self, context: Context[Any], run: _Run, error: Exception) -> float:
        """Record a job's failure, and return the seconds until its retry."""
        job, settings = run.job, context.config.daemon
        run.failures += 1
        node = node_name(context)
        failure = Incident(
            job.kind, incidents.subject_on(node, job.subject), job.tld, explain(error), node=node
        )
        with suppress(Retryable, OSError), context.ledger.write() as db:  # the ledger may be what failed
            incident = incidents.report(db, failure)
            run.failures = max(run.failures, incident.attempts)
        wait = backoff_seconds(run.failures, settings.retry_min_seconds, settings.retry_max_seconds)
        log.error(
            "%s %s failed: %s%s",
            *job.key,
            explain(error),
            "" if self._once else f"; next try in {wait:.0f} s",
            exc_info=not isinstance(error, RdexferError | OSError),
        )
        return wait
