"""Loads a deposit's CSV files into the dataset, checking every value on the way."""

import re
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import duckdb

from rdexfer.model import codes
from rdexfer.model.child_rows import form_of
from rdexfer.model.csv_definitions import CsvFile, Definition
from rdexfer.model.findings import Code, FatalFinding, Finding
from rdexfer.model.namespaces import local_name
from rdexfer.model.objects import Field
from rdexfer.reader.csv_files import MAX_ROW_CHARACTERS
from rdexfer.verify.csv_file import CsvByteStats, Prepared, prepare
from rdexfer.verify.csv_plan import CsvColumn, CsvPlan, make_plan
from rdexfer.verify.csv_types import collapses_whitespace, faults, surely_valid
from rdexfer.verify.dataset import BATCH_ROWS, Dataset
from rdexfer.verify.loose_children import ROW_KEY, row_key_of
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.sql import key_of, normal, path_literal, quoted
from rdexfer.verify.tables import DatasetTable, Role
from rdexfer.verify.xml_fragment import NOT_UTC

_BUFFER_BYTES = 4 * 1024 * 1024


def load_csv(job: VerifyRun, dataset: Dataset, definitions: Sequence[Definition]) -> bool:
    """False if some rows could not be read, which leaves the dataset incomplete."""
    whole = True
    work: list[tuple[int, CsvPlan, CsvFile]] = []
    for definition in definitions:
        try:
            plan = make_plan(job, definition, definitions)
            work += [(len(work) + number, plan, file) for number, file in enumerate(definition.files)]
        except FatalFinding as refusal:
            job.findings.add(refusal.finding)
            whole = False

    def ready(item: tuple[int, CsvPlan, CsvFile]) -> tuple[CsvPlan, Prepared]:
        number, plan, file = item
        return plan, prepare(job, plan.definition, file, job.scratch / f"{number}.csv")

    with closing(job.map(ready, work)) as files:
        for plan, prepared in files:
            for finding in prepared.findings:
                job.findings.add(finding)
            try:
                if prepared.readable:
                    _load(dataset, plan, prepared)
            except FatalFinding as refusal:
                job.findings.add(refusal.finding)
                prepared.readable = False
            whole &= prepared.readable
            prepared.path.unlink(missing_ok=True)
    return whole


