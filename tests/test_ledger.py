import json
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from dataclasses import replace
from datetime import date
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import MetaData, create_engine, insert, select, text

from rdexfer.archive import records
from rdexfer.config import load
from rdexfer.errors import Retryable
from rdexfer.ledger import (
    Busy,
    Ledger,
    ReceivedState,
    SentState,
    audit,
    deposits,
    events,
    marks,
    migrations,
    received_deposits,
    sent_deposits,
    tables,
)
from rdexfer.ledger.bulk import all_rows
from rdexfer.ledger.sent_deposits import ResendCause
from rdexfer.ledger.states import IllegalTransition
from rdexfer.ledger.tables import metadata
from rdexfer.model import codes
from rdexfer.scratch import scratch
from tests.service.ledgers import row

VERSION_1 = Path(__file__).parent / "released" / "v1"
DAY = date(2024, 1, 7)


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.cluster)])
def config(request, world):
    if request.param == "postgresql":
        world.agent.configure(ledger={"url": request.getfixturevalue("postgres").new_database()})
    return load(world.agent.config)


@pytest.fixture
def ledger(config):
    with closing(Ledger.open(config)) as opened:
        yield opened


def test_the_migrations_make_the_tables_that_the_code_uses(ledger):
    with ledger.read() as db:
        assert compare_metadata(MigrationContext.configure(db), metadata) == []


def test_rows_read_in_bulk_are_those_read_singly(ledger):
    query = select(*(tables.deposits.c[name] for name in ("peer", "date", "revision", "delivered_at")))
    with ledger.write() as db:
        assert all_rows(db, query) == []
        deposits.save(db, row(date(2024, 1, 7), revision=3, peer='["\\ü", 1]', hours=1.0001))
        deposits.save(db, row(date(2024, 1, 8), state="sealed", peer="12"))
        assert len(singly := set(map(tuple, db.execute(query)))) == 2
        assert set(all_rows(db, query)) == singly


def test_a_verdict_may_follow_any_other_and_expiry_is_final(ledger):
    verdicts = [ReceivedState(state) for state in ("held", "accepted", "rejected", "superseded")]
    with ledger.write() as db:
        for old in verdicts:
            for new in verdicts:
                deposits.save(db, deposit := row(DAY, state=old))
                deposits.save(db, deposit.with_state(new))
                assert received_deposits.get(db, deposit.key).state is new
        expired = received_deposits.update(db, deposit, state=ReceivedState.EXPIRED)
        for new in verdicts:
            with pytest.raises(IllegalTransition, match=f"is expired and cannot become {new}"):
                expired.with_state(new)
            # `deposit` is a copy from before the expiry: the stored state decides.
            with pytest.raises(IllegalTransition):
                deposits.save(db, deposit.with_state(new))
            with pytest.raises(IllegalTransition):
                received_deposits.update(db, deposit, state=new)
        assert received_deposits.get(db, deposit.key) == expired


def test_a_sent_deposit_gets_no_verdict_before_delivery_and_is_not_sealed_twice(ledger):
    with ledger.write() as db:
        deposits.save(db, sealed := row(DAY, state="sealed"))
        with pytest.raises(IllegalTransition):
            sent_deposits.update(db, sealed, state=SentState.ACCEPTED)
        sent_deposits.update(db, sealed, state=SentState.DELIVERED, resend=ResendCause.RECEIPT)
        for new in SentState.SEALED, SentState.INVALID:
            with pytest.raises(IllegalTransition):
                sent_deposits.update(db, sealed, state=new)
        found = sent_deposits.get(db, sealed.key)
    assert found.state is SentState.DELIVERED and found.resend is ResendCause.RECEIPT


def version_1_rows(side):
    """The rows of the released ledger's deposits, by column name."""
    with closing(sqlite3.connect(":memory:")) as old:
        old.executescript((VERSION_1 / f"{side}.sql").read_text())
        with create_engine("sqlite://", creator=lambda: old).connect() as db:
            (found := MetaData()).reflect(db)
            return [dict(each) for each in db.execute(select(found.tables["deposits"])).mappings()]


def version_1_ledger(config, monkeypatch, rows):
    with monkeypatch.context() as patch:
        patch.setattr(migrations, "VERSIONS", ("1",))
        with closing(Ledger.open(config)) as ledger, ledger.write() as db:
            (found := MetaData()).reflect(db)
            db.execute(insert(found.tables["deposits"]), rows)


