"""PostgreSQL as it is set up in practice: other defaults, several hosts, PgBouncer and a failover."""

import json
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta

import psycopg
import pytest
from sqlalchemy import text

from rdexfer.archive.restore import restore
from rdexfer.config import load
from rdexfer.errors import Retryable
from rdexfer.ledger import Busy, Ledger, events, facts, holders, incidents, nodes
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.sample import SampleRegistry
from tests.rebuild.readback import read_objects
from tests.support import free_port, wait_for
from tests.support.postgres import Postgres

pytestmark = pytest.mark.cluster
interop = pytest.mark.interop

SQL_ASCII = "--encoding=SQL_ASCII", "--template=template0"
NAME = "bücher.例え \\ '"
# Each default, with a value that differs from the one that PostgreSQL comes with.
DEFAULTS = [
    ("default_transaction_isolation", "serializable"),
    ("default_transaction_isolation", "repeatable read"),
    ("idle_session_timeout", "300ms"),
    ("idle_in_transaction_session_timeout", "300ms"),
    ("statement_timeout", "300ms"),
    ("lock_timeout", "1ms"),
    ("DateStyle", "German, DMY"),
    ("IntervalStyle", "iso_8601"),
    ("TimeZone", "Pacific/Chatham"),
    ("synchronous_commit", "off"),
    ("search_path", "escrow"),
    ("client_encoding", "LATIN1"),
    ("bytea_output", "escape"),
    ("standard_conforming_strings", "off"),
]


def sql(url, *statements):
    """Run the statements, and return the first column of the last one's rows."""
    with psycopg.connect(url, autocommit=True, client_encoding="utf8") as db:
        for statement in statements:
            cursor = db.execute(statement)
        return [row[0] for row in cursor] if cursor.description else None


def database(postgres, defaults=(), options=()):
    url = postgres.new_database(*options)
    name = url.rpartition("/")[2]
    changes = (f"ALTER DATABASE {name} SET {setting} = '{value}'" for setting, value in defaults)
    sql(url, "CREATE SCHEMA escrow", *changes)
    return url


def at_ports(url, *ports):
    hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
    return f"postgresql://{Postgres.user}@{hosts}/{url.rpartition('/')[2]}"


def open_ledger(world, url):
    world.agent.configure(ledger={"url": url})
    return closing(Ledger.open(load(world.agent.config)))


def schemas(url):
    return sql(url, "SELECT schemaname FROM pg_tables WHERE tablename = 'deposits'")


def assert_ledger_works(world, url):
    """Use two ledgers as two nodes do, with waits that are longer than every timeout in DEFAULTS."""

    def append(ledger):
        for _ in range(5):
            with ledger.write() as db:
                events.append(db, "trial")

    with open_ledger(world, url) as first, open_ledger(world, url) as second, ThreadPoolExecutor() as pool:
        with first.exclusive("example") as locked:
            with first.write() as db:
                before = events.head(db)[0]
                writers = [pool.submit(append, ledger) for ledger in (first, second, second)]
                threading.Event().wait(0.5)
                facts.put(db, "name", NAME)
                incidents.report(db, Incident(IncidentKind.DRILL, NAME, None, NAME))
                nodes.beat(db, nodes.Node(NAME, "label", [nodes.HungJob(NAME, 1, [])]))
            for writer in writers:
                writer.result()
            locked.confirm_lock()
            with pytest.raises(Busy), second.exclusive("example"):
                pass
        with second.exclusive("example") as locked, locked.write() as db:
            assert events.head(db)[0] == before + 15
            assert facts.get(db, "name") == incidents.get(db, IncidentKind.DRILL, NAME).message == NAME
            [node] = (node for node in nodes.list_all(db) if node.name == NAME)
            assert node.hung[0].name == NAME
            seen_at = db.scalar(text("SELECT max(seen_at) FROM nodes")).replace(tzinfo=UTC)
            assert abs(datetime.now(UTC) - seen_at) < timedelta(hours=1)
            assert db.scalar(text("SHOW synchronous_commit")) == "on"
            incidents.clear(db, IncidentKind.DRILL, NAME)
            nodes.forget(db, NAME)


