"""Connections to PostgreSQL that behave the same whatever the server's defaults are."""

import logging
import re
import threading
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url, text
from sqlalchemy.exc import ArgumentError

from rdexfer.config import read_secret
from rdexfer.errors import ConfigError, Retryable
from rdexfer.text import printable

log = logging.getLogger(__name__)

WRITE_LOCK = 0x72646578  # the advisory lock that orders all writers
# The server ends a writer that is idle for this long. A paused process can have one writer and one that
# waits, so twice this must be well below the time for which the others wait.
IDLE_WRITER_SECONDS = 15

# They are set after connecting, since PgBouncer refuses them as start-up options.
_SETTINGS = {
    # A writer must see what the writer before it committed while it waited for its turn.
    "default_transaction_isolation": "read committed",
    # A connection holds a TLD's lock, and is idle, for as long as a deposit takes to verify.
    "idle_session_timeout": "0",
    # A wait for a lock has its own limit, and a migration takes as long as it takes.
    "statement_timeout": "0",
    "transaction_timeout": "0",
    "idle_in_transaction_session_timeout": "120s",
    # Without these, a lock held for a machine that lost power would last for hours.
    "tcp_keepalives_idle": "20",
    "tcp_keepalives_interval": "5",
    "tcp_keepalives_count": "4",
    # The forms that the driver reads and writes.
    "DateStyle": "ISO, YMD",
    "IntervalStyle": "postgres",
    "TimeZone": "UTC",
    "standard_conforming_strings": "on",
}
_APPLY_SETTINGS = """
    SELECT set_config(name, value, false) FROM unnest(%s::text[], %s::text[]) AS wanted (name, value)
    WHERE current_setting(name, true) IS NOT NULL
"""  # an older server does not have all of them
# A receipt is sent after the commit, so the commit must be on disk. Every other value waits for that.
_COMMIT_DURABLY = """
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'
"""
_LEDGER_IN_DEFAULT_SCHEMA = """
    SELECT quote_ident(schemaname) FROM pg_tables
    WHERE schemaname IN (current_user, 'public') AND tableowner = current_user
        AND tablename IN ('alembic_version', 'deposits', 'events')
    GROUP BY schemaname HAVING count(*) = 3 ORDER BY schemaname = 'public'
"""
_IS_READ_ONLY = "current_setting('transaction_read_only')::boolean"

# What to do about errors of PostgreSQL and PgBouncer whose own words do not say it.
_REMEDIES = {
    "unsupported startup parameter: options": (
        "PgBouncer does not pass options on; remove them from ledger.url, and use ALTER ROLE ... SET instead"
    ),
    "query_wait_timeout": (
        "PgBouncer had no free connection; raise its pool_size, or check that it reaches PostgreSQL"
    ),
    "no schema has been selected to create in": (
        "create the schema that search_path names, with the user of ledger.url as its owner"
    ),
    "permission denied for schema": "make the user of ledger.url the owner of the database or of that schema",
}

_AUTHORITY = re.compile(r"(?P<login>\w+://(?:[^/]*@)?)(?P<hosts>[^/?]*)(?P<rest>.*)", re.DOTALL)
_HOST = re.compile(r"(?:\[(?P<address>[^\]]+)\]|(?P<name>[^:@]+))(?::(?P<port>\d+))?")


def make_engine(url: str, password_file: Path | None, label: str, busy_seconds: int) -> Engine:
    """Return an engine whose connections have the name `label`. It connects when it is first used."""
    try:
        target = _parse_url(url)
        engine = create_engine(
            target.set(password=read_secret(password_file)) if password_file else target,
            pool_pre_ping=True,
            max_overflow=-1,
            connect_args={
                "application_name": label,
                "client_encoding": "utf8",
                "connect_timeout": 10,
                "keepalives_idle": 20,
                "tcp_user_timeout": 1000 * busy_seconds,
            },
        )
    except ImportError:
        raise ConfigError("ledger.url needs the PostgreSQL driver; install rdexfer[postgres]") from None
    except (ArgumentError, ValueError):
        raise ConfigError("ledger.url: expected postgresql://USER@HOST:PORT,HOST:PORT/DATABASE") from None
    settings = _SETTINGS | {"lock_timeout": f"{busy_seconds}s"}
    is_first = True

    @event.listens_for(engine, "do_connect")
    def connect(dialect: Any, _record: Any, arguments: Any, parameters: dict[str, Any]) -> Any:
        nonlocal is_first
        if "," in str(parameters.get("host", "")):  # or the first host would be used even as a standby
            parameters = {"target_session_attrs": "read-write"} | parameters
        new_connection = partial(dialect.connect, *arguments, **parameters | {"autocommit": True})
        connection = new_connection()
        try:
            if is_first:  # before any setting, which a pooler would pass on to its other clients
                _require_own_session(connection, new_connection)
            connection.execute(_APPLY_SETTINGS, (list(settings), list(settings.values())))
            connection.execute(_COMMIT_DURABLY)
            if "options" in parameters:
                _keep_earlier_schema(connection, warn=is_first)
            if is_first:
                _require_unicode(connection)
            connection.autocommit = False
        except BaseException:
            connection.close()
            raise
        is_first = False
        return connection

    return engine


