"""The queries that prove that there is no fault never hide one, whatever the order of the rows."""

import random
from collections import Counter
from datetime import date

import duckdb
import pytest

from rdexfer.model.namespaces import tag
from rdexfer.model.objects import DOMAIN
from rdexfer.reader.schemas import load_schemas
from rdexfer.verify import Options, csv_types, shortcuts
from rdexfer.verify.csv_file import CsvByteStats
from rdexfer.verify.dataset import open_dataset
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.sql import buffer_bytes
from rdexfer.verify.tables import Role
from tests.verify import model as m
from tests.verify.model import domain, found, registry, write


@pytest.fixture
def dataset(tmp_path):
    with open_dataset(VerifyRun(tmp_path / "unread.xml", Options(), tmp_path)) as dataset:
        yield dataset


@pytest.fixture
def small_joins(monkeypatch):
    monkeypatch.setattr(shortcuts, "PARENTS_PER_JOIN", 7)
    monkeypatch.setattr(shortcuts, "SAMPLE_EVERY", 3)


def filled(dataset, role, keys):
    table = dataset.table(DOMAIN.name, role, (), name=str(len(dataset.tables)))
    dataset.insert(table, "csv", {"key": "key"}, f"(SELECT unnest({keys}::VARCHAR[]) AS key)", "file")
    return table


@pytest.mark.parametrize("seed", range(12))
def test_a_join_proves_only_what_is_true_and_all_of_it_for_ordered_rows(dataset, small_joins, seed):
    dice = random.Random(seed)
    keys = [f"k{number}" for number in dice.sample(range(99), dice.randrange(5, 30))]
    complete = [key for key in keys for _ in range(dice.choice([1, 1, 2, 8]))]
    left_out, at = dice.choice(keys), dice.randrange(len(complete) + 1)
    ordered = [complete, [key for key in complete if key != left_out]]
    others = [
        [*complete[:at], "orphan", *complete[at:]],
        ["orphan" if key == left_out else key for key in complete],
        [*complete[:at], left_out, *complete[at:]],
        dice.sample(complete, len(complete)),
    ]
    parents = filled(dataset, Role.OBJECT, keys)
    tables = [(filled(dataset, Role.CHILD, rows), rows) for rows in ordered + others]
    proven = shortcuts.match_children(dataset, parents, "key", [table for table, _ in tables])
    for table, rows in tables:
        claims = (table.number in proven.without_orphans, table.number in proven.for_every_parent)
        truths = (set(rows) <= set(keys), set(rows) >= set(keys))
        assert all(truth for claim, truth in zip(claims, truths, strict=True) if claim)
        assert claims == truths or rows not in ordered


def test_a_repeated_parent_does_not_make_up_for_an_orphan(tmp_path, small_joins):
    deposit = write(tmp_path, registry(domain("two.test"), domain("two.test", roid="D9-T")), "csv")
    path = m.table(deposit, "domainStatuses")
    path.write_text(path.read_text().replace("two.test", "gone.test", 1))
    assert "domain gone.test" in [name for _, name in found(deposit)]


@pytest.mark.parametrize("most", [1, 2, 11])
def test_repeats_are_suspected_from_one_row_too_many(dataset, most):
    keys = list(Counter({f"k{number}": most for number in range(40)}).elements())
    random.Random(most).shuffle(keys)
    assert not shortcuts.may_repeat(dataset, str(filled(dataset, Role.CHILD, keys)), "key", most)
    assert shortcuts.may_repeat(dataset, str(filled(dataset, Role.CHILD, [*keys, "k7"])), "key", most)


def test_sql_passes_exactly_the_days_of_the_calendar():
    sure = csv_types.surely_valid(load_schemas(()).simple_type(tag("xs:dateTime")), "day || 'T00:00:00Z'")
    days = """(SELECT printf('%d-%02d-%02d', y, m, d) AS day
        FROM range(1000, 3000) a(y), range(14) b(m), range(33) c(d) WHERE y = 2023 OR (m = 2 AND d > 27))"""
    for day, is_passed in duckdb.execute(f"SELECT day, {sure} FROM {days}").fetchall():
        try:
            exists = bool(date.fromisoformat(day))
        except ValueError:
            exists = False
        assert is_passed == exists, day


@pytest.mark.parametrize(
    ("data", "sep", "expected"),
    [
        (b'a,"b c"\r\n"d""",e\n', b",", False),
        (b'a\t"b"\n', b"\t", False),
        (b'a,"b""\nc"\n', b",", True),
        (b'a,"b\rc"\n', b",", True),
        (b'a\t"b\tc"\n', b"\t", True),
        (b"a,b\tc\n", b",", True),
    ],
)
def test_a_tab_or_line_break_in_a_value_is_seen_wherever_the_chunks_end(data, sep, expected):
    for first in range(len(data)):
        for second in range(first, len(data)):
            shape = CsvByteStats(sep)
            for chunk in (data[:first], data[first:second], data[second:]):
                shape.take(chunk)
            assert shape.has_other_whitespace == expected


@pytest.mark.parametrize(
    ("file_bytes", "memory_mb", "expected_mb"),
    [(10, 512, 4), (30_000_001, 512, 8), (57_602_323, 512, 16), (10**9, 300, 8), (10**9, 64, 4)],
)
def test_a_read_buffer_is_a_power_of_two_that_memory_allows(tmp_path, file_bytes, memory_mb, expected_mb):
    with open(path := tmp_path / "sparse.csv", "wb") as file:
        file.truncate(file_bytes)
    assert buffer_bytes(path, memory_mb) == expected_mb * 2**20
