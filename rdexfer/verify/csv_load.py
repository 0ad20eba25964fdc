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
from rdexfer.model.keys import comparable_sql, compound_digest_sql, token_sql
from rdexfer.model.namespaces import local_name
from rdexfer.model.profile_objects import ProfileType
from rdexfer.model.relations import Relations, property_columns
from rdexfer.reader.csv_files import MAX_ROW_CHARACTERS
from rdexfer.verify.csv_file import CsvByteStats, Prepared, prepare
from rdexfer.verify.csv_plan import CsvColumn, CsvPlan, make_plan
from rdexfer.verify.csv_types import collapses_whitespace, faults, surely_valid
from rdexfer.verify.csv_values import CsvValueChecks
from rdexfer.verify.dataset import BATCH_ROWS, Dataset
from rdexfer.verify.loose_children import ROW_KEY, row_key_of
from rdexfer.verify.profile_objects import properties_digest, property_column
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.sql import MIN_BUFFER_BYTES, buffer_bytes, key_of, path_literal, quoted
from rdexfer.verify.tables import DatasetTable, Role
from rdexfer.verify.xml_fragment import NOT_UTC

_SURE = "-"

DUCKDB_SEPARATOR = re.compile(r"[!#-\[\]-~\t]")  # a file with any other is left to Python's reader


def load_csv(job: VerifyRun, dataset: Dataset, definitions: Sequence[Definition]) -> bool:
    """Check and load the CSV files. Return False if some rows could not be read."""
    relations = Relations(definitions, job.profile.with_defaults, job.options.object_keys)
    dataset.profile_objects.types |= {kind.name: kind for kind in relations.profile_types}
    whole, checks = True, CsvValueChecks(dataset)
    work: list[tuple[int, CsvPlan, CsvFile]] = []
    for definition in definitions:
        try:
            plan = make_plan(job, definition, relations)
            checks.check_definition(plan)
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
                    _load(dataset, plan, prepared, checks)
            except FatalFinding as refusal:
                job.findings.add(refusal.finding)
                prepared.readable = False
            whole &= prepared.readable
            prepared.path.unlink(missing_ok=True)
    if whole:
        checks.report()
    return whole


