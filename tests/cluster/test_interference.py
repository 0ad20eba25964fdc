"""What one node or one foreign hold must not do to the rest."""

from datetime import timedelta

import pytest
from sqlalchemy import text

from rdexfer import clock
from rdexfer.agent import receipts, store_checks
from rdexfer.archive.retention import prune
from rdexfer.archive.stores import Locked
from rdexfer.ledger import incidents
from rdexfer.ledger.incidents import Incident, IncidentKind
from tests.cluster.test_object_lock import ON, Bucket

pytestmark = pytest.mark.cluster


def test_foreign_hold_is_reported_and_the_other_deposits_are_pruned(world, s3, monkeypatch):
    bucket = Bucket(s3)
    world.agent.configure(
        agent={"archive_dir": None}, stores={"locked": bucket.settings | {"object_lock": "off"}}
    )
    world.archived("FULL", "FULL", "FULL")
    _, held, newest = bucket.pieces()
    bucket.client.put_object_legal_hold(**held, **ON)
    later = clock.now() + timedelta(days=400)
    monkeypatch.setattr(clock, "now", lambda: later)
    with world.agent.context() as context, pytest.raises(Locked, match="that rdexfer did not place"):
        prune(context, trust_clock=True)
    assert bucket.pieces() == [held, newest]


def test_node_that_lost_its_lock_leaves_the_inbox_alone(world, postgres, monkeypatch):
    def lose_lock(context, _tld):
        with context.ledger.read() as db:
            db.execute(text("SELECT pg_terminate_backend(pg_backend_pid())"))

    world.agent.configure(ledger={"url": postgres.new_database()})
    world.seal(*world.staged("FULL"))
    uploaded = sorted(world.inbox.iterdir())
    monkeypatch.setattr(receipts, "issue_due", lose_lock)
    world.agent.run(expect=3)
    assert sorted(world.inbox.iterdir()) == uploaded


def test_store_incident_of_another_node_stays_open(world, postgres):
    world.agent.configure(ledger={"url": postgres.new_database()})
    subject = incidents.subject_on("other", "archive")
    with world.agent.context() as context:
        with context.ledger.write() as db:
            incidents.report(db, Incident(IncidentKind.STORE, subject, None, "not mounted", node="other"))
        for job in store_checks.jobs(context):
            job.run(context)
        with context.ledger.read() as db:
            assert incidents.get(db, IncidentKind.STORE, subject)
