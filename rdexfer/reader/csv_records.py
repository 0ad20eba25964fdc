"""Reads objects of the CSV model as records. Sorting brings each parent row and its child rows together."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby
from operator import itemgetter
from pathlib import Path

from rdexfer.model import codes
from rdexfer.model.csv_definitions import CsvField, CsvFile, Definition, boolean
from rdexfer.model.findings import FatalFinding
from rdexfer.model.keys import comparable
from rdexfer.model.namespaces import tag, token
from rdexfer.model.objects import ObjectType, Property
from rdexfer.reader import csv_files
from rdexfer.reader.records import Record, RecordRow, tidy

MAX_CHILD_ROWS = 100_000  # of one object
_ROWS_BETWEEN_SIGNS_OF_LIFE = 10_000

# The object's key, the number of the `_RowSource`, the row's number in its file, and its values.
KeyedRow = tuple[str, int, int, list[str]]


def is_localized(field: CsvField) -> bool:
    """Return whether the field has the localized form of its value (`isLoc`)."""
    return bool(boolean(dict(field.attributes).get("isLoc")))


def index_of(field: CsvField) -> str:
    """Return the field's `index`, which numbers the lines of a street, or "" if it has none."""
    return token(dict(field.attributes).get("index"))


def column_of(definition: Definition, property: Property) -> int | None:
    """Return the column that has `property`. If it is there in both forms, that is the internationalized."""
    if property.csv is None:
        return None
    wanted = tag(property.csv), "" if property.csv_index is None else str(property.csv_index)
    found = [
        (is_localized(field), column)
        for column, field in enumerate(definition.fields)
        if (field.tag, index_of(field)) == wanted and property.csv_is_localized in (None, is_localized(field))
    ]
    return min(found)[1] if found else None


class _RowSource:
    """A CSV file, and the columns in it that have the properties to read."""

    def __init__(
        self, kind: ObjectType, definition: Definition, file: CsvFile, properties: Iterable[Property]
    ) -> None:
        self.definition, self.file = definition, file
        self.table = None if definition.name == kind.tables[0].name else definition.name
        self.properties = [each for each in properties if each.csv and each.table == self.table]
        columns = {each.name: column_of(definition, each) for each in self.properties}
        self.columns = {name: column for name, column in columns.items() if column is not None}
        self._key = kind.field(kind.key[0])

    def rows(
        self, folder: Path, number: int, normalize: Callable[[str], str], alive: Callable[[], object]
    ) -> Iterator[KeyedRow]:
        """Yield the file's rows, each marked with `number`."""
        key_column = self.definition.column(self._key.csv)
        columns = list(self.columns.values())
        for line, row in enumerate(csv_files.read_rows(folder, self.definition, self.file), 1):
            key = "" if key_column is None else comparable([row[key_column]], self._key.form)[0]
            yield key, number, line, [normalize(row[i]) for i in columns]
            if not line % _ROWS_BETWEEN_SIGNS_OF_LIFE:
                alive()


def read_csv_records(
    folder: Path,
    kind: ObjectType,
    definitions: Iterable[Definition],
    properties: Sequence[Property],
    *,
    sort: Callable[[Iterator[KeyedRow]], Iterable[KeyedRow]] = sorted,
    normalize: Callable[[str], str] = tidy,
    alive: Callable[[], object] = lambda: None,
) -> Iterator[Record]:
    """Yield a record with `properties` for each parent row in `definitions`, which are those of `kind`.

    A child row belongs to the parent with the same first key field. The default `sort` keeps all rows in
    memory; for a large deposit, pass one that uses the disk. `alive` is called now and then.

    Raises `FatalFinding` if a file cannot be read.
    """
    sources = [_RowSource(kind, each, file, properties) for each in definitions for file in each.files]
    children = [source for source in sources if source.table and source.properties]
    # An object's child rows sort before its parent row, which ends the record.
    sources = children + [source for source in sources if not source.table]
    rows = chain.from_iterable(source.rows(folder, n, normalize, alive) for n, source in enumerate(sources))
    for _, family in groupby(sort(rows) if children else rows, itemgetter(0)):
        child_rows: dict[str, list[RecordRow]] = {}
        for count, (_, number, line, values) in enumerate(family):
            source = sources[number]
            row = dict(zip(source.columns, values, strict=True))
            if source.table is None:
                yield Record(kind, "csv", row, child_rows, source.file.reference, line)
            elif count < MAX_CHILD_ROWS:
                child_rows.setdefault(source.table, []).append(row)
            else:
                message = f"one {kind.name} has more than {MAX_CHILD_ROWS} child rows"
                raise FatalFinding(codes.CONTENT_LIMIT_EXCEEDED.finding(message, file=source.file.reference))
