"""Gives values a canonical form, so that values that are equal by their `Comparison` have equal text."""

import ipaddress
import re
from collections.abc import Callable

from rdexfer.model.envelope import parse_date_time
from rdexfer.model.keys import comparable
from rdexfer.model.objects import Comparison, Property, XmlValue
from rdexfer.reader.batches import Column
from rdexfer.verify.csv_spools import ESCAPES, escape

EMPTY = "\x1b"  # an element that is there but has no text, whereas "" is no value

_PLAIN_INSTANT = len("2024-01-07T00:00:00Z")
_FRACTION = re.compile(r"\.[0-9]+")
_BOOLEANS = {"1": "true", "0": "false"}
_TO_SPACES = str.maketrans("\t\r\n", "   ")


def canonical(column: Column, property: Property, keeps_empty: bool = False) -> list[str]:
    """Return the canonical form of each value, and "" for none or the default.

    The result has none of the characters that `escape` replaces. A value that is invalid stays as it is.
    """
    form = property.form
    values = [value or "" for value in column]
    joined = "".join(values)
    if form is not Comparison.TEXT:
        values = comparable(values, form)
    elif not joined.isprintable():
        values = [value.translate(_TO_SPACES) for value in values]
    if any(character in joined for character in ESCAPES):
        values = list(map(escape, values))
    if form in _SPELLINGS and not (form is Comparison.DATE_TIME and _are_plain_instants(values, joined)):
        spell = _SPELLINGS[form]
        values = [value and spell(value) for value in values]
    default = "false" if property.xml_value is XmlValue.PRESENCE else property.xml_default
    if default and default in values:
        values = ["" if value == default else value for value in values]
    if keeps_empty and property.may_be_empty and "" in column:
        values = [EMPTY if written == "" else value for written, value in zip(column, values, strict=True)]
    return values


def _are_plain_instants(values: list[str], joined: str) -> bool:
    """Return whether all are in UTC and in whole seconds, which is the shortest form with a Z."""
    count = len(values) - values.count("")
    return len(joined) == count * _PLAIN_INSTANT and joined.count("Z") == count and "T24" not in joined


def _instant(value: str) -> str:
    if value[-1] == "Z" and "T24" not in value:
        return value[:-1].rstrip("0").rstrip(".") + "Z" if "." in value else value
    moment = parse_date_time(value)
    if moment is None:
        return value
    # The fraction is kept as text, since `datetime` has only microseconds.
    fraction = "".join(_FRACTION.findall(value)).rstrip("0").rstrip(".")
    return f"{moment.isoformat()[: _PLAIN_INSTANT - 1]}{fraction}Z"


def _address(value: str) -> str:
    if ":" not in value:  # a valid IPv4 address has one spelling
        return value
    try:
        return str(ipaddress.IPv6Address(value))
    except ValueError:
        return value


_SPELLINGS: dict[Comparison, Callable[[str], str]] = {
    Comparison.DATE_TIME: _instant,
    Comparison.BOOLEAN: lambda value: _BOOLEANS.get(value, value),
    Comparison.IP_ADDRESS: _address,
    Comparison.HEX: str.upper,
    Comparison.BASE64: lambda value: value.replace(" ", ""),
}