def with_remedy(cause: str) -> str:
    """Return the text of a database error, followed by its remedy if one is known."""
    return "; ".join([cause, *(remedy for words, remedy in _REMEDIES.items() if words in cause)])


def _parse_url(url: str) -> URL:
    """Parse a URL, which may have libpq's list of hosts. Raises ValueError or ArgumentError."""
    parts = _AUTHORITY.fullmatch(url)
    if parts is None or "," not in parts["hosts"] or "@" in parts["rest"].partition("?")[0]:
        return make_url(url).set(drivername="postgresql+psycopg")
    hosts, ports = [], []
    for entry in parts["hosts"].split(","):
        if (host := _HOST.fullmatch(entry)) is None:
            raise ValueError("not a host")
        hosts.append(unquote(host["address"] or host["name"]))
        ports.append(host["port"] or "5432")
    target = make_url(parts["login"] + parts["rest"]).set(drivername="postgresql+psycopg")
    return target.update_query_dict({"host": ",".join(hosts), "port": ",".join(ports)})


def _value(connection: Any, query: str) -> Any:
    """Return the first column of the first row, or None if there is no row."""
    row = connection.execute(query).fetchone()
    return row[0] if row else None


def _require_own_session(connection: Any, new_connection: Callable[[], Any]) -> None:
    """Refuse a pooler that passes a server process, and so its locks, from one client to another."""
    query = "SELECT pg_backend_pid()"
    ours = _value(connection, query)
    if ours == connection.info.backend_pid:  # a pooler announces a number of its own
        return
    with closing(new_connection()) as other, other.transaction():
        is_shared = _value(other, query) == ours or _value(connection, query) != ours
    if is_shared:
        raise ConfigError(
            "ledger.url leads to a connection pooler in transaction mode, which would lose the ledger's "
            "locks; set pool_mode = session for this database, or connect to PostgreSQL directly"
        )


def _has_ledger(connection: Any) -> bool:
    return bool(_value(connection, "SELECT to_regclass('deposits') IS NOT NULL"))


def _keep_earlier_schema(connection: Any, *, warn: bool) -> None:
    """Go on using a ledger in the default schema, where it was put by releases that ignored `options`."""
    if _has_ledger(connection) or not (schema := _value(connection, _LEDGER_IN_DEFAULT_SCHEMA)):
        return
    connection.execute("SELECT set_config('search_path', %s, false)", (schema,))
    if warn:
        log.warning("the ledger is in the schema %s, so the search_path in ledger.url is not used", schema)


def _require_unicode(connection: Any) -> None:
    """Refuse to create a ledger that could not store every name. SQL_ASCII stores UTF-8 as it comes."""
    encoding = connection.info.parameter_status("server_encoding")
    if encoding not in ("UTF8", "SQL_ASCII") and not _has_ledger(connection):
        raise ConfigError(
            f"the database of ledger.url has the encoding {printable(str(encoding))}, which cannot store "
            "every name; create it with `createdb --encoding UTF8 --template template0`"
        )


class WriteQueue:
    """Lets one thread of this process at a time wait for the write lock.

    The server also grants the lock to a waiter whose process is paused, and each would hold up all nodes.
    """

    def __init__(self) -> None:
        self._waiting = threading.Lock()

    def take_turn(self, db: Connection, wait_seconds: float) -> None:
        """Take the write lock until the transaction ends."""
        deadline = time.monotonic() + wait_seconds
        if not self._waiting.acquire(timeout=wait_seconds):
            raise Retryable(f"the ledger cannot be used: no turn to write came within {wait_seconds:g} s")
        try:
            query = text(
                f"SELECT {_IS_READ_ONLY}, set_config('idle_in_transaction_session_timeout', :idle, true),"
                " set_config('lock_timeout', :wait, true), pg_advisory_xact_lock(:key)"
            )
            wait = max(1, deadline - time.monotonic())
            limits = {"idle": f"{IDLE_WRITER_SECONDS * 1000:.0f}ms", "wait": f"{wait * 1000:.0f}ms"}
            is_read_only = db.scalar(query, limits | {"key": WRITE_LOCK})
        finally:
            self._waiting.release()
        if is_read_only:
            raise _read_only(db)


def try_lock(db: Connection, key: int) -> tuple[bool, int]:
    """Try to lock `key` for the connection. Return whether that worked, and the id of the server process."""
    query = text(f"SELECT {_IS_READ_ONLY}, pg_try_advisory_lock(:key), pg_backend_pid()")
    is_read_only, is_locked, pid = db.execute(query, {"key": key}).one()
    db.commit()
    if is_read_only:  # a standby grants locks too, but they exclude no node on the primary
        raise _read_only(db)
    return is_locked, pid


def _read_only(db: Connection) -> Retryable:
    """Drop the connection, since the next one may reach the primary, and return the error to raise."""
    db.invalidate()
    return Retryable(
        "the ledger cannot be changed: the server is a standby, or default_transaction_read_only is on; "
        "name the primary in ledger.url, or list all the servers there"
    )


def allow_idling(db: Connection) -> None:
    """Let this transaction wait for its client without limit. It does nothing on SQLite."""
    if db.dialect.name == "postgresql":
        db.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))
