"""Reads the XML model's deletes and objects in batches, and says what identifies each."""

import hashlib
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

from lxml import etree

from rdexfer.errors import BadDeposit
from rdexfer.model.formats import Format
from rdexfer.model.formats.draft_2011 import IDN
from rdexfer.model.namespaces import local_name, token, uri_of, with_prefixes
from rdexfer.model.objects import (
    CONTENTS,
    CSV,
    CSV_DELETE,
    DELETES,
    EPP_PARAMS,
    HEADER,
    OBJECT_TYPES,
    POLICY,
    Comparison,
    ObjectType,
)
from rdexfer.model.policy import read_policy
from rdexfer.progress import Progress
from rdexfer.reader.xml_split import XmlFragment, read_fragments
from rdexfer.rebuild.tombstones import Batch, Tombstones, comparable
from rdexfer.rebuild.xml_writer import serialize

Element = etree._Element
T = TypeVar("T")
PIECES_AHEAD = 2
WHOLE = "."  # in place of a key field: the object has none

_BY_URI = {kind.xml_uri: kind if kind.key else replace(kind, key=(WHOLE,)) for kind in OBJECT_TYPES}
_BY_TAG = {kind.xml_tag: kind for kind in _BY_URI.values()} | {
    POLICY: ObjectType("policy", POLICY, POLICY, key=(WHOLE,)),
    IDN.xml_tag: IDN,
}


def roots(xml: Path, progress: Progress) -> Iterator[Element]:
    """The deposit as a series of small trees."""

    def parse(piece: XmlFragment) -> tuple[Element, int]:
        return piece.parse(), piece.size

    for root, size in read_fragments(xml, parse, mapper=_ahead):
        yield root
        progress(size)


def _ahead(parse: Callable[[XmlFragment], T], pieces: Iterable[XmlFragment]) -> Iterator[T]:
    """`map`, with the next pieces parsed on other cores while the caller works on this one.

    Each has a thread of its own, since lxml shares a table of names among the trees of one thread, and
    libxml2 does not lock it.
    """
    parsing: deque[Future[T]] = deque()
    for piece in pieces:
        thread = ThreadPoolExecutor(1, "parse")
        parsing.append(thread.submit(parse, piece))
        thread.shutdown(wait=False)
        if len(parsing) > PIECES_AHEAD:
            yield parsing.popleft().result()
    while parsing:
        yield parsing.popleft().result()


def sections(root: Element, format: Format) -> Iterator[Element]:
    """The elements whose children are objects."""
    for section in root.iterfind(f"{CONTENTS}/*" if format.wrapped else CONTENTS):
        if section.tag in _BY_TAG or section.tag == CSV:
            raise BadDeposit(
                f"{with_prefixes(section.tag)} lies outside a wrapper, which {format.name} forbids"
            )
        yield section


def is_standard(kind: ObjectType) -> bool:
    return kind.xml_tag in _BY_TAG


def holds_csv(element: Element) -> bool:
    return element.tag not in _BY_TAG and element.find(CSV) is not None


def kind_of(element: Element) -> ObjectType | None:
    """None for the header and for the CSV model's elements, which are not objects."""
    if kind := _BY_TAG.get(element.tag):
        return kind
    if element.tag in (HEADER, CSV) or holds_csv(element):
        return None
    first = next(iter(element), None)
    # RFC 9022 section 7: a profile's substitute extends the base type, so its children start the same.
    if first is not None and first.tag not in _BY_TAG and (kind := _BY_URI.get(uri_of(first.tag))):
        return kind
    # Of any other object we know nothing, but each in the RFC has its key in one of these places.
    if element.get("id") is not None:
        return _profile_kind(element.tag, "id")
    return _profile_kind(
        element.tag, local_name(first.tag) if first is not None and token(first.text) else WHOLE
    )


def _profile_kind(element_tag: str, key: str) -> ObjectType:
    return ObjectType(element_tag, element_tag, element_tag, key=(key,))


def record_deletes(root: Element, endings: Tombstones, position: int) -> None:
    named: dict[str, list[str]] = {}
    for delete in root.iterfind(f"{DELETES}/*"):
        if delete.tag != CSV_DELETE and not holds_csv(delete):
            for child in delete:
                named.setdefault(child.tag, []).append(child.text or "")
    for child_tag, values in named.items():
        uri, name = uri_of(child_tag), local_name(child_tag)
        form = _form(IDN if child_tag == IDN.fields[0].xml else _BY_URI.get(uri), name)
        endings.add((uri, name), ((value, position) for value in comparable(values, form)))


def batches(contents: Element, first_position: int) -> Iterator[Batch[Element]]:
    """The objects in `contents`, whose children take the positions from `first_position` on."""
    by_tag: dict[str, dict[int, Element]] = {}
    for position, element in enumerate(contents, first_position):
        by_tag.setdefault(element.tag, {})[position] = element
    for element_tag, elements in by_tag.items():
        if kind := _BY_TAG.get(element_tag):
            yield _batch(kind, elements)
            continue
        by_kind: dict[ObjectType, dict[int, Element]] = {}
        for position, element in elements.items():
            if kind := kind_of(element):
                by_kind.setdefault(kind, {})[position] = element
        yield from (_batch(kind, found) for kind, found in by_kind.items())


def _batch(kind: ObjectType, elements: dict[int, Element]) -> Batch[Element]:
    items = list(elements.values())
    return Batch(kind, uri_of(items[0].tag), items, list(elements), cache(partial(_column, kind, items)))


def _form(kind: ObjectType | None, name: str) -> Comparison:
    return next(
        (field.form for field in (kind.fields if kind else ()) if field.name == name), Comparison.TOKEN
    )


def _column(kind: ObjectType, elements: list[Element], name: str) -> list[str]:
    if name == WHOLE:
        return [_identity(kind, element) for element in elements]
    child_tag, values = f"{{{kind.xml_uri}}}{name}", []
    for element in elements:
        for child in element.iterchildren(child_tag):
            values.append(child.text or "")
            break
        else:
            values.append(element.get(name, ""))
    return comparable(values, _form(kind, name))


def _identity(kind: ObjectType, element: Element) -> str:
    """What stands for an object without a key, whatever its prefixes."""
    if kind.xml_tag == EPP_PARAMS.xml_tag:
        return kind.name  # section 5.7: there is one at most
    if kind.xml_tag == POLICY:
        policy = read_policy(element)
        uris = dict(policy.namespaces)
        return re.sub(r"([\w.-]++):", lambda m: uris.get(m[1], m[0]), f"{policy.scope} {policy.element}")
    parts = [(each.tag, sorted(each.items()), token(each.text), len(each)) for each in element.iter()]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def detached(element: Element) -> Element:
    """A copy that keeps every namespace in scope, since values may use any."""
    return etree.fromstring(serialize(element))
