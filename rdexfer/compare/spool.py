"""Keeps each side's lines in scratch, and finds those that the other side does not have.

Only the index, with keys and digests, goes through DuckDB. The lines themselves may be personal data.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from hashlib import blake2b
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO

from rdexfer.progress import Progress
from rdexfer.verify.dataset import open_dataset
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.sql import quoted, read_spool

FIELD = "\x1f"
PERSONAL = "\x1b?"  # starts a key that may be personal data. No escaped text does.
MAX_SORTED_CHARACTERS = 1000  # of a key or a type's name
_MAX_INDEX_LINE_BYTES = 1024 * 1024
_LINE_BUFFER_BYTES = 1024
_INDEX_COLUMNS = {
    "key": "VARCHAR",
    "digest": "UUID",
    "within": "BIGINT",
    "start": "BIGINT",
    "kind": "VARCHAR",
}


@dataclass(frozen=True)
class PackedLines:
    """The lines of some objects of one type, and their part of the index."""

    kind: str
    count: int
    lines: bytes
    index: bytes  # for each line: the key, the digest, and the offset in `lines`


def pack(kind: str, keys: list[str], lines: Iterable[str]) -> PackedLines:
    """Encode and digest lines, which have no line break."""
    encoded = [f"{line}\n".encode() for line in lines]
    offsets = accumulate(map(len, encoded), initial=0)
    index = [
        f"{key[:MAX_SORTED_CHARACTERS]}{FIELD}{blake2b(line).hexdigest()[:32]}{FIELD}{offset}\n"
        for key, line, offset in zip(keys, encoded, offsets, strict=False)
    ]
    return PackedLines(kind, len(keys), b"".join(encoded), "".join(index).encode())


class LineSpool:
    """The lines of one side and their index, as two files in a private folder."""

    def __init__(self, folder: Path) -> None:
        self.lines, self.index = folder / "compared.lines", folder / "compared.index"
        self.counts: Counter[str] = Counter()
        self._files: tuple[BinaryIO, BinaryIO] | None = None

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Keep the files open for `add`."""
        with self.lines.open("wb") as lines, self.index.open("wb") as index:
            self._files = lines, index
            yield

    def add(self, packed: PackedLines) -> None:
        """Append lines and their index entries. Call it inside `writing`."""
        assert self._files
        lines, index = self._files
        ending = f"{FIELD}{lines.tell()}{FIELD}{packed.kind[:MAX_SORTED_CHARACTERS]}\n"
        index.write(packed.index.replace(b"\n", ending.encode()))
        lines.write(packed.lines)
        self.counts[packed.kind] += packed.count

    def index_sql(self) -> str:
        """Return SQL that reads the index."""
        return read_spool(self.index, _INDEX_COLUMNS, FIELD, _MAX_INDEX_LINE_BYTES)


def find_unmatched(old: LineSpool, new: LineSpool, job: VerifyRun, progress: Progress) -> Path:
    """Write a file for `read_unmatched`. Lines are counted, since a side may have one several times."""
    result = job.scratch / "unmatched"
    sides = [
        f"SELECT *, {sign} AS sign FROM {spool.index_sql()}"
        for spool, sign in ((old, -1), (new, 1))
        if spool.counts.total()
    ]
    if not sides:
        result.touch()
        return result
    # With the sign, the least position is one of the old side, and the greatest is one of the new.
    position = "sign * (start + within + 1)"
    query = f"""
        SELECT sum(sign) AS surplus, if(surplus < 0, -min({position}), max({position})) - 1 AS position
        FROM ({" UNION ALL ".join(sides)})
        GROUP BY kind, key, digest HAVING surplus != 0 ORDER BY kind, key, position
    """

    def run() -> None:
        with open_dataset(job) as dataset:
            dataset.execute(f"COPY ({query}) TO {quoted(str(result))} (FORMAT csv, HEADER false)")

    job.run(run, progress)
    return result


def read_unmatched(unmatched: Path, old: LineSpool, new: LineSpool) -> Iterator[tuple[bool, list[str]]]:
    """Yield the fields of each line that one side has alone, and whether that is the new one.

    They are in the order of their types and keys.
    """
    with (
        unmatched.open("rb") as entries,
        old.lines.open("rb", _LINE_BUFFER_BYTES) as old_lines,
        new.lines.open("rb", _LINE_BUFFER_BYTES) as new_lines,
    ):
        for entry in entries:
            surplus, position = map(int, entry.split(b","))
            lines = new_lines if surplus > 0 else old_lines
            lines.seek(position)
            fields = lines.readline()[:-1].decode().split(FIELD)
            for _ in range(abs(surplus)):
                yield surplus > 0, fields
