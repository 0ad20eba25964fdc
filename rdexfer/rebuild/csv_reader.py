"""Reads a table in batches of rows that stay text, since nearly all are copied as they are."""

import codecs
import csv
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat
from pathlib import Path

from rdexfer.model.csv_definitions import CsvFile, Definition
from rdexfer.progress import Progress
from rdexfer.reader import csv_files

Row = str  # as RFC 4180 spells it with the table's separator, without the line break


def values(rows: Iterable[Row], sep: str) -> Iterator[list[str]]:
    """Split rows into their values."""
    return csv.reader(rows, delimiter=sep, strict=True)


def column(rows: list[Row], sep: str, index: int) -> list[str]:
    """Return each row's value in one column."""
    if index == 0:
        return [row.partition(sep)[0] if row[0] != '"' else next(values([row], sep))[0] for row in rows]
    return [(next(values([row], sep)) if '"' in row else row.split(sep, index + 1))[index] for row in rows]


def read_rows(folder: Path, definition: Definition, progress: Progress) -> Iterator[list[Row]]:
    """Yield a table's rows, about one chunk of a file at a time."""
    for file in definition.files:
        path, reported = folder / file.stored_name, 0
        size = path.stat().st_size if path.is_file() else 0
        for rows in _batches(folder, definition, file, progress):
            yield rows
            done = min(size - reported, sum(map(len, rows)))  # near enough, whatever the encoding
            progress(done)
            reported += done
        progress(size - reported)


def _batches(folder: Path, definition: Definition, file: CsvFile, progress: Progress) -> Iterator[list[Row]]:
    """Yield each line as a row while that is safe. Then the full parser takes over, and names any fault."""

    def chunks() -> Iterator[bytes]:
        for chunk in csv_files.utf8_chunks(csv_files.plain_chunks(folder, file), file):
            progress(0)
            yield chunk

    done, unfinished = 0, ""
    for text in chain(codecs.iterdecode(chunks(), "utf-8"), "\n"):
        whole, _, unfinished = (unfinished + text).rpartition("\n")
        rows = _lines_as_rows(whole, definition)
        if rows is None or len(unfinished) > csv_files.MAX_ROW_CHARACTERS:
            break
        yield rows
        done += len(rows)
    else:
        return
    rows, characters = [], 0
    lines: list[str] = []
    for _ in islice(csv_files.parse_rows(chunks(), definition, file, lines), done, None):
        rows.append("".join(lines).rstrip("\r\n"))
        characters += len(rows[-1])
        if characters > csv_files.CHUNK_BYTES:
            yield rows
            rows, characters = [], 0
    yield rows


def _lines_as_rows(text: str, definition: Definition) -> list[Row] | None:
    """Return the lines, or None unless each line is surely one row with the definition's fields."""
    sep, width = definition.sep, len(definition.fields)
    if width < 2 or len(sep) != 1 or sep in '"\r\n':
        return None
    text = text.removesuffix("\r")
    lines = text.split("\r\n" if "\r" in text else "\n")
    if text.count("\n") != len(lines) - 1 or text.count("\r") not in (0, len(lines) - 1):
        return None
    plain = lines = list(filter(None, lines))
    if max(map(len, lines), default=0) > csv_files.MAX_ROW_CHARACTERS:
        return None
    if '"' in text:
        plain, quoted = [line for line in lines if '"' not in line], [line for line in lines if '"' in line]
        try:
            if list(map(len, values(quoted, sep))) != [width] * len(quoted):
                return None
        except csv.Error:
            return None
    return lines if set(map(str.count, plain, repeat(sep))) <= {width - 1} else None
