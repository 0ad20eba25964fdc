"""Reads CSV files for the suite: their records in bounded memory, and their quoting."""

import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from rdexfer.model.csv_definitions import CsvFile, Definition
from rdexfer.model.objects import ObjectType, Property
from rdexfer.reader import csv_files
from rdexfer.reader.csv_records import KeyedRow, read_csv_records
from rdexfer.reader.records import Record
from rdexfer.verify.csv_file import CsvByteStats
from rdexfer.verify.dataset import BATCH_ROWS, open_dataset
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.sql import read_spool

_MAX_LINE_BYTES = 32 * csv_files.MAX_ROW_CHARACTERS  # a row and its key, with every character escaped


def csv_records(
    job: VerifyRun, kind: ObjectType, definitions: Sequence[Definition], properties: Sequence[Property]
) -> Iterator[Record]:
    """Return the records in `definitions`, and sort on disk if they are many. See `read_csv_records`."""

    def sort(rows: Iterator[KeyedRow]) -> Iterable[KeyedRow]:
        first = list(islice(rows, BATCH_ROWS))
        return sorted(first) if len(first) < BATCH_ROWS else _sorted_on_disk(job, chain(first, rows))

    return read_csv_records(job.xml.parent, kind, definitions, properties, sort=sort, alive=job.advance)


def _sorted_on_disk(job: VerifyRun, rows: Iterator[KeyedRow]) -> Iterator[KeyedRow]:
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
    """Return whether an unquoted field has a quote in it, which RFC 4180 section 2.5 forbids.

    Most readers, ours too, take such a quote as text.
    """
    # `CsvByteStats` follows separators of one byte only.
    sep = definition.sep.encode()
    stats = CsvByteStats(sep if len(sep) == 1 else b",")
    pending = b""
    for chunk in csv_files.utf8_chunks(csv_files.plain_chunks(job.xml.parent, file), file):
        if len(sep) > 1:
            lines, newline, pending = (pending + chunk.replace(b"\r", b"\n")).rpartition(b"\n")
            chunk = (lines + newline).replace(b",", b".").replace(sep, b",")
        stats.take(chunk)
        job.advance()
    stats.take(pending.replace(b",", b".").replace(sep, b","))
    return stats.irregular
