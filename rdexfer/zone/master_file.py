"""Reads a real zone's master file (RFC 1035 section 5), plain or gzipped.

dnspython reads whatever has quotes, escapes or an unusual form. Its tokenizer is too slow for millions of
records, so the other lines are split here.
"""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from json import detect_encoding
from pathlib import Path
from typing import TextIO

import dns.exception
import dns.name
import dns.rdata
import dns.rdataclass
import dns.rdatatype
import dns.tokenizer
import dns.ttl

from rdexfer.errors import ConfigError
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.unpacking import GZIP
from rdexfer.text import printable
from rdexfer.zone.records import MAX_NAME_CHARACTERS, ResourceRecord, address_data, address_type, ds_data

# What a signer adds everywhere, and what signs a zone transfer. Their data is not read.
SKIPPED_TYPES = frozenset({"RRSIG", "NSEC", "NSEC3", "TSIG"})
MAX_RECORD_CHARACTERS = 256 * 1024  # the 65,535 bytes of a record's data, each as an escape
LINES_PER_PROGRESS = 50_000

_NOT_ONLY_FIELDS = re.compile(r"[^\t\n !#-'*-:<-\[\]-~]").search  # also finds ( ) and ;
_NEEDS_TOKENIZER = re.compile(r"[^\t\n !#-\[\]-~]").search  # a quote, a backslash, or not printable ASCII
_PARENTHESIS = re.compile(r"[()]")
_PLAIN_NAME = re.compile(r"(?:[A-Za-z0-9_*-]{1,63}+\.)++").fullmatch
_CLASSES = frozenset({"IN", "CLASS1", "ANY"})  # a TSIG record has the class ANY


def read_master_file(path: Path, origin: str, progress: Progress = no_progress) -> Iterator[ResourceRecord]:
    """Yield the file's records other than `SKIPPED_TYPES`. Relative names start out below `origin`.

    Raises `ConfigError`, with the line, for what is not a master file and for `$INCLUDE`.
    """
    with path.open("rb") as file:
        try:
            entries = _Entries(_text_of(file), progress)
            parser = _RecordParser(origin)
            try:
                for has_owner, fields in entries:
                    if record := parser.parse(has_owner, fields):
                        yield record
            except (ValueError, dns.exception.DNSException) as error:
                raise ConfigError(
                    f"{path}, line {entries.first_line}: {printable(str(error), 300)}"
                ) from None
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ConfigError(f"{path} is a damaged or incomplete gzip file: {error}") from None


def _text_of(file: io.BufferedReader) -> TextIO:
    """Return the file's text. Its first bytes decide on compression and encoding, whatever its name."""
    plain = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP.magic) else file
    encoding = detect_encoding(plain.peek(4)[:4])
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    return io.TextIOWrapper(plain, encoding, errors)


class _Entries:
    """Splits text into entries: records and directives, which parentheses may spread over several lines."""

    def __init__(self, text: TextIO, progress: Progress) -> None:
        self.first_line = 0  # of the newest entry
        self._lines_read = 0
        self._lines = self._counted_lines(text, progress)

    def __iter__(self) -> Iterator[tuple[bool, list[str]]]:
        """Yield for each entry whether it starts in the first column, and its fields."""
        for line in self._lines:
            self.first_line = self._lines_read
            if fields := self._fields(line) if _NOT_ONLY_FIELDS(line) else line.split():
                yield line[0] not in " \t", fields

    def _counted_lines(self, text: TextIO, progress: Progress) -> Iterator[str]:
        unreported = 0
        while line := text.readline(MAX_RECORD_CHARACTERS):
            self._lines_read += 1
            if len(line) == MAX_RECORD_CHARACTERS:
                self.first_line = self._lines_read
                raise ValueError("the line is too long for a master file")
            unreported += len(line)
            if not self._lines_read % LINES_PER_PROGRESS:
                progress(unreported)
                unreported = 0
            yield line
        progress(unreported)

    def _fields(self, line: str) -> list[str]:
        """Return the fields of the entry that starts with `line`, and read the rest of its lines."""
        text, depth = "", 0
        while True:
            code = line.partition(";")[0]
            if _NEEDS_TOKENIZER(code):
                return self._tokenized(text + line)
            text += code + " "
            for parenthesis in _PARENTHESIS.findall(code):
                depth += 1 if parenthesis == "(" else -1
                if depth < 0:
                    raise ValueError("a closing parenthesis has no opening one")
            if not depth:
                return text.replace("(", " ").replace(")", " ").split()
            line = next(self._lines, "")
            if not line or len(text) > MAX_RECORD_CHARACTERS:
                raise ValueError("a parenthesis is not closed")

    def _tokenized(self, start: str) -> list[str]:
        tokenizer = dns.tokenizer.Tokenizer(_Characters(start, self._lines))
        fields = []
        while not (token := tokenizer.get()).is_eol_or_eof():
            fields.append(f'"{token.value}"' if token.is_quoted_string() else token.value)
        return fields


