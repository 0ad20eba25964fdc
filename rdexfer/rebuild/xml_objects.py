"""Reads the XML model's deletes and objects in batches, and says what identifies each."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any

from lxml import etree

from rdexfer.errors import BadDeposit
from rdexfer.model import codes
from rdexfer.model.findings import MAX_FINDINGS_PER_CODE, Finding
from rdexfer.model.formats import FORMATS, RFC, Format
from rdexfer.model.keys import comparable, compound
from rdexfer.model.namespaces import URIS, local_name, uri_of, with_prefixes
from rdexfer.model.objects import CONTENTS, CSV, CSV_DELETE, DELETES, HEADER, POLICY, ObjectType
from rdexfer.model.policy import read_policy
from rdexfer.model.profile_objects import WHOLE, ProfileType, comparison_of, named_key
from rdexfer.reader.profile_types import holds_csv, identify, unclear_delete, xml_types
from rdexfer.reader.schemas import SchemaSet
from rdexfer.rebuild.tombstones import Batch, Tombstones
from rdexfer.rebuild.xml_guesses import guess_type
from rdexfer.rebuild.xml_writer import parse_members, serialize

Element = etree._Element

_POLICY_TYPE = ObjectType("policy", POLICY, POLICY)
_STANDARD = {kind.xml_tag: kind for format in (*FORMATS.values(), RFC) for kind in format.kinds}
_STANDARD[POLICY] = _POLICY_TYPE


@dataclass(frozen=True)
class ObjectKeys:
    """Standard objects with one tag, among the members of a section."""

    tag: str
    indexes: list[int]
    columns: dict[str, list[str]]  # the comparable values of the fields that are usually asked for


@dataclass(frozen=True)
class Members:
    """The children of `<contents>` or of a wrapper, in one fragment."""

    text: bytes  # has every member in order, in UTF-8 and under the section's namespaces
    offsets: list[int]  # where each member starts in `text`, and where the last one ends
    objects: list[ObjectKeys]
    others: list[int]  # the indexes of the remaining members, which the section still has as elements

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def text_without(self, left_out: Iterable[int]) -> bytes:
        """Return the text of all members but those with these indexes."""
        text, offsets = memoryview(self.text), self.offsets
        gaps = pairwise([-1, *sorted(left_out), len(self)])
        return b"".join(text[offsets[before + 1] : offsets[after]] for before, after in gaps)


def sections(root: Element, format: Format) -> Iterator[Element]:
    """Yield the elements whose children are objects."""
    for section in root.iterfind(f"{CONTENTS}/*" if format.wrapped else CONTENTS):
        if section.tag in _STANDARD or section.tag == CSV:
            raise BadDeposit(
                f"{with_prefixes(section.tag)} lies outside a wrapper, which {format.name} forbids"
            )
        yield section


def kind_of(element: Element, schemas: SchemaSet | None = None) -> ObjectType | None:
    """Return the type of a member of <contents>, or None if it is not an object.

    An element that no schema defines gets a guess.
    """
    if kind := _STANDARD.get(element.tag):
        return kind
    if schemas and element.tag in schemas.content_tags:
        return xml_types(schemas, {}).type_of(element)
    return None if _is_not_an_object(element) else guess_type(element, RFC, [])


def is_standard(kind: ObjectType) -> bool:
    """Return whether a standard defines the type, and not a profile."""
    return not isinstance(kind, ProfileType)


class XmlObjects:
    """Sorts the elements of a chain by type, as the schemas define them.

    `refuse` gets what the schemas leave open. If it returns, the element is handled by a guess.
    """

    def __init__(
        self, schemas: SchemaSet, object_keys: Mapping[str, str], refuse: Callable[[Finding], None]
    ) -> None:
        self._schemas = schemas
        self._object_keys = object_keys
        self._refuse = refuse
        self._types = xml_types(schemas, object_keys)
        self._standard = {**schemas.kinds, POLICY: _POLICY_TYPE}
        self._unknown: set[str] = set()  # the tags that `refuse` has had

    def type_of(self, element: Element) -> ObjectType | None:
        """Return the type of a member of <contents>, or None for the header and the CSV model's elements."""
        if kind := self._standard.get(element.tag):
            return kind
        if _is_not_an_object(element):
            return None
        if element.tag in self._schemas.content_tags:
            return self._types.type_of(element)
        named = named_key(self._object_keys, uri_of(element.tag), local_name(element.tag))
        kind = guess_type(element, self._schemas.format, named)
        self._not_in_schemas(element, f"it looks like a {kind.name}" if is_standard(kind) else "")
        return kind

    def batches(self, section: Element, members: Members, first_position: int) -> Iterator[Batch[Any]]:
        """Yield the objects of a section, whose members take the positions from `first_position` on.

        The items are indexes for the objects that have left the tree, and elements for the others.
        """
        for objects in members.objects:
            yield _text_batch(self._standard[objects.tag], section, members, objects, first_position)
        by_tag: dict[str, dict[int, Element]] = {}
        for index, element in zip(members.others, section, strict=True):
            by_tag.setdefault(element.tag, {})[first_position + index] = element
        for element_tag, elements in by_tag.items():
            if kind := self._standard.get(element_tag):
                yield _batch(kind, elements)
                continue
            by_kind: dict[ObjectType, dict[int, Element]] = {}
            for position, element in elements.items():
                if kind := self.type_of(element):
                    by_kind.setdefault(kind, {})[position] = element
            yield from (_batch(kind, found) for kind, found in by_kind.items())

    def record_deletes(self, root: Element, tombstones: Tombstones, position: int) -> set[str]:
        """Record the XML model's deletes, and return the names of the profile types that they are for."""
        profile_types: set[str] = set()
        children: dict[str, list[str]] = {}  # of the deletes in which each child names an object
        for delete in root.iterfind(f"{DELETES}/*"):
            if delete.tag == CSV_DELETE or holds_csv(delete):
                continue
            if kind := self._schemas.deleted_kinds.get(delete.tag):
                # What a profile adds to a standard delete names no object.
                for child in delete.iterchildren(f"{{{kind.xml_uri}}}*"):
                    children.setdefault(child.tag, []).append(child.text or "")
                continue
            if self._types.is_profile_delete(delete):
                deletions = list(self._types.deletions(delete))
                for each in filter(None, deletions):
                    tombstones.add((each.kind.xml_tag, each.field), [(each.value, position)])
                    profile_types.add(each.kind.name)
                if all(deletions):
                    continue
                self._refuse(unclear_delete(delete))
            elif len(delete):
                self._not_in_schemas(delete, "it may remove any object that has one of its children")
            for child in delete:
                children.setdefault(child.tag, []).append(child.text or "")
        for child_tag, values in children.items():
            self._delete_by_child(child_tag, values, tombstones, position)
        return profile_types

    def _delete_by_child(
        self, child_tag: str, values: list[str], tombstones: Tombstones, position: int
    ) -> None:
        uri, name = uri_of(child_tag), local_name(child_tag)
        for kind in self._schemas.format.kinds:
            for field in kind.fields:
                if kind.xml_uri == uri and kind.deleted_by and field.name == name:
                    named = comparable(values, field.form)
                    tombstones.add((kind.xml_tag, name), ((value, position) for value in named))
        if uri not in URIS.values():
            # The type is unknown, so the scope is the namespace. `compound` also names a single property.
            named = comparable(values, comparison_of(child_tag))
            tombstones.add((uri, compound([name])), ((compound([v]), position) for v in named if v))

    def _not_in_schemas(self, element: Element, guess: str) -> None:
        if element.tag not in self._unknown and len(self._unknown) < MAX_FINDINGS_PER_CODE:
            self._unknown.add(element.tag)
            message = "no schema defines this element; is a profile schema missing?"
            if guess:
                message += f" Without one, {guess}"
            self._refuse(codes.SCHEMA_VALIDATION_ERROR.finding(message, object=with_prefixes(element.tag)))


