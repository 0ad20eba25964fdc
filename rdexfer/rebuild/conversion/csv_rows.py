"""Turns a batch of XML objects into the text of CSV rows. Workers run this."""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import compress

from rdexfer.model.namespaces import tag
from rdexfer.model.objects import REGISTRAR, CsvTable, ObjectType, Property
from rdexfer.reader.batches import ChildRows, Column, ObjectBatch
from rdexfer.reader.csv_quoting import quote
from rdexfer.rebuild.conversion.carried import CONVERTIBLE
from rdexfer.rebuild.conversion.losses import Losses
from rdexfer.rebuild.conversion.values import clean

# A registrar's row has one address of each type. This is read only to find a second one.
_ADDRESS_TYPES = Property("addressTypes", "rdeRegistrar:postalInfo/@type", None, many=True)
SELECTION = {kind.name: kind.properties for kind in CONVERTIBLE} | {
    REGISTRAR.name: (*REGISTRAR.properties, _ADDRESS_TYPES)
}

_NEED_QUOTES = ',"\r\n\ufeff'  # the last would be read as a byte order mark at the start of a file
_NEEDS_QUOTES = re.compile(f"[{_NEED_QUOTES}]")


@dataclass(frozen=True)
class Layout:
    """The columns of one CSV file. The first is the key of the rows' objects."""

    kind: str
    table: str
    names: tuple[str, ...]  # of the properties


@dataclass
class RowText:
    """Some rows of one CSV file."""

    layout: Layout
    data: bytes
    sometimes_empty: set[str]  # the properties that a row has no value for
    not_ascii: set[str]  # the properties that have a character outside ASCII


@dataclass
class ConvertedBatch:
    """The rows for a batch of objects."""

    kind: str
    count: int
    losses: Losses
    texts: list[RowText] = field(default_factory=list)


def convert_batch(batch: ObjectBatch) -> ConvertedBatch:
    """Return the rows of every table that has some for the objects in `batch`."""
    kind, converted = batch.kind, ConvertedBatch(batch.kind.name, len(batch), Losses())
    if types := batch.tables.pop(_ADDRESS_TYPES.name, None):
        counts = Counter(zip(types.parents, types.column(_ADDRESS_TYPES.name), strict=True))
        twice = (parent for (parent, _), count in counts.items() if count > 1)
        converted.losses.add_objects("two addresses of one type", batch, twice)
    clean(batch, converted.losses)
    for name, statuses in batch.tables.items():
        _drop_default_language(kind, statuses)
        if "rgpStatus" in statuses.columns:
            batch.tables[name] = _with_rgp_beside_status(statuses)
    key, (parent, *children) = kind.key[0], kind.tables
    names = (key, *(each.name for each in _properties(kind, None) if each.name != key))
    converted.texts.append(_text(Layout(kind.name, parent.name, names), list(map(batch.column, names))))
    keys = batch.column(key)
    for table in children:
        for names, rows in _by_fields(kind, table, batch.tables.get(table.name)):
            columns = [list(map(keys.__getitem__, rows.parents)), *map(rows.column, names)]
            converted.texts.append(_text(Layout(kind.name, table.name, (key, *names)), columns))
    return converted


def _properties(kind: ObjectType, table: str | None) -> list[Property]:
    return [each for each in kind.properties if each.table == table and each.xml]


def _drop_default_language(kind: ObjectType, rows: ChildRows) -> None:
    """Remove the language that the XML schema gives to a status without a description."""
    if "lang" in rows.columns:
        default = kind.by_name["lang"].xml_default
        pairs = zip(rows.columns["lang"], rows.column("statusDescription"), strict=True)
        rows.columns["lang"] = [lang if text or lang != default else None for lang, text in pairs]


def _with_rgp_beside_status(rows: ChildRows) -> ChildRows:
    """Move each RGP status into the row of an EPP status, since the CSV model expects one in every row.

    It keeps its own row if it has a description, or if its domain has no EPP status left for it.
    """
    parents, rgp = rows.parents, rows.columns["rgpStatus"]
    statuses, texts, languages = map(rows.column, ("status", "statusDescription", "lang"))
    kept = [True] * len(parents)
    free = 0
    for row in list(compress(range(len(rgp)), rgp)):
        free = max(free, bisect_left(parents, parents[row]))
        if statuses[free] and free < row and not texts[row] and not languages[row]:
            rgp[free], kept[row] = rgp[row], False
            free += 1
    columns = {name: list(compress(column, kept)) for name, column in rows.columns.items()}
    return ChildRows(list(compress(parents, kept)), columns)


def _by_fields(
    kind: ObjectType, table: CsvTable, rows: ChildRows | None
) -> Iterator[tuple[tuple[str, ...], ChildRows]]:
    """Divide rows by the groups of required fields that they fill, such as a DS record's and a key's."""
    if rows is None or not rows.parents:
        return
    tags = {each.name: tag(each.csv or "") for each in _properties(kind, table.name)}
    groups = [choice for need in table.needs for choice in need if len(choice) > 1]
    if not groups:
        yield tuple(tags), rows
        return
    telling = [rows.column(next(name for name in tags if tags[name] in group)) for group in groups]
    shapes = list(zip(*(map(bool, column) for column in telling), strict=True))
    for shape in dict.fromkeys(shapes):
        unused = {
            each for group, is_filled in zip(groups, shape, strict=True) if not is_filled for each in group
        }
        names = tuple(name for name in tags if tags[name] not in unused)
        yield names, rows.taken([row for row, own in enumerate(shapes) if own == shape])


def _text(layout: Layout, columns: list[Column]) -> RowText:
    text = RowText(layout, b"", set(), set())
    written = []
    for name, column in zip(layout.names, columns, strict=True):
        values = list(filter(None, column))
        together = "".join(values)
        if not together.isascii():
            text.not_ascii.add(name)
        needs_quotes = any(character in together for character in _NEED_QUOTES)
        if len(values) < len(column):
            text.sometimes_empty.add(name)
            if needs_quotes or "" in column:
                values = list(map(_field, column))
            else:
                values = [value or "" for value in column] if values else [""] * len(column)
        elif needs_quotes:
            values = list(map(_field, column))
        written.append(values)
    text.data = "\r\n".join([*map(",".join, zip(*written, strict=True)), ""]).encode()
    return text


def _field(value: str | None) -> str:
    """Return a value as it is written. The empty string has quotes, which tells it from no value."""
    if value is None:
        return ""
    return quote(value) if not value or _NEEDS_QUOTES.search(value) else value