class _Characters:
    """A file for dnspython's tokenizer, which takes a further line only when the entry goes on."""

    def __init__(self, start: str, lines: Iterator[str]) -> None:
        self._line = io.StringIO(start)
        self._lines = lines
        self._size = len(start)

    def read(self, size: int) -> str:
        if characters := self._line.read(size):
            return characters
        line = next(self._lines, "")
        self._size += len(line)
        if self._size > MAX_RECORD_CHARACTERS:
            raise ValueError("a parenthesis or a quote is not closed")
        self._line = io.StringIO(line)
        return self._line.read(size)


class _RecordParser:
    """Turns entries into records, and keeps what one entry inherits from those before it."""

    def __init__(self, origin: str) -> None:
        self._origin = origin
        self._owner: str | None = None
        self._owner_field: str | None = None
        self._default_ttl: int | None = None
        self._last_ttl: int | None = None

    def parse(self, has_owner: bool, fields: list[str]) -> ResourceRecord | None:
        """Return the entry's record, or None for a directive or a record that is skipped."""
        if has_owner and fields[0] != self._owner_field:
            if fields[0].startswith("$"):
                self._follow_directive(fields)
                return None
            self._owner, self._owner_field = self._name(fields[0]), fields[0]
        if self._owner is None:
            raise ValueError("the first record has no owner; its line starts with a space")
        ttl, position = self._default_ttl, int(has_owner)
        while True:
            if position == len(fields):
                raise ValueError("the record has no type")
            meaning = _meaning_of(fields[position])
            position += 1
            if isinstance(meaning, str):
                break
            if meaning is not None:
                ttl = self._last_ttl = meaning
        if meaning in SKIPPED_TYPES:
            return None
        data = self._plain_data(meaning, fields[position:]) or self._any_data(meaning, fields[position:])
        return ResourceRecord(self._owner, self._last_ttl if ttl is None else ttl, meaning, data)

    def _follow_directive(self, fields: list[str]) -> None:
        directive = fields[0].upper()
        if directive not in ("$ORIGIN", "$TTL"):
            raise ValueError(
                f"{directive} is not followed; only $ORIGIN and $TTL are. Give the whole zone in one file,"
                " as named-compilezone or a zone transfer writes it"
            )
        if len(fields) != 2:
            raise ValueError(f"{directive} needs one value")
        if directive == "$TTL":
            self._default_ttl = dns.ttl.from_text(fields[1])
        else:
            self._origin, self._owner_field = self._name(fields[1]), None

    def _name(self, field: str) -> str:
        name = field if field[-1] == "." else f"{field}.{self._origin}"
        if _PLAIN_NAME(name) and len(name) <= MAX_NAME_CHARACTERS:
            return name.lower()
        if field.startswith('"'):
            raise ValueError(f"expected a name, found {field}")
        # As bytes, since a name server does not turn U-labels into A-labels and dnspython would.
        octets = codecs.encode(field, "utf-8", "surrogateescape")
        return dns.name.from_text(octets, dns.name.from_text(self._origin)).to_text().lower()

    def _plain_data(self, type: str, fields: list[str]) -> str | None:
        """Return the data of an NS, DS or address record in its usual form, or else None."""
        if len(fields) == 1:
            if type == "NS":
                return self._name(fields[0])
            if type == address_type(fields[0]):
                return address_data(fields[0])
        elif type == "DS" and len(fields) > 3:
            return ds_data(fields[0], fields[1], fields[2], "".join(fields[3:]))
        return None

    def _any_data(self, type: str, fields: list[str]) -> str:
        text, origin = " ".join(fields), dns.name.from_text(self._origin)
        try:
            given = dns.rdata.from_text(dns.rdataclass.IN, type, text, origin, relativize=False)
        except dns.exception.DNSException as error:
            raise ValueError(f"the data of the {type} record is not valid ({error}): {text}") from None
        wire = given.to_digestable()  # has its names in lower case
        data = dns.rdata.from_wire(dns.rdataclass.IN, type, wire, 0, len(wire)).to_text()
        return self._plain_data(type, data.split()) or data


@lru_cache(maxsize=4096)
def _meaning_of(field: str) -> int | str | None:
    """Return the TTL or the type that a field between the owner and the data gives, or None for the class."""
    if field.upper() in _CLASSES:
        return None
    if field[0].isdigit():
        return dns.ttl.from_text(field)
    with suppress(dns.rdatatype.UnknownRdatatype):
        return dns.rdatatype.to_text(dns.rdatatype.from_text(field))
    raise ValueError(f"expected a TTL, the class IN or a record type, found {field}")
