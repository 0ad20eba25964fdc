"""The latest position of each value in each scope: in memory while they fit, and then on disk."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import compress, count

MAX_VALUES_IN_MEMORY = 2_000_000  # some 400 MB
_BYTES_PER_VALUE = 200
_SIEVE_BYTES_PER_VALUE = 64
_LOOK_UP = """
    SELECT value, max(position) FROM latest
    WHERE scope IN (SELECT value FROM json_each(?)) AND value IN (SELECT value FROM json_each(?))
    GROUP BY value
"""


class PositionIndex:
    """Maps a scope and a value to the latest position at which the value was named.

    `memory_mb` lowers the amount that is kept in memory.
    """

    def __init__(self, database: sqlite3.Connection, memory_mb: int | None = None) -> None:
        self._database = database
        self._max_values = memory_mb * 10**6 // _BYTES_PER_VALUE if memory_mb else MAX_VALUES_IN_MEMORY
        self._sieve_bytes = 2 ** (self._max_values * _SIEVE_BYTES_PER_VALUE).bit_length()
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
        if sum(map(len, self._in_memory.values())) > self._max_values:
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
        sieve = self._sieve = self._sieve or bytearray(self._sieve_bytes)
        self._seen = set()
        while self._in_memory:
            scope, known = self._in_memory.popitem()
            self._database.executemany(
                "INSERT INTO latest VALUES (?, ?, ?)"
                " ON CONFLICT (scope, value) DO UPDATE SET position = max(position, excluded.position)",
                ((scope, value, known[value]) for value in sorted(known)),
            )
            for slot in self._slots(known):
                sieve[slot] = 1

    def _on_disk(self, scopes: list[int], values: list[str]) -> dict[str, int]:
        if self._sieve is None:
            return {}
        suspects = set(compress(values, map(self._sieve.__getitem__, self._slots(values))))
        return dict(self._database.execute(_LOOK_UP, (json.dumps(scopes), json.dumps(list(suspects)))))

    def _slots(self, values: Iterable[str]) -> Iterator[int]:
        return map((self._sieve_bytes - 1).__and__, map(hash, values))


def _indexes(values: list[str], among: Collection[str]) -> list[int]:
    return list(compress(count(), map(among.__contains__, values))) if among else []
