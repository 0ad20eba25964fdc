"""Reads a table's rows in batches."""

from collections.abc import Iterator
from pathlib import Path

from rdexfer.deposit import csvread
from rdexfer.deposit.csvdefs import CsvFile, Definition
from rdexfer.deposit.findings import Refused
from rdexfer.progress import Progress
from rdexfer.verify.csvfile import _Checksum, _checksum_findings

Row = list[str]


def check_checksum(folder: Path, file: CsvFile, progress: Progress) -> None:
    """The rebuilt file gets a checksum of its own, which would vouch for any damage in this one."""
    found = []
    for read in [csvread.stored_chunks] + [csvread.plain_chunks] * bool(file.compression):
        found.append(_Checksum(file))
        for chunk in found[-1].over(read(folder, file)):
            progress(len(chunk))
    for finding in _checksum_findings(file, found):
        raise Refused(finding)


def read_rows(folder: Path, definition: Definition, progress: Progress) -> Iterator[list[Row]]:
    """About a chunk of each file at a time."""
    for file in definition.files:
        yield from _read_file(folder, definition, file, progress)


def _read_file(
    folder: Path, definition: Definition, file: CsvFile, progress: Progress
) -> Iterator[list[Row]]:
    chunks_read = 0

    def chunks() -> Iterator[bytes]:
        nonlocal chunks_read
        for chunk in csvread.plain_chunks(folder, file):
            progress(0 if file.compression else len(chunk))
            chunks_read += 1
            yield chunk

    batch: list[Row] = []
    for row in csvread.parse_rows(csvread.utf8_chunks(chunks(), file), definition, file):
        batch.append(row)
        if chunks_read:
            yield batch
            batch, chunks_read = [], 0
    if batch:
        yield batch
    if file.compression:
        progress((folder / file.reference).stat().st_size)
