"""Nodes and commands that stop while they hold a lock, and whose incident is whose."""

import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing

import pytest
from sqlalchemy import text

from rdexfer.config import load
from rdexfer.context import opened
from rdexfer.errors import Retryable
from rdexfer.ledger import Busy, Ledger, copying, events, incidents, marks, postgresql
from rdexfer.ledger.database import BUSY_SECONDS
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.service import heartbeat, reloading
from rdexfer.service.heartbeat import node_name
from rdexfer.service.jobs import Job, Scheduler
from tests.support import wait_for
from tests.support.world import Side

cluster = pytest.mark.cluster
TAKEOVER_SECONDS = 2

# The real daemon, which stops itself as soon as it has the TLD's lock and an upload to receive.
PAUSING_DAEMON = """
import os, signal, sys
from rdexfer import cli
from rdexfer.agent import intake
ingest = intake.ingest
def pause_first(*arguments):
    intake.ingest = ingest
    os.kill(os.getpid(), signal.SIGSTOP)
    return ingest(*arguments)
intake.ingest = pause_first
sys.argv = sys.argv[3:]
cli.main()
"""
COMMAND = """
import sys
from pathlib import Path
from rdexfer.config import load
from rdexfer.context import opened
with opened(load(Path(sys.argv[1]))) as context, context.locked("example"):
    print("locked", flush=True)
    sys.stdin.read()
"""
# A node that stops itself just before a commit, while more of its threads wait to write.
PAUSING_WRITER = """
import os, signal, sys, threading, time
from contextlib import suppress
from pathlib import Path
from sqlalchemy import text
from rdexfer.config import load
from rdexfer.context import opened
from rdexfer.errors import Retryable
from rdexfer.ledger import marks, postgresql
from rdexfer.service.heartbeat import Heartbeat
postgresql.IDLE_WRITER_SECONDS = float(sys.argv[2])
def write():
    with suppress(Retryable), context.ledger.write():
        pass
with opened(load(Path(sys.argv[1]))) as context:
    Heartbeat(context, list).turn()
    try:
        with context.locked("example") as locked, locked.ledger.write() as db:
            marks.put(db, "paused", 1)
            for _ in range(4):
                threading.Thread(target=write).start()
            waiting = text(
                "SELECT count(*) FROM pg_locks WHERE NOT granted"
                " AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
            )
            while not db.scalar(waiting):
                pass
            db.execute(text("SELECT pg_sleep(0.5)"))
            print(db.scalar(waiting), flush=True)
            os.kill(os.getpid(), signal.SIGSTOP)
    except Retryable:
        print("refused")
"""


class Node:
    """A scheduler with its own state folder and connections, in this process."""

    def __init__(self, context):
        self.context = context
        self.name = node_name(context)
        self.scheduler = Scheduler(lambda: None)
        self.start()

    def start(self, *jobs):
        self.scheduler.retry_now()
        self.scheduler.dispatch(self.context, jobs)

    def run(self, job):
        self.start(job)
        wait_for(lambda: self.scheduler.has_run(job), "the job")

    def incidents(self, *kinds):
        with self.context.ledger.read() as db:
            return incidents.list_all(db, *kinds)

    def can_lock(self):
        try:
            with self.context.locked("example", 0):
                return True
        except Busy:
            return False


@pytest.fixture
def database():
    return "postgresql"


@pytest.fixture
def node(request, world, database):
    world.agent.configure(agent={"takeover_seconds": TAKEOVER_SECONDS})
    if database == "postgresql":
        world.agent.configure(ledger={"url": request.getfixturevalue("postgres").new_database()})
    with ExitStack() as stack:

        def start(folder):
            side = Side("agent", world.folder / folder, world.agent.settings)
            started = Node(stack.enter_context(opened(load(side.config))))
            stack.callback(started.scheduler.stop, 10)
            return started

        yield start


def scan(run):
    return Job(IncidentKind.SCAN, "folders", run)


def fail(_context):
    raise Retryable("no inbox")


