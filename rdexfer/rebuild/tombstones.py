"""Which versions of objects a later delete or replacement has ended (RFC 8909 section 5.2).

Every delete and every object in a chain has a position. An object is still there at the end if
nothing at a later position names it, so a FULL can be streamed past the record of its DIFFs.
"""

import sqlite3
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from rdexfer.model.namespaces import token
from rdexfer.model.objects import Comparison, ObjectType
from rdexfer.rebuild.position_index import PositionIndex

POSITIONS_PER_DEPOSIT = 2**40

# What is named (deletes give a kind's namespace, replacements its tag), and by which field.
Scope = tuple[str, str]
T = TypeVar("T")


def deletes_position(number: int) -> int:
    """Where the deletes of the chain's deposit `number` stand: before all of its contents."""
    return number * POSITIONS_PER_DEPOSIT


def comparable(values: list[str], form: Comparison = Comparison.TOKEN) -> list[str]:
    joined = "".join(values)
    if any(space in joined for space in " \t\r\n"):
        values = list(map(token, values))
    if form is Comparison.DNS_NAME:
        return values if joined == joined.lower() else list(map(str.lower, values))
    return [value.lstrip("+0") for value in values] if form is Comparison.NUMBER else values


@dataclass(frozen=True)
class Batch(Generic[T]):
    """Objects of one kind, as elements or as parent rows."""

    kind: ObjectType
    uri: str  # the namespace of their elements, or of their table
    items: list[T]
    positions: Sequence[int]
    column: Callable[[str], list[str]]  # a field's comparable value in each object; "" where absent


class Tombstones:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._scopes: dict[Scope, int] = {}
        self._latest = PositionIndex(database)

    def add(self, scope: Scope, endings: Iterable[tuple[str, int]]) -> None:
        """Record that what each value names is ended at its position."""
        number = self._scopes.setdefault(scope, len(self._scopes))
        self._latest.add(number, (ending for ending in endings if ending[0]))

    def delete(self, batch: Batch[T]) -> None:
        """Record a batch of deletes."""
        self._add_first(batch.kind.xml_uri, batch.kind.deleted_by, batch)

    def replace(self, batch: Batch[T]) -> None:
        """Record that these objects end the earlier ones that have their key."""
        self._add_first(batch.kind.xml_tag, batch.kind.key, batch)

    def _add_first(self, named: str, fields: Sequence[str], batch: Batch[T]) -> None:
        """Only the first field with a value counts: hosts may share a name, and registrars a GURID."""
        left = set(range(len(batch.items)))
        for field in fields:
            values = batch.column(field)
            if found := {index for index in left if values[index]}:
                self.add((named, field), ((values[index], batch.positions[index]) for index in found))
                left -= found

    def ended(self, batch: Batch[T], *further: str) -> set[int]:
        """The indexes of the items that are named later: as objects, or in a `further` scope."""
        by_field: dict[str, list[int]] = {}
        for (named, field), number in self._scopes.items():
            if named in (batch.kind.xml_uri, batch.kind.xml_tag, *further):
                by_field.setdefault(field, []).append(number)
        return {
            index
            for field, scopes in by_field.items()
            for index in self._latest.later(scopes, batch.column(field), batch.positions)
        }

    def named_later(self, scope: Scope, values: list[str], positions: Sequence[int]) -> set[int]:
        """The indexes of the values that one scope has at a later position."""
        number = self._scopes.get(scope)
        return set() if number is None else set(self._latest.later([number], values, positions))
