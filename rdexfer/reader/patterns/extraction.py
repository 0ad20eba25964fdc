"""Turns what an expression has matched into columns. The work is done on whole lists, not on each object."""

import re
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

from rdexfer.reader.batches import ChildRows, Column, Columns
from rdexfer.reader.patterns.compiler import SPACE, PatternPlan, RowsGroup, TagGroup, TextGroup

Normalize = Callable[[str | None], str]

_BETWEEN = "\x00"  # XML cannot hold it
_ATTRIBUTE = re.compile(rf"""{SPACE}([\w:.-]+)=(?:"([^"]*)"|'([^']*)')""")
_REFERENCE = re.compile("&(#x|#|)([^;]+);")
_ENTITIES = {"amp": "&", "lt": "<", "gt": ">", "quot": '"', "apos": "'"}


def extract(
    plan: PatternPlan, parts: list[Any], normalize: Normalize, has_references: bool
) -> tuple[Columns, dict[str, ChildRows]]:
    """Return the columns and the child tables for `parts`, which is what the plan's `split` returned.

    `normalize` may only remove padding. `has_references` is False if the text has no "&".
    """
    columns: Columns = {}
    tables: dict[str, ChildRows] = {}
    for number, group in enumerate(plan.groups, 1):
        if group is None:
            continue
        matched = parts[number :: len(plan.groups) + 1]
        if isinstance(group, TextGroup):
            _add(columns, group.property, _decoded(matched, group, normalize, has_references))
        elif isinstance(group, TagGroup):
            for name, column in _from_tags(group, matched).items():
                _add(columns, name, column)
        elif any(matched):
            rows = _rows(group, matched, normalize, has_references)
            tables[group.table] = tables[group.table].merged(rows) if group.table in tables else rows
    return columns, tables


def _add(columns: Columns, name: str, column: Column) -> None:
    """Add a property's values. Where several groups can have it, the first that matched counts."""
    if name not in columns:
        columns[name] = column
    elif column.count(None) < len(column):
        columns[name] = [
            old if old is not None else new for old, new in zip(columns[name], column, strict=True)
        ]


def _decoded(column: Column, group: TextGroup, normalize: Normalize, has_references: bool) -> Column:
    if has_references and group.may_have_references and "&" in "".join(filter(None, column)):
        column = [_REFERENCE.sub(_character, value) if value and "&" in value else value for value in column]
    if group.may_have_padding:
        together = _BETWEEN.join(["", *filter(None, column), ""])
        if "  " in together or f" {_BETWEEN}" in together or f"{_BETWEEN} " in together:
            column = [normalize(value) if value and " " in value else value for value in column]
    return column


def _character(reference: re.Match[str]) -> str:
    form, name = reference.groups()
    return chr(int(name, 16 if form == "#x" else 10)) if form else _ENTITIES[name]


def _from_tags(group: TagGroup, matched: Sequence[str | None]) -> Columns:
    """Read start tags. Few of them differ, so each is parsed once."""
    parsed = {
        text: {name: double or single for name, double, single in _ATTRIBUTE.findall(text)}
        for text in set(matched)
        if text is not None
    }
    values: dict[str, dict[str | None, str | None]] = {}
    for attribute, name, default in group.attributes:
        values[name] = {text: found.get(attribute, default) for text, found in parsed.items()}
    for name, where in group.presences:
        values[name] = {
            text: "1" for text, found in parsed.items() if not where or found.get(where[0]) == where[1]
        }
    return {name: list(map(by_text.get, matched)) for name, by_text in values.items()}


def _rows(group: RowsGroup, runs: list[Any], normalize: Normalize, has_references: bool) -> ChildRows:
    """Return the rows in `runs`, which has the text of each parent's elements."""
    parts = group.plan.pattern.split(_BETWEEN.join([run or "" for run in runs]))
    # Only separators are left before each row: one for each parent that has ended since the last row.
    parents = list(accumulate(map(len, parts[: -1 : len(group.plan.groups) + 1])))
    columns, inner_tables = extract(group.plan, parts, normalize, has_references)
    rows = ChildRows(parents, columns)
    return _with_inner_rows(rows, inner_tables[group.table]) if inner_tables else rows


def _with_inner_rows(outer: ChildRows, inner: ChildRows) -> ChildRows:
    """Replace each row that contains others by those, which get its values too."""
    containing = set(inner.parents)
    alone = [row for row in range(len(outer.parents)) if row not in containing]
    rows = inner.merged(ChildRows(alone, {}))
    copied = outer.taken(rows.parents)
    return ChildRows(copied.parents, rows.columns | copied.columns)
