"""Reads the objects of the CSV model as batches, in bounded memory.

DuckDB gives each child row the position of its parent, and writes the spools of `csv_spools`. It is closed
before the first batch is read.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import duckdb

from rdexfer.model.csv_definitions import CsvFile, Definition
from rdexfer.model.findings import FatalFinding
from rdexfer.model.keys import comparable, comparable_sql, token_sql
from rdexfer.model.objects import Comparison, ObjectType, Property
from rdexfer.reader import csv_files, csv_records
from rdexfer.reader.csv_quoting import fields_as_written
from rdexfer.reader.csv_records import columns_by_property, link_of, table_of
from rdexfer.verify.child_rows import over_limit, too_many_child_rows
from rdexfer.verify.csv_file import CsvByteStats
from rdexfer.verify.csv_load import DUCKDB_SEPARATOR, read_csv
from rdexfer.verify.csv_spools import (
    EMPTY,
    ESCAPES,
    SEPARATOR,
    SpooledBatch,
    TableSpool,
    cut_batches,
    escape,
)
from rdexfer.verify.dataset import Dataset, open_dataset
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.sql import quoted, read_spool
from rdexfer.verify.tables import DatasetTable, Role

_MAX_LINE_BYTES = 16 * csv_files.MAX_ROW_CHARACTERS  # a row and its keys, in the longest UTF-8


def spool_objects(
    job: VerifyRun,
    kind: ObjectType,
    definitions: Sequence[Definition],
    properties: Sequence[Property],
    folder: Path,
) -> list[SpooledBatch]:
    """Write the objects in `definitions` to spools in the empty `folder`, and return where each batch is.

    The objects are of the type `kind`, and stay in the order of the parent files. A child row belongs to
    every parent that has its value of the first key field that the child has. An empty field is read as
    None, except that a property that `may_be_empty` is "" if its field has quotes or spaces.

    Raises `FatalFinding` if a file cannot be read.
    """
    by_table: dict[str | None, list[Definition]] = {None: []}
    for definition in definitions:
        table = table_of(kind, definition)
        if table is None or any(each.csv and each.table == table for each in properties):
            by_table.setdefault(table, []).append(definition)
    children = [each for table, own in by_table.items() if table for each in own]
    links = sorted({link_of(kind, each) for each in children})
    spools: list[TableSpool] = []
    tables: list[DatasetTable] = []
    with open_dataset(job) as dataset:
        for table, own in by_table.items():
            columns = [columns_by_property(kind, each, properties) for each in own]
            names = tuple(dict.fromkeys(name for each in columns for name in each))
            spools.append(TableSpool(table, folder / f"{len(spools)}.rows", names))
            key_names = [f"by_{link}" for link in links]
            role = Role.CHILD if table else Role.OBJECT
            tables.append(dataset.table(kind.name, role, ("packed", *key_names), table or ""))
            for definition, found in zip(own, columns, strict=True):
                keys = [kind.field(link) for link in ([link_of(kind, definition)] if table else links)]
                layout = _RowLayout(
                    definition,
                    {f"by_{key.name}": (definition.column(key.csv), key.form) for key in keys},
                    [(found.get(name), kind.by_name[name].may_be_empty) for name in names],
                )
                for file in definition.files:
                    _load(dataset, tables[-1], layout, file, folder / "input")
        keyed = [(child, f"coalesce({', '.join(_key_columns(child))})") for child in tables[1:]]
        if finding := too_many_child_rows(dataset, keyed):
            raise FatalFinding(finding)
        parents = tables[0]
        _write_spool(dataset, f"SELECT concat(rowid, packed) FROM {parents}", spools[0].path)
        dataset.execute("SET preserve_insertion_order = false")
        for spool, child in zip(spools[1:], tables[1:], strict=True):
            _spool_children(dataset, parents, child, spool.path)
    ends = [*(start for start, _ in parents.files[1:]), parents.rows]
    files = [(name, range(start, end)) for (start, name), end in zip(parents.files, ends, strict=False)]
    return list(cut_batches(spools, files))


@dataclass(frozen=True)
class _RowLayout:
    """Where the rows of one definition have the keys and the values. A missing column is None."""

    definition: Definition
    keys: dict[str, tuple[int | None, Comparison]]  # by the name of the dataset's column
    values: list[tuple[int | None, bool]]  # each with whether it may be empty

    def as_sql(self, has_whitespace: bool) -> dict[str, str]:
        """Return SQL for the keys and the packed values of a row that has no control characters."""
        selected = {}
        for name, (column, form) in self.keys.items():
            key = "''" if column is None else f"coalesce(c{column}, '')"
            if has_whitespace:
                key = f"CASE WHEN regexp_matches({key}, '[ \\t\\r\\n]') THEN {token_sql(key)} ELSE {key} END"
            selected[name] = comparable_sql(key, form)
        parts = ["''"]
        for column, may_be_empty in self.values:
            parts.append(quoted(SEPARATOR))
            if column is not None:
                value = f"c{column}"
                parts.append(f"if({value} = '', {quoted(EMPTY)}, {value})" if may_be_empty else value)
        packed = f"concat({', '.join(parts)})"
        if has_whitespace:
            for line_break in "\r\n":
                packed = f"replace({packed}, chr({ord(line_break)}), {quoted(ESCAPES[line_break])})"
        return selected | {"packed": packed}

    def as_line(self, row: list[str], text: str) -> str:
        """Return any row's keys and packed values as a line with tabs. `text` is the row as written."""
        written = fields_as_written(text, row) if '""' in text else row
        keys = (
            "" if column is None else comparable([row[column]], form)[0]
            for column, form in self.keys.values()
        )
        parts = [""]
        for column, may_be_empty in self.values:
            if column is None:
                parts.append("")
            elif may_be_empty and written[column] and not row[column]:
                parts.append(EMPTY)
            else:
                parts.append(escape(row[column]))
        return "\t".join(("row", *map(escape, keys), SEPARATOR.join(parts))) + "\n"


