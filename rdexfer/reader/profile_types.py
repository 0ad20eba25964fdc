"""Derives from the schemas what each XML element is: its object type, its key, and what a delete removes.

The key of a type that a profile adds is the first of these that exists: the properties that the operator
names, an xs:key or xs:unique, the children of the type's delete element, and a guess.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice, product

from lxml import etree

from rdexfer.errors import ConfigError
from rdexfer.model import codes
from rdexfer.model.findings import Finding
from rdexfer.model.keys import comparable, compound, digest
from rdexfer.model.namespaces import URIS, local_name, tag, token, uri_of
from rdexfer.model.objects import CSV, Comparison, ObjectType
from rdexfer.model.profile_objects import (
    ALIASES,
    WHOLE,
    KeySource,
    ProfileType,
    comparison_of,
    named_key,
    profile_type,
)
from rdexfer.reader.schemas import SchemaSet, resolve_name

Element = etree._Element
Names = frozenset[str]

_MAX_DELETE_FORMS = 256
_MAX_DELETE_DEPTH = 3
_ELEMENT, _ATTRIBUTE, _CHOICE = tag("xs:element"), tag("xs:attribute"), tag("xs:choice")
_GROUPS = (tag("xs:group"), tag("xs:attributeGroup"))
_EXTENSION = tag("xs:extension")
_ANNOTATION = tag("xs:annotation")


@dataclass(frozen=True)
class Deletion:
    """One entry of a profile's delete element. It removes the objects of `kind` whose `field` is `value`."""

    kind: ProfileType
    field: str
    value: str


@dataclass
class _Shape:
    """What an object's element may have."""

    children: dict[str, Comparison] = field(default_factory=dict)  # those without children of their own
    attributes: dict[str, Comparison] = field(default_factory=dict)
    first_child: str | None = None
    holds_csv: bool = False

    @property
    def properties(self) -> dict[str, Comparison]:
        return self.attributes | self.children


class XmlTypes:
    """The object types of the XML model under one set of schemas."""

    def __init__(self, schemas: SchemaSet, object_keys: Mapping[str, str]) -> None:
        self.schemas = schemas
        self.profile: dict[str, ProfileType] = {}  # by tag
        # For each delete element and each set of names that it may give: the tag of the objects that it
        # removes, and the property that each name is compared with. None if the schemas do not show that.
        self._deletes: dict[str, dict[Names, tuple[str, dict[str, str]] | None]] = {}
        if schemas.schemas:
            self._derive(_Declarations(schemas), object_keys)
        self.by_tag: dict[str, ObjectType] = {**self.profile, **schemas.kinds}

    def type_of(self, element: Element) -> ObjectType | None:
        """Return the type of a member of <contents>, or None if it is not an object that the schemas know."""
        kind = self.by_tag.get(element.tag)
        return None if isinstance(kind, ProfileType) and holds_csv(element) else kind

    def is_profile_delete(self, element: Element) -> bool:
        """Return whether a member of <deletes> is a profile's own, and in the XML model."""
        return element.tag in self._deletes and not holds_csv(element)

    def deletions(self, delete: Element) -> Iterator[Deletion | None]:
        """Yield each entry of a profile's delete, or None for one whose objects the schemas do not show."""
        forms = self._deletes[delete.tag]
        for entry in _entries(delete, forms):
            if target := forms.get(frozenset(entry)):
                kind = self.profile[target[0]]
                values = {own: entry[name] for name, own in target[1].items()}
                parts = (comparable([values[name]], kind.comparison(name))[0] for name in sorted(values))
                yield Deletion(kind, kind.field_for(values), compound(parts))
            else:
                yield None

    def _derive(self, declarations: "_Declarations", object_keys: Mapping[str, str]) -> None:
        schemas = self.schemas
        shapes = {
            name: shape
            for name in sorted(schemas.content_tags - schemas.kinds.keys())
            if _is_profiles(name) and ((shape := declarations.shape(name)).properties or not shape.holds_csv)
        }
        # Several types may have the children of one delete. The operator then gives the type for it.
        targets = {
            (name, form): _target(name, form, shapes, named_key(object_keys, uri_of(name), local_name(name)))
            for name in sorted(schemas.delete_tags - schemas.deleted_kinds.keys())
            if _is_profiles(name)
            for form in declarations.delete_forms(name)
        }
        for name, shape in shapes.items():
            forms = {entry: entry[1] & shape.properties.keys() for entry, to in targets.items() if to == name}
            deleted_by = sorted({tuple(sorted(shared)) for shared in forms.values() if shared}, key=_longest)
            key, source = _key(name, shape, declarations.declared_key(name), deleted_by, object_keys)
            aliases = tuple(each for each in deleted_by if set(each) != set(key))[: len(ALIASES)]
            kind = self.profile[name] = profile_type(
                uri_of(name), local_name(name), shape.properties, key, source, aliases=aliases
            )
            for (delete, form), shared in forms.items():
                matched = {each: each for each in shared}
                if not shared and len(form) == len(key) == 1 and key != [WHOLE]:
                    matched = dict(zip(form, key, strict=True))  # such as <resellerId> for a reseller's <id>
                if kind.field_for(matched.values()) in kind.deleted_by:
                    self._deletes.setdefault(delete, {})[form] = name, matched
        for name in filter(_is_profiles, schemas.delete_tags - schemas.deleted_kinds.keys()):
            self._deletes.setdefault(name, {})
        for delete, form in targets:
            self._deletes[delete].setdefault(form, None)