def _load(dataset: Dataset, plan: CsvPlan, prepared: Prepared, checks: CsvValueChecks) -> None:
    table = _table(dataset, plan)
    values = _values(plan, table, dataset.tld) | checks.columns(plan, table)
    first = table.rows
    if not _load_directly(dataset, plan, prepared, table, values):
        prepared.rewrite(dataset.job)
        source = _source(dataset.job, plan, prepared, ",", MIN_BUFFER_BYTES // 4)
        dataset.insert(table, "csv", values, source, prepared.file.reference)
    checks.note_loaded(plan, table, first)
    start = first
    in_doubt = f"SELECT rowid, key, doubts FROM {table} WHERE doubts IS NOT NULL"
    while rows := dataset.execute(f"{in_doubt} AND rowid >= {start} LIMIT {BATCH_ROWS}"):
        unpacked = [(rowid, key, _unpack_doubts(doubts)) for rowid, key, doubts in rows]
        invalid = _report_values(dataset.job, plan, prepared, unpacked, first)
        _mask(dataset, plan, table, invalid)
        start = rows[-1][0] + 1


def _mask(dataset: Dataset, plan: CsvPlan, table: DatasetTable, invalid: dict[int, list[int]]) -> None:
    """Replace invalid identifiers by digests, since one may be another column's value, such as an address."""
    columns = {field.name: column for field, column in plan.identifiers if field.name in table.fields}
    for name, column in (columns | {"key": plan.key_column}).items():
        if column is not None and table.stores(name) and (rowids := invalid.get(column)):
            masked = f"'(invalid ' || left(sha256({name}), 16) || ')'"
            dataset.execute(f"UPDATE {table} SET {name} = {masked} WHERE rowid IN (SELECT unnest({rowids}))")


def _load_directly(
    dataset: Dataset, plan: CsvPlan, prepared: Prepared, table: DatasetTable, values: dict[str, str]
) -> bool:
    """Let DuckDB read a regular file. Return False for any other, which is left to Python's reader."""
    sep, shape, width = plan.definition.sep, prepared.shape, len(plan.columns)
    if shape.irregular or shape.has_controls or not DUCKDB_SEPARATOR.fullmatch(sep):
        return False
    source = _source(dataset.job, plan, prepared, sep, MAX_ROW_CHARACTERS // 2)

    def has_every_field(rows: int) -> bool:
        """Count the separators, since DuckDB silently drops empty fields past the last."""
        return shape.separators == rows * (width - 1)

    try:
        return dataset.insert(table, "csv", values, source, prepared.file.reference, has_every_field)
    except (duckdb.InvalidInputException, duckdb.NotImplementedException):
        return False


def _table(dataset: Dataset, plan: CsvPlan) -> DatasetTable:
    definition, kind = plan.definition, plan.kind
    if kind and plan.role in (Role.OBJECT, Role.DELETE):
        if not isinstance(kind, ProfileType):
            return dataset.objects_table(kind) if plan.role is Role.OBJECT else dataset.deletes_table(kind)
        table = dataset.table(kind.name, plan.role, map(property_column, property_columns(definition)))
        dataset.profile_objects.add_csv_table(table, definition)
        return table
    own = definition.kind
    fields = [field.name for field in own.fields if field.table == definition.name] if own else []
    if plan.row_key is not None:
        fields.append(ROW_KEY)
    return dataset.table(kind.name if kind else definition.uri, plan.role, fields, definition.name, plan.link)


def _key(plan: CsvPlan, values: dict[str, str], tld: str | None) -> str:
    """Return SQL for the key of a row's object. `ProfileObjects.settle` fills in that of a profile's."""
    kind, link = plan.kind, plan.link
    if link is None:
        return "NULL" if kind is None or isinstance(kind, ProfileType) else key_of(kind, values, tld)
    parts = {name: token_sql(f"v{i}") for name, i in zip(link.fields, link.columns, strict=True)}
    if kind is None:
        return compound_digest_sql(list(parts.values()))
    if isinstance(kind, ProfileType):
        return properties_digest(kind, parts)
    return comparable_sql(f"v{link.columns[0]}", kind.field(link.fields[0]).form)


def _values(plan: CsvPlan, table: DatasetTable, tld: str | None) -> dict[str, str]:
    """Return SQL for the table's columns. `doubts` has the values that libxml2 must validate."""
    definition = plan.definition
    values = {field.name: comparable_sql(f"v{column}", field.form) for field, column in plan.identifiers}
    key = _key(plan, values, tld)
    if isinstance(plan.kind, ProfileType):
        columns = property_columns(definition)
        values |= {property_column(name): token_sql(f"v{column}") for name, column in columns.items()}
    if plan.row_key is not None:
        parts = (
            None if i is None else comparable_sql(f"v{i}", form_of(definition, i))
            for i in plan.row_key.values()
        )
        values[ROW_KEY] = row_key_of(definition.name, parts)
    sure = [f"sure{number}" for number in range(len(plan.columns))]
    # One string is much cheaper to store than a list, even where it is NULL.
    doubts = ", ".join(
        f"CASE WHEN {name} THEN '{_SURE}' ELSE hex(coalesce(v{i}, '')) END" for i, name in enumerate(sure)
    )
    return {name: value for name, value in values.items() if name in table.fields} | {
        "key": key,
        "doubts": f"CASE WHEN NOT ({' AND '.join(sure)}) THEN concat_ws(',', {doubts}) END",
    }


def _unpack_doubts(doubts: str) -> list[str | None]:
    """Return each column's value, "" if it is empty, or None if SQL has shown it to be valid."""
    return [None if part == _SURE else bytes.fromhex(part).decode() for part in doubts.split(",")]


def read_csv(path: Path, width: int, sep: str, max_row_bytes: int, buffer: int = MIN_BUFFER_BYTES) -> str:
    """Return SQL that reads RFC 4180 and guesses nothing."""
    columns = {f"c{i}": "VARCHAR" for i in range(width)}
    return f"""read_csv({path_literal(path)}, columns = {columns}, delim = {quoted(sep)}, quote = '"',
        escape = '"', header = false, auto_detect = false, strict_mode = true, compression = 'none',
        hive_partitioning = false, buffer_size = {buffer}, max_line_size = {max_row_bytes})"""


def _source(job: VerifyRun, plan: CsvPlan, prepared: Prepared, sep: str, max_row_bytes: int) -> str:
    shape, numbered = prepared.shape, list(enumerate(plan.columns))
    values = ", ".join(f"{_value(column, f'c{i}', shape)} AS v{i}" for i, column in numbered)
    sure = ", ".join(f"{_sure(column, f'v{i}', shape)} AS sure{i}" for i, column in numbered)
    buffer = buffer_bytes(prepared.path, job.options.memory_mb)
    rows = read_csv(prepared.path, len(numbered), sep, max_row_bytes, buffer)
    # With one column, a blank line is read as a row.
    not_blank = "WHERE v0 IS NOT NULL" if len(numbered) == 1 else ""
    return f"(SELECT *, {sure} FROM (SELECT {values} FROM {rows}) {not_blank})"


def _value(column: CsvColumn, written: str, shape: CsvByteStats) -> str:
    """Return SQL for the value as its type reads it, or NULL if it is empty."""
    if not shape.has_whitespace:
        return written
    collapsed = f"nullif({token_sql(written)}, '')"
    if collapses_whitespace(column.type):
        untidy = f"regexp_matches({written}, '^ |  | $|[\\t\\r\\n]')"
        # With a stray quote, it is not known what is inside quotes.
        if not (shape.has_other_whitespace or shape.irregular):
            untidy = f"contains({written}, ' ') AND {untidy}"
        return f"CASE WHEN {untidy} THEN {collapsed} ELSE {written} END"
    return f"CASE WHEN {written} >= '!' OR {collapsed} IS NOT NULL THEN {written} END"


def _sure(column: CsvColumn, value: str, shape: CsvByteStats) -> str:
    test = surely_valid(column.type, value)
    if shape.has_controls:
        test += f" AND NOT regexp_matches({value}, '[\\x00-\\x1f\\x{{fffe}}\\x{{ffff}}]')"
    if column.required:
        return f"({value} IS NOT NULL AND coalesce({test}, false))"
    return f"({value} IS NULL OR coalesce({test}, false))"


def _report_values(
    job: VerifyRun, plan: CsvPlan, prepared: Prepared, rows: list[tuple[Any, ...]], first: int
) -> dict[int, list[int]]:
    """Validate the values that SQL left open, and return the rowids of each column's invalid values."""
    invalid: dict[int, list[int]] = {}
    wrong = [
        faults(job.profile, column.type.name, {doubts[i] for _, _, doubts in rows if doubts[i]})
        for i, column in enumerate(plan.columns)
    ]
    kind = plan.kind if plan.key_column is not None else None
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
