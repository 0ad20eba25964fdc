"""Cheap tests on a whole column of values. They pick out the few values that need a closer look.

Each screen has the same test for a list in Python and for a column in DuckDB. An empty value counts as none.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

Values = Sequence[str | None]


class Screen(Protocol):
    """A test that selects some values of a column."""

    def positions(self, values: Values) -> list[int]:
        """Return the positions of the selected values."""

    def sql(self, value: str) -> str:
        """Return a condition that is true if `value`, which is SQL and NULL if empty, is selected."""


def positions_of(wanted: set[str], values: Values) -> list[int]:
    """Return the positions of those of `values` that are in `wanted`."""
    return [position for position, value in enumerate(values) if value in wanted] if wanted else []


class Absent:
    """Selects the places without a value."""

    def positions(self, values: Values) -> list[int]:
        return [] if all(values) else [position for position, value in enumerate(values) if not value]

    def sql(self, value: str) -> str:
        return f"{value} IS NULL"


class Present:
    """Selects every value."""

    def positions(self, values: Values) -> list[int]:
        return [position for position, value in enumerate(values) if value] if any(values) else []

    def sql(self, value: str) -> str:
        return f"{value} IS NOT NULL"


class NotAscii:
    """Selects the values that have a character outside US-ASCII."""

    def positions(self, values: Values) -> list[int]:
        if "".join(filter(None, values)).isascii():
            return []
        return [position for position, value in enumerate(values) if value and not value.isascii()]

    def sql(self, value: str) -> str:
        return f"strlen({value}) <> length({value})"


@dataclass(frozen=True)
class Is:
    """Selects the values that equal `word`, which has only letters and digits."""

    word: str

    def positions(self, values: Values) -> list[int]:
        return positions_of({self.word}, values)

    def sql(self, value: str) -> str:
        return f"{value} = '{self.word}'"


@dataclass(frozen=True)
class IsNot:
    """Selects every place that does not have `word`, with or without a value."""

    word: str

    def positions(self, values: Values) -> list[int]:
        return [position for position, value in enumerate(values) if value != self.word]

    def sql(self, value: str) -> str:
        return f"{value} IS DISTINCT FROM '{self.word}'"


@dataclass(frozen=True)
class NotAmong:
    """Selects the values other than `words`, which have only letters and digits."""

    words: frozenset[str]

    def positions(self, values: Values) -> list[int]:
        return positions_of(set(filter(None, values)) - self.words, values)

    def sql(self, value: str) -> str:
        return f"NOT regexp_full_match({value}, '{'|'.join(sorted(self.words))}')"


class Unlike:
    """Selects the values that do not match `pattern`, or are longer than `longest`.

    The pattern may not match a line break, and must be valid in RE2 once its possessive marks are removed.
    """

    def __init__(self, pattern: str, longest: int | None = None) -> None:
        self._pattern, self._longest = pattern, longest
        self._other_lines = re.compile(rf"\n(?!(?:{pattern})\n)([^\n]++)")

    def positions(self, values: Values) -> list[int]:
        present = list(filter(None, values))
        suspects = set(self._other_lines.findall("\n" + "\n".join(present) + "\n"))
        if self._longest and max(map(len, present), default=0) > self._longest:
            suspects.update(value for value in present if len(value) > self._longest)
        return positions_of(suspects, values)

    def sql(self, value: str) -> str:
        pattern = self._pattern.replace("++", "+").replace("*+", "*").replace("'", "''")
        too_long = f" OR strlen({value}) > {self._longest}" if self._longest else ""
        return f"(NOT regexp_full_match({value}, '{pattern}'){too_long})"


class StartsWithALabel:
    """Selects the names whose first label starts with "xn--"."""

    _LINES = re.compile(r"\n([Xx][Nn]--[^\n]*+)")

    def positions(self, values: Values) -> list[int]:
        return positions_of(set(self._LINES.findall("\n" + "\n".join(filter(None, values)))), values)

    def sql(self, value: str) -> str:
        return f"regexp_matches({value}, '^[Xx][Nn]--')"
