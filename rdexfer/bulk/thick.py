"""Selects the objects of one registrar's thick file: its domains, and the objects that they refer to."""

import sqlite3
from collections.abc import Sequence
from typing import Any

from rdexfer.errors import ConfigError
from rdexfer.model.keys import comparable
from rdexfer.model.objects import CONTACT, DOMAIN, HOST, REGISTRAR, ObjectType, Property
from rdexfer.reader.records import Record
from rdexfer.rebuild import xml_objects
from rdexfer.rebuild.position_index import PositionIndex
from rdexfer.rebuild.state import RegistryState
from rdexfer.rebuild.tombstones import Batch

# An object type's name, and a field by which its objects are selected.
_Scope = tuple[str, str]


class ThickSelection:
    """The objects that belong in a thick file, by the values that name them."""

    def __init__(self, database: sqlite3.Connection, memory_mb: int) -> None:
        self._scopes: dict[_Scope, int] = {}
        self._wanted = PositionIndex(database, memory_mb)

    def collect(self, state: RegistryState, gurid: int) -> None:
        """Select the domains of the registrars with `gurid`, and follow the references from them."""
        registrars = state.records({REGISTRAR.name: _identifiers(REGISTRAR)})
        sponsors = [record for record in registrars if _values(record, "gurid") == [str(gurid)]]
        if not sponsors:
            raise ConfigError(f"no registrar in the deposit has the GURID {gurid}")
        self._add((REGISTRAR.name, "gurid"), [str(gurid)])
        self._add((DOMAIN.name, "gurid"), [str(gurid)])
        self._add((DOMAIN.name, "clID"), [id for record in sponsors for id in _values(record, "id")])
        # Hosts and contacts name only registrars, and those name nothing.
        for kinds in (DOMAIN,), (HOST, CONTACT):
            for record in state.records({kind.name: _identifiers(kind) for kind in kinds}):
                if self._has(record):
                    self._follow(record)

    def excluded(self, batch: Batch[Any]) -> set[int]:
        """Return the indexes of the objects in `batch` that do not belong in the file."""
        indexes = set(range(len(batch.items)))
        for (kind, field), scope in self._scopes.items():
            if kind == batch.kind.name and xml_objects.is_standard(batch.kind):
                indexes -= self._among(scope, batch.column(field))
        return indexes

    def _has(self, record: Record) -> bool:
        return any(
            self._among(scope, _values(record, field))
            for (kind, field), scope in self._scopes.items()
            if kind == record.kind.name
        )

    def _follow(self, record: Record) -> None:
        for field in record.kind.fields:
            if field.refers_to and (values := _values(record, field.name)):
                self._add((field.refers_to.kind, field.refers_to.field), values)

    def _add(self, scope: _Scope, values: list[str]) -> None:
        number = self._scopes.setdefault(scope, len(self._scopes))
        self._wanted.add(number, ((value, 1) for value in values))

    def _among(self, scope: int, values: list[str]) -> set[int]:
        """Return the indexes of the values that are selected. All of those were added at position 1."""
        return set(self._wanted.later([scope], values, [0] * len(values)))


def _identifiers(kind: ObjectType) -> Sequence[Property]:
    return [property for property in kind.properties if property.identifier]


def _values(record: Record, name: str) -> list[str]:
    """Return the values that a record has for an identifier, in the form in which they are compared."""
    property = record.kind.by_name[name]
    values = record.all(name) if property.table else [record.one(name)]
    return comparable(list(filter(None, values)), property.form)
