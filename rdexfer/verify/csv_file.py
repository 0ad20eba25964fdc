"""Gets one CSV file ready for DuckDB: checks its checksum and encoding, and notes how it is written."""

import csv
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from rdexfer.model.csv_definitions import CsvFile, Definition
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.reader import csv_files
from rdexfer.reader.checksums import Checksum, checksum_findings
from rdexfer.reader.encoding import Undecodable, is_utf8, marked_encoding
from rdexfer.verify.run import VerifyRun

_CONTROLS = bytes(set(range(32)) - set(b"\t\r\n"))


@dataclass
class CsvByteStats:
    """What a pass over the bytes tells, so that SQL can leave out work that cannot matter."""

    sep: bytes
    separators: int = 0  # outside quotes
    has_whitespace: bool = False  # may be in a value
    has_other_whitespace: bool = False  # a tab or a line break may be in a value
    has_controls: bool = False
    irregular: bool = False  # has a quote where RFC 4180 allows none, which readers take differently
    _in_quotes: bool = False
    _state: bytes = b""  # a stand-in for the chunks so far

    def take(self, chunk: bytes) -> None:
        """Update the statistics with the file's next chunk."""
        marks = chunk.translate(None, bytes(set(range(256)) - set(self.sep + b'" \t' + _CONTROLS)))
        self.has_controls |= bool(marks.translate(None, self.sep + b'" \t'))
        self.has_controls |= b"\xef" in chunk and (b"\xef\xbf\xbe" in chunk or b"\xef\xbf\xbf" in chunk)
        has_quotes, has_spaces = b'"' in marks, b" " in marks
        # Quotes may hold line breaks.
        has_tabs = b"\t" in marks and self.sep != b"\t"
        self.has_whitespace |= has_quotes or has_spaces or has_tabs
        self.has_other_whitespace |= has_tabs
        if has_quotes or self._in_quotes:
            inside = b"".join(chunk.split(b'"')[not self._in_quotes :: 2])
            self.has_other_whitespace |= any(space in inside for space in b"\t\r\n")
        parts = marks.split(b'"')
        self.separators += b"".join(parts[self._in_quotes :: 2]).count(self.sep)
        self._in_quotes ^= len(parts) % 2 == 0
        if has_quotes or b'"' in self._state:
            plain = rb'[^%s\r\n"]' % re.escape(self.sep)
            quoted = rb'(?<!%s)"[^"]*+(?:"(?!%s)|\Z)' % (plain, plain)
            self.irregular |= not re.fullmatch(rb'(?:[^"]*+%s)*+[^"]*+' % quoted, self._state + chunk)
        if chunk:
            self._state = b'"' if self._in_quotes else b'""' if chunk.endswith(b'"') else chunk[-1:]


@dataclass
class Prepared:
    """A CSV file that has been checked and made ready for DuckDB to load."""

    definition: Definition
    file: CsvFile
    path: Path  # in scratch: the file in UTF-8, or a link to it
    shape: CsvByteStats
    findings: list[Finding] = field(default_factory=list)
    readable: bool = True

    def rows(self) -> Iterator[list[str]]:
        """Yield the rows as Python's reader parses them. A malformed row raises `FatalFinding`."""
        with open(self.path, "rb") as plain:
            chunks = iter(partial(plain.read, csv_files.CHUNK_BYTES), b"")
            yield from csv_files.parse_rows(
                csv_files.utf8_chunks(chunks, CsvFile("")), self.definition, self.file
            )

    def rewrite(self, job: VerifyRun) -> None:
        """Write the rows again, one a line, with commas and quotes. A malformed row raises `FatalFinding`."""
        clean = self.path.with_suffix(".clean")
        with open(clean, "w", encoding="utf-8", newline="") as out:
            writer = csv.writer(out, quoting=csv.QUOTE_ALL, lineterminator="\n")
            for row in self.rows():
                # DuckDB takes the first line break that it meets, quoted or not, as the file's line end.
                writer.writerow([value.replace("\r", " ").replace("\n", " ") for value in row])
                job.advance()
        clean.replace(self.path)


def prepare(job: VerifyRun, definition: Definition, file: CsvFile, path: Path) -> Prepared:
    """Check `file`, and make it available at `path` in UTF-8. What is wrong with it is in the result."""
    prepared = Prepared(definition, file, path, CsvByteStats(definition.sep.encode()[:1] or b","))
    try:
        _read(job, prepared)
    except FatalFinding as refusal:
        prepared.findings.append(refusal.finding)
        prepared.readable = False
    return prepared


def _read(job: VerifyRun, prepared: Prepared) -> None:
    folder, file = job.xml.parent, prepared.file
    head = next(csv_files.stored_chunks(folder, file), b"")
    stored, plain = Checksum(file), Checksum(file)
    if file.compression:
        for chunk in csv_files.stored_chunks(folder, file, job.advance):
            stored.update(chunk)
    with ExitStack() as stack:
        if file.compression is None and not file.compressed_later and _is_plain_utf8(head, file):
            prepared.path.symlink_to((folder / file.reference).absolute())
            copy = None
        else:
            copy = stack.enter_context(open(prepared.path, "wb"))
        chunks = csv_files.plain_chunks(folder, file, job.advance)
        for chunk in csv_files.utf8_chunks(plain.over(chunks), file):
            prepared.shape.take(chunk)
            if copy:
                copy.write(chunk)
            job.advance()
    # The RFC does not say whether a compressed file's checksum is of its stored or its plain bytes.
    prepared.findings += checksum_findings(file, [stored, plain] if file.compression else [plain])
    prepared.findings += csv_files.encoding_findings(folder, file)


def _is_plain_utf8(head: bytes, file: CsvFile) -> bool:
    try:
        return is_utf8(marked_encoding(head, file.encoding)[0])
    except Undecodable:
        return False
