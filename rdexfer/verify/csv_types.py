"""Checks CSV values against their XML Schema types.

SQL passes the values that are surely valid, which is nearly all. libxml2 validates the rest, so the verdict
is always the one that the same value would get in the XML model.
"""

import re
from collections.abc import Iterable

from lxml import etree

from rdexfer.model.namespaces import local_name, uri_of
from rdexfer.model.syntax import COMMON_DAY
from rdexfer.reader.schemas import VALUES, SchemaSet, SimpleType
from rdexfer.verify.sql import quoted
from rdexfer.verify.validation import error_log, explain, uri_for_libxml2

_XSI_TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"
_TEXT_TYPES = ("string", "normalizedString", "token")
_LEAP_YEAR = r"([12]\d(0[48]|[2468][048]|[13579][26])|(12|16|20|24|28)00)"
_TIME = r"T([01]\d|2[0-3]):[0-5]\d:[0-5]\d(\.\d{1,9})?Z"
_BASE64 = r"([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{4}|[A-Za-z0-9+/]{2}[AEIMQUYcgkosw048]=|[A-Za-z0-9+/][AQgw]==)"
_SURE_PATTERNS = {
    "dateTime": rf"([12]\d{{3}}-({COMMON_DAY})|{_LEAP_YEAR}-02-29){_TIME}",
    "boolean": "true|false|0|1",
    "hexBinary": "([0-9A-Fa-f]{2})+",
    "base64Binary": _BASE64,
    "language": "[A-Za-z]{1,8}(-[A-Za-z0-9]{1,8})*",
    "anyURI": r"https?://[A-Za-z0-9.-]+(/[A-Za-z0-9._~/-]*)?",
}
_SURE_RANGES = {
    "unsignedByte": (0, 255),
    "unsignedShort": (0, 65535),
    **dict.fromkeys(("int", "long", "integer", "unsignedInt", "nonNegativeInteger"), (0, 2**31 - 1)),
    "positiveInteger": (1, 2**31 - 1),
}
# The part of XML Schema's patterns that RE2 reads alike, or more narrowly (its \w and \d are ASCII).
_PLAIN_PATTERN = re.compile(
    r"(?:[A-Za-z0-9_|)-]|\((?!\?)|\\[wd.+-]|\[[A-Za-z0-9-]+\]|(?:[?*+]|\{\d\d?(?:,\d\d?)?\})(?![?*+{]))*"
)


def collapses_whitespace(simple: SimpleType) -> bool:
    return simple.built_in not in ("string", "normalizedString")


def surely_valid(simple: SimpleType, value: str) -> str:
    """Return SQL that is true only for a valid `value`, given that it is not empty and has no controls."""
    tests = [_built_in(simple.built_in, value)]
    tests += [_facet(simple, name, given, value) for step in simple.steps for name, given in step.items()]
    return " AND ".join(f"({test})" for test in tests)


def _built_in(name: str | None, value: str) -> str:
    if name in _TEXT_TYPES:
        return "true"
    if name in _SURE_RANGES:
        low, high = _SURE_RANGES[name]
        return f"{_matches(value, '[0-9]{1,10}')} AND try_cast({value} AS BIGINT) BETWEEN {low} AND {high}"
    return _matches(value, _SURE_PATTERNS[name]) if name in _SURE_PATTERNS else "false"


def _facet(simple: SimpleType, name: str, given: list[str], value: str) -> str:
    is_text, number = simple.built_in in _TEXT_TYPES, given[0].strip()
    if name == "enumeration":
        return f"{value} IN ({', '.join(map(quoted, given))})"
    if name == "pattern" and all(map(_PLAIN_PATTERN.fullmatch, given)):
        # XML Schema's \w has no "_".
        return _matches(value, "|".join(given).replace(r"\w", "[A-Za-z0-9]"))
    if not number.isdecimal():
        return "false"
    if (name, number) == ("minLength", "1"):
        return "true"
    if is_text and name in ("length", "minLength", "maxLength"):
        # A value has no more characters than bytes, and bytes need no counting.
        tests = {
            "length": f"length({value}) =",
            "minLength": f"length({value}) >=",
            "maxLength": f"strlen({value}) <=",
        }
        return f"{tests[name]} {number}"
    if simple.built_in in _SURE_RANGES and name in ("minInclusive", "maxInclusive"):
        return f"try_cast({value} AS BIGINT) {'>=' if name == 'minInclusive' else '<='} {number}"
    return "false"


def _matches(value: str, pattern: str) -> str:
    return f"regexp_full_match({value}, {quoted(pattern)})"


def faults(profile: SchemaSet, type_name: str, values: Iterable[str]) -> dict[str, str]:
    """Return what is wrong with each of `values` that is not of the type. At most 65,535 at a time."""
    found, validated = {}, []
    simple = profile.simple_type(type_name)
    is_uri = simple is not None and simple.built_in == "anyURI"
    root = etree.Element(VALUES, nsmap={"t": uri_of(type_name)})
    for value in values:
        if re.search(r"[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", value):
            found[value] = "the value has a control character"
            continue
        element = etree.SubElement(root, "v", {_XSI_TYPE: f"t:{local_name(type_name)}"})
        validated.append(value)
        element.text = uri_for_libxml2(value) if is_uri else value
        # libxml2 tells where an error is only by its line.
        element.sourceline = len(validated)  # type: ignore[assignment]
    with profile.validator() as schema:
        if schema.validate(root):
            return found
        for error in error_log(schema):
            found.setdefault(validated[error.line - 1], explain(error.message)[1])
    return found
