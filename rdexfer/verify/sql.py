"""Spells text, paths and keys in DuckDB's SQL, so that what comes from a deposit stays text."""

import glob
from collections.abc import Mapping
from pathlib import Path

from rdexfer.model.objects import Comparison, Field, ObjectType


def quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def path_literal(path: Path) -> str:
    """DuckDB reads a path as a pattern."""
    return quoted(glob.escape(str(path.absolute())))


def read_spool(path: Path, columns: Mapping[str, str], separator: str, max_line_bytes: int) -> str:
    """SQL that reads a file of our own, whose values hold no separator and no line break."""
    return f"""read_csv({path_literal(path)}, columns = {columns}, auto_detect = false, header = false,
        delim = '{separator}', quote = '', escape = '', new_line = '\\n', hive_partitioning = false,
        max_line_size = {max_line_bytes}, buffer_size = {2 * max_line_bytes})"""


def normal(field: Field, value: str) -> str:
    """SQL for the form in which two values of `field` are compared."""
    if field.form is Comparison.DNS_NAME:
        return f"lower({value})"
    return f"regexp_replace({value}, '^\\+?0*([0-9])', '\\1')" if field.form is Comparison.NUMBER else value


def key_of(kind: ObjectType, values: Mapping[str, str]) -> str:
    """SQL for an object's key, given SQL for its fields."""
    if not kind.key:
        return quoted(kind.name)
    first, *others = kind.key
    choices = [
        values.get(first, "NULL"),
        *(f"'{name} ' || {values[name]}" for name in others if name in values),
    ]
    return f"coalesce({', '.join(choices)})"
