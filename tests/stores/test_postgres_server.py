import pytest

from tests.support.postgres import Postgres

psycopg = pytest.importorskip("psycopg")


@pytest.mark.cluster
def test_databases_are_separate_and_outlive_a_crash():
    with Postgres() as server:
        first, second = server.new_database(), server.new_database()
        with psycopg.connect(first) as connection:
            connection.execute("CREATE TABLE kept AS SELECT 1")
        server.kill()
        with pytest.raises(psycopg.OperationalError):
            psycopg.connect(first)
        server.restart()
        for url, expected in [(first, "kept"), (second, None)]:
            with psycopg.connect(url) as connection:
                assert connection.execute("SELECT to_regclass('kept')::text").fetchone() == (expected,)
