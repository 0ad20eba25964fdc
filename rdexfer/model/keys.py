"""When two identifiers are the same. Each rule has a Python form and a DuckDB form, which agree."""

import hashlib
import re
from collections.abc import Iterable, Sequence

from rdexfer.model.namespaces import token
from rdexfer.model.objects import Comparison

SEPARATOR = "\x1f"  # between the parts of a key; XML cannot hold it
_DIGEST_CHARACTERS = 32
_LEADING_ZEROS = r"^\+?0*([0-9])"
# `str.lower` expands a dotted capital I and has a final sigma. DuckDB maps one character to one.
_SIMPLE_LOWER_CASE = {0x130: "i", 0x3A3: "\u03c3"}


def comparable(values: list[str], form: Comparison = Comparison.TOKEN) -> list[str]:
    """Return each value in the form in which it is compared."""
    joined = "".join(values)
    if any(space in joined for space in " \t\r\n"):
        values = list(map(token, values))
    if form is Comparison.DNS_NAME and joined != joined.lower():
        return [value.translate(_SIMPLE_LOWER_CASE).lower() for value in values]
    if form is Comparison.NUMBER:
        return [re.sub(_LEADING_ZEROS, r"\1", value) if value[:1] in "+0" else value for value in values]
    return values


def token_sql(value: str) -> str:
    """Return SQL that collapses and trims whitespace, as `token` does."""
    return f"trim(regexp_replace({value}, '[ \\t\\r\\n]+', ' ', 'g'), ' ')"


def comparable_sql(value: str, form: Comparison) -> str:
    """Return SQL for `comparable`, given SQL for a value whose whitespace is already collapsed."""
    if form is Comparison.DNS_NAME:
        return f"lower({value})"
    if form is Comparison.NUMBER:
        return f"regexp_replace({value}, '{_LEADING_ZEROS}', '\\1')"
    return value


def compound(parts: Iterable[str]) -> str:
    """Return one value for the comparable parts of a key. It is never empty, even if they all are."""
    return SEPARATOR + SEPARATOR.join(parts)


def digest(value: str) -> str:
    """Return what a layer stores in place of a key that may be personal data."""
    return hashlib.sha256(value.encode()).hexdigest()[:_DIGEST_CHARACTERS]


def compound_digest_sql(parts: Sequence[str]) -> str:
    """Return SQL for `digest(compound(parts))`. NULL counts as empty."""
    joined = ", ".join(f"chr({ord(SEPARATOR)}), {part}" for part in parts)
    return f"left(sha256(concat({joined})), {_DIGEST_CHARACTERS})"


def qualifiers(names: list[str], values: list[str], tld: str | None) -> list[str]:
    """Return the values of `ObjectType.key_qualifier` that count, and "" for the others.

    Only an external host can exist once for each sponsor (draft of 2013, section 4.2). A host under the
    TLD is the same host after a transfer.
    """
    if not tld:
        return values
    return ["" if name.endswith(f".{tld}") else value for name, value in zip(names, values, strict=True)]


def qualifier_sql(name: str, value: str, tld: str | None) -> str:
    """Return SQL for `qualifiers`, with NULL for "". `tld` is SQL too."""
    return f"CASE WHEN NOT ends_with({name}, '.' || {tld}) THEN {value} END" if tld else value
