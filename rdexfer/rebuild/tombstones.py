"""Records which objects are "ended": deleted or replaced later in the chain (RFC 8909 section 5.2).

Every delete and every object in a chain has a position. An object is still there at the end if
nothing at a later position names it, so a FULL can be streamed past the record of its DIFFs.
"""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from rdexfer.model.keys import SEPARATOR, qualifiers
from rdexfer.model.objects import ObjectType
from rdexfer.model.profile_objects import WHOLE
from rdexfer.rebuild.position_index import PositionIndex

POSITIONS_PER_DEPOSIT = 2**40

# Fields for a type that has a `key_qualifier`: the last key field with the qualifier, and that field in
# objects that have no qualifier, which any qualifier matches.
QUALIFIED, UNQUALIFIED = "with qualifier", "without qualifier"

# What is named (for objects, their type's tag), and by which field.
Scope = tuple[str, str]
T = TypeVar("T")


def deletes_position(number: int) -> int:
    """Return the position of the deletes of the chain's deposit `number`, which is before its contents."""
    return number * POSITIONS_PER_DEPOSIT


@dataclass(frozen=True)
class Batch(Generic[T]):
    """Objects of one kind, as elements or as parent rows."""

    kind: ObjectType
    uri: str  # the namespace of their elements, or of their table
    items: list[T]
    positions: Sequence[int]
    column: Callable[[str], list[str]]  # a field's comparable value in each object; "" where absent

    def taken(self, indexes: Sequence[int]) -> "Batch[T]":
        """Return the objects at `indexes`."""

        def column(field: str) -> list[str]:
            return list(map(self.column(field).__getitem__, indexes))

        items, positions = [self.items[each] for each in indexes], [self.positions[each] for each in indexes]
        return Batch(self.kind, self.uri, items, positions, column)

    def values(self, field: str) -> list[str]:
        """Return a column, or the values by which a later row with a qualifier can name these objects."""
        if field not in (QUALIFIED, UNQUALIFIED):
            return self.column(field)
        pairs = zip(self.column(self.kind.key[-1]), self.column(self.kind.key_qualifier or ""), strict=True)
        if field == QUALIFIED:
            return [name + SEPARATOR + qualifier if name and qualifier else "" for name, qualifier in pairs]
        return ["" if qualifier else name for name, qualifier in pairs]


class Tombstones:
    """The record of a chain's deletes and replacements. `tld` tells external hosts from the others."""

    def __init__(
        self, database: sqlite3.Connection, tld: str | None = None, memory_mb: int | None = None
    ) -> None:
        self._tld = tld
        self._scopes: dict[Scope, int] = {}
        self._latest = PositionIndex(database, memory_mb)

    def add(self, scope: Scope, endings: Iterable[tuple[str, int]]) -> None:
        """Record that what each value names is ended at its position."""
        number = self._scopes.setdefault(scope, len(self._scopes))
        self._latest.add(number, (ending for ending in endings if ending[0]))

    def delete(self, batch: Batch[T], fields: Sequence[str]) -> None:
        """Record a batch of deletes, which name objects by the first of `fields` that has a value."""
        for field, values in self.names(batch, fields):
            if any(values):
                self.add((batch.kind.xml_tag, field), zip(values, batch.positions, strict=True))

    def replace(self, batch: Batch[T]) -> None:
        """Record that these objects end the earlier ones that have their key."""
        self.delete(batch, batch.kind.key or (WHOLE,))

    def names(self, batch: Batch[T], fields: Sequence[str]) -> Iterator[tuple[str, list[str]]]:
        """Yield each field with the values by which the items name earlier objects, or "" if they do not.

        Only an item's first field with a value counts: hosts may share a name, and registrars a GURID.
        """
        kind, earlier = batch.kind, list[list[str]]()
        for field in fields:
            values = batch.column(field)
            for taken in earlier:
                values = _unless(taken, values)
            earlier.append(values)
            if kind.key_qualifier and field == kind.key[-1]:
                counted = qualifiers(values, batch.column(kind.key_qualifier), self._tld)
                plain = _unless(counted, values)
                qualified = _unless(plain, values)
                pairs = zip(qualified, batch.values(QUALIFIED), strict=True)
                yield QUALIFIED, [name and value for name, value in pairs]
                yield UNQUALIFIED, qualified
                values = plain
            yield field, values

    def ended(self, batch: Batch[T], *further: str) -> set[int]:
        """Return the indexes of the items that are named later, as objects or in a `further` scope."""
        by_field: dict[str, list[int]] = {}
        for (named, field), number in self._scopes.items():
            if named in (batch.kind.xml_tag, *further):
                by_field.setdefault(field, []).append(number)
        return {
            index
            for field, scopes in by_field.items()
            for index in self._latest.later(scopes, batch.values(field), batch.positions)
        }

    def named_later(self, scope: Scope, values: list[str], positions: Sequence[int]) -> set[int]:
        """Return the indexes of the values that one scope has at a later position."""
        number = self._scopes.get(scope)
        return set() if number is None else set(self._latest.later([number], values, positions))


def _unless(taken: list[str], values: list[str]) -> list[str]:
    return ["" if other else value for other, value in zip(taken, values, strict=True)]
