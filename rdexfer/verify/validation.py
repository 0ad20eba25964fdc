"""Schema validation whose findings name objects, quote no values, and do not depend on the splits."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lxml import etree

from rdexfer.model.namespaces import token, uri_of, with_prefixes
from rdexfer.model.objects import CONTENTS, DELETES
from rdexfer.reader.schemas import SchemaSet

_SCHEMA_MISSING = "is a profile schema missing?"
_SUBJECT = re.compile(r"Element '([^']*)'(?:, attribute '([^']*)')?: ")
# libxml2's messages about structure hold only names; any other may quote a value.
_ABOUT_STRUCTURE = re.compile(
    r"This element is not expected|Missing child element|The attribute '[^']*' is (required|not allowed)"
    r"|(Character|Element) content |No matching global"
    r"|The element (declaration is abstract|is not 'nillable')"
)
_AFTER_THE_VALUE = re.compile(
    r".*(is not a valid value of the |is not accepted by the pattern |is not an element of the set "
    r"|has a length of |is (?:less|greater) than the m|must be (?:less|greater) than )",
    re.DOTALL,
)
# RFC 2396 with RFC 2732, which define xs:anyURI, allow brackets in an opaque part, a query and a fragment.
# This matches what comes before those.
_BEFORE_BRACKETS = re.compile(r"\s*[A-Za-z][A-Za-z0-9+.-]*:(?!/)|[^?#]*")
_BRACKETS_TO_PARENTHESES = str.maketrans("[]", "()")


def uri_for_libxml2(uri: str) -> str:
    """Replace the brackets that xs:anyURI allows and libxml2, which follows RFC 3986, rejects."""
    before = _BEFORE_BRACKETS.match(uri)
    assert before, "the pattern matches an empty string"
    return before[0] + uri[before.end() :].translate(_BRACKETS_TO_PARENTHESES)


@contextmanager
def _uris_for_libxml2(root: etree._Element, profile: SchemaSet) -> Iterator[None]:
    """Apply `uri_for_libxml2` to the URIs below `root`, and restore them afterwards."""
    values: list[Any] = root.xpath("(.//text() | .//@*)[contains(., '[') or contains(., ']')]")  # type: ignore[assignment]
    texts = [(v.getparent(), str(v)) for v in values if v.is_text and v.getparent().tag in profile.uri_tags]
    attributes = [
        (v.getparent(), v.attrname, str(v))
        for v in values
        if v.is_attribute and v.attrname.rpartition("}")[2] in profile.uri_attributes
    ]

    def write(convert: Callable[[str], str]) -> None:
        for element, text in texts:
            element.text = convert(text)
        for element, name, text in attributes:
            element.set(name, convert(text))

    write(uri_for_libxml2)
    try:
        yield
    finally:
        write(str)


def error_log(schema: etree.XMLSchema) -> list[Any]:
    """Return the errors of the last validation, or raise MemoryError if libxml2 ran out of memory."""
    errors: list[Any] = list(schema.error_log)  # type: ignore[call-overload]
    if any(error.type == etree.ErrorTypes.ERR_NO_MEMORY for error in errors):
        raise MemoryError
    return errors


def explain(message: str) -> tuple[str, str]:
    """Return what one of libxml2's messages is about, and what is wrong with it, without the value."""
    subject = _SUBJECT.match(message)
    if subject is None:
        return "an element", "the value is not valid"
    rest = message[subject.end() :].strip()
    if _ABOUT_STRUCTURE.match(rest):
        cause = rest[0].lower() + rest[1:]
    elif rest.endswith("atomic type 'xs:dateTime'."):
        cause = "date not in RFC 3339 form, such as 2024-01-31T09:30:00Z"
    elif after := _AFTER_THE_VALUE.match(rest):
        cause = "the value " + rest[after.start(1) :]
    else:
        cause = "the value is not valid"
    name = subject[1] + (f"/@{subject[2]}" if subject[2] else "")
    return with_prefixes(name), with_prefixes(cause).removesuffix(".")


def is_valid(root: etree._Element, profile: SchemaSet) -> bool:
    """Return whether a fragment is valid. This may trim the whitespace around its dates."""
    with profile.validator() as schema:
        if schema.validate(root):
            return True
        # XML Schema allows whitespace around a date, and libxml2 does not.
        for date in root.iter(*profile.date_tags):
            date.text = token(date.text)
        with _uris_for_libxml2(root, profile):
            return schema.validate(root)


def object_errors(root: etree._Element, profile: SchemaSet) -> Iterator[tuple[etree._Element, int, str]]:
    """Yield each error with its object and its line in the fragment.

    Objects are validated singly, because libxml2 skips what follows an element that it did not expect.
    """
    with profile.validator() as schema, _uris_for_libxml2(root, profile):
        members = profile.wrapper_tags if profile.format.wrapped else profile.content_tags
        for section in root.iterchildren(DELETES, CONTENTS):
            allowed = members if section.tag == CONTENTS else profile.delete_tags
            yield from _member_errors(section, allowed, profile, schema)


def _member_errors(
    section: etree._Element, allowed: frozenset[str], profile: SchemaSet, schema: etree.XMLSchema
) -> Iterator[tuple[etree._Element, int, str]]:
    for member in section:
        line: int = member.sourceline  # type: ignore[assignment]
        if member.tag not in allowed:
            unwrapped = member.tag in profile.content_tags and profile.format.wrapped
            hint = "it belongs in a contents wrapper" if unwrapped else _SCHEMA_MISSING
            cause = f"no schema allows it in {with_prefixes(section.tag)}; {hint}"
            yield member, line, f"{with_prefixes(member.tag)}: {cause}"
        elif member.tag in profile.wrapper_tags:
            if not schema.validate(etree.Element(member.tag, dict(member.items()), member.nsmap)):  # type: ignore[arg-type]
                yield member, line, ": ".join(explain(error_log(schema)[0].message))
            yield from _member_errors(member, profile.content_tags, profile, schema)
        elif not schema.validate(member):
            for error in error_log(schema):
                yield member, error.line, ": ".join(explain(error.message)) + _hint(error.message, profile)


def _hint(message: str, profile: SchemaSet) -> str:
    """Return advice to add to an error about an element whose namespace no schema defines."""
    subject = _SUBJECT.match(message)
    if subject and subject[1].startswith("{") and uri_of(subject[1]) not in profile.namespaces:
        return f"; no schema defines its namespace; {_SCHEMA_MISSING}"
    return ""


def container_error(root: etree._Element, profile: SchemaSet) -> str | None:
    """Return the first error outside the objects. This empties the sections."""
    for section in root.iterchildren(DELETES, CONTENTS):
        section.text = (section.text or "") + "".join(member.tail or "" for member in section)
        del section[:]
    with profile.validator() as schema, _uris_for_libxml2(root, profile):
        return None if schema.validate(root) else ": ".join(explain(error_log(schema)[0].message))
