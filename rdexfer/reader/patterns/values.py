"""Expressions for the usual ways of writing the values of a simple type.

Tabs and line breaks in a value are never accepted, nor spaces that the type would collapse. So a length
facet counts exactly the characters and references that are written.
"""

import re

from rdexfer.model.syntax import COMMON_DAY
from rdexfer.reader.patterns.content_model import NotRegular
from rdexfer.reader.schemas import SimpleType

MAX_CHARACTERS = 65_535  # of a value without a maxLength; libxml2 has a limit of its own, far above

# References to characters from "!" to U+CFFF: none of them is whitespace or forbidden in XML 1.0.
_REFERENCE = (
    "&(?:amp|lt|gt|quot|apos|#0{0,4}(?:3[3-9]|[4-9][0-9]|[1-9][0-9]{2,3}|[1-4][0-9]{4})"
    "|#x0{0,4}(?:2[1-9A-Fa-f]|[3-9A-Fa-f][0-9A-Fa-f]|[1-9A-Fa-f][0-9A-Fa-f]{2}|[1-9A-Ca-c][0-9A-Fa-f]{3}));"
)
_DAY = f"(?:[12][0-9]{{3}}-(?:{COMMON_DAY})|(?:2000|(?:19|20)(?:0[48]|[2468][048]|[13579][26]))-02-29)"
_BASE64 = "[A-Za-z0-9+/]"
# Each matches at least one character. A time must be in UTC, or else the verifier has something to report.
_BUILT_IN = {
    "dateTime": _DAY + r"T(?:[01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](?:Z|\.[0-9]{1,9}+Z)",
    "boolean": "(?:true|false|0|1)",
    "language": "[A-Za-z]{1,8}+(?:-[A-Za-z0-9]{1,8}+){0,8}",
    "hexBinary": "(?:[0-9A-Fa-f]{2}){1,4096}",
    "base64Binary": f"(?:{_BASE64}{{4}}){{0,4096}}"
    f"(?:{_BASE64}{{4}}|{_BASE64}{{2}}[AEIMQUYcgkosw048]=|{_BASE64}[AQgw]==)",
}
_INTEGER_RANGES = {
    "unsignedByte": (0, 2**8 - 1),
    "unsignedShort": (0, 2**16 - 1),
    "int": (0, 2**31 - 1),
    "positiveInteger": (1, 2**31 - 1),
}
_STRINGS = ("string", "normalizedString", "token")
_SAFE_LITERAL = re.compile("[A-Za-z0-9._:+-]+")
# One piece of a pattern facet: a set of safe characters with its quantifier, or else a group's edge.
_PATTERN_PIECE = re.compile(
    r"(?P<set>\(\\w\|_\)|\\[wd.+-]|[A-Za-z0-9_:-]|\[(?:[A-Z]-[A-Z]|[a-z]-[a-z]|[0-9]-[0-9]|[A-Za-z0-9_])++\])"
    r"(?P<times>[?*+]|\{\d+(?:,\d*)?\})?|\(|\)\??|\|"
)
_ASCII_SETS = {r"(\w|_)": "[A-Za-z0-9_]", r"\w": "[A-Za-z0-9]", r"\d": "[0-9]"}
_MAX_PATTERN_BRANCHES = 6  # each may double the ways to match


def text_pattern(type: SimpleType) -> str:
    """Return an expression for an element's text, which "<" follows. Raises `NotRegular`."""
    if pattern := _restricted(type, "<"):
        return pattern
    least, most = _lengths(type)
    times = f"{{{least},{most}}}"
    if type.built_in == "token":
        plain, start, space = r"[^\x00- <&>]", "", "|(?<![ >]) (?![ <])"
    else:
        plain, start, space = r"[^\x00-\x1f<&>]", "(?! ++<)", ""
    # The first choice is the quick one. ">" is legal in text, except in "]]>".
    return rf"{start}(?>{plain}{times}+(?=<)|(?:{plain}|{_REFERENCE}|(?<!\])>{space}){times}(?=<))"


