"""Finds the line on which each key of a TOML file is set, which tomllib does not tell."""

import tomllib
from collections.abc import Iterator
from typing import Any


def key_lines(text: str) -> dict[str, int]:
    """Map the dotted name of each table and key in the valid TOML `text` to its first line."""
    lines: dict[str, int] = {}
    table = ""
    for number, is_heading, statement in _statements(text):
        names = list(_dotted_names(statement, "" if is_heading else table))
        for name in names:
            lines.setdefault(name, number)
        if is_heading:
            table = f"{names[-1]}."
    return lines


def line_of(key: str, lines: dict[str, int]) -> int | None:
    """Return the line of `key`, or else that of the nearest table around it."""
    while key and key not in lines:
        key = key.rpartition(".")[0]
    return lines.get(key)


def _statements(text: str) -> Iterator[tuple[int, bool, dict[str, Any]]]:
    """Yield the first line of each statement, whether it is a table's heading, and the statement parsed."""
    pending: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        pending.append(f"{line}\n")
        if len(pending) > 1 and not any(end in line for end in ("]", "}", '"""', "'''")):
            continue
        try:
            statement = tomllib.loads("".join(pending))
        except tomllib.TOMLDecodeError:
            continue  # the value goes on in the next line
        yield number - len(pending) + 1, pending[0].lstrip().startswith("["), statement
        pending = []


def _dotted_names(table: dict[str, Any], prefix: str) -> Iterator[str]:
    for key, value in table.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _dotted_names(value, f"{prefix}{key}.")
