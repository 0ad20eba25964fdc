"""What a report says about a deposit that has no error, but was not checked in full or cannot be used."""

import pytest

from rdexfer.model.findings import Severity
from rdexfer.sample import SampleRegistry
from rdexfer.verify import Options, verify, verify_chain
from tests.rst.deposits import Deposit
from tests.support.world import spoil


def test_without_a_header_the_counts_are_reported_as_unchecked(tmp_path):
    xml = Deposit(tmp_path, domains=3).sub(r"(?s)<rdeHeader:header>.*</rdeHeader:header>", "").xml
    report = verify(xml, Options(tld="example", severities={"RDE_HEADER_MISSING": Severity.WARNING}))
    assert report.ok
    assert any(f.code == "RDE_CHECK_NOT_RUN" and "counts" in f.message for f in report.findings)


def test_a_deposit_on_a_failed_base_is_not_verified(tmp_path):
    registry = SampleRegistry("example", domains=10)
    full = registry.write(tmp_path)
    registry.advance(0.1)
    diff = registry.write(tmp_path, "DIFF")
    assert [each.to_json()["verified"] for each in verify_chain([full, diff])] == [True, True]
    spoil(full)
    documents = [each.to_json() for each in verify_chain([full, diff])]
    assert [(each["ok"], each["verified"]) for each in documents] == [(False, False), (True, False)]


@pytest.mark.parametrize(("rows", "expected"), [(20, []), (21, [Severity.WARNING])])
def test_an_object_with_too_many_child_rows_gives_a_warning(tmp_path, monkeypatch, rows, expected):
    monkeypatch.setattr("rdexfer.reader.csv_records.MAX_CHILD_ROWS", 20)
    deposit = Deposit(tmp_path, "csv")
    deposit.rows("hostStatuses", lambda old: [r for r in old if r[0] != old[0][0]] + old[:1] * rows)
    roid = deposit.table("hostStatuses").read_text().splitlines()[-1].split(",")[0]
    deposit.rows("hostAddresses", lambda old: [row for row in old if row[0] != roid])
    report = verify(deposit.xml)
    assert report.ok
    assert [f.severity for f in report.findings if f.code == "RDE_CONTENT_LIMIT_EXCEEDED"] == expected
