"""The latest position of each value in each scope: in memory while they fit, and then on disk."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import compress, count

MAX_VALUES_IN_MEMORY = 2_000_000  # some 400 MB
_SIEVE_BYTES = 2**27
_LOOK_UP = """
    SELECT value, max(position) FROM latest
    WHERE scope IN (SELECT value FROM json_each(?)) AND value IN (SELECT value FROM json_each(?))
    GROUP BY value
"""


class PositionIndex:
    """Maps a scope and a value to the latest position at which the value was named."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        database.execute(
            "CREATE TABLE latest (scope INTEGER, value TEXT, position INTEGER, PRIMARY KEY (scope, value))"
            " WITHOUT ROWID"
        )
        self._in_memory: defaultdict[int, dict[str, int]] = defaultdict(dict)
        # The values of all scopes in memory. Most look-ups miss, and this set answers them in one step.
        self._seen: set[str] = set()
        # Set at the hash of each value on disk, which spares most others a look-up there.
        self._sieve: bytearray | None = None

    def add(self, scope: int, positions: Iterable[tuple[str, int]]) -> None:
        """Record each value at its position, unless the scope has it at a later one."""
        known = self._in_memory[scope]
        for value, position in positions:
            if position > known.get(value, -1):
                known[value] = position
                self._seen.add(value)
        if sum(map(len, self._in_memory.values())) > MAX_VALUES_IN_MEMORY:
            self._move_to_disk()

    def later(self, scopes: list[int], values: list[str], positions: Sequence[int]) -> Iterator[int]:
        """Yield the index of each value that a scope has at a later position. Indexes may repeat."""
        seen = _indexes(values, self._seen)
        for scope in scopes:
            known = self._in_memory[scope]
            yield from (index for index in seen if known.get(values[index], -1) > positions[index])
        on_disk = self._on_disk(scopes, values)
        yield from (index for index in _indexes(values, on_disk) if on_disk[values[index]] > positions[index])

    def _move_to_disk(self) -> None:
        sieve = self._sieve = self._sieve or bytearray(_SIEVE_BYTES)
        self._seen = set()
        while self._in_memory:
            scope, known = self._in_memory.popitem()
            self._database.executemany(
                "INSERT INTO latest VALUES (?, ?, ?)"
                " ON CONFLICT (scope, value) DO UPDATE SET position = max(position, excluded.position)",
                ((scope, value, known[value]) for value in sorted(known)),
            )
            for slot in _slots(known):
                sieve[slot] = 1

    def _on_disk(self, scopes: list[int], values: list[str]) -> dict[str, int]:
        if self._sieve is None:
            return {}
        suspects = set(compress(values, map(self._sieve.__getitem__, _slots(values))))
        return dict(self._database.execute(_LOOK_UP, (json.dumps(scopes), json.dumps(list(suspects)))))


def _indexes(values: list[str], among: Collection[str]) -> list[int]:
    return list(compress(count(), map(among.__contains__, values))) if among else []


def _slots(values: Iterable[str]) -> Iterator[int]:
    return map((_SIEVE_BYTES - 1).__and__, map(hash, values))
