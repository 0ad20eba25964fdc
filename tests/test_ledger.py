from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from datetime import date

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import select, text

from rdexfer.config import load
from rdexfer.errors import Retryable
from rdexfer.ledger import Busy, Ledger, audit, deposits, events, marks
from rdexfer.ledger.bulk import all_rows
from rdexfer.ledger.tables import metadata
from rdexfer.scratch import scratch
from tests.service.ledgers import row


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
    query = select(*(deposits.column[name] for name in ("party", "date", "revision", "delivered_at")))
    with ledger.write() as db:
        assert all_rows(db, query) == []
        deposits.save(db, row(date(2024, 1, 7), revision=3, party='["\\ü", 1]', hours=1.0001))
        deposits.save(db, row(date(2024, 1, 8), state="sealed", party="12"))
        assert len(singly := set(map(tuple, db.execute(query)))) == 2
        assert set(all_rows(db, query)) == singly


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