def _load(dataset: Dataset, plan: CsvPlan, prepared: Prepared) -> None:
    table = _table(dataset, plan)
    values = _values(plan, table)
    first = table.rows
    if not _load_directly(dataset, plan, prepared, table, values):
        prepared.rewrite(dataset.job)
        source = _source(plan, prepared, ",", _BUFFER_BYTES // 4)
        dataset.insert(table, "csv", values, source, prepared.file.reference)
    start = first
    in_doubt = f"SELECT rowid, key, doubts FROM {table} WHERE doubts IS NOT NULL"
    while rows := dataset.execute(f"{in_doubt} AND rowid >= {start} LIMIT {BATCH_ROWS}"):
        invalid = _judge(dataset.job, plan, prepared, rows, first)
        _mask(dataset, plan, table, invalid)
        start = rows[-1][0] + 1


def _mask(dataset: Dataset, plan: CsvPlan, table: DatasetTable, invalid: dict[int, list[int]]) -> None:
    """An invalid identifier may be another column's value, such as an address. Keep only a digest."""
    columns = {field.name: column for field, column in plan.identifiers.items() if field.name in table.fields}
    for name, column in (columns | {"key": plan.key_column}).items():
        if column is not None and (rowids := invalid.get(column)):
            masked = f"'(invalid ' || left(sha256({name}), 16) || ')'"
            dataset.execute(f"UPDATE {table} SET {name} = {masked} WHERE rowid IN (SELECT unnest({rowids}))")


def _load_directly(
    dataset: Dataset, plan: CsvPlan, prepared: Prepared, table: DatasetTable, values: dict[str, str]
) -> bool:
    """The quick way, for a regular file. Python's reader decides on any other, and names the cause."""
    sep, shape, width = plan.definition.sep, prepared.shape, len(plan.columns)
    if shape.irregular or shape.has_controls or not re.fullmatch(r"[!#-\[\]-~\t]", sep):
        return False
    source = _source(plan, prepared, sep, MAX_ROW_CHARACTERS // 2)

    def has_every_field(rows: int) -> bool:
        """DuckDB drops empty fields past the last without a word."""
        return shape.separators == rows * (width - 1)

    try:
        return dataset.insert(table, "csv", values, source, prepared.file.reference, has_every_field)
    except (duckdb.InvalidInputException, duckdb.NotImplementedException):
        return False


def _table(dataset: Dataset, plan: CsvPlan) -> DatasetTable:
    definition, kind = plan.definition, plan.definition.kind
    if kind and plan.role is Role.OBJECT:
        return dataset.objects_table(kind)
    if kind and plan.role is Role.DELETE:
        return dataset.deletes_table(kind)
    fields = [field.name for field in kind.fields if field.table == definition.name] if kind else []
    fields += [ROW_KEY] * (plan.row_key is not None)
    parent_field = plan.parent[0].name if plan.parent and kind else "key" if plan.parent else None
    name = definition.name if plan.role is Role.CHILD else ""
    return dataset.table(kind.name if kind else definition.uri, plan.role, fields, name, parent_field)


def _values(plan: CsvPlan, table: DatasetTable) -> dict[str, str]:
    """SQL for the table's columns. `doubts` has, for a row that SQL cannot pass, the values in doubt."""
    kind = plan.definition.kind
    values = {field.name: normal(field, f"v{column}") for field, column in plan.identifiers.items()}
    if plan.parent:
        key = normal(plan.parent[0], f"v{plan.parent[1]}")
    else:
        key = key_of(kind, values) if kind else values.get("id", "NULL")
    if plan.row_key is not None:
        parts = (
            None if i is None else normal(Field(name, None, None, form_of(plan.definition, i)), f"v{i}")
            for name, i in plan.row_key.items()
        )
        values[ROW_KEY] = row_key_of(plan.definition.name, parts)
    sure = [f"sure{number}" for number in range(len(plan.columns))]
    doubts = ", ".join(f"CASE WHEN NOT {name} THEN coalesce(v{i}, '') END" for i, name in enumerate(sure))
    return {name: value for name, value in values.items() if name in table.fields} | {
        "key": key,
        "doubts": f"CASE WHEN NOT ({' AND '.join(sure)}) THEN [{doubts}] END",
    }


def read_csv(path: Path, width: int, sep: str, max_row_bytes: int) -> str:
    """SQL that reads RFC 4180 and guesses nothing."""
    columns = {f"c{i}": "VARCHAR" for i in range(width)}
    return f"""read_csv({path_literal(path)}, columns = {columns}, delim = {quoted(sep)}, quote = '"',
        escape = '"', header = false, auto_detect = false, strict_mode = true, compression = 'none',
        hive_partitioning = false, buffer_size = {_BUFFER_BYTES}, max_line_size = {max_row_bytes})"""


def _source(plan: CsvPlan, prepared: Prepared, sep: str, max_row_bytes: int) -> str:
    shape, numbered = prepared.shape, list(enumerate(plan.columns))
    values = ", ".join(f"{_value(column, f'c{i}', shape)} AS v{i}" for i, column in numbered)
    sure = ", ".join(f"{_sure(column, f'v{i}', shape)} AS sure{i}" for i, column in numbered)
    rows = read_csv(prepared.path, len(numbered), sep, max_row_bytes)
    # With one column, a blank line is read as a row.
    not_blank = "WHERE v0 IS NOT NULL" if len(numbered) == 1 else ""
    return f"(SELECT *, {sure} FROM (SELECT {values} FROM {rows}) {not_blank})"


def _value(column: CsvColumn, written: str, shape: CsvByteStats) -> str:
    """SQL for the value as its type reads it, or NULL if it is empty."""
    if not shape.has_whitespace:
        return written
    collapsed = f"nullif(trim(regexp_replace({written}, '[ \\t\\r\\n]+', ' ', 'g'), ' '), '')"
    if collapses_whitespace(column.type):
        untidy = f"regexp_matches({written}, '^ |  | $|[\\t\\r\\n]')"
        return f"CASE WHEN {untidy} THEN {collapsed} ELSE {written} END"
    return f"CASE WHEN {written} >= '!' OR {collapsed} IS NOT NULL THEN {written} END"


def _sure(column: CsvColumn, value: str, shape: CsvByteStats) -> str:
    test = surely_valid(column.type, value)
    if shape.has_controls:
        test += f" AND NOT regexp_matches({value}, '[\\x00-\\x1f\\x{{fffe}}\\x{{ffff}}]')"
    return f"CASE WHEN {value} IS NULL THEN {not column.required} ELSE coalesce({test}, false) END"


def _judge(
    job: VerifyRun, plan: CsvPlan, prepared: Prepared, rows: list[tuple[Any, ...]], first: int
) -> dict[int, list[int]]:
    """Report on the rows in doubt, and return the rowids of each column's invalid values."""
    invalid: dict[int, list[int]] = {}
    wrong = [
        faults(job.profile, column.type.name, {doubts[i] for _, _, doubts in rows if doubts[i]})
        for i, column in enumerate(plan.columns)
    ]
    kind = plan.definition.kind
    for rowid, key, doubts in rows:
        number = rowid - first + 1
        found: list[tuple[Code, str]] = []
        for i, (column, value, causes) in enumerate(zip(plan.columns, doubts, wrong, strict=True)):
            if value == "":
                found.append((codes.CSV_MISSING_VALUE, f"{column.field} is required, but empty"))
            elif value in causes:
                invalid.setdefault(i, []).append(rowid)
                found.append((codes.CSV_INVALID_VALUE, f"{column.field}: {causes[value]}"))
            elif value and column.type.built_in == "dateTime" and not value.endswith("Z"):
                found.append((codes.DATE_NOT_UTC, f"{column.field}: {NOT_UTC}"))
        if len(found) > 1 and all(v == "" for c, v in zip(plan.columns, doubts, strict=True) if c.required):
            found = [(codes.CSV_MISSING_VALUE, "every required field is empty; is the row only separators?")]
        if number == 1 and found and _looks_like_header(next(prepared.rows()), plan):
            raise FatalFinding(_header_row(prepared))
        trusted = (
            key and plan.key_column is not None and doubts[plan.key_column] not in wrong[plan.key_column]
        )
        name = f"{kind.name if kind else plan.definition.name} {key if trusted else ''}".strip()
        for code, message in found:
            job.findings.add(code.finding(message, object=name, file=prepared.file.reference, line=number))
    return invalid


def _looks_like_header(row: list[str], plan: CsvPlan) -> bool:
    names = [local_name(column.field.tag).lower().removeprefix("f") for column in plan.columns]
    words = [re.sub(r"[\s_:-]", "", cell.lower()) for cell in row]
    alike = sum(name in word for name, word in zip(names, words, strict=True))
    return all(re.fullmatch(r"[a-z]+\d?", word) for word in words) and 2 * alike >= len(names)


def _header_row(prepared: Prepared) -> Finding:
    message = "row 1 looks like a header row; the CSV model has none, since the deposit defines the fields"
    return codes.INVALID_CSV.finding(message, file=prepared.file.reference, line=1)