def is_free_text(type: SimpleType) -> bool:
    """Return whether the expression for an element's text accepts spaces and references."""
    return _restricted(type, "<") is None


def attribute_pattern(type: SimpleType) -> str:
    """Return an expression for an attribute's value, which has no quote, space, reference or ">"."""
    if pattern := _restricted(type, "[\"']"):
        return pattern
    least, most = _lengths(type)
    return rf"""[^\x00- <&>"']{{{least},{most}}}+"""


def _facets(type: SimpleType, *names: str) -> list[str]:
    return [value for step in type.steps for name in names for value in step.get(name, ())]


def _allow_only(type: SimpleType, *names: str) -> None:
    if any(step.keys() - set(names) for step in type.steps):
        raise NotRegular


def _lengths(type: SimpleType) -> tuple[int, int]:
    least = max(map(int, _facets(type, "minLength", "length")), default=0)
    most = min([MAX_CHARACTERS, *map(int, _facets(type, "maxLength", "length"))])
    if least > most:
        raise NotRegular
    return least, most


def _restricted(type: SimpleType, end: str) -> str | None:
    """Return the expression for a type whose values are all safe ASCII, or None for one of free text."""
    if type.built_in in _INTEGER_RANGES:
        return f"(?>(?:{_integers(type)})(?={end}))"
    if type.built_in in _BUILT_IN:
        _allow_only(type, *(["minLength"] if type.built_in.endswith("Binary") else []))
        if _lengths(type)[0] > 1:
            raise NotRegular
        return f"(?>{_BUILT_IN[type.built_in]}(?={end}))"
    if type.built_in not in _STRINGS:
        raise NotRegular
    _allow_only(type, "minLength", "maxLength", "length", "pattern", "enumeration")
    conditions = []
    for step in type.steps:
        if "enumeration" in step:
            safe = [re.escape(value) for value in step["enumeration"] if _SAFE_LITERAL.fullmatch(value)]
            conditions.append("|".join(safe) or "(?!)")
        if "pattern" in step:
            conditions.append("|".join(map(_translated, step["pattern"])))
    if not conditions:
        return None
    if _facets(type, "minLength", "maxLength", "length"):
        least, most = _lengths(type)
        conditions.append(f"[^<\"']{{{least},{most}}}+")
    first, *others = conditions
    return "".join(f"(?=(?:{other}){end})" for other in others) + f"(?>(?:{first})(?={end}))"


def _integers(type: SimpleType) -> str:
    """Return the choices for the integers of the type's range, written with no sign or leading zero."""
    _allow_only(type, "minInclusive", "maxInclusive")
    assert type.built_in is not None
    least, most = _INTEGER_RANGES[type.built_in]
    least = max([least, *map(int, _facets(type, "minInclusive"))])
    most = min([most, *map(int, _facets(type, "maxInclusive"))])
    if least > 1 or most < 10:
        raise NotRegular
    digits = str(most)
    choices = [f"[1-9][0-9]{{0,{len(digits) - 2}}}", digits, *(["0"] if least == 0 else [])]
    for position, digit in enumerate(map(int, digits)):
        lowest = 0 if position else 1
        if digit > lowest:
            choices.append(f"{digits[:position]}[{lowest}-{digit - 1}][0-9]{{{len(digits) - position - 1}}}")
    return "|".join(choices)


def _translated(facet: str) -> str:
    """Return a pattern facet for Python, narrowed to ASCII and to repeats that never give anything back."""
    pieces = list(_PATTERN_PIECE.finditer(facet))
    branches = sum(piece[0] in ("|", ")?") for piece in pieces)
    if "".join(piece[0] for piece in pieces) != facet or branches > _MAX_PATTERN_BRANCHES:
        raise NotRegular
    translated = []
    for piece in pieces:
        if piece["set"]:
            times = f"{piece['times']}+" if piece["times"] else ""
            translated.append(_ASCII_SETS.get(piece["set"], piece["set"]) + times)
        else:
            translated.append("(?:" if piece[0] == "(" else piece[0])
    return "".join(translated)
