"""Reads the lists that the suite consults: files as IANA and ICANN publish them, or one value a line."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from lxml import etree

from rdexfer.config import RstInputs
from rdexfer.errors import ConfigError
from rdexfer.model import syntax
from rdexfer.reader.encoding import marked_encoding

MAX_LIST_BYTES = 16 * 1024 * 1024  # IANA's longest has about one megabyte

_IANA = "{http://www.iana.org/assignments}"


@dataclass(frozen=True)
class _ListFormat:
    """How to find and check the values in the files of one list."""

    what: str
    value: Callable[[str], str | None]  # a cell's value, as it is compared; None if it is not one
    heading: str = "(?!)"  # a pattern for the first column of IANA's CSV file
    registry: str | None = None  # the id of IANA's XML file
    element: str = ""  # the child of its <record> that has the value
    advice: str = ""
    may_be_empty: bool = False


def _repository_id(cell: str) -> str | None:
    # IANA follows each id with its code points: "EXAMPLE, #x0045 #x0058 ...".
    name = re.split(r"\s*,|\s+#x", cell)[0]
    return name if syntax.repository_id(f"x-{name}") else None


def _matching(pattern: str, normal: Callable[[str], str] = str) -> Callable[[str], str | None]:
    return lambda cell: normal(cell) if re.fullmatch(pattern, cell) else None


_REPOSITORY_IDS = _ListFormat(
    "an EPP repository id",
    _repository_id,
    ".*repository id.*",
    "epp-repository-ids",
    "id",
)
_REGISTRAR_IDS = _ListFormat("a registrar id", syntax.positive_integer, "id", "registrar-ids", "value")
_EPP_EXTENSIONS = _ListFormat(
    "a namespace URI",
    _matching(r"[A-Za-z][A-Za-z0-9+.-]*:\S+"),
    advice="; IANA's own files have none, so give ICANN's epp-extensions.json, or one URI a line",
)
_IDN_TABLES = _ListFormat(
    "a language tag", _matching("[A-Za-z]{1,8}(-[A-Za-z0-9]{1,8})*", str.lower), may_be_empty=True
)


@dataclass(frozen=True)
class Lists:
    """The values of each list. A list is None if the operator gave no file for it."""

    repository_ids: frozenset[str] | None
    registrar_ids: frozenset[str] | None
    epp_extensions: frozenset[str] | None
    idn_tables: frozenset[str] | None

    @classmethod
    def load(cls, inputs: RstInputs) -> "Lists":
        """Read the files that `inputs` names. Raises `ConfigError` for one that cannot be used."""
        return cls(*(None if path is None else _read(path, form) for path, form in _sources(inputs)))


def list_files(inputs: RstInputs) -> list[Path]:
    """Return the files of the lists that `inputs` names."""
    return [path for path, _ in _sources(inputs) if path]


def _sources(inputs: RstInputs) -> list[tuple[Path | None, _ListFormat]]:
    return [
        (inputs.repository_ids_file, _REPOSITORY_IDS),
        (inputs.registrar_ids_file, _REGISTRAR_IDS),
        (inputs.epp_extensions_file, _EPP_EXTENSIONS),
        (inputs.idn_tables_file, _IDN_TABLES),
    ]


def _read(path: Path, form: _ListFormat) -> frozenset[str]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_LIST_BYTES + 1)
        if len(data) > MAX_LIST_BYTES:
            raise ValueError(f"it is over {MAX_LIST_BYTES} bytes long")
        values = set()
        for place, cell in _cells(data, form):
            if (value := form.value(cell)) is None:
                raise ValueError(f"{place}: {cell[:60]!r} is not {form.what}{form.advice}")
            values.add(value)
        if not values and not form.may_be_empty:
            raise ValueError("it lists nothing")
    except OSError as error:
        raise ConfigError(f"cannot read the list {path}: {error.strerror}") from None
    except (ValueError, csv.Error, etree.XMLSyntaxError, RecursionError) as error:
        raise ConfigError(f"cannot use the list {path}: {error}") from None
    return frozenset(values)


def _cells(data: bytes, form: _ListFormat) -> Iterator[tuple[str, str]]:
    """Return the place and the text of each value in a list's file."""
    encoding, mark_bytes = marked_encoding(data, "utf-8")
    # The other columns may be in any code page. A value that is not UTF-8 fails the check of its form.
    text = data[mark_bytes:].decode(encoding, "surrogateescape")
    if text.lstrip().startswith("<"):
        return _of_xml(data, form)
    return (
        _of_json(text) if form is _EPP_EXTENSIONS and text.lstrip().startswith("{") else _of_csv(text, form)
    )


def _of_xml(data: bytes, form: _ListFormat) -> Iterator[tuple[str, str]]:
    root = etree.fromstring(data, etree.XMLParser(resolve_entities=False, remove_comments=True))
    if form.registry is None:
        raise ValueError(f"expected {form.what} on each line, found XML{form.advice}")
    if root.tag != f"{_IANA}registry" or root.get("id", form.registry) != form.registry:
        raise ValueError(f"it is XML, but not IANA's {form.registry}.xml")
    for element in root.iterfind(f".//{_IANA}record/{_IANA}{form.element}"):
        yield f"line {element.sourceline}", " ".join((element.text or "").split())


def _of_json(text: str) -> Iterator[tuple[str, str]]:
    try:
        for group, entries in json.loads(text)["uris"].items():
            yield from ((f"uris.{group}", entry["uri"].strip()) for entry in entries)
    except (KeyError, TypeError, AttributeError):
        raise ValueError("it is JSON, but not ICANN's epp-extensions.json") from None


def _of_csv(text: str, form: _ListFormat) -> Iterator[tuple[str, str]]:
    """Yield the first column below a heading, or the only one. The separator is guessed."""
    lines = [
        "" if line.lstrip().startswith(("#", "sep=")) else line for line in io.StringIO(text, newline=None)
    ]
    first = next((line for line in lines if line.strip()), "")
    reader = csv.reader(lines, delimiter=max(",;\t|", key=first.count), strict=True, skipinitialspace=True)
    has_heading = None
    for row in filter(any, ([cell.strip() for cell in row] for row in reader)):
        if has_heading is None and (has_heading := bool(re.fullmatch(form.heading, row[0], re.I))):
            continue
        # "de,es" is not to be read as one tag and a remark.
        if any(row[1:]) and not has_heading:
            expected = "one a line, or IANA's CSV with its heading" if form.registry else "one a line"
            raise ValueError(f"line {reader.line_num} has several values; expected {expected}{form.advice}")
        yield f"line {reader.line_num}", row[0]
