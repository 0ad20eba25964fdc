"""The part of an element's declaration that can be written as a regular expression."""

from dataclasses import dataclass, replace

from lxml import etree

from rdexfer.model.csv_definitions import boolean
from rdexfer.model.namespaces import tag
from rdexfer.reader.schemas import SchemaSet, SimpleType, derivation_of, resolve_name

MAX_DEPTH = 8  # of nested elements
_GROUPS = (tag("xs:sequence"), tag("xs:choice"))
_TYPES = (tag("xs:simpleType"), tag("xs:complexType"))
_ANNOTATION, _ATTRIBUTE, _ELEMENT = tag("xs:annotation"), tag("xs:attribute"), tag("xs:element")

_Types = tuple[str | etree._Element, ...]  # as `SchemaSet.type_of` gives them


class NotRegular(Exception):
    """Something cannot be written as an expression, so what needs it is left to libxml2."""


@dataclass(frozen=True)
class AttributeModel:
    """An attribute in no namespace."""

    name: str
    type: SimpleType
    is_required: bool


@dataclass(frozen=True)
class ElementModel:
    """An element with text of a simple type, with child elements, or with neither."""

    tag: str
    attributes: tuple[AttributeModel, ...] = ()
    text: SimpleType | None = None
    children: "Particle | None" = None


@dataclass(frozen=True)
class ModelGroup:
    """A sequence of particles, or a choice between them."""

    is_choice: bool
    members: tuple["Particle", ...]


@dataclass(frozen=True)
class Particle:
    """An element or a group, and how often it occurs. `term` is None for one that cannot be expressed."""

    term: ElementModel | ModelGroup | None
    min: int = 1
    max: int | None = 1
    # Attributes with their values. For each, one of the occurrences must have it.
    somewhere: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class Requirement:
    """An element that an object must have beyond its schema, wherever it has the element's parent."""

    path: tuple[str, ...]  # the tags from the object's own down to the element
    where: tuple[str, str] | None = None  # an attribute that the element must have, and its value


def element_model(schemas: SchemaSet, name: str) -> ElementModel:
    """Return the model of the global element `name`. Raises `NotRegular`."""
    return _element(schemas, schemas.declaration(name), ())


def _element(schemas: SchemaSet, declaration: etree._Element | None, around: _Types) -> ElementModel:
    """Return the model of an element. `around` has the types of the elements that it is in."""
    if declaration is not None and declaration.get("ref"):
        declaration = schemas.declaration(resolve_name(declaration, "ref"))
    if declaration is None or len(around) > MAX_DEPTH:
        raise NotRegular
    has_constraints = any(child.tag not in (*_TYPES, _ANNOTATION) for child in declaration)
    if has_constraints or boolean(declaration.get("abstract")) or declaration.get("fixed") is not None:
        raise NotRegular
    name, type = _tag_of(declaration), schemas.type_of(declaration)
    if name in schemas.format.auth_info:  # the verifier reports it
        raise NotRegular
    if type in around:  # it is recursive
        raise NotRegular
    if isinstance(type, str) and type in ("", tag("xs:anyType")):
        return ElementModel(name)  # any content is valid, so the empty element is
    lineage = list(schemas.lineage(type))
    if lineage and boolean(lineage[0].get("abstract")):
        raise NotRegular
    text = schemas.simple_type(type)
    attributes: list[AttributeModel] = []
    members: list[Particle] = []
    for definition in reversed([each for each in lineage if each.tag == tag("xs:complexType")]):
        for part in _parts(definition, is_oldest=definition is lineage[-1], has_text=text is not None):
            if part.tag == _ATTRIBUTE:
                attributes += _attribute(schemas, part)
            elif not _is_empty(particle := _particle(schemas, part, (*around, type))):
                members.append(particle)
    if text is None and (not lineage or lineage[-1].tag == tag("xs:simpleType")):
        raise NotRegular  # it has text of a type that is not known here, such as xs:ID
    children = Particle(ModelGroup(False, tuple(members))) if members else None
    return ElementModel(name, tuple(attributes), text, children)


def _is_empty(particle: Particle) -> bool:
    """Return whether a type's group makes its content empty, in which even a space is not valid."""
    group = particle.term
    if isinstance(group, ModelGroup) and not group.members:
        return not (group.is_choice and particle.min)
    return particle.max == 0