def xml_types(schemas: SchemaSet, object_keys: Mapping[str, str]) -> XmlTypes:
    """Return the types under `schemas`. A named key that a type does not have is a `ConfigError`."""
    return _cached(schemas, tuple(sorted(object_keys.items())))


@lru_cache(maxsize=64)
def _cached(schemas: SchemaSet, object_keys: tuple[tuple[str, str], ...]) -> XmlTypes:
    return XmlTypes(schemas, dict(object_keys))


def holds_csv(element: Element) -> bool:
    """Return whether `element` contains CSV file definitions, and so is no XML object."""
    return element.find(CSV) is not None


def identify(kind: ProfileType, elements: list[Element], field: str) -> list[str]:
    """Return the value that each of a profile's objects has for one of its type's fields."""
    columns = [_values(kind, elements, name) for name in kind.properties_of(field)]
    return list(map(compound, zip(*columns, strict=True)))


def unclear_delete(delete: Element) -> Finding:
    """Return the finding for a delete of which `XmlTypes.deletions` could not place an entry."""
    message = (
        "the schemas do not show which objects this delete removes; if several types have its children,"
        f" name the right one with --key {local_name(delete.tag)}=TYPE or the setting object_keys"
    )
    return codes.OBJECT_HAS_NON_UNIQUE_KEY.finding(message, object=delete.tag)


def _values(kind: ProfileType, elements: list[Element], name: str) -> list[str]:
    if name == WHOLE:
        return list(map(_whole_content, elements))
    child_tag, values = "{*}" + name, []
    for element in elements:
        child = next(element.iterchildren(child_tag), None)
        values.append(_attributes(element).get(name, "") if child is None else child.text or "")
    return comparable(values, kind.comparison(name))


def _whole_content(element: Element) -> str:
    parts = [(each.tag, sorted(each.items()), token(each.text), len(each)) for each in element.iter()]
    return digest(repr(parts))


def _attributes(element: Element) -> dict[str, str]:
    return {
        local_name(str(name)): str(value)
        for name, value in element.items()
        if not str(name).startswith(f"{{{URIS['xs']}-instance}}")
    }


def _entries(delete: Element, forms: Mapping[Names, object]) -> Iterator[dict[str, str]]:
    """Split a delete's children into entries. The next begins where a name repeats or does not fit."""
    common = _attributes(delete)
    entry = dict(common)
    for child in delete.iterdescendants():
        if len(child):
            continue
        name = local_name(child.tag)
        if entry != common and (name in entry or not any({name, *entry} <= form for form in forms)):
            yield entry
            entry = dict(common)
        entry[name] = child.text or ""
    if entry and (len(delete) or frozenset(entry) in forms):
        yield entry


def _is_profiles(name: str) -> bool:
    return uri_of(name) not in URIS.values()


def _longest(properties: tuple[str, ...]) -> tuple[int, bool, tuple[str, ...]]:
    """Order a delete's forms so that the likeliest key is first: the fullest, and then an id."""
    return -len(properties), not any(name.lower().endswith("id") for name in properties), properties


def _target(delete: str, form: Names, shapes: Mapping[str, _Shape], named: list[str]) -> str | None:
    """Return the tag of the one type whose objects a delete with the names `form` removes."""
    words = " ".join((local_name(delete), *form)).lower()

    def likelihood(name: str) -> tuple[bool, int, bool, int]:
        is_mentioned = local_name(name).lower() in words
        return (
            local_name(name) in named,
            len(local_name(name)) if is_mentioned else 0,
            uri_of(name) == uri_of(delete),
            len(form & shapes[name].properties.keys()),
        )

    best = max(map(likelihood, shapes), default=())
    found = [name for name in shapes if likelihood(name) == best]
    return found[0] if any(best) and len(found) == 1 else None


def _key(
    name: str,
    shape: _Shape,
    declared: list[str],
    deleted_by: list[tuple[str, ...]],
    object_keys: Mapping[str, str],
) -> tuple[list[str], KeySource]:
    if named := named_key(object_keys, uri_of(name), local_name(name)):
        for missing in (each for each in named if each not in shape.properties):
            known = ", ".join(shape.properties) or "none"
            raise ConfigError(f"{local_name(name)} has no property {missing} for its key; it has: {known}")
        return named, KeySource.OPERATOR
    if declared and set(declared) <= shape.properties.keys():
        return declared, KeySource.DECLARATION
    if deleted_by:
        return list(deleted_by[0]), KeySource.DELETES
    # Each object in RFC 9022 has its key in one of the first two places.
    if "id" in shape.attributes:
        return ["id"], KeySource.GUESS
    if shape.first_child in shape.children:
        return [shape.first_child], KeySource.GUESS
    return [WHOLE], KeySource.GUESS