@cluster
def test_paused_node_is_reported_and_replaced_and_does_no_harm_when_it_wakes(world, postgres, s3):
    def actions():
        with world.agent.context() as context, context.ledger.read() as db:
            return db.scalars(text("SELECT action FROM events")).all()

    world.use_cluster(postgres, s3)
    world.agent.configure(
        agent={"takeover_seconds": TAKEOVER_SECONDS}, depositors={"acme": {"inbox": world.inbox}}
    )
    paused, other = (Side("agent", world.folder / name, world.agent.settings) for name in ("a", "b"))
    world.seal(*world.staged("FULL"))
    try:
        other.configure(depositors={"acme": {"inbox": other.folder / "empty"}})
        other.start()
        paused.start(wrapper=[sys.executable, "-c", PAUSING_DAEMON])
        with open(f"/proc/{paused.process.pid}/stat", "rb", buffering=0) as stat:
            wait_for(lambda: stat.seek(0) or b") T " in stat.read(), "the pause")
        other.configure(depositors={"acme": {"inbox": world.inbox}})
        other.process.send_signal(signal.SIGHUP)
        wait_for(
            lambda: {"accepted", "takeover"} <= {*actions()} and not [*world.inbox.iterdir()], "takeover"
        )
        [incident] = world.agent.status()["incidents"]
        assert incident["kind"] == "node"
        assert incident["subject"].endswith(str(paused.state_dir))

        paused.process.send_signal(signal.SIGCONT)
        wait_for(lambda: "process example failed" in paused.log.read_text(), "the node to miss its lock")
        wait_for(lambda: not world.agent.incidents(), "the incidents to end")
    finally:
        if paused.process:
            paused.process.send_signal(signal.SIGCONT)
        statuses = [paused.stop(), other.stop()]
    assert statuses == [0, 0]
    assert [actions().count(action) for action in ("received", "accepted", "receipt")] == [1, 1, 1]
    assert "Traceback" not in paused.log.read_text()


