"""The records of the CSV model in scratch: a spool file for each table, in the order of the objects.

A line has its object's position, and then each value after a separator. Any process can read a range of
objects from the spools as a batch, by splitting whole strings.
"""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

from rdexfer.model.objects import ObjectType
from rdexfer.reader.batches import ChildRows, Column, Columns, ObjectBatch

BATCH_ROWS = 4000
MAX_BATCH_BYTES = 2 * 1024 * 1024  # unless one object is larger

SEPARATOR = "\x1f"
_ESCAPE = "\x1b"
EMPTY = f"{_ESCAPE}-"  # the empty string, since an empty field of a spool means no value
ESCAPES = {each: _ESCAPE + chr(ord(each) + 64) for each in f"\0\t\n\r{_ESCAPE}{SEPARATOR}"}
_TO_ESCAPED = str.maketrans(ESCAPES)
_UNESCAPED = {code: character for character, code in ESCAPES.items()} | {EMPTY: ""}
_ESCAPED = re.compile(f"{_ESCAPE}.")


def escape(value: str) -> str:
    """Return `value` as a spool has it."""
    return value if value.isprintable() else value.translate(_TO_ESCAPED)


@dataclass(frozen=True)
class TableSpool:
    """The spool file of one table."""

    table: str | None  # None for the parent rows
    path: Path
    names: tuple[str, ...]  # the properties that each line has


@dataclass(frozen=True)
class SpooledBatch:
    """The place of some objects in the spools. It is cheap to send to another process."""

    file: str  # the parents' CSV file
    lines: range  # their rows in that file
    first: int  # the position of the first object
    parts: tuple[tuple[TableSpool, int, int], ...]  # each with the offsets of its start and its end

    def read(self, kind: ObjectType, normalize: Callable[[str], str]) -> ObjectBatch:
        """Return the objects. `normalize` is applied only where there may be whitespace."""
        batch = ObjectBatch(kind, "csv", self.file, list(self.lines))
        for spool, start, end in self.parts:
            if start == end:
                continue
            with spool.path.open("rb") as file:
                file.seek(start)
                fields = (
                    file.read(end - start - 1).replace(b"\n", SEPARATOR.encode()).decode().split(SEPARATOR)
                )
            width = len(spool.names) + 1
            columns: Columns = {}
            for number, name in enumerate(spool.names, 1):
                if column := _column(fields[number::width], kind.by_name[name].may_be_empty, normalize):
                    columns[name] = column
            if spool.table is None:
                batch.columns = columns
            else:
                first = self.first
                parents = [position - first for position in map(int, fields[::width])]
                batch.tables[spool.table] = ChildRows(parents, columns)
        return batch


def _column(fields: list[str], may_be_empty: bool, normalize: Callable[[str], str]) -> Column | None:
    """Return the values of a spool's fields, or None if all are empty."""
    joined = "".join(fields)
    if not joined:
        return None
    if " " not in joined and "\t" not in joined and _ESCAPE not in joined:
        return [field or None for field in fields]
    values = fields
    if _ESCAPE in joined:
        values = [_ESCAPED.sub(lambda code: _UNESCAPED[code[0]], field) for field in fields]
    if may_be_empty:
        return [normalize(value) if field else None for field, value in zip(fields, values, strict=True)]
    return [value or None for value in map(normalize, values)]


def cut_batches(spools: Sequence[TableSpool], files: Sequence[tuple[str, range]]) -> Iterator[SpooledBatch]:
    """Divide the spools into batches. `files` has each parent file's name, and its objects' positions."""
    starts = [0] * len(spools)
    for name, positions in files:
        first = positions.start
        while first < positions.stop:
            count = min(BATCH_ROWS, positions.stop - first)
            while True:
                ends = [_offset_of(spool.path, first + count) for spool in spools]
                if count == 1 or sum(ends) - sum(starts) <= MAX_BATCH_BYTES:
                    break
                count //= 2
            line = first - positions.start + 1
            parts = tuple(zip(spools, starts, ends, strict=True))
            yield SpooledBatch(name, range(line, line + count), first, parts)
            first, starts = first + count, ends


def _offset_of(spool: Path, position: int) -> int:
    """Return the offset of the first line for the object at `position` or a later one."""
    with spool.open("rb") as file:
        offsets = range(spool.stat().st_size)
        return _seek_line(file, bisect_left(offsets, True, key=partial(_has_reached, file, position)))


def _has_reached(file: BinaryIO, position: int, offset: int) -> bool:
    """Return whether no line from `offset` on is for an object before `position`."""
    _seek_line(file, offset)
    line = file.readline()
    return not line or int(line.partition(SEPARATOR.encode())[0]) >= position


def _seek_line(file: BinaryIO, offset: int) -> int:
    """Go to the first line that starts at `offset` or later, and return its offset."""
    file.seek(max(offset - 1, 0))
    if offset:
        file.readline()
    return file.tell()
