"""Spells text, paths and keys in DuckDB's SQL, so that what comes from a deposit stays text."""

import glob
from collections.abc import Mapping
from pathlib import Path

from rdexfer.model.keys import qualifier_sql
from rdexfer.model.objects import ObjectType

MIN_BUFFER_BYTES = 4 * 1024 * 1024
# These are powers of two, since DuckDB's parallel reader fails on valid files with some other sizes.
_LARGER_BUFFER_BYTES = (16 * 1024 * 1024, 8 * 1024 * 1024)


def quoted(text: str) -> str:
    """Return `text` as a string literal."""
    return "'" + text.replace("'", "''") + "'"


def path_literal(path: Path) -> str:
    """Return a literal for exactly this path, which DuckDB would otherwise read as a pattern."""
    return quoted(glob.escape(str(path.absolute())))


def buffer_bytes(path: Path, memory_mb: int) -> int:
    """Return how much of a file DuckDB should read at a time.

    Each buffer has a fixed cost, so a large file gets large ones, as far as memory allows. A smaller file
    still gets several, since one thread reads each.
    """
    most = min(memory_mb * 2**20 // 32, path.stat().st_size // 3)
    return next((size for size in _LARGER_BUFFER_BYTES if size <= most), MIN_BUFFER_BYTES)


def read_spool(
    path: Path, columns: Mapping[str, str], separator: str, max_line_bytes: int, buffer: int = 0
) -> str:
    """Return SQL that reads a file of our own, whose values hold no separator and no line break."""
    return f"""read_csv({path_literal(path)}, columns = {columns}, auto_detect = false, header = false,
        delim = '{separator}', quote = '', escape = '', new_line = '\\n', hive_partitioning = false,
        max_line_size = {max_line_bytes}, buffer_size = {max(buffer, 2 * max_line_bytes)})"""


def key_of(kind: ObjectType, values: Mapping[str, str], tld: str | None) -> str:
    """Return SQL for an object's key, given SQL for its fields."""
    if not kind.key:
        return quoted(kind.name)
    first, *others = kind.key
    choices = [values.get(first, "NULL")]
    for name in (name for name in others if name in values):
        choice = f"'{name} ' || {values[name]}"
        if name == kind.key[-1] and kind.key_qualifier and kind.key_qualifier in values:
            qualifier = qualifier_sql(values[name], values[kind.key_qualifier], tld and quoted(tld))
            choice += f" || coalesce(' of ' || {qualifier}, '')"
        choices.append(choice)
    return f"coalesce({', '.join(choices)})"
