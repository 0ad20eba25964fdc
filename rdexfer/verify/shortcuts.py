"""Cheap queries that prove that there is no fault, so that the query that lists faults need not run.

None of them adds a finding. Where one proves nothing, the caller runs the exact query.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from rdexfer.verify.dataset import Dataset
from rdexfer.verify.tables import DatasetTable

PARENTS_PER_JOIN = 245_760  # two of DuckDB's row groups; their hash table never spills
SAMPLE_EVERY = 4096


def may_repeat(dataset: Dataset, rows: str, columns: str, most: int = 1) -> bool:
    """Return False only if no value of `columns` is in more than `most` of `rows`.

    Equal values have equal hashes, and sorting those takes less time and memory than grouping the values.
    """
    hashes = f"SELECT hash({columns}) AS h FROM {rows}"
    return bool(dataset.execute(f"FROM ({hashes}) QUALIFY h = lag(h, {most}) OVER (ORDER BY h) LIMIT 1"))


@dataclass
class ChildMatches:
    """What is proven about child tables, each given by its number."""

    without_orphans: set[int] = field(default_factory=set)
    for_every_parent: set[int] = field(default_factory=set)


def match_children(
    dataset: Dataset, parents: DatasetTable, column: str, children: Sequence[DatasetTable]
) -> ChildMatches:
    """Join all of `children` to `parents` at once. No value of the parents' `column` may repeat.

    Child files that are in their parents' order are joined a range of parents at a time. A row that is out
    of place then finds no parent, so nothing is proven for its table.
    """
    samples = _sample_parents(dataset, parents, column, children)
    ordered = [child for child in children if child.number in samples]
    others = [child for child in children if child.number not in samples]
    joins = [(range(parents.rows), [(child, range(child.rows)) for child in others])] if others else []
    for start in range(0, parents.rows if ordered else 0, PARENTS_PER_JOIN):
        span = range(start, min(start + PARENTS_PER_JOIN, parents.rows))
        joins.append((span, [(child, _rows_for(span, samples[child.number])) for child in ordered]))

    matched_rows: Counter[int] = Counter()
    matched_parents: Counter[int] = Counter()
    for span, parts in joins:
        keys = " UNION ALL ".join(
            f"SELECT {child.number}::INTEGER AS child, key FROM {child} WHERE {_within(rowids)}"
            for child, rowids in parts
        )
        known = f"SELECT {column} AS key, rowid AS parent FROM {parents} WHERE {_within(span)}"
        distinct = f"bit_count(bitstring_agg(parent, {span.start}, {span.stop}))"
        joined = f"({keys}) LEFT JOIN ({known}) USING (key)"
        for number, rows, with_rows in dataset.execute(
            f"SELECT child, count(parent), coalesce({distinct}, 0) FROM {joined} GROUP BY child"
        ):
            matched_rows[number] += rows
            matched_parents[number] += with_rows
    return ChildMatches(
        {child.number for child in children if matched_rows[child.number] == child.rows},
        {child.number for child in children if matched_parents[child.number] == parents.rows},
    )


def _sample_parents(
    dataset: Dataset, parents: DatasetTable, column: str, children: Sequence[DatasetTable]
) -> dict[int, list[int]]:
    """Return the parent's rowid for each sampled row, for the child tables whose samples are in order."""
    if parents.rows <= PARENTS_PER_JOIN:
        return {}
    sampled = " UNION ALL ".join(
        f"SELECT {child.number} AS child, rowid AS own, key FROM {child} WHERE rowid % {SAMPLE_EVERY} = 0"
        for child in children
    )
    found = dict(
        dataset.execute(f"""
            SELECT child, list(p.rowid ORDER BY own) FROM {parents} p JOIN ({sampled}) c ON c.key = p.{column}
            GROUP BY child""")
    )
    return {
        child.number: rowids
        for child in children
        if len(rowids := found.get(child.number, [])) == len(range(0, child.rows, SAMPLE_EVERY))
        and rowids == sorted(rowids)
    }


def _rows_for(parents: range, samples: list[int]) -> range:
    """Return the rowids between which an ordered child table has the rows of `parents`."""
    first, last = bisect_left(samples, parents.start) - 1, bisect_left(samples, parents.stop)
    return range(max(first, 0) * SAMPLE_EVERY, last * SAMPLE_EVERY)


def _within(rowids: range) -> str:
    return f"rowid >= {rowids.start} AND rowid < {rowids.stop}"
