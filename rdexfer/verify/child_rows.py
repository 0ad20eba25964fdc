"""The limit on the child rows of one CSV object, which must fit in memory when they are joined to it."""

from collections.abc import Sequence
from dataclasses import replace

from rdexfer.model import codes
from rdexfer.model.findings import Finding, Severity
from rdexfer.reader import csv_records
from rdexfer.verify.dataset import Dataset
from rdexfer.verify.tables import DatasetTable, Role

SAMPLE_EVERY = 61  # a prime, so that it is not in step with a regular order of the rows


def too_many_child_rows(dataset: Dataset, children: Sequence[tuple[DatasetTable, str]]) -> Finding | None:
    """Return a finding if one object is over the limit. Each table comes with SQL for its parents' key."""
    limit = csv_records.MAX_CHILD_ROWS
    if sum(table.rows for table, _ in children) <= limit:
        return None
    rows = " UNION ALL ".join(
        f"SELECT {key} AS key, {number} AS origin FROM {table}"
        for number, (table, key) in enumerate(children)
        if table.rows
    )
    # Counting by a few buckets of keys is much cheaper, and nearly always settles it.
    if not dataset.execute(
        f"SELECT 1 FROM ({rows}) GROUP BY hash(key) % 8192 HAVING count(*) > {limit} LIMIT 1"
    ):
        return None
    found = dataset.execute(
        f"SELECT max(origin) FROM ({rows}) GROUP BY key HAVING count(*) > {limit} LIMIT 1"
    )
    if not found:
        return None
    table, _ = children[found[0][0]]
    return over_limit(table, f"one {table.kind} has more than {limit} child rows")


def over_limit(table: DatasetTable, message: str) -> Finding:
    """Return the finding that a child table is over a limit."""
    return codes.CONTENT_LIMIT_EXCEEDED.finding(message, file=table.files[0][1])


def warn_of_too_many_child_rows(dataset: Dataset) -> None:
    """Add a warning for each type with an object over the limit. Such a deposit is still valid."""
    for kind in dataset.job.format.kinds:
        standard = {table.name for table in kind.tables}
        children = [table for table in dataset.own(kind, Role.CHILD) if table.name in standard]
        if not _seems_crowded(dataset, children):
            continue
        if finding := too_many_child_rows(dataset, [(table, "key") for table in children]):
            message = f"{finding.message}, so commands that join the rows cannot read the deposit"
            dataset.job.findings.add(replace(finding, severity=Severity.WARNING, message=message))


def _seems_crowded(dataset: Dataset, children: Sequence[DatasetTable]) -> bool:
    """Tell from a sample whether an object has half the limit. Counting all rows would slow verification."""
    limit = csv_records.MAX_CHILD_ROWS
    if sum(table.rows for table in children) <= limit:
        return False
    sample = " UNION ALL ".join(
        f"SELECT key FROM {each} WHERE rowid % {SAMPLE_EVERY} = 0" for each in children
    )
    half = limit // SAMPLE_EVERY // 2
    return bool(dataset.execute(f"SELECT 1 FROM ({sample}) GROUP BY key HAVING count(*) >= {half} LIMIT 1"))
