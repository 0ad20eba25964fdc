"""Pairs the lines that differ, and names the properties in which they do."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from itertools import compress, groupby, zip_longest
from operator import ne
from typing import Any

from rdexfer.compare.canonical import EMPTY
from rdexfer.compare.facets import FACETS, Facet
from rdexfer.compare.lines import CELL, ROW
from rdexfer.compare.spool import PERSONAL
from rdexfer.model.keys import digest
from rdexfer.model.objects import HOST

_FIRST_FACET = 2  # after the type and the key
_HOST_NAME = _FIRST_FACET + [facet.name for facet in FACETS[HOST.name]].index("name")

Values = dict[str, dict[str, Any]]  # "old" and "new", by the name of a property or a child table


class Change(StrEnum):
    """What happened to an object between the old state and the new."""

    ADDED = "added"
    REMOVED = "removed"
    CHANGED = "changed"


@dataclass(slots=True)
class ObjectDifference:
    """An object that is not the same in both states. It has no personal data, unless it has `values`."""

    change: Change
    kind: str
    key: str
    name: str | None  # a host's name, in the new state if it is there
    properties: list[str]  # those that changed
    values: Values | None  # None unless they were asked for

    def to_json(self) -> dict[str, Any]:
        found = {"change": self.change, "type": self.kind, "key": self.key, "properties": self.properties}
        optional = {"name": self.name, "values": self.values}
        return found | {name: value for name, value in optional.items() if value is not None}


def pair(unmatched: Iterable[tuple[bool, list[str]]], with_values: bool) -> Iterator[ObjectDifference]:
    """Yield the differences, given what `read_unmatched` yields. Lines with one key are paired in order."""
    for _, lines in groupby(unmatched, key=lambda entry: entry[1][:_FIRST_FACET]):
        sides: tuple[list[list[str]], list[list[str]]] = [], []
        for is_new, fields in lines:
            sides[is_new].append(fields)
        for old, new in zip_longest(*sides):
            yield _difference(old, new, with_values)


def _difference(old: list[str] | None, new: list[str] | None, with_values: bool) -> ObjectDifference:
    either = new or old
    assert either
    kind, key = either[:_FIRST_FACET]
    change = Change.ADDED if old is None else Change.REMOVED if new is None else Change.CHANGED
    properties: list[str] = []
    values: Values = {}
    if with_values or change is Change.CHANGED:
        before, after = ((side or [""] * len(either))[_FIRST_FACET:] for side in (old, new))
        if kind in FACETS:
            fields = zip(FACETS[kind], before, after, strict=True)
            for facet, was, now in compress(fields, map(ne, before, after)):
                properties += _changed_properties(facet, was, now)
                if with_values:
                    values[facet.name] = {
                        "old": old and _value(facet, was),
                        "new": new and _value(facet, now),
                    }
        else:
            values = _changed_extras(*before, *after)
            properties = list(values)
    if key.startswith(PERSONAL):
        key = key.removeprefix(PERSONAL) if with_values else f"#{digest(key)[:12]}"
    name = either[_HOST_NAME] if kind == HOST.name else None
    properties = list(dict.fromkeys(properties)) if change is Change.CHANGED else []
    return ObjectDifference(change, kind, key, name, properties, values if with_values else None)


def _changed_extras(before: str, after: str) -> Values:
    old, new = json.loads(before or "{}"), json.loads(after or "{}")
    changed = (name for name in old | new if old.get(name) != new.get(name))
    return {name: {"old": old.get(name), "new": new.get(name)} for name in changed}


def _changed_properties(facet: Facet, before: str, after: str) -> list[str]:
    """Return the names of the properties that differ between two fields of one facet."""
    names = [each.name for each in facet.properties]
    if len(names) == 1:
        return names
    old, new = _rows(facet, before), _rows(facet, after)
    only_old, only_new = [row for row in old if row not in new], [row for row in new if row not in old]

    def column(rows: list[dict[str, str]], name: str) -> list[str]:
        return sorted(row[name] for row in rows if name in row)

    changed = [name for name in names if column(only_old, name) != column(only_new, name)]
    # Otherwise the same values are combined in other ways, as when two contacts swap their roles.
    return changed or [name for name in names if len({row.get(name) for row in only_old + only_new}) > 1]


def _rows(facet: Facet, field: str) -> list[dict[str, str]]:
    rows = (zip(facet.properties, row.split(CELL), strict=False) for row in field.split(ROW) if row)
    return [{each.name: "" if cell == EMPTY else cell for each, cell in row if cell} for row in rows]


def _value(facet: Facet, field: str) -> str | list[str] | list[dict[str, str]] | None:
    if not facet.has_rows:
        return "" if field == EMPTY else field or facet.properties[0].xml_default
    if len(facet.properties) == 1:
        return field.split(ROW) if field else []
    return _rows(facet, field)
