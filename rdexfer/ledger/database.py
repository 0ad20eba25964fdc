"""Connections, transactions and locks, on SQLite or PostgreSQL."""

import copy
import fcntl
import hashlib
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, Self

from sqlalchemy import URL, Connection, Engine, create_engine, event, text
from sqlalchemy.exc import SQLAlchemyError

from rdexfer.config import AgentConfig, Config
from rdexfer.durable import make_dirs
from rdexfer.errors import Retryable
from rdexfer.files import file_lock
from rdexfer.ledger import migrations, postgresql
from rdexfer.ledger.holders import HeldLocks, Holder, new_label
from rdexfer.progress import Progress, no_progress
from rdexfer.text import printable

SQLITE_FILE = "ledger.sqlite3"
BUSY_SECONDS = 60
MAX_PULSE_SECONDS = 10
CONFIRM_SECONDS = 0.5
REGISTRY_TAKEOVER_SECONDS = 600


class Busy(Retryable):
    """Another process or node is doing this work."""


def takeover_seconds(config: Config) -> float:
    """Return how long a node may be silent before it loses its locks."""
    return config.agent.takeover_seconds if isinstance(config, AgentConfig) else REGISTRY_TAKEOVER_SECONDS


def pulse_seconds(config: Config) -> float:
    """Return the time between a process's signs of life."""
    return min(MAX_PULSE_SECONDS, takeover_seconds(config) / 10)


@contextmanager
def _as_retryable() -> Iterator[None]:
    try:
        yield
    except SQLAlchemyError as error:
        first, *others = str(getattr(error, "orig", None) or error).split("\n")
        # With a list of hosts, psycopg adds a line for each. Other lines can quote the values of a row.
        cause = "; ".join(line[2:] for line in others if line.startswith("- host")) or first
        raise Retryable(
            f"the ledger cannot be used: {postgresql.with_remedy(printable(cause, 600))}"
        ) from error