def test_version_1_rows_and_records_get_the_same_new_fields(config, monkeypatch):
    rows = sorted(version_1_rows("agent"), key=lambda each: each["key"])
    old = json.loads((VERSION_1 / "documents.json").read_text())
    documents = [json.loads(old[f"{each['key']}/record-{each['serial']:04}.json"]) for each in rows]
    for full, diff, _, _ in rows, documents:
        full["findings"] = [codes.DRAFT_FORMAT.finding("a draft", object="draft-2013").to_json()]
        diff["findings"] = [codes.REVISION_SKIPPED.finding("RDE_DRAFT_FORMAT", object="draft-2011").to_json()]
    rows[3]["basis"] = "asked for by the operator"
    version_1_ledger(config, monkeypatch, rows)

    with closing(Ledger.open(config)) as ledger, ledger.read() as db:
        found = received_deposits.of_tld(db, "example")
    assert [d.format for d in found] == ["draft-2013", "rfc", "rfc", "rfc"]
    assert [d.reverify_requested for d in found] == [False, False, False, True]
    assert [d.rules_version for d in found] == [1] * 4
    assert [d.verdict_inputs_digest for d in found] == [each["basis"] for each in rows[:3]] + [""]
    # A scrub by version 1 could copy the operator's request into the record.
    requested = documents[3] | {"basis": "asked for by the operator"}
    for deposit, document in zip([*found, found[3]], [*documents, requested], strict=True):
        record = records.load_record(json.dumps(document).encode(), records.record_key(deposit))
        assert records.agrees_with_ledger(record, deposit)
        assert not records.agrees_with_ledger(replace(record, rules_version=2), deposit)
    assert record.reverify_requested


def test_a_registrys_pending_resends_survive_the_migration(config, monkeypatch):
    rows = sorted(version_1_rows("registry"), key=lambda each: each["key"])
    rows[2]["resend"], rows[3]["resend"] = "operator", "receipt"
    version_1_ledger(config, monkeypatch, rows)
    with closing(Ledger.open(config)) as ledger, ledger.read() as db:
        found = sent_deposits.of_tld(db, "example")
    assert [d.resend for d in found] == [None, None, ResendCause.OPERATOR, ResendCause.RECEIPT]


def test_a_ledger_from_a_later_release_is_refused(ledger, world):
    with ledger.write() as db:
        db.execute(text("UPDATE alembic_version SET version_num = '99'"))
    assert "format version 99" in world.agent.command("status", expect=2).err


def test_a_transaction_that_fails_leaves_nothing(ledger):
    with pytest.raises(KeyError), ledger.write() as db:
        marks.put(db, "mark", 1)
        raise KeyError
    with ledger.read() as db:
        assert marks.get(db, "mark") == 0


def test_writers_that_start_together_on_a_new_ledger_make_one_unbroken_trail(config):
    def write(_):
        with closing(Ledger.open(config)) as ledger:
            for _ in range(10):
                with ledger.write() as db:
                    events.append(db, "test")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    with closing(Ledger.open(config)) as ledger, ledger.read() as db:
        assert audit.check(events.lines(db), None).events == 40


def test_a_lock_has_one_holder(ledger, config):
    with closing(Ledger.open(config)) as other:
        with ledger.exclusive("a") as held, other.exclusive("b"):
            for rival in ledger, other:
                with pytest.raises(Busy), rival.exclusive("a"):
                    pass
            with held.exclusive("c") as inner:
                inner.confirm_lock()
            with pytest.raises(Busy), other.exclusive("a"):
                pass
        with other.exclusive("a") as held:
            held.confirm_lock()


@pytest.mark.cluster
@pytest.mark.parametrize("outer", [False, True])
def test_a_node_that_lost_its_connection_cannot_commit_however_often_it_tries(world, postgres, outer):
    world.agent.configure(ledger={"url": postgres.new_database()})
    with closing(Ledger.open(load(world.agent.config))) as ledger, ledger.exclusive("a") as held:
        with held.read() as db:
            pid = db.scalar(text("SELECT pg_backend_pid()"))
        with held.exclusive("b") if outer else nullcontext(held) as writer:
            with ledger.read() as db:
                db.execute(text("SELECT pg_terminate_backend(:pid, 5000)"), {"pid": pid})
            for _ in range(3):
                with pytest.raises(Retryable), writer.write() as db:
                    marks.put(db, "mark", 1)
        with ledger.exclusive("a") as successor, successor.read() as db:
            assert marks.get(db, "mark") == 0


def test_a_damaged_ledger_is_a_clear_error(world):
    world.agent.state_dir.mkdir()
    (world.agent.state_dir / "ledger.sqlite3").write_text("not a database" * 100)
    assert "the ledger cannot be used" in world.agent.run(expect=3).err


def test_scratch_of_dead_processes_is_swept_and_that_of_living_ones_is_not(tmp_path):
    (tmp_path / ".rdexfer-scratch-dead").mkdir()
    (tmp_path / ".rdexfer-scratch-dead" / "plain.xml").touch()
    (tmp_path / "someone-elses").mkdir()
    with scratch(tmp_path) as first, scratch(tmp_path) as second:
        assert set(tmp_path.iterdir()) == {first, second, tmp_path / "someone-elses"}
        assert first.stat().st_mode & 0o777 == 0o700
    assert [path.name for path in tmp_path.iterdir()] == ["someone-elses"]
