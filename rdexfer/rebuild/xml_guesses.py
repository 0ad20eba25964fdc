"""Guesses the type of an element that no schema defines, for a replay that must go on regardless."""

from functools import lru_cache

from lxml import etree

from rdexfer.model.formats import Format
from rdexfer.model.namespaces import local_name, token, uri_of
from rdexfer.model.objects import ObjectType
from rdexfer.model.profile_objects import WHOLE, KeySource, ProfileType, comparison_of, profile_type


def guess_type(element: etree._Element, format: Format, named_key: list[str]) -> ObjectType:
    """Return the likeliest type of an object. `named_key` is the key that the operator gave for it."""
    if named_key:
        return _unknown_type(element.tag, tuple(named_key), KeySource.OPERATOR)
    first = next(iter(element), None)
    # RFC 9022 section 7: a profile's substitute extends the base type, so its children start the same.
    if first is not None and all(first.tag != kind.xml_tag for kind in format.kinds):
        for kind in format.kinds:
            if kind.xml_uri == uri_of(first.tag):
                return kind
    # Each object in RFC 9022 has its key in one of the first two places.
    if element.get("id") is not None:
        key = "id"
    elif first is not None and token(first.text):
        key = local_name(first.tag)
    else:
        key = WHOLE
    return _unknown_type(element.tag, (key,), KeySource.GUESS)


@lru_cache(maxsize=1024)
def _unknown_type(tag: str, key: tuple[str, ...], source: KeySource) -> ProfileType:
    properties = {name: comparison_of(f"{{{uri_of(tag)}}}{name}") for name in key if name != WHOLE}
    return profile_type(uri_of(tag), local_name(tag), properties, key, source)