class Ledger:
    """The database of a side's state, with its transactions and named locks."""

    def __init__(self, engine: Engine, locks: Path, held_locks: HeldLocks) -> None:
        self.held_locks = held_locks
        self._engine = engine
        self._locks = locks
        self._writers = postgresql.WriteQueue()
        # On PostgreSQL, the connection that has our lock, and its server process.
        self._held: tuple[Connection, int] | None = None
        self._pause: Callable[[], None] | None = None

    @classmethod
    def open(cls, config: Config, copy_folder: Path | None = None) -> Self:
        """Connect, and create or migrate the tables. With `copy_folder`, open the SQLite ledger there."""
        state_dir = copy_folder or config.daemon.state_dir
        make_dirs(state_dir, 0o700)
        make_dirs(state_dir / "locks")
        label = new_label()
        if config.ledger.url and copy_folder is None:
            engine = postgresql.make_engine(
                config.ledger.url, config.ledger.password_file, label, BUSY_SECONDS
            )
        else:
            engine = _sqlite(state_dir / SQLITE_FILE)
        ledger = cls(
            engine, state_dir / "locks", HeldLocks(label, pulse_seconds(config), partial(_ping, engine))
        )
        try:
            with ledger.read() as db:
                current = migrations.is_current(db)
            if not current:
                with ledger.write() as db:
                    migrations.upgrade(db)
        except BaseException:
            ledger.close()
            raise
        return ledger

    def close(self) -> None:
        self.held_locks.close()
        self._engine.dispose()

    @property
    def shared(self) -> bool:
        """Whether several nodes can use this ledger."""
        return self._engine.dialect.name == "postgresql"

    def pausing(self, pause: Callable[[], None]) -> Self:
        """Return the same ledger, but one that calls `pause` before each transaction."""
        ledger = copy.copy(self)
        ledger._pause = pause
        return ledger

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """Open a transaction for reading. Database errors are raised as Retryable."""
        if self._pause:
            self._pause()
        with _as_retryable(), ExitStack() as stack:
            db = self._held[0] if self._held else stack.enter_context(self._engine.connect())
            with db.begin():
                # After a lost connection SQLAlchemy makes a new one, which does not have the lock.
                if self._held and db.scalar(text("SELECT pg_backend_pid()")) != self._held[1]:
                    raise Retryable("the connection to the ledger was lost, and this node's lock with it")
                yield db

    @contextmanager
    def write(self, wait_seconds: int | None = None) -> Iterator[Connection]:
        """Open a transaction for writing. Writers take turns, so what it reads stays true until it ends.

        On PostgreSQL, `wait_seconds` shortens the wait for the turn, and the server ends a transaction
        that is idle for `postgresql.IDLE_WRITER_SECONDS`. So do slow work before or after it.
        """
        with self.read() as db:
            if self.shared:
                self._writers.take_turn(db, wait_seconds or BUSY_SECONDS)
            else:
                db.exec_driver_sql("BEGIN IMMEDIATE")
            yield db

    def confirm_lock(self) -> None:
        """Raise if the lock has been lost. Call it before changing anything outside the ledger."""
        with self.read():
            pass

    def confirming(self, progress: Progress) -> Progress:
        """Return a callback that also raises if the lock was lost, so that work ends soon after a pause."""
        if self._held is None:
            return progress
        db, thread, confirmed_at = self._held[0], threading.get_ident(), time.monotonic()

        def confirm(done: int) -> None:
            nonlocal confirmed_at
            progress(done)
            now = time.monotonic()
            usable = thread == threading.get_ident() and not db.closed and not db.in_transaction()
            if usable and now - confirmed_at >= CONFIRM_SECONDS:
                self.confirm_lock()
                confirmed_at = now

        return confirm

    def stopped_holders(self, silent_seconds: float) -> list[Holder]:
        """Return the processes that hold a lock on SQLite, and have not run for that long."""
        return self.held_locks.others_in(self._locks, silent_seconds)

    @contextmanager
    def exclusive(
        self, name: str, wait_seconds: float = 0, progress: Progress = no_progress
    ) -> Iterator["Ledger"]:
        """Take the lock `name`, and yield a ledger that cannot commit once it is lost. Raises Busy."""
        deadline = time.monotonic() + wait_seconds
        digest = hashlib.sha256(name.encode()).digest()
        while True:
            with self._advisory_lock(digest) if self.shared else self._file_lock(digest) as locked:
                if locked is not None:
                    yield locked
                    return
            if time.monotonic() >= deadline:
                raise Busy(f"another process is working on {name}; try again when it has finished")
            progress(0)
            time.sleep(0.2)

    @contextmanager
    def _file_lock(self, digest: bytes) -> Iterator["Ledger | None"]:
        path = self._locks / digest.hex()[:32]
        with file_lock(path) as locked, self.held_locks.file(path) if locked else nullcontext():
            yield self if locked else None

    @contextmanager
    def _advisory_lock(self, digest: bytes) -> Iterator["Ledger | None"]:
        key = int.from_bytes(digest[:8], signed=True)
        with _as_retryable(), ExitStack() as stack:
            # A lock inside another shares its connection, so that the two are lost together.
            db = self._held[0] if self._held else stack.enter_context(self._engine.connect())
            locked, pid = postgresql.try_lock(db, key)
            if locked and not self._held:
                stack.enter_context(self.held_locks.backend(pid))
            try:
                holder = copy.copy(self)
                holder._held = self._held or (db, pid)
                yield holder if locked else None
            finally:
                try:
                    if locked:
                        db.execute(text("SELECT pg_advisory_unlock(:key)"), {"key": key})
                        db.commit()
                except SQLAlchemyError:
                    db.invalidate()  # closing the connection frees the lock too
                    db.rollback()


def _ping(engine: Engine) -> None:
    with _as_retryable(), engine.connect() as db:
        db.execute(text("SELECT 1"))


def _sqlite(path: Path) -> Engine:
    engine = create_engine(
        URL.create("sqlite", database=str(path)), connect_args={"timeout": BUSY_SECONDS}, max_overflow=-1
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: Any) -> None:
        connection.isolation_level = None  # `write` begins transactions itself, so that DDL is in them too
        connection.execute("PRAGMA synchronous=FULL")
        with open(path.with_name("locks") / "journal-mode", "a") as guard:
            fcntl.flock(guard, fcntl.LOCK_EX)  # SQLite does not wait for its turn to change this
            connection.execute("PRAGMA journal_mode=WAL")

    return engine