def assert_agent_works(world, url):
    assert_ledger_works(world, url)
    world.archived("FULL", "DIFF")
    assert world.agent.states() == {"07 full R0": "accepted", "08 diff R0": "accepted"}
    assert world.agent.incidents() == []
    world.agent.command("archive", "scrub")


def test_every_unusual_default_at_once(world, postgres):
    url = database(postgres, DEFAULTS, SQL_ASCII)
    assert_agent_works(world, url)
    assert schemas(url) == ["escrow"]


@interop
@pytest.mark.parametrize("default", DEFAULTS, ids="=".join)
def test_one_unusual_default(world, postgres, default):
    assert_agent_works(world, database(postgres, [default]))


@interop
def test_sql_ascii(world, postgres):
    assert_agent_works(world, database(postgres, options=SQL_ASCII))


def test_stronger_synchronous_commit_is_kept(world, postgres):
    url = database(postgres, [("synchronous_commit", "remote_apply")])
    with open_ledger(world, url) as ledger, ledger.write() as db:
        assert db.scalar(text("SHOW synchronous_commit")) == "remote_apply"


def test_encoding_that_cannot_store_every_name_is_refused(world, postgres):
    url = postgres.new_database("--encoding=LATIN1", "--template=template0")
    world.agent.configure(ledger={"url": url})
    assert "the encoding LATIN1" in world.agent.command("status", expect=2).err
    assert schemas(url) == []


def test_options_in_the_url_are_used_but_cannot_weaken_the_ledger(world, postgres):
    url = database(postgres)
    options = "-csearch_path%3Descrow%20-cdefault_transaction_isolation%3Dserializable"
    assert_ledger_works(world, f"{url}?options={options}")
    assert schemas(url) == ["escrow"]


def test_ledger_that_was_made_while_options_were_ignored_is_still_used(world, postgres):
    url = database(postgres)
    with open_ledger(world, url) as ledger, ledger.write() as db:
        facts.put(db, "name", "earlier")
    with open_ledger(world, f"{url}?options=-csearch_path%3Descrow") as ledger, ledger.read() as db:
        assert facts.get(db, "name") == "earlier"
    assert schemas(url) == ["public"]


@pytest.mark.parametrize(
    "form",
    [
        "127.0.0.1:{down},127.0.0.1:{up}/{name}",
        "[::1]:{down},127.0.0.1:{up}/{name}?target_session_attrs=primary",
        "/{name}?host=127.0.0.1,127.0.0.1&port={down},{up}",
        "/{name}?host=127.0.0.1:{down}&host=127.0.0.1:{up}",
    ],
)
def test_list_of_hosts(world, postgres, form):
    url = postgres.new_database()
    hosts = form.format(down=free_port(), up=postgres.port, name=url.rpartition("/")[2])
    with open_ledger(world, f"postgresql://{postgres.user}@{hosts}"):
        assert schemas(url) == ["public"]


def test_failure_names_every_host_and_never_the_password(world):
    ports = free_port(), free_port()
    world.agent.configure(ledger={"url": at_ports("/ledger", *ports).replace("@", ":s3,cret@")})
    message = world.agent.command("status", expect=3).err
    assert [str(port) in message for port in ports] == [True, True]
    assert "cret" not in message


@pytest.mark.parametrize("hosts", ["127.0.0.1:1,", "127.0.0.1:1,127.0.0.1:x", "127.0.0.1:x"])
def test_bad_list_of_hosts_is_a_configuration_error(world, hosts):
    world.agent.configure(ledger={"url": f"postgresql://rdexfer@{hosts}/ledger"})
    assert "ledger.url: expected" in world.agent.command("status", expect=2).err


def test_pgbouncer_in_session_mode(world, postgres):
    with postgres.pgbouncer("session") as port:
        url = at_ports(database(postgres, DEFAULTS[:3]), port)
        assert_ledger_works(world, url)
        with (
            open_ledger(world, url) as stuck,
            open_ledger(world, url) as other,
            stuck.exclusive("example") as locked,
        ):
            with other.read() as db:
                assert [h.label for h in holders.connected(db) if h.has_lock] == [stuck.held_locks.label]
                holders.disconnect(db, stuck.held_locks.label)
            with other.exclusive("example", 30), pytest.raises(Retryable):
                locked.confirm_lock()


