"""Reads the objects of the CSV model as records, in bounded memory."""

import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from rdexfer.model.csv_definitions import Definition
from rdexfer.model.objects import ObjectType, Property
from rdexfer.reader import csv_files
from rdexfer.reader.csv_records import KeyedRow, read_csv_records
from rdexfer.reader.records import Record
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