def _tag_of(declaration: etree._Element) -> str:
    schema = declaration.getroottree().getroot()
    form = declaration.get("form", schema.get("elementFormDefault"))
    uri = schema.get("targetNamespace")
    if not uri or not (declaration.getparent() is schema or form == "qualified"):
        raise NotRegular
    return f"{{{uri}}}{declaration.get('name')}"


def _parts(definition: etree._Element, is_oldest: bool, has_text: bool) -> list[etree._Element]:
    """Return the attributes and groups that a complex type adds to its base."""
    derivation = derivation_of(definition)
    # To restrict xs:anyType is the long way to write a type that has no base.
    if derivation is not None and resolve_name(derivation, "base") != tag("xs:anyType"):
        if derivation.tag != tag("xs:extension") or (is_oldest and not has_text):
            raise NotRegular  # a restriction, or an extension of a type that is not known
    elif derivation is not None and derivation.tag != tag("xs:restriction"):
        raise NotRegular
    holder = definition if derivation is None else derivation
    parts = [part for part in holder if part.tag not in (_ANNOTATION, tag("xs:anyAttribute"))]
    if any(part.tag not in (_ATTRIBUTE, *_GROUPS) for part in parts):
        raise NotRegular
    return parts


def _attribute(schemas: SchemaSet, declaration: etree._Element) -> list[AttributeModel]:
    """Return the attribute, or nothing if it is optional and cannot be expressed."""
    name, use = declaration.get("name"), declaration.get("use", "optional")
    form = declaration.get("form", declaration.getroottree().getroot().get("attributeFormDefault"))
    type = schemas.simple_type(schemas.type_of(declaration))
    if name and type and form != "qualified" and declaration.get("fixed") is None and use != "prohibited":
        return [AttributeModel(name, type, use == "required")]
    if use != "optional":
        raise NotRegular
    return []


def _particle(schemas: SchemaSet, definition: etree._Element, around: _Types) -> Particle:
    most = definition.get("maxOccurs", "1").strip()
    occurs = int(definition.get("minOccurs", "1")), None if most == "unbounded" else int(most)
    term: ElementModel | ModelGroup | None = None
    if definition.tag in _GROUPS:
        members = (_particle(schemas, each, around) for each in definition if each.tag != _ANNOTATION)
        # A member that may never occur is no member, so it does not let a choice be empty.
        term = ModelGroup(
            definition.tag == tag("xs:choice"), tuple(each for each in members if each.max != 0)
        )
    elif definition.tag == _ELEMENT:
        try:
            term = _element(schemas, definition, around)
        except NotRegular:
            term = None
    return Particle(None if occurs[1] == 0 else term, *occurs)


def with_requirement(element: ElementModel, requirement: Requirement) -> ElementModel:
    """Return the model of those elements that meet `requirement`. Raises `NotRegular` if none does."""
    _, child, *below = requirement.path
    if element.children is None and below:
        return element
    if below:
        inner = replace(requirement, path=requirement.path[1:])
        assert element.children is not None
        return replace(element, children=_within(element.children, inner))
    children = element.children and _required(element.children, child, requirement.where)
    if children is None:
        raise NotRegular
    return replace(element, children=children)


def _within(particle: Particle, requirement: Requirement) -> Particle:
    """Apply `requirement` to each element of the particle at which its path starts."""
    term = particle.term
    if isinstance(term, ModelGroup):
        members = tuple(_within(member, requirement) for member in term.members)
        return replace(particle, term=replace(term, members=members))
    if term is None or term.tag != requirement.path[0]:
        return particle
    try:
        return replace(particle, term=with_requirement(term, requirement))
    except NotRegular:
        return replace(particle, term=None)


def _required(particle: Particle, name: str, where: tuple[str, str] | None) -> Particle | None:
    """Return the particle narrowed so that it always has the element `name`, or None if it cannot be."""
    term, at_least_once = particle.term, replace(particle, min=max(particle.min, 1))
    if not isinstance(term, ModelGroup):
        if term is None or term.tag != name:
            return None
        return replace(at_least_once, somewhere=(*particle.somewhere, where)) if where else at_least_once
    narrowed = [_required(member, name, where) for member in term.members]
    if not any(narrowed):
        return None
    if term.is_choice:
        members = tuple(filter(None, narrowed))
    else:
        members = tuple(new or old for new, old in zip(narrowed, term.members, strict=True))
    return replace(at_least_once, term=replace(term, members=members))
