"""Turns batches of standard objects into canonical lines. This runs in the worker processes.

A line has the object's type, its key, and a field for each of the type's facets. A facet with rows has them
sorted, and each row once.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress, repeat
from pathlib import Path

from rdexfer.compare.canonical import canonical
from rdexfer.compare.facets import ALTERNATIVES, FACETS, Facet
from rdexfer.compare.reasons import ONLY_IN_XML
from rdexfer.compare.references import gurid_name, host_names
from rdexfer.compare.spool import FIELD, PackedLines, pack
from rdexfer.model.objects import HOST, REGISTRAR, Property
from rdexfer.reader.batches import Columns, ObjectBatch

ROW, CELL = "\t", "\0"

_NO_AGREED_FORM = "the CSV model has no standard form for it"


@dataclass(frozen=True)
class LineRules:
    """How the objects of one side become lines."""

    ignore_roids: bool
    by_gurid: bool
    in_csv: frozenset[str]  # the types that at least one side has in the CSV model
    across_models: frozenset[str]  # the types that just one side has in the CSV model
    only_in_xml: frozenset[tuple[str, str]]  # the properties of those types that have no field on that side
    registrars: Mapping[str, str]  # see `registrar_names`
    gurids: Mapping[str, str]  # the `gurid_name` of each registrar, by its id
    hosts: Path | None  # see `index_hosts`

    def __call__(self, batch: ObjectBatch) -> tuple[PackedLines, dict[str, str]]:
        """Return the batch's lines, and the reason for each value of it that they leave out."""
        encoder = _Encoder(self, batch)
        keys = encoder.keys()
        fields = [encoder.field(facet) or repeat("") for facet in FACETS[batch.kind.name]]
        lines = map(FIELD.join, zip(repeat(batch.kind.name), keys, *fields, strict=False))
        return pack(batch.kind.name, keys, lines), encoder.not_compared

    def keys(self, batch: ObjectBatch) -> list[str]:
        """Return the keys by which the batch's objects are matched with the other side's."""
        return _Encoder(self, batch).keys()


class _Encoder:
    def __init__(self, rules: LineRules, batch: ObjectBatch) -> None:
        self._rules, self._batch, self._kind = rules, batch, batch.kind
        self._across_models = batch.kind.name in rules.across_models
        self.not_compared: dict[str, str] = {}

    def keys(self) -> list[str]:
        kind, blank = self._kind, [""] * len(self._batch)
        if not kind.key:
            return blank
        if kind.name == REGISTRAR.name:
            ids, gurids = (self._read(self._batch.columns, name) or blank for name in kind.key)
            names = [id or gurid_name(gurid) for id, gurid in zip(ids, gurids, strict=True)]
            return list(map(self._rules.registrars.get, names, names))
        name = "name" if kind.name == HOST.name and self._rules.ignore_roids else kind.key[0]
        return self._read(self._batch.columns, name) or blank

    def field(self, facet: Facet) -> list[str] | None:
        """Return the facet's field for each object, or None if no object has it."""
        first = facet.properties[0]
        if not facet.has_rows:
            return self._values(self._batch.columns, first)
        rows = self._batch.rows(first.name)
        cells = [self._values(rows.columns, each) for each in facet.properties]
        if not any(cells) or (facet.needs_first and not cells[0]):
            return None
        if first.name == "rgpStatus":
            self._keep_own_descriptions(rows.columns, cells)
        while not cells[-1]:
            cells.pop()
        texts = cells[0] or []
        if len(cells) > 1:
            joined = map(CELL.join, zip(*(each or repeat("") for each in cells), strict=False))
            texts = list(map(str.rstrip, joined, repeat(CELL)))
        wanted = cells[0] if facet.needs_first and cells[0] else texts
        return _by_parent(list(compress(rows.parents, wanted)), list(compress(texts, wanted)), self._batch)

    def _keep_own_descriptions(self, columns: Columns, cells: list[list[str] | None]) -> None:
        """Blank the description in each row that also has an EPP status, since it describes that status."""
        statuses = columns.get("status") or repeat(None)
        for number, column in enumerate(cells[1:], 1):
            own = ["" if status else text for status, text in zip(statuses, column or (), strict=False)]
            if self._across_models and any(own):
                self.not_compared["domain rgpStatus description"] = _NO_AGREED_FORM
            cells[number] = None if self._across_models else own

    def _values(self, columns: Columns, property: Property) -> list[str] | None:
        """Return a property as it is compared, with references resolved, or None if no row has it."""
        rules, name = self._rules, property.name
        if name == "roid" and rules.ignore_roids:
            return None
        if name == "id" and self._kind.name == REGISTRAR.name:
            return None  # it is the key, unless the GURID takes its place
        values = self._read(columns, name)
        if (self._kind.name, name) in rules.only_in_xml:
            if values:
                self.not_compared[f"{self._kind.name} {name}"] = ONLY_IN_XML
            return None
        conflicts = None
        if name in ALTERNATIVES and (others := self._read(columns, ALTERNATIVES[name])):
            values, conflicts = self._filled_in(name, values, others)
        if values and rules.registrars and property.refers_to and property.refers_to.kind == REGISTRAR.name:
            values = list(map(rules.registrars.get, values, values))
        if values and conflicts:
            return [
                f"{value} (but also {other})" if other else value
                for value, other in zip(values, conflicts, strict=True)
            ]
        return values

    def _filled_in(
        self, name: str, values: list[str] | None, others: list[str]
    ) -> tuple[list[str], list[str]]:
        """Return `values`, with each that is missing derived from the CSV model's alternative.

        The second list has each alternative that names another object than its row's value does.
        """
        if name == "clID":
            derived = list(map(gurid_name, others))
        else:
            assert self._rules.hosts
            derived = host_names(self._rules.hosts, others)
        if values is None:
            return derived, []
        implied = map(self._rules.gurids.get, values) if name == "clID" else values
        conflicts = [
            other if value and other != expected else ""
            for value, other, expected in zip(values, derived, implied, strict=True)
        ]
        return [value or other for value, other in zip(values, derived, strict=True)], conflicts

    def _read(self, columns: Columns, name: str) -> list[str] | None:
        column = columns.get(name)
        if not column or (column[0] is None and column.count(None) == len(column)):
            return None
        values = canonical(column, self._kind.by_name[name], self._kind.name not in self._rules.in_csv)
        return values if any(values) else None


def _by_parent(parents: list[int], rows: list[str], batch: ObjectBatch) -> list[str]:
    """Return the field of each object, given the rows in the order of their parents."""
    fields = [""] * len(batch)
    several: dict[int, set[str]] = {}
    last, own = -1, None
    for parent, row in zip(parents, rows, strict=True):
        if parent != last:
            fields[parent], last, own = row, parent, None
        elif own:
            own.add(row)
        else:
            own = several[parent] = {fields[parent], row}
    for parent, field in zip(several, map(ROW.join, map(sorted, several.values())), strict=True):
        fields[parent] = field
    return fields
