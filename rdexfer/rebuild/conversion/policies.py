"""Translates between a policy of the XML model and `isRequired` of the CSV model (RFC 9022 section 5.8)."""

import re

from lxml import etree

from rdexfer.model.namespaces import URIS, local_name, with_prefixes
from rdexfer.model.objects import EPP_PARAMS, HEADER, OBJECT_TYPES, POLICY, ObjectType, Property, XmlValue
from rdexfer.model.policy import Policy

_CONTAINERS = re.compile(r"^/*(deposit(/+|$))?(contents(/+|$))?")
_PREFIX = re.compile(r"[\w.-]+:")
_IN_BOTH_MODELS = (local_name(HEADER), local_name(EPP_PARAMS.xml_tag))


def policy_for(kind: ObjectType, property: Property) -> tuple[str, str] | None:
    """Return the scope and the element of the policy that requires `property` in every row, if one can."""
    path, row = (property.xml or "").replace("[1]", ""), property.xml_rows or ""
    if not path or re.search(r"[\[|]", path + row) or property.xml_value is not XmlValue.TEXT or path == row:
        return None
    scope = "/".join(filter(None, ("//rde:deposit/rde:contents", with_prefixes(kind.xml_tag), row)))
    return scope, path.removeprefix(f"{row}/")


def policy_element(scope: str, element: str) -> etree._Element:
    """Return a policy that declares the prefixes of its paths."""
    prefixes = {"rdePolicy", *(each[:-1] for each in _PREFIX.findall(f"{scope} {element}"))}
    namespaces = {prefix: URIS[prefix] for prefix in sorted(prefixes)}
    return etree.Element(POLICY, {"scope": scope, "element": element}, namespaces)


def required_by(policy: Policy) -> tuple[ObjectType, Property] | None:
    """Return the property whose `isRequired` says the same as `policy`, if there is one."""
    if not {uri for _, uri in policy.namespaces} <= set(URIS.values()):
        return None
    wanted = _plain(policy.scope), _plain(policy.element)
    for kind in OBJECT_TYPES:
        for property in kind.properties:
            paths = policy_for(kind, property) if kind.csv_uri else None
            if paths and tuple(map(_plain, paths)) == wanted:
                return kind, property
    return None


def is_about_converted(policy: Policy, converted: set[str]) -> bool:
    """Return whether `policy` may be about objects whose tags are in `converted`."""
    first = _plain(f"{policy.scope}/{policy.element}").split("/")[0].partition("[")[0]
    standard = {local_name(kind.xml_tag) for kind in OBJECT_TYPES}
    if first in standard or first in _IN_BOTH_MODELS:
        return first in map(local_name, converted)
    # The scope is a profile's object, or an element anywhere.
    return bool(converted)


def _plain(path: str) -> str:
    """Return a path from the object down, without prefixes."""
    return _CONTAINERS.sub("", _PREFIX.sub("", path))
