"""Tells a quoted empty CSV field from a bare one, which Python's csv module does not.

Databases write the empty string as `""` and NULL as nothing, and read them back in the same way.
"""

from collections.abc import Iterable


def fields_as_written(row: str, values: Iterable[str]) -> list[str]:
    """Return the fields of `row` with their quotes. `values` are what the csv module read from it."""
    fields, start = [], 0
    for value in values:
        end = start + len(value)
        if row.startswith('"', start):
            end += value.count('"') + 2
        fields.append(row[start:end])
        start = end + 1  # a separator is one character
    return fields


def quote(value: str) -> str:
    """Return `value` as a quoted field (RFC 4180 section 2)."""
    return '"' + value.replace('"', '""') + '"'