def _load(dataset: Dataset, table: DatasetTable, layout: _RowLayout, file: CsvFile, path: Path) -> None:
    """Add the rows of `file` to `table`, by way of a copy at `path`."""
    if not _load_directly(dataset, table, layout, file, path):
        _load_row_by_row(dataset, table, layout, file, path)
    path.unlink()


def _utf8_chunks(job: VerifyRun, file: CsvFile) -> Iterator[bytes]:
    for chunk in csv_files.utf8_chunks(csv_files.plain_chunks(job.xml.parent, file), file):
        job.advance()
        yield chunk


def _load_directly(
    dataset: Dataset, table: DatasetTable, layout: _RowLayout, file: CsvFile, path: Path
) -> bool:
    """Let DuckDB read a regular file. Return False for any other, which is left to Python's reader."""
    sep, width = layout.definition.sep, len(layout.definition.fields)
    if not width or not DUCKDB_SEPARATOR.fullmatch(sep):
        return False
    shape = CsvByteStats(sep.encode())
    with path.open("wb") as copy:
        for chunk in _utf8_chunks(dataset.job, file):
            shape.take(chunk)
            copy.write(chunk)
    if shape.irregular or shape.has_controls:
        return False
    source = read_csv(path, width, sep, csv_files.MAX_ROW_CHARACTERS // 2)
    source = source.removesuffix(")") + ", allow_quoted_nulls = false)"
    if width == 1:  # a blank line is then read as a row
        source += " WHERE trim(c0, ' \t') <> ''"

    def has_every_field(rows: int) -> bool:
        """Count the separators, since DuckDB silently drops empty fields past the last."""
        return shape.separators == rows * (width - 1)

    with suppress(duckdb.InvalidInputException, duckdb.NotImplementedException):
        values = layout.as_sql(shape.has_whitespace)
        return dataset.insert(table, "csv", values, source, file.reference, has_every_field)
    return False


def _load_row_by_row(
    dataset: Dataset, table: DatasetTable, layout: _RowLayout, file: CsvFile, path: Path
) -> None:
    lines: list[str] = []
    rows = csv_files.parse_rows(_utf8_chunks(dataset.job, file), layout.definition, file, lines)
    with path.open("w", encoding="utf-8", newline="") as out:
        out.writelines(layout.as_line(row, "".join(lines)) for row in rows)
    names = (*layout.keys, "packed")
    # The first column keeps a line from being blank, or from starting with a byte order mark.
    source = read_spool(path, dict.fromkeys(("mark", *names), "VARCHAR"), "\t", _MAX_LINE_BYTES)
    dataset.insert(table, "csv", {name: f"coalesce({name}, '')" for name in names}, source, file.reference)


def _spool_children(dataset: Dataset, parents: DatasetTable, children: DatasetTable, path: Path) -> None:
    """Write the rows of `children` that have a parent, in the order of the parents and then in their own."""
    if not children.rows:
        path.touch()
        return
    joined = " UNION ALL ".join(
        f"SELECT p.rowid AS parent, c.rowid AS own, c.packed FROM {children} c JOIN {parents} p USING ({key})"
        for key in _key_columns(children)
    )
    # Parents with the same key multiply the rows, which must not fill the disk.
    limit = 2 * children.rows + csv_records.MAX_CHILD_ROWS
    query = f"SELECT concat(parent, packed) FROM ({joined} LIMIT {limit + 1}) ORDER BY parent, own"
    if _write_spool(dataset, query, path) > limit:
        raise FatalFinding(
            over_limit(children, f"too many child rows belong to more than one {children.kind}")
        )
    dataset.execute(f"DROP TABLE {children}")


def _key_columns(table: DatasetTable) -> list[str]:
    return sorted(table.filled - {"packed"})


def _write_spool(dataset: Dataset, query: str, path: Path) -> int:
    """Write each row of `query` as a line, and return their number."""
    options = "FORMAT csv, HEADER false, QUOTE '', ESCAPE '', COMPRESSION 'none'"
    [(rows,)] = dataset.execute(f"COPY ({query}) TO {quoted(str(path.absolute()))} ({options})")
    return int(rows)