def _is_not_an_object(element: Element) -> bool:
    return element.tag in (HEADER, CSV) or holds_csv(element)


def _batch(kind: ObjectType, elements: dict[int, Element]) -> Batch[Element]:
    items = list(elements.values())
    return Batch(kind, uri_of(items[0].tag), items, list(elements), cache(partial(column, kind, items)))


def _text_batch(
    kind: ObjectType, section: Element, members: Members, objects: ObjectKeys, first_position: int
) -> Batch[int]:
    def values(name: str) -> list[str]:
        if name not in objects.columns:
            elements = list(parse_members(section, members.text_without(())))
            objects.columns[name] = column(kind, [elements[index] for index in objects.indexes], name)
        return objects.columns[name]

    positions = [first_position + index for index in objects.indexes]
    return Batch(kind, uri_of(objects.tag), objects.indexes, positions, values)


def column(kind: ObjectType, elements: list[Element], name: str) -> list[str]:
    """Return a field's comparable value in each element, or "" where it is absent."""
    if isinstance(kind, ProfileType):
        return identify(kind, elements, name)
    if name == WHOLE:
        return [_identity(kind, element) for element in elements]
    field = next((field for field in kind.fields if field.name == name), None)
    if field is None or field.xml is None:
        return [""] * len(elements)
    if field.xml.startswith("@"):
        return comparable([element.get(field.xml[1:], "") for element in elements], field.form)
    child_tag, values = field.xml, []
    for element in elements:
        for child in element.iterchildren(child_tag):
            values.append(child.text or "")
            break
        else:
            values.append("")
    return comparable(values, field.form)


def _identity(kind: ObjectType, element: Element) -> str:
    """Return what stands for a standard object without a key, whatever its prefixes."""
    if kind.xml_tag != POLICY:
        return kind.name  # section 5.7: there is one EPP parameters object at most
    return read_policy(element).identity


def detached(element: Element) -> Element:
    """Return a copy that keeps every namespace in scope, since values may use any."""
    return etree.fromstring(serialize(element))
