"""Reads the files of the CSV model: decompressed, in UTF-8, as rows (RFC 9022 section 4.6, RFC 4180)."""

import codecs
import csv
import io
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

from rdexfer.model import codes
from rdexfer.model.csv_definitions import CsvFile, Definition
from rdexfer.model.findings import Code, FatalFinding, Finding
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.compressed import ExportFile, compression_of, why_missing
from rdexfer.reader.encoding import Undecodable, misdeclaration, to_utf8
from rdexfer.reader.unpacking import GZIP, ZIP, CutShort, OverLimit, UnpackingError, unpack

MAX_ROW_CHARACTERS = 128 * 1024  # also the csv module's limit for one field
CHUNK_BYTES = 256 * 1024
BYTES_ALWAYS_ALLOWED = 1024 * 1024
COMPRESSIONS = {compression.name: compression for compression in (GZIP, ZIP)}  # that a definition may name

_USUAL_SEPARATORS = ",;\t|"
_HOW_TO_WRITE_A_TAB = 'write a tab as sep="&#9;"'


def stored_chunks(folder: Path, file: CsvFile, progress: Progress = no_progress) -> Iterator[bytes]:
    """Yield the file's bytes as they are in the deposit. `read_manifest` has checked its path."""
    path = folder / file.stored_name
    if not path.is_file():
        raise _fatal(
            codes.MISSING_FILES, f"the deposit names this CSV file, but it {why_missing(path)}", file
        )
    later = compression_of(path) if file.compressed_later else None
    yield from ExportFile(path, later, is_xml=False).chunks(progress, CHUNK_BYTES)


def plain_chunks(folder: Path, file: CsvFile, progress: Progress = no_progress) -> Iterator[bytes]:
    """Yield the decompressed bytes. `progress` gets those on disk, unless the file has `compression`."""
    stored = stored_chunks(folder, file, no_progress if file.compression else progress)
    head = next(stored, b"")
    found = next((name for name, known in COMPRESSIONS.items() if head.startswith(known.magic)), None)
    if file.compression is None:
        if found:
            raise _fatal(codes.INVALID_CSV, f'the file is {found}, but it has no compression="{found}"', file)
        yield from chain([head], stored)
    elif (declared := file.compression.lower()) not in COMPRESSIONS:
        message = f"the compression is {file.compression!r}; only gzip and zip are supported"
        raise _fatal(codes.INVALID_CSV_DEFINITION, message, file)
    elif head and found != declared:
        raise _fatal(codes.INVALID_CSV, f"the compression is {declared}, but the file is not", file)
    elif head:
        try:
            yield from unpack(
                folder / file.reference, COMPRESSIONS[declared], CHUNK_BYTES, BYTES_ALWAYS_ALLOWED
            )
        except OverLimit as error:
            raise _fatal(codes.CONTENT_LIMIT_EXCEEDED, str(error), file) from None
        except CutShort:
            raise _fatal(codes.INVALID_CSV, f"the {declared} data is damaged or cut short", file) from None
        except UnpackingError as error:
            raise _fatal(codes.INVALID_CSV, str(error), file) from None


def utf8_chunks(plain: Iterable[bytes], file: CsvFile) -> Iterator[bytes]:
    """Transcode the file's decompressed bytes to UTF-8. Raises `FatalFinding` if they do not decode."""
    try:
        yield from to_utf8(plain, file.encoding)
    except Undecodable as error:
        raise _fatal(
            codes.INVALID_CSV, f"{error}; the file's encoding attribute must match it", file
        ) from None


def encoding_findings(folder: Path, file: CsvFile) -> list[Finding]:
    """Return a warning if the file is declared in a legacy encoding and seems to be UTF-8."""
    warning = misdeclaration(plain_chunks(folder, file), file.encoding)
    return [codes.ENCODING_SUSPECT.finding(warning, file=file.reference)] if warning else []


def read_rows(folder: Path, definition: Definition, file: CsvFile) -> Iterator[list[str]]:
    """Yield each row's values as written, without blank lines. Raises `FatalFinding` at a malformed row."""
    return parse_rows(utf8_chunks(plain_chunks(folder, file), file), definition, file)


def parse_rows(
    utf8: Iterable[bytes], definition: Definition, file: CsvFile, row_lines: list[str] | None = None
) -> Iterator[list[str]]:
    """Yield the rows in `utf8`, as `read_rows` does. `row_lines` gets the latest row as it is written."""
    if len(definition.sep) != 1 or definition.sep in '"\r\n':
        message = f"{definition.sep[:10]!r} cannot be a separator"
        if definition.sep.lower() in ("\\t", "tab"):
            message += f"; {_HOW_TO_WRITE_A_TAB}"
        raise _fatal(codes.INVALID_CSV_DEFINITION, message, file)
    number, characters, last_line = 1, 0, ""

    def too_long() -> FatalFinding:
        message = f"the row is longer than {MAX_ROW_CHARACTERS} characters; is a quote left open?"
        return _fatal(codes.CONTENT_LIMIT_EXCEEDED, message, file, number)

    def counted() -> Iterator[str]:
        nonlocal characters, last_line
        for last_line in _lines(utf8, too_long):
            characters += len(last_line)
            if characters > MAX_ROW_CHARACTERS:
                raise too_long()
            if row_lines is not None:
                # Keep only the lines of the current row.
                if characters == len(last_line):
                    row_lines.clear()
                row_lines.append(last_line)
            yield last_line

    try:
        for row in csv.reader(counted(), delimiter=definition.sep, strict=True):
            characters = 0
            if len(row) < 2 and not "".join(row).strip(" \t"):
                continue
            if len(row) != len(definition.fields):
                found = f"the row has {len(row)} fields, and the definition {len(definition.fields)}"
                if len(row) > len(definition.fields) and not any(row[len(definition.fields) :]):
                    found += "; it ends in a separator too many"
                raise _fatal(
                    codes.INVALID_CSV, _other_separator(last_line, definition) or found, file, number
                )
            yield row
            number += 1
    except csv.Error as error:
        found = "a quote is never closed" if "end of data" in str(error) else "text follows a closing quote"
        raise _fatal(
            codes.INVALID_CSV, _other_separator(last_line, definition) or found, file, number
        ) from None


def _lines(utf8: Iterable[bytes], too_long: Callable[[], FatalFinding]) -> Iterator[str]:
    unfinished = ""
    for text in codecs.iterdecode(utf8, "utf-8"):
        *whole, unfinished = io.StringIO(unfinished + text, newline="").readlines()
        yield from whole
        if len(unfinished) > MAX_ROW_CHARACTERS:
            raise too_long()
    yield unfinished


def _other_separator(line: str, definition: Definition) -> str | None:
    """Return a message if `line` shows that the file has another separator than its definition."""

    def shown(sep: str) -> str:
        return {"\t": "a tab", " ": "a space"}.get(sep, sep)

    if line.lower().startswith("sep="):
        return 'the file starts with a spreadsheet\'s "sep=" line, which is not a row'
    for sep in _USUAL_SEPARATORS.replace(definition.sep, ""):
        if 1 < len(next(csv.reader([line], delimiter=sep), [])) == len(definition.fields):
            message = f"the file uses {shown(sep)} but sep is {shown(definition.sep)}"
            if (sep, definition.sep) == ("\t", " "):
                message += f"; XML reads a tab in an attribute as a space, so {_HOW_TO_WRITE_A_TAB}"
            return message
    return None


def _fatal(code: Code, message: str, file: CsvFile, row: int | None = None) -> FatalFinding:
    return FatalFinding(code.finding(message, file=file.reference, line=row))