@interop
def test_deposits_through_pgbouncer(world, postgres):
    with postgres.pgbouncer("session") as port:
        assert_agent_works(world, at_ports(database(postgres, DEFAULTS, SQL_ASCII), port))


@pytest.mark.parametrize("round_robin", [0, 1])
def test_pgbouncer_in_transaction_mode_is_refused(world, postgres, round_robin):
    url = postgres.new_database()
    with postgres.pgbouncer("transaction", server_round_robin=round_robin) as port:
        pooled = at_ports(url, port)
        with psycopg.connect(pooled) as a, psycopg.connect(pooled) as b, psycopg.connect(pooled) as c:
            for client in a, b, c:  # so that the pool has several server processes to choose from
                client.execute("SELECT 1")
        world.agent.configure(ledger={"url": pooled})
        assert "pool_mode = session" in world.agent.command("status", expect=2).err
    assert schemas(url) == []


@interop
def test_pgbouncer_in_statement_mode_is_refused(world, postgres):
    with postgres.pgbouncer("statement") as port:
        world.agent.configure(ledger={"url": at_ports(postgres.new_database(), port)})
        assert "statement pooling mode" in world.agent.command("status", expect=3).err


def test_options_through_pgbouncer_are_explained(world, postgres):
    url = postgres.new_database()
    with postgres.pgbouncer("session") as port:
        world.agent.configure(ledger={"url": at_ports(url, port) + "?options=-csearch_path%3Descrow"})
        assert "use ALTER ROLE" in world.agent.command("status", expect=3).err
        sql(url, "CREATE SCHEMA escrow")
        sql(url, f"ALTER ROLE CURRENT_USER IN DATABASE {url.rpartition('/')[2]} SET search_path = escrow")
        with open_ledger(world, at_ports(url, port)):
            assert schemas(url) == ["escrow"]


@interop
def test_full_pool_is_explained(world, postgres):
    with postgres.pgbouncer("session", default_pool_size=1, query_wait_timeout=1) as port:
        world.agent.configure(ledger={"url": at_ports(postgres.new_database(), port)})
        assert "raise its pool_size" in world.agent.command("status", expect=3).err


def test_missing_schema_is_explained(world, postgres):
    url = postgres.new_database() + "?options=-csearch_path%3Descrow"
    with pytest.raises(Retryable, match="create the schema that search_path names"), open_ledger(world, url):
        pass


def test_user_who_may_not_create_tables_is_told_what_to_do(world, postgres):
    url = postgres.new_database()
    sql(url, "CREATE ROLE visitor LOGIN")
    url = url.replace(f"//{postgres.user}@", "//visitor@")
    with pytest.raises(Retryable, match="the owner of the database"), open_ledger(world, url):
        pass


def assert_changes_are_refused(world, url):
    with open_ledger(world, url) as ledger:
        for attempt in ledger.write(), ledger.exclusive("example"):
            with pytest.raises(Retryable, match="the server is a standby"), attempt:
                pass
        with ledger.read() as db:
            assert facts.get(db, "name") is None


def test_read_only_database_grants_no_lock(world, postgres):
    url = postgres.new_database()
    with open_ledger(world, url):
        sql(url, f"ALTER DATABASE {url.rpartition('/')[2]} SET default_transaction_read_only = on")
    assert_changes_are_refused(world, url)


class Pair:
    """A primary with a ledger, and its standby. The agent's URL lists both."""

    def __init__(self, primary, standby, url):
        self.primary, self.standby, self.url = primary, standby, url

    def make_synchronous(self):
        sql(self.url, "ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()")
        wait_for(lambda: sql(self.url, "SELECT sync_state FROM pg_stat_replication") == ["sync"], "standby")

    def fail_over(self):
        """Lose the primary. A standby that was stopped has nothing of what happened since."""
        self.primary.kill()
        self.standby.restart()
        self.standby.promote()


@pytest.fixture
def pair(world):
    with Postgres() as primary:
        url = primary.new_database()
        with open_ledger(world, url), Postgres(standby_of=primary) as standby:
            world.agent.configure(ledger={"url": at_ports(url, standby.port, primary.port)})
            yield Pair(primary, standby, url)