@cluster
def test_node_that_is_paused_before_a_commit_holds_up_no_other_and_is_reported(world, node):
    arguments = [sys.executable, "-c", PAUSING_WRITER, world.agent.config, "1"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as paused:
        try:
            waiters = int(paused.stdout.readline())
            # No heartbeat runs yet, as in a node that is starting, so only the server can end the write.
            with closing(Ledger.open(load(world.agent.config))) as ledger, ledger.write(20) as db:
                marks.put(db, "other", 1)
            assert (1 + waiters) * postgresql.IDLE_WRITER_SECONDS <= BUSY_SECONDS / 2
            other = node("b")
            assert other.can_lock()
            [incident] = wait_for(lambda: other.incidents(IncidentKind.NODE), "the alert")
            assert incident.subject.endswith(str(world.agent.state_dir))
            paused.send_signal(signal.SIGCONT)
            assert paused.stdout.read() == b"refused\n"
        finally:
            paused.kill()
    with other.context.ledger.read() as db:
        assert (marks.get(db, "paused"), marks.get(db, "other")) == (0, 1)


@cluster
@pytest.mark.interop
def test_single_run_outlasts_a_paused_writer_with_the_real_timeouts(world, node):
    world.agent.configure(agent={"archive_dir": world.archive}, depositors={"acme": {"inbox": world.inbox}})
    other = Side("agent", world.folder / "b", world.agent.settings)
    world.seal(*world.staged("FULL"))
    seconds = str(postgresql.IDLE_WRITER_SECONDS)
    arguments = [sys.executable, "-c", PAUSING_WRITER, world.agent.config, seconds]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as paused:
        try:
            assert paused.stdout.readline()
            other.run()
            assert other.states() == {"07 full R0": "accepted"}
            assert [kind for kind, _ in other.incidents()] == ["node"]
        finally:
            paused.kill()


@cluster
def test_copy_of_a_ledger_may_be_idle_for_longer_than_other_writers(world, postgres, monkeypatch):
    with closing(Ledger.open(load(world.agent.config))) as old:
        world.agent.configure(ledger={"url": postgres.new_database()})
        with closing(Ledger.open(load(world.agent.config))) as new:
            monkeypatch.setattr(postgresql, "IDLE_WRITER_SECONDS", 0.5)
            with old.write() as old_db, new.write() as new_db:
                marks.put(old_db, "copied", 1)
                copying.copy_all(old_db, new_db)
                time.sleep(0.7)
                assert marks.get(new_db, "copied") == 1


@cluster
def test_hung_job_loses_its_lock_and_a_busy_one_keeps_it(node, monkeypatch):
    def hang(context):
        with context.locked("example", 0) as locked:
            woken.wait()
            for step in (
                lambda: locked.progress(0),
                locked.ledger.confirm_lock,
                lambda: commit(locked, "hung"),
            ):
                try:
                    step()
                except Retryable as error:
                    refused.append(error)

    def work(context):
        with context.locked("large", 0) as locked:
            while not woken.wait(0.05):
                locked.progress(1)
            commit(locked, "busy")

    def commit(context, mark):
        with context.ledger.write() as db:
            marks.put(db, mark, 1)

    monkeypatch.setattr(heartbeat, "HUNG_SECONDS", 0)
    first, second = node("a"), node("b")
    woken, refused = threading.Event(), []
    first.start(
        Job(IncidentKind.PROCESS, "large", work, lane="1"), Job(IncidentKind.PROCESS, "example", hang)
    )
    try:
        wait_for(lambda: second.incidents(IncidentKind.NODE), "the alert")
        [incident] = second.incidents(IncidentKind.NODE)
        assert (incident.subject, "process example;" in incident.message) == (first.name, True)
        wait_for(second.can_lock, "the takeover")
    finally:
        woken.set()
    wait_for(lambda: first.scheduler.idle and not second.incidents(), "the alert to end")
    with second.context.ledger.read() as db:
        assert (len(refused), marks.get(db, "hung"), marks.get(db, "busy")) == (3, 0, 1)


@pytest.mark.parametrize("database", ["sqlite", pytest.param("postgresql", marks=cluster)])
def test_command_alerts_only_while_it_is_stopped_and_never_loses_its_lock(world, node):
    watcher = node("agent")
    arguments = [sys.executable, "-c", COMMAND, world.agent.config]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as command:
        try:
            assert command.stdout.readline() == b"locked\n"
            command.send_signal(signal.SIGSTOP)
            wait_for(watcher.incidents, "the alert")
            time.sleep(TAKEOVER_SECONDS)
            [incident] = watcher.incidents(IncidentKind.NODE)
            assert incident.subject.startswith(f"process {command.pid} on ")
            assert not watcher.can_lock()

            command.send_signal(signal.SIGCONT)
            wait_for(lambda: not watcher.incidents(), "the alert to end")
            assert not watcher.can_lock()
            command.send_signal(signal.SIGSTOP)
            wait_for(watcher.incidents, "the second alert")
        finally:
            command.kill()
    wait_for(lambda: not watcher.incidents() and watcher.can_lock(), "the lock to be free")
    with watcher.context.ledger.read() as db:
        assert not events.last_number(db, "takeover")


@cluster
def test_only_its_own_node_ends_an_incident(world, node):
    first, second, healthy = node("a"), node("b"), node("c")
    for failing in first, second, second:
        failing.run(scan(fail))
    healthy.run(scan(lambda _: None))
    healthy.scheduler.forget_all_but(healthy.context, [])
    first.scheduler.forget_all_but(first.context, [scan(fail)])
    found = {(i["node"], i["attempts"]) for i in world.agent.status()["incidents"] if i["kind"] == "scan"}
    assert found == {(first.name, 1), (second.name, 2)}
    assert first.name in world.agent.command("status").out

    first.run(scan(lambda _: None))
    assert [incident.node for incident in healthy.incidents(IncidentKind.SCAN)] == [second.name]
    second.scheduler.forget_all_but(second.context, [])
    assert not healthy.incidents(IncidentKind.SCAN)


@cluster
def test_any_node_ends_an_incident_that_has_no_node(node):
    only = node("a")
    with only.context.ledger.write() as db:
        for kind, subject in ("scan", "folders"), ("process", "example"), ("drill", "example"):
            incidents.report(db, Incident(IncidentKind(kind), subject, None, "it failed"))
    only.run(scan(lambda _: None))
    only.scheduler.forget_all_but(only.context, [scan(fail)])
    assert [incident.kind for incident in only.incidents()] == [IncidentKind.DRILL]


@cluster
def test_refused_reload_stays_open_although_it_has_no_job(node):
    only = node("a")
    reloading.record(only.context, "a bad key")
    only.scheduler.forget_all_but(only.context, [])
    assert [(i.kind, i.node) for i in only.incidents()] == [(IncidentKind.RELOAD, only.name)]


@cluster
def test_incidents_of_a_node_that_is_gone_expire(node):
    gone, other = node("a"), node("b")
    gone.run(scan(fail))
    gone.scheduler.stop(10)
    gone.context.ledger.close()
    wait_for(lambda: other.incidents(IncidentKind.NODE), "the alert")
    assert {incident.kind for incident in other.incidents()} == {IncidentKind.SCAN, IncidentKind.NODE}
    with other.context.ledger.write() as db:
        db.execute(text("UPDATE nodes SET seen_at = '2024-01-07' WHERE name = :name"), {"name": gone.name})
    wait_for(lambda: not other.incidents(), "the incidents to expire")
