"""Who holds the ledger's locks, and whether those processes are still running."""

import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import Connection, text

from rdexfer.errors import Retryable
from rdexfer.files import file_lock

_PREFIX = "rdexfer "
_SESSIONS = "FROM pg_stat_activity WHERE datname = current_database()"


@dataclass(frozen=True)
class Holder:
    """A process that uses the ledger."""

    label: str
    silent_seconds: float
    has_lock: bool

    @property
    def process(self) -> str:
        """The process's id and host, for a message."""
        return self.label.removeprefix(_PREFIX).partition(" ")[2]


def new_label() -> str:
    """Return a unique name for this process's connections. PostgreSQL keeps 63 ASCII characters."""
    label = f"{_PREFIX}{secrets.token_hex(4)} process {os.getpid()} on {socket.gethostname()}"
    return label.encode("ascii", "replace").decode()[:63]


class HeldLocks:
    """The locks that this process holds. While there are any, a thread shows that the process runs."""

    def __init__(self, label: str, pulse_seconds: float, ping: Callable[[], None]) -> None:
        self.label = label
        self._pulse_seconds = pulse_seconds
        self._ping = ping
        self._guard = threading.Lock()
        self._files: set[Path] = set()
        self._backends: dict[int, int] = {}  # the thread that uses each of PostgreSQL's server processes
        self._closed = threading.Event()
        self._thread: threading.Thread | None = None

    @contextmanager
    def file(self, path: Path) -> Iterator[None]:
        """Keep this process's label and the time in a lock file for the block."""
        with self._guard:
            self._start()
            self._files.add(path)
            self._sign(path)
        try:
            yield
        finally:
            with self._guard, suppress(OSError):
                self._files.discard(path)
                os.truncate(path, 0)

    @contextmanager
    def backend(self, pid: int) -> Iterator[None]:
        """Note for the block that this thread holds locks through the server process `pid`."""
        with self._guard:
            self._start()
            self._backends[pid] = threading.get_ident()
        try:
            yield
        finally:
            with self._guard:
                self._backends.pop(pid, None)

    def backends_of(self, thread: int | None) -> list[int]:
        with self._guard:
            return [pid for pid, user in self._backends.items() if user == thread]

    def others_in(self, folder: Path, silent_seconds: float) -> list[Holder]:
        """Return the processes that hold a lock file in `folder` and have been silent for that long."""
        found = {}
        for path in folder.iterdir():
            with suppress(OSError, ValueError):
                if path in self._files or not path.stat().st_size:
                    continue
                moment, label, *_ = path.read_text().split("\n")
                if (silence := abs(time.monotonic() - float(moment))) < silent_seconds:
                    continue
                with file_lock(path) as free:
                    if free:  # its holder was killed
                        os.truncate(path, 0)
                    else:
                        found[label] = Holder(label, silence, has_lock=True)
        return list(found.values())

    def close(self) -> None:
        self._closed.set()

    def _start(self) -> None:
        if self._thread is None:
            self._thread = threading.Thread(target=self._pulse, name="locks", daemon=True)
            self._thread.start()

    def _pulse(self) -> None:
        while not self._closed.wait(self._pulse_seconds):
            with self._guard:
                for path in self._files:
                    self._sign(path)
            if self._backends:
                with suppress(Retryable):
                    self._ping()

    def _sign(self, path: Path) -> None:
        # One write in place, so that a stop at any moment leaves it readable. All processes of a
        # machine share the monotonic clock. The file may belong to another user.
        with suppress(OSError), path.open("r+b", buffering=0) as file:
            file.write(f"{time.monotonic():020.3f}\n{self.label}\n".encode())


def connected(db: Connection) -> list[Holder]:
    """Return the rdexfer processes that are connected to PostgreSQL, with their silence by its clock."""
    query = text(
        "SELECT application_name, extract(epoch FROM clock_timestamp() - max(state_change)),"
        " bool_or(pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND granted))"
        f" {_SESSIONS} AND starts_with(application_name, :prefix) AND state_change IS NOT NULL"
        " GROUP BY application_name"
    )
    rows = db.execute(query, {"prefix": _PREFIX})
    return [Holder(label, float(silence), has_lock) for label, silence, has_lock in rows]


def disconnect(db: Connection, label: str, only: Collection[int] | None = None) -> int:
    """End a process's connections, or those of the server processes `only`. Return how many there were.

    That frees its locks, and it can commit nothing more under them.
    """
    pids = db.scalars(text(f"SELECT pid {_SESSIONS} AND application_name = :label"), {"label": label}).all()
    chosen = [pid for pid in pids if only is None or pid in only]
    for pid in chosen:
        db.execute(text("SELECT pg_terminate_backend(:pid)"), {"pid": pid})
    return len(chosen)