@pytest.fixture
def deposits(world):
    """Yield the objects of a registry after each of its deposits, which is then in the inbox."""

    def send():
        registry = SampleRegistry("example", domains=20)
        for type in "FULL", "DIFF", "DIFF":
            world.seal(registry.write(world.folder / "staged", type))
            yield registry.objects()
            registry.advance(0.2)

    return send()


def assert_nothing_lost_or_doubled(world, objects, count):
    assert list(world.agent.states().values()) == ["accepted"] * count
    assert list(world.inbox.iterdir()) == []
    assert len(list(world.receipts.glob("*.receipt"))) == count
    trail = [json.loads(line) for line in world.agent.command("audit", "export").out.splitlines()]
    accepted = Counter(event["deposit"] for event in trail if event["action"] == "accepted")
    # An event that was lost with the primary is replaced by one that says what was recovered.
    recovered = [key for e in trail if e["action"] == "caught-up" for key in e["details"].get("deposits", ())]
    assert set(accepted.values()) == {1}
    assert len(accepted) + len(recovered) >= count
    world.agent.command("archive", "scrub")
    with world.agent.context() as context:
        assert read_objects(restore(context, "example", None, world.folder / "restored")[0].xml) == objects


def fail_over_before(action, pair, world, monkeypatch):
    """Run the agent, and fail over inside the transaction that records `action`."""
    append, failed_over = events.append, []

    def append_and_fail_over(db, name, **details):
        number = append(db, name, **details)
        if name == action and not failed_over:
            failed_over.append(True)
            pair.fail_over()
        return number

    monkeypatch.setattr(events, "append", append_and_fail_over)
    world.agent.run(expect=None)
    assert failed_over


@interop
def test_standby_can_be_read_but_grants_no_lock(world, pair):
    assert_changes_are_refused(world, at_ports(pair.url, pair.standby.port))


@interop
@pytest.mark.parametrize("action", ["received", "accepted", "receipt"])
def test_failover_to_a_synchronous_standby_in_mid_deposit(world, pair, deposits, monkeypatch, action):
    pair.make_synchronous()
    next(deposits)
    world.agent.run()
    objects = next(deposits)
    fail_over_before(action, pair, world, monkeypatch)
    world.agent.run()
    assert_nothing_lost_or_doubled(world, objects, 2)
    actions = Counter(world.agent.actions())
    assert (actions["accepted"], actions["caught-up"], world.agent.incidents()) == (2, 0, [])


@interop
@pytest.mark.parametrize("action", ["received", "accepted", "receipt"])
def test_failover_to_a_standby_that_is_behind_in_mid_deposit(world, pair, deposits, monkeypatch, action):
    pair.make_synchronous()
    next(deposits)
    world.agent.run()
    sql(pair.url, "ALTER SYSTEM RESET synchronous_standby_names", "SELECT pg_reload_conf()")
    pair.standby.stop()
    next(deposits)
    world.agent.run()
    objects = next(deposits)
    fail_over_before(action, pair, world, monkeypatch)
    world.agent.run(expect=None)
    assert_nothing_lost_or_doubled(world, objects, 3)
    assert [kind for kind, _ in world.agent.incidents()] == ["ledger"]


@interop
def test_running_daemon_follows_a_failover_and_catches_up(world, pair, deposits):
    def wait_for_receipts(count):
        wait_for(
            lambda: len([*world.receipts.glob("*.receipt")]) == count and not [*world.inbox.iterdir()],
            "the receipt",
        )

    world.agent.configure(agent={"scan_seconds": 1})
    pair.make_synchronous()
    world.agent.start()
    next(deposits)
    wait_for_receipts(1)
    sql(pair.url, "ALTER SYSTEM RESET synchronous_standby_names", "SELECT pg_reload_conf()")
    pair.standby.stop()
    next(deposits)
    wait_for_receipts(2)
    pair.fail_over()
    objects = next(deposits)
    wait_for_receipts(3)
    assert world.agent.stop() == 0
    assert "Traceback" not in world.agent.log.read_text()
    assert_nothing_lost_or_doubled(world, objects, 3)
    assert "caught-up" in world.agent.actions()