class _Declarations:
    """Reads content models from the schema documents."""

    def __init__(self, schemas: SchemaSet) -> None:
        self._elements, self._types = schemas._elements, schemas._types
        documents = {
            each.getroottree().getroot() for each in (*self._elements.values(), *self._types.values())
        }
        self._groups = {
            (group.tag, group.get("name")): group
            for root in documents
            for group in root.iterchildren(*_GROUPS)
        }
        self._constraints = [
            each for root in documents for each in root.iter(tag("xs:key"), tag("xs:unique"))
        ]

    def shape(self, name: str) -> _Shape:
        """Return the children and attributes of a global element."""
        shape = _Shape()
        for part in self._parts(self._type_of(self._elements[name])):
            own = _declared_name(part)
            if part.tag == _ATTRIBUTE:
                shape.attributes[local_name(own)] = Comparison.TOKEN
                continue
            shape.first_child = shape.first_child or local_name(own)
            shape.holds_csv |= own == CSV
            if not self._has_children(part):
                shape.children[local_name(own)] = comparison_of(own)
        return shape

    def declared_key(self, name: str) -> list[str]:
        """Return the fields of an xs:key or xs:unique that selects the element `name`."""
        for constraint in self._constraints:
            selector, *fields = (
                _last_step(each.get("xpath", "")) for each in constraint.iterfind("*[@xpath]")
            )
            is_own = constraint.getparent() is self._elements[name]
            if selector == ("." if is_own else local_name(name)):
                return fields
        return []

    def delete_forms(self, name: str) -> list[Names]:
        """Return each set of children and attributes that can make up one entry of a delete element."""
        return [form for form in self._forms(self._type_of(self._elements[name]), 0) if form]

    def _forms(self, node: Element | None, depth: int) -> list[Names]:
        if node is None:
            return [frozenset()]
        if node.tag == _ELEMENT and self._has_children(node) and depth < _MAX_DELETE_DEPTH:
            forms = self._forms(self._type_of(node), depth + 1)
        elif node.tag == _ELEMENT or (node.tag == _ATTRIBUTE and depth == 0):
            forms = [frozenset([local_name(_declared_name(node))])]
        elif node.tag == _CHOICE:
            forms = [form for child in self._below(node) for form in self._forms(child, depth)]
        else:
            # Lists side by side, such as names and then ids, do not pair up: each item is an entry.
            lists = [child for child in self._below(node) if child.get("maxOccurs", "1") != "1"]
            factors = [self._forms(child, depth) for child in self._below(node) if child not in lists]
            if lists:
                factors.append([form for child in lists for form in self._forms(child, depth)])
            forms = [frozenset().union(*each) for each in islice(product(*factors), _MAX_DELETE_FORMS)]
        if node.get("minOccurs") == "0" or (node.tag == _ATTRIBUTE and node.get("use") != "required"):
            forms.append(frozenset())
        return list(dict.fromkeys(forms))

    def _has_children(self, element: Element) -> bool:
        return any(part.tag == _ELEMENT for part in self._parts(self._type_of(element)))

    def _parts(self, node: Element | None) -> Iterator[Element]:
        """Yield the declarations of a type's elements and attributes, those of its base first."""
        for child in () if node is None else self._below(node):
            if child.tag in (_ELEMENT, _ATTRIBUTE):
                yield child
            else:
                yield from self._parts(child)

    def _below(self, node: Element) -> list[Element]:
        """Return the children of a schema node, with the base type or group that it refers to."""
        referred = None
        if node.tag == _EXTENSION:
            referred = self._types.get(resolve_name(node, "base"))
        elif node.tag in _GROUPS and node.get("ref"):
            referred = self._groups.get((node.tag, local_name(resolve_name(node, "ref"))))
        children = [child for child in node.iterchildren("{*}*") if child.tag != _ANNOTATION]
        return children if referred is None else [referred, *children]

    def _type_of(self, element: Element | None) -> Element | None:
        if element is None:
            return None
        if (inline := element.find(tag("xs:complexType"))) is not None:
            return inline
        if element.get("type"):
            return self._types.get(resolve_name(element, "type"))
        other = resolve_name(element, "ref") or resolve_name(element, "substitutionGroup")
        return self._type_of(self._elements.get(other))


def _declared_name(declaration: Element) -> str:
    uri = declaration.getroottree().getroot().get("targetNamespace", "")
    return resolve_name(declaration, "ref") or f"{{{uri}}}{declaration.get('name')}"


def _last_step(xpath: str) -> str:
    return re.split("[/:@]", xpath.strip())[-1]
