"""One verification's threads and scratch, and the watch that the caller's thread keeps over them."""

import os
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import duckdb

from rdexfer.errors import Stopping
from rdexfer.model import codes
from rdexfer.model.codes import all_codes
from rdexfer.model.findings import Findings
from rdexfer.model.formats import FORMATS, Format
from rdexfer.progress import Progress
from rdexfer.reader.schemas import load_schemas
from rdexfer.verify.report import CheckType, Options, SkippedCheck

PROGRESS_SECONDS = 0.2
MAX_DEFAULT_WORKERS = 12  # each takes a process of some 70 MB

A = TypeVar("A")
T = TypeVar("T")


@contextmanager
def private_folder(options: Options) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="rdexfer-verify-", dir=options.scratch) as folder:
        yield Path(folder).absolute()


class VerifyRun:
    def __init__(self, xml: Path, options: Options, scratch: Path) -> None:
        self.xml = xml
        self.options = options
        self.scratch = scratch
        self.profile = load_schemas(options.schemas, FORMATS[options.format or "rfc"])
        self.workers = options.workers or min(_usable_cores(), MAX_DEFAULT_WORKERS)
        self.findings = self.new_findings()
        self.skipped: list[SkippedCheck] = []
        self.interrupt: Callable[[], None] = lambda: None  # stops the query that is running
        self._cancelled = threading.Event()
        self._done: deque[int] = deque()

    @property
    def format(self) -> Format:
        return self.profile.format

    def read_as(self, format: Format) -> None:
        self.profile = load_schemas(self.options.schemas, format)
        if self.options.schemas and not self.profile.schemas:
            self.not_run(
                "validation against the profile schemas", f"they do not extend the format {format.name}"
            )

    def new_findings(self) -> Findings:
        known = all_codes() if self.options.severities else {}
        given = self.options.severities.items()
        return Findings({name: level for name, level in given if name in known and known[name].adjustable})

    def not_run(self, check: str, reason: str, type: CheckType = CheckType.OTHER) -> None:
        """Record that `check` was skipped, in `skipped` and as a finding."""
        self.skipped.append(SkippedCheck(type, check, reason))
        self.findings.add(codes.CHECK_NOT_RUN.finding(f"not run: {check}, because {reason}"))

    def advance(self, done: int = 0) -> None:
        """Note input bytes done, from any of the job's threads. Raises once the caller has cancelled."""
        if self._cancelled.is_set():
            raise Stopping("the verification was cancelled")
        if done:
            self._done.append(done)

    def map(self, function: Callable[[A], T], items: Iterable[A]) -> Generator[T, None, None]:
        """`map` on the workers, in order, and only a few items ahead of the reader."""
        if self.workers == 1:
            yield from map(function, items)
            return
        # One thread more than cores, so that none idles while a worker waits for its next piece.
        pool = ThreadPoolExecutor(self.workers + 1, "verify-worker")
        ahead: deque[Future[T]] = deque()
        try:
            for item in items:
                ahead.append(pool.submit(function, item))
                if len(ahead) > 2 * self.workers + 1:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def run(self, work: Callable[[], T], progress: Progress) -> T:
        """Do `work` in another thread, since a query blocks, and call `progress` from this one."""
        with ThreadPoolExecutor(1, "verify") as pool:
            future = pool.submit(work)
            try:
                finished = False
                while not finished:
                    finished = bool(wait([future], PROGRESS_SECONDS).done)
                    progress(sum(self._done.popleft() for _ in range(len(self._done))))
            finally:
                self._cancelled.set()
                while not future.done():
                    with suppress(duckdb.ConnectionException):
                        self.interrupt()
                    wait([future], PROGRESS_SECONDS)
            return future.result()


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
