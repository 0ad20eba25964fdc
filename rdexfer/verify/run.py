"""The state of one verification: its options, schemas, findings, scratch folder and threads."""

import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import duckdb

from rdexfer.errors import Stopping
from rdexfer.model import codes
from rdexfer.model.codes import all_codes
from rdexfer.model.findings import Findings
from rdexfer.model.formats import FORMATS, Format
from rdexfer.parallel import ordered_map, usable_cores
from rdexfer.progress import Progress
from rdexfer.reader.schemas import load_schemas
from rdexfer.verify.batch_rules import ExtraRules, Scan
from rdexfer.verify.report import CheckType, Options, SkippedCheck

PROGRESS_SECONDS = 0.2
MAX_DEFAULT_WORKERS = 12  # each takes a process of some 70 MB

A = TypeVar("A")
T = TypeVar("T")


@contextmanager
def private_folder(options: Options) -> Iterator[Path]:
    """Create a scratch folder that only this user can read, and delete it afterwards."""
    with tempfile.TemporaryDirectory(prefix="rdexfer-verify-", dir=options.scratch) as folder:
        yield Path(folder).absolute()


class VerifyRun:
    """What the steps of one verification share. `run` reports their progress and can cancel them."""

    def __init__(self, xml: Path, options: Options, scratch: Path) -> None:
        self.xml = xml
        self.options = options
        self.scratch = scratch
        self.profile = load_schemas(options.schemas, FORMATS[options.format or "rfc"])
        self.workers = options.workers or min(usable_cores(), MAX_DEFAULT_WORKERS)
        self.findings = self.new_findings()
        self.skipped: list[SkippedCheck] = []
        self.extra_rules: ExtraRules | None = None
        self.extra_scan: Scan | None = None  # what they found, once all the XML has been read
        self.interrupt: Callable[[], None] = lambda: None  # stops the query that is running
        self._cancelled = threading.Event()
        self._done: deque[int] = deque()

    @property
    def format(self) -> Format:
        return self.profile.format

    def read_as(self, format: Format) -> None:
        """Switch to the schemas of `format`."""
        self.profile = load_schemas(self.options.schemas, format)
        if self.options.schemas and not self.profile.schemas:
            self.not_run(
                "validation against the profile schemas", f"they do not extend the format {format.name}"
            )

    def new_findings(self) -> Findings:
        """Return an empty collection that applies the caller's severities."""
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
        """Apply `function` on the workers, in order, and only a few items ahead of the caller."""
        if self.workers == 1:
            yield from map(function, items)
            return
        # One thread more than cores, so that none idles while a worker waits for its next fragment.
        threads, ahead = self.workers + 1, 2 * self.workers + 1
        yield from ordered_map(function, items, threads=threads, ahead=ahead, name="verify-worker")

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
