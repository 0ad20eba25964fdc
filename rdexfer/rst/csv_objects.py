"""Objects of the CSV model. Sorting brings each parent row and its child rows together."""

import json
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, groupby, islice
from operator import itemgetter

from rdexfer.model import codes
from rdexfer.model.csv_definitions import CsvFile, Definition
from rdexfer.model.findings import FatalFinding
from rdexfer.model.namespaces import tag
from rdexfer.model.objects import Comparison, ObjectType
from rdexfer.reader import csv_files
from rdexfer.rst.objects import PROPERTIES, Object, tidy
from rdexfer.verify.csv_file import CsvByteStats
from rdexfer.verify.dataset import BATCH_ROWS, open_dataset
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.sql import read_spool

MAX_CHILD_ROWS = 100_000  # of one object
_MAX_LINE_BYTES = 32 * csv_files.MAX_ROW_CHARACTERS  # a row and its key, with every character escaped

# The key, the number of the `_Source`, the row's number, and the source's properties.
_Row = tuple[str, int, int, list[str]]


class _Source:
    """A file, and the columns in it that have properties."""

    def __init__(
        self, kind: ObjectType, definition: Definition, file: CsvFile, unwanted: Collection[str]
    ) -> None:
        self.definition, self.file = definition, file
        self.is_parent = definition.name == kind.tables[0].name
        table = None if self.is_parent else definition.name
        wanted = [p for p in PROPERTIES[kind.name] if p.csv and p.table == table and p.name not in unwanted]
        self.names = [p.name for p in wanted]
        self._columns = [definition.column(tag(p.csv or "")) for p in wanted]
        self._key = kind.field(kind.key[0])

    def rows(self, job: VerifyRun, number: int) -> Iterator[_Row]:
        key_column, is_name = self.definition.column(self._key.csv), self._key.form is Comparison.DNS_NAME
        for line, row in enumerate(csv_files.read_rows(job.xml.parent, self.definition, self.file), 1):
            key = "" if key_column is None else tidy(row[key_column])
            values = ["" if column is None else tidy(row[column]) for column in self._columns]
            yield key.lower() if is_name else key, number, line, values
            if not line % BATCH_ROWS:
                job.advance()


def csv_objects(
    job: VerifyRun, kind: ObjectType, definitions: Sequence[Definition], unwanted: Collection[str]
) -> Iterator[Object]:
    """`definitions` are those of `kind`. Raises `FatalFinding` if a file cannot be read."""
    sources = [_Source(kind, d, file, unwanted) for d in definitions for file in d.files]
    sources = sorted((source for source in sources if source.names), key=lambda source: source.is_parent)
    rows: Iterator[_Row] = chain.from_iterable(source.rows(job, n) for n, source in enumerate(sources))
    if not all(source.is_parent for source in sources):
        few = list(islice(rows, BATCH_ROWS))
        rows = iter(sorted(few)) if len(few) < BATCH_ROWS else _sorted_on_disk(job, chain(few, rows))
    for _, family in groupby(rows, itemgetter(0)):
        children: dict[str, list[str]] = {}
        for count, (_, number, line, values) in enumerate(family):
            source = sources[number]
            if source.is_parent:
                own = {name: [value] for name, value in zip(source.names, values, strict=True)}
                yield Object(kind, "csv", own | children, source.file.reference, line)
            elif count < MAX_CHILD_ROWS:
                for name, value in zip(source.names, values, strict=True):
                    children.setdefault(name, []).append(value)
            else:
                message = f"one {kind.name} has more than {MAX_CHILD_ROWS} child rows"
                raise FatalFinding(codes.CONTENT_LIMIT_EXCEEDED.finding(message, file=source.file.reference))


def _sorted_on_disk(job: VerifyRun, rows: Iterator[_Row]) -> Iterator[_Row]:
    spool, encode = job.scratch / "rows", json.encoder.encode_basestring_ascii
    with open(spool, "w", encoding="ascii") as out:
        out.writelines(
            f"{encode(key)}\t{number}\t{line}\t[{','.join(map(encode, values))}]\n"
            for key, number, line, values in rows
        )
    columns = {"key": "VARCHAR", "source": "INTEGER", "line": "BIGINT", "properties": "VARCHAR"}
    query = "FROM " + read_spool(spool, columns, "\t", _MAX_LINE_BYTES) + " ORDER BY key, source, line"
    with open_dataset(job) as dataset:
        for batch in dataset.batches(query):
            decoded = json.loads(f"[{','.join(row[3] for row in batch)}]")
            for (key, number, line, _), values in zip(batch, decoded, strict=True):
                yield key, number, line, values
    spool.unlink()


def has_stray_quote(job: VerifyRun, definition: Definition, file: CsvFile) -> bool:
    """Most readers, ours too, take a quote in an unquoted field as text. RFC 4180 section 2.5 forbids it."""
    # `CsvByteStats` follows separators of one byte only.
    sep = definition.sep.encode()
    shape = CsvByteStats(sep if len(sep) == 1 else b",")
    pending = b""
    for chunk in csv_files.utf8_chunks(csv_files.plain_chunks(job.xml.parent, file), file):
        if len(sep) > 1:
            lines, newline, pending = (pending + chunk.replace(b"\r", b"\n")).rpartition(b"\n")
            chunk = (lines + newline).replace(b",", b".").replace(sep, b",")
        shape.take(chunk)
        job.advance()
    shape.take(pending.replace(b",", b".").replace(sep, b","))
    return shape.irregular
